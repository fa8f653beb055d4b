"""Call a user's coefficient with tracing objects, and check the trace against the function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import cycle, product
from typing import Any

import numpy as np

from rbeim.errors import ProblemError
from rbeim.symbolic import checking
from rbeim.symbolic.arguments import Setting, as_numbers, traced_time, with_derivatives
from rbeim.symbolic.closures import rebound
from rbeim.symbolic.expression import Node
from rbeim.symbolic.points import Points
from rbeim.symbolic.tracing import as_node, recording, traced
from rbeim.tape import Op

ARGUMENTS = ("x", "mu", "u", "t")
# For a function that takes one point at a time: the calls in all, and the fewest at each row.
_SINGLE_CALLS, _LEAST_CALLS = 2048, 8

# Each argument by name, made only if it is asked for.
_Arguments = Mapping[str, Callable[[], Any]]


def _needed(function: Callable[..., Any]) -> list[inspect.Parameter]:
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    needed = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty and parameter.kind not in variadic
    ]
    for parameter in needed:
        if parameter.name not in ARGUMENTS:
            raise ProblemError(
                f"it takes an argument {parameter.name!r}, but a coefficient names its arguments "
                "out of x, mu, u and t (give any other a default)"
            )
    return needed


def _call(coefficient: Any, arguments: _Arguments) -> list[Any]:
    """What the coefficient gives, with its lists and tuples opened."""
    if callable(coefficient):
        needed = _needed(coefficient)
        ordered = [arguments[each.name]() for each in needed if each.kind == each.POSITIONAL_ONLY]
        named = {each.name: arguments[each.name]() for each in needed[len(ordered) :]}
        with np.errstate(all="ignore"):
            coefficient, arguments = coefficient(*ordered, **named), {}
    if isinstance(coefficient, list | tuple):
        return [value for entry in coefficient for value in _call(entry, arguments)]
    return [coefficient]


def _entries(values: list[Any]) -> list[Any]:
    return [entry for value in values for entry in np.asarray(value, dtype=object).flat]


def _numbers(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=complex if np.iscomplexobj(value) else float)


def _names(coefficient: Any) -> set[str]:
    if isinstance(coefficient, list | tuple):
        return set().union(*map(_names, coefficient))
    return {each.name for each in _needed(coefficient)} if callable(coefficient) else set()


_ONE_VALUE = "A form carries any vector or tensor, and data on the mesh goes through problem.field"


@dataclass(frozen=True)
class Trace:
    """A coefficient's graph, one node per component, and the padding of x that it needed."""

    nodes: tuple[Node, ...]
    padding: int


def trace(coefficient: Any, setting: Setting, label: str, counts: tuple[int, ...] = (1,)) -> Trace:
    """Trace a coefficient that may give any of these `counts` of values at a point."""
    failures: list[Exception] = []
    # x is one point, of shape (d,). Code written for scikit-fem's (d, cells, points) arrays,
    # such as x - centre[:, None, None], gets those axes with length 1.
    for padding in (0, 2, 1):
        axes, dimension = (1,) * padding, setting.dimension
        arguments: _Arguments = {
            "x": partial(traced, Op.DATA, range(dimension), (dimension, *axes)),
            "u": partial(setting.traced_solution, 0, axes),
            "mu": setting.parameters,
            "t": traced_time,
        }
        try:
            values = _entries(_call(coefficient, arguments))
            if len(values) not in counts:
                wanted = f"it gives {len(values)} values at a point, not {max(counts)}"
                raise ProblemError(f"{wanted}. {_ONE_VALUE}" if 1 in counts else wanted)
            return Trace(tuple(map(as_node, values)), padding)
        except Exception as error:
            failures.append(error)
    first = failures[0]
    cause = checking.cause_of(first)
    if isinstance(first, IndexError) or "not subscriptable" in cause:
        cause = f"{type(first).__name__}: {first}. x has {setting.dimension} entries, and only "
        cause += "a parameter with a size has any"
    raise ProblemError(f"the coefficient of {label}: {cause}") from first


