"""Call a user's coefficient with tracing objects, and check the trace against the function."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.errors import ProblemError, RbeimError, unknown
from rbeim.parameters import Space
from rbeim.symbolic.expression import TIME, Inputs, Node
from rbeim.symbolic.tracing import as_node, traced
from rbeim.tape import Op

ARGUMENTS = ("x", "mu", "u", "t")
_CHECKS = 24


class Parameters:
    """What a coefficient gets as `mu`. It has no public members, so any name can be a parameter."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dict__:
            raise ProblemError(unknown("parameter", name, self.__dict__))
        return self.__dict__[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)


class _Solution(np.ndarray):
    grad: np.ndarray


@dataclass(frozen=True)
class Setting:
    """The shapes of a coefficient's arguments. `shape` is that of the solution at a point."""

    space: Space
    dimension: int
    shape: tuple[int, ...]

    @property
    def components(self) -> int:
        return int(np.prod(self.shape))

    def arguments(self, row: Any, x: Any, state: Any, padding: int) -> dict[str, Any]:
        """The arguments from flat arrays, of numbers or of tracers. Time ends the row."""
        extra = (1,) * padding
        u = state[: self.components].reshape(self.shape + extra)
        if u.dtype != object:
            u = u.view(_Solution)
        elif not u.ndim:
            u = u.item()
        u.grad = state[self.components :].reshape(*self.shape, self.dimension, *extra)
        mu = Parameters(self.space.named(row))
        return {"x": x.reshape(-1, *extra), "mu": mu, "u": u, "t": row[-1]}

    def tracers(self, padding: int) -> dict[str, Any]:
        states = self.components * (1 + self.dimension)
        columns = [*range(self.space.dimension), TIME]
        return self.arguments(
            traced(Op.PARAMETER, columns, (len(columns),)),
            traced(Op.DATA, range(self.dimension), (self.dimension,)),
            traced(Op.STATE, range(states), (states,)),
            padding,
        )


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


def _call(coefficient: Any, arguments: Mapping[str, Any]) -> np.ndarray:
    """The coefficient's values, one per component, as an array of objects."""
    if isinstance(coefficient, list | tuple):
        return np.concatenate([_call(entry, arguments) for entry in coefficient])
    if callable(coefficient):
        needed = _needed(coefficient)
        ordered = [arguments[each.name] for each in needed if each.kind == each.POSITIONAL_ONLY]
        named = {each.name: arguments[each.name] for each in needed[len(ordered) :]}
        with np.errstate(all="ignore"):
            coefficient = coefficient(*ordered, **named)
        if isinstance(coefficient, list | tuple):
            return np.concatenate([_call(entry, {}) for entry in coefficient])
    return np.asarray(coefficient, dtype=object).ravel()


@dataclass(frozen=True)
class Trace:
    """A coefficient's graph, one node per component, and the padding of x that it needed."""

    nodes: tuple[Node, ...]
    padding: int


def trace(coefficient: Any, setting: Setting, label: str, components: int = 1) -> Trace:
    """Trace a coefficient that gives one value or, if allowed, one per component."""
    failures: list[Exception] = []
    # x is one point, of shape (d,). Code written for scikit-fem's (d, cells, points) arrays,
    # such as x - centre[:, None, None], gets those axes with length 1.
    for padding in (0, 2, 1):
        try:
            values = _call(coefficient, setting.tracers(padding))
            if len(values) not in (1, components):
                raise ProblemError(
                    f"it gives {len(values)} values at a point, not {components}. A form carries "
                    "any vector or tensor, and data on the mesh goes through problem.field"
                )
            return Trace(tuple(map(as_node, values)), padding)
        except Exception as error:
            failures.append(error)
    first = failures[0]
    if isinstance(first.__cause__, ProblemError):  # NumPy wraps what __float__ raises
        first = first.__cause__
    cause = str(first)
    if isinstance(first, IndexError) or "not subscriptable" in cause:
        cause = f"{type(first).__name__}: {first}. x has {setting.dimension} entries, and only "
        cause += "a parameter with a size has any"
    elif not isinstance(first, RbeimError):
        cause = (
            f"it cannot be traced ({type(first).__name__}: {first}). Write it with NumPy "
            'functions and np.where, or wrap it: rbeim.external("name", f)'
        )
    raise ProblemError(f"the coefficient of {label}: {cause}") from first


def _value(roots: list[Node], row: np.ndarray, data: dict[Any, float], state: Any) -> np.ndarray:
    inputs = Inputs(roots, len(row) - 1)
    return inputs.tape(roots).values(
        row,
        inputs.externals,
        np.array([data.get(key, 1.0) for key in inputs.data]).reshape(-1, 1),
        state[inputs.states].reshape(-1, 1),
    )[:, 0]


def check(
    coefficient: Any,
    found: Trace,
    setting: Setting,
    label: str,
    rows: np.ndarray,
    data: Mapping[Any, np.ndarray],
) -> None:
    """Raise unless the tape and the function agree at `rows`, with the matching `data` columns.

    Fields stay tracers when the function runs on numbers, so its result is traced as well.
    """
    generator = np.random.default_rng(0)
    pairs = []
    for index, row in enumerate(rows[:_CHECKS]):
        point = {key: values[index] for key, values in data.items()}
        x = np.array([point[axis] for axis in range(setting.dimension)])
        state = generator.normal(size=setting.components * (1 + setting.dimension))
        state *= 10.0 ** generator.integers(-1, 4)
        try:
            given = _call(
                coefficient, setting.arguments(row.copy(), x, state.copy(), found.padding)
            )
            expected = _value(list(map(as_node, given)), row, point, state)
            pairs.append((_value(list(found.nodes), row, point, state), expected))
        except Exception as error:
            if any("u" in each.uses for each in found.nodes):
                continue  # a made-up solution may lie outside the function's domain
            raise ProblemError(f"the coefficient of {label} fails on numbers: {error!r}") from error
    sizes = [np.abs(expected[np.isfinite(expected)]).max(initial=0) for _, expected in pairs]
    for value, expected in pairs:
        floor = 1e-12 * np.median(sizes)
        if not np.allclose(value, expected, rtol=1e-9, atol=floor, equal_nan=True):
            raise ProblemError(
                f"the coefficient of {label} gives {expected.squeeze()} on numbers, but its trace "
                f"gives {value.squeeze()}: a mismatch. It must depend on its arguments alone, with "
                "no random numbers, state or type tests; else use rbeim.external"
            )
