"""What a user's function is called with, as tracers or as numbers."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.errors import ProblemError, unknown
from rbeim.parameters import Space
from rbeim.symbolic.expression import TIME, Jet, Node, node
from rbeim.symbolic.functions.complex_rules import joined
from rbeim.symbolic.points import Points, Selection
from rbeim.symbolic.tracing import Scalar, Traced, as_node, elementwise, traced
from rbeim.tape import Op

# The order of each derivative, by its name in scikit-fem's DiscreteField.
_ORDERS = {"value": 0, "grad": 1, "div": 1, "curl": 1, "hess": 2}
_ORDERS |= {f"grad{order}": order for order in range(3, 7)}
DERIVATIVES = tuple(_ORDERS)[1:]


class Parameters:
    """What a function gets as `mu`. It has no public members, so any name can be a parameter."""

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


class Numbers(np.ndarray):
    """An array that can carry its derivatives as attributes."""


def with_derivatives(parts: Mapping[str, Any]) -> Any:
    """The "value" of the parts, with each derivative as an attribute: None if it is not there."""
    value = parts["value"]
    value = value if isinstance(value, Scalar | Traced) else np.asarray(value).view(Numbers)
    for name in DERIVATIVES:
        setattr(value, name, parts.get(name))
    return value


def parts_of(value: Any) -> dict[str, Any]:
    """An array's value, and those derivatives that it carries."""
    parts = {"value": value} | {name: getattr(value, name, None) for name in DERIVATIVES}
    return {name: part for name, part in parts.items() if part is not None}


def as_complex(real: Any, imaginary: Any) -> Any:
    """Of two traced fields, with their derivatives."""
    others = parts_of(imaginary)
    return with_derivatives(
        {name: elementwise(joined, part, others[name]) for name, part in parts_of(real).items()}
    )


def as_numbers(value: Any, points: Points, chosen: Selection, axes: tuple[int, ...]) -> Any:
    """A traced data field at some points, which take the shape `axes`; anything else as it is."""
    if not isinstance(value, Scalar | Traced):
        return value
    parts = {}
    for name, part in parts_of(value).items():
        nodes = list(map(as_node, np.asarray(part, dtype=object).flat))
        numbers = points.values(nodes, chosen).reshape(part.shape + axes)
        conditions = all(each.op in (Op.LESS, Op.LESS_EQUAL, Op.EQUAL) for each in nodes)
        parts[name] = numbers.astype(bool) if conditions else numbers
    return with_derivatives(parts)


@dataclass(frozen=True, eq=False)
class Setting:
    """The shapes of a problem's arguments.

    `layout` has, for each field of the element, the shape at a point of its "value" and of each
    derivative that it has. `dimension` is that of x.

    If the solution `is_complex`, the jets of the imaginary parts have the field numbers that follow
    those of the real parts.
    """

    space: Space
    dimension: int
    layout: tuple[dict[str, tuple[int, ...]], ...]
    is_complex: bool = False

    @property
    def components(self) -> int:
        """Of the first field."""
        return int(np.prod(self.layout[0]["value"]))

    def jets(self, field: int) -> dict[str, list[Jet]]:
        shapes = self.layout[field].items()
        return {name: [Jet(field, name, i) for i in np.ndindex(shape)] for name, shape in shapes}

    def traced_field(
        self, field: int, axes: tuple[int, ...], op: Op, payload: Callable[[Jet], Hashable]
    ) -> Any:
        """A field and its derivatives as tracers, each with the further `axes` of length 1."""
        shapes = self.layout[field]
        parts = {
            name: traced(op, list(map(payload, jets)), shapes[name] + axes)
            for name, jets in self.jets(field).items()
        }
        return with_derivatives(parts)

    def _imaginary(self, jet: Jet) -> Jet:
        return jet._replace(field=jet.field + len(self.layout))

    def state(self, jet: Jet) -> Node:
        """One jet of the solution."""
        real = node(Op.STATE, payload=jet)
        imaginary = node(Op.STATE, payload=self._imaginary(jet))
        return joined(real, imaginary) if self.is_complex else real

    def traced_solution(self, field: int, axes: tuple[int, ...]) -> Any:
        real = self.traced_field(field, axes, Op.STATE, lambda jet: jet)
        if not self.is_complex:
            return real
        return as_complex(real, self.traced_field(field, axes, Op.STATE, self._imaginary))

    def random_solution(
        self, field: int, axes: tuple[int, ...], size: float, generator: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], dict[Jet, np.ndarray]]:
        """As `random_field`, but complex if the solution is."""
        parts, flat = self.random_field(field, axes, size, generator)
        if self.is_complex:
            others, more = self.random_field(field, axes, size, generator)
            parts = {name: part + 1j * others[name] for name, part in parts.items()}
            flat |= {self._imaginary(jet): values for jet, values in more.items()}
        return parts, flat

    def random_field(
        self,
        field: int,
        axes: tuple[int, ...],
        size: float,
        generator: np.random.Generator,
        length: float = 1.0,
    ) -> tuple[dict[str, np.ndarray], dict[Jet, np.ndarray]]:
        """Made-up numbers for a field: by derivative with the further `axes`, and flat by jet.

        Its values are about `size`, and each order of derivative divides that by `length`.
        """
        count, parts, flat = int(np.prod(axes)), {}, dict[Jet, np.ndarray]()
        for name, jets in self.jets(field).items():
            # Drawing is dear, so the numbers repeat, with a period that no cell has.
            drawn = (
                size
                / length ** _ORDERS[name]
                * generator.normal(size=(len(jets), min(count, 1009)))
            )
            rows = np.tile(drawn, -(-count // drawn.shape[1]))[:, :count]
            parts[name] = rows.reshape(self.layout[field][name] + axes).copy()
            flat |= dict(zip(jets, rows, strict=True))
        return parts, flat

    def parameters(self, row: np.ndarray | None = None) -> Parameters:
        """`mu` at a row of numbers, or else as tracers."""
        count = self.space.dimension
        row = traced(Op.PARAMETER, range(count), (count,)) if row is None else row.copy()
        return Parameters(self.space.named(row))


def traced_time() -> Scalar:
    return traced(Op.PARAMETER, [TIME], ())