class _Check:
    """Compares some components of a coefficient with their trace."""

    def __init__(
        self, coefficient: Any, found: Trace, setting: Setting, points: Points, label: str
    ) -> None:
        self.coefficient, self.found, self.setting = coefficient, found, setting
        self.points, self.label, self.names = points, label, _names(coefficient)
        self.generator = np.random.default_rng(0)

    def _run(
        self, chosen: np.ndarray, axes: tuple[int, ...], row: np.ndarray, size: float
    ) -> tuple[list[Any], np.ndarray, Mapping[Any, np.ndarray]]:
        """The function's values at points of the shape `axes`, the trace's, and the made-up u."""
        setting, points = self.setting, self.points
        parts, state = (
            setting.random_solution(0, axes, size, self.generator)
            if "u" in self.names
            else ({}, {})
        )
        arguments: _Arguments = {
            "x": lambda: np.reshape(
                [points.column(axis)[chosen] for axis in range(setting.dimension)],
                (setting.dimension, *axes),
            ),
            "u": partial(with_derivatives, parts),
            "mu": partial(setting.parameters, row),
            "t": lambda: row[-1],
        }
        # In a trace, data fields have no axes for the points. So at one point they have none here.
        shape = axes if len(chosen) > 1 else ()
        function = rebound(self.coefficient, lambda each: as_numbers(each, points, chosen, shape))
        values = _call(function, arguments)
        return values, points.values(self.found.nodes, chosen, row, state), state

    def together(self, chosen: np.ndarray, row: np.ndarray, size: float) -> np.ndarray | None:
        """The points where one call for all of them differs; None if it takes no such call."""
        axes = (len(chosen), 1) if self.found.padding == 2 else (len(chosen),)
        try:
            with recording(None, operations=0):
                values, found, state = self._run(chosen, axes, row, size)
            arrays = list(map(_numbers, values))
            expected = np.vstack(
                [
                    each.reshape(-1, len(chosen))
                    if each.shape[-len(axes) :] == axes
                    else np.repeat(each.reshape(-1, 1), len(chosen), axis=1)
                    for each in arrays
                    if each.size <= len(found) or each.shape[-len(axes) :] == axes
                ]
            ).reshape(found.shape)
        except Exception:
            return None
        nodes = self.found.nodes
        return chosen[checking.mismatches(found, expected, nodes, self.points, chosen, row, state)]

    def alone(self, point: int, row: np.ndarray, size: float) -> None:
        """Raise if the function differs from its trace at one point."""
        chosen, nodes, points = np.array([point]), self.found.nodes, self.points
        try:
            values, found, state = self._run(chosen, (1,) * self.found.padding, row, size)
            # A data field that the function reaches through an object is still a tracer.
            given = list(map(as_node, _entries(values)))
            if any(each.uses for each in given):
                expected = points.values(given, chosen, row)
            else:
                expected = _numbers(_entries(values))[:, None]
        except Exception as error:
            if "u" in self.names:
                return  # a made-up solution may lie outside the function's domain
            raise ProblemError(
                f"the coefficient of {self.label} fails on numbers: {error!r}"
            ) from error
        if expected.shape == found.shape:
            # Beside the values elsewhere, so that round-off at a zero does not count.
            if not len(checking.mismatches(found, expected, nodes, points, chosen, row, state)):
                return
            if "u" not in self.names:
                scale = np.abs(np.nan_to_num(points.sampled(nodes), posinf=0, neginf=0)).max((1, 2))
                if np.abs(found - expected).max() <= 1e-12 * np.median(scale):
                    return
        cause = checking.cause_of_mismatch(nodes, points, point, row, state)
        raise ProblemError(
            f"the coefficient of {self.label} gives {expected.squeeze()} on numbers, but its trace "
            f"gives {found.squeeze()}: {cause}"
        )

    def representatives(self, chosen: np.ndarray, row: np.ndarray, count: int) -> np.ndarray:
        """A point for each way in which the trace's conditions fall, rare ways first; and more."""
        if len(chosen) <= count:
            return chosen
        found = self.generator.choice(chosen, count, replace=False)
        if steps := checking.steps_in(self.found.nodes):
            ways = self.generator.random(len(steps)) @ self.points.values(steps, chosen, row)
            _, first, counts = np.unique(ways, return_index=True, return_counts=True)
            found = np.append(chosen[first[np.argsort(counts)[: 8 * count]]], found)
        return found

    def compare(self, chosen: np.ndarray, row: np.ndarray, size: float, calls: int) -> None:
        """Raise if the function differs from its trace at these points."""
        doubtful = self.together(chosen, row, size) if len(chosen) > 1 else None
        for point in self.representatives(chosen if doubtful is None else doubtful, row, calls):
            self.alone(point, row, size)


def check(coefficient: Any, found: Trace, setting: Setting, points: Points, label: str) -> None:
    """Raise unless the function, on numbers, agrees with its trace.

    It is called for all the points together, at several parameter rows. A coefficient is written
    for one point, so where that call fails or differs, calls at single points decide.
    """
    if not callable(coefficient) and not isinstance(coefficient, list | tuple):
        return
    work = _Check(coefficient, found, setting, points, label)
    if any("x" in each.uses for each in found.nodes):
        runs = [np.arange(run.start, run.stop) for _, run in points.runs()]
    else:
        runs = [points.sample[: 64 if work.names & {"x", "u"} else 1]]
    rows = checking.checked_rows(sum(map(len, runs)), points.rows, bool(work.names - {"x"}))
    sizes = checking.STATE_SIZES
    calls = max(_SINGLE_CALLS // (len(rows) * len(runs)), _LEAST_CALLS)
    for (row, size), chosen in product(zip(rows, cycle(sizes)), runs):
        work.compare(chosen, row, size, calls)
    for row, point in checking.rare_rows(found.nodes, points):
        nearby = runs if point is None else [np.append(points.sample, point)]
        for size, chosen in product(sizes if "u" in work.names else sizes[:1], nearby):
            work.compare(chosen, row, size, _LEAST_CALLS)
