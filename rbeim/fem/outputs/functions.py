"""Trace a function of `w` alone: the integrand of a Functional, or a derived field."""

import math
from collections.abc import Callable
from copy import copy
from numbers import Number
from typing import Any

import numpy as np
import skfem

from rbeim.errors import ProblemError
from rbeim.fem.space.places import Quadrature
from rbeim.fem.space.regions import Region
from rbeim.fem.terms.forms import TracedForm
from rbeim.symbolic import checking
from rbeim.symbolic.arguments import Setting
from rbeim.symbolic.expression import Node, walk
from rbeim.symbolic.points import Points
from rbeim.symbolic.tracing import Sampled, Scalar


def _entries(value: Any, axes: tuple[int, int]) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of a value at one point, and its entries, which may have the `axes` of points."""
    if isinstance(value, list | tuple):
        parts = [_entries(each, axes) for each in value]
        if len({shape for shape, _ in parts}) != 1:
            raise ProblemError("it must give a number, a vector or a tensor, with rows of one size")
        return (len(parts), *parts[0][0]), [entry for _, entries in parts for entry in entries]
    if not isinstance(value, np.ndarray | Scalar | Number | np.bool_):
        raise ProblemError(f"it gives {value!r:.60}, which is not a number or an array")
    if not isinstance(value, np.ndarray):
        return (), [value]
    over_points = value.shape[-2:] in (axes, (axes[0], 1), (1, 1))
    shape = value.shape[:-2] if over_points else value.shape
    if not math.prod(shape):
        raise ProblemError("it gives an empty array")
    return shape, [value[index] if index else value for index in np.ndindex(shape)]


class TracedFunctional(TracedForm):
    """A form with no test function."""

    def _failure(self, cause: str) -> ProblemError:
        return ProblemError(f"{self.label}{cause}. It reads the solution as w.u")

    def integrand(self, places: Quadrature, points: Points) -> Node:
        """Its graph, checked against the function on numbers."""
        found = self._checked_graph(places, points)
        if isinstance(found, str):
            raise self._failure(found)
        return found


class TracedField(TracedFunctional):
    """A function whose value at a point may be a vector or a tensor.

    It is traced one entry at a time. Without an entry it stands for a weighted sum of them all,
    which changes whenever one of them does.
    """

    def __init__(
        self, function: Callable[[Any], Any], region: Region, setting: Setting, label: str
    ) -> None:
        super().__init__(skfem.Functional(function), region, setting, label)
        self._entry: int | None = None
        self._shape: tuple[int, ...] = ()

    def _number(self, value: Any, axes: tuple[int, int]) -> Any:
        self._shape, entries = _entries(value, axes)
        if self._entry is None:
            return sum((1.0 + index) * entry for index, entry in enumerate(entries))
        return entries[self._entry]

    def shape(self) -> tuple[int, ...]:
        """Of its value at a point."""
        failures: list[Exception] = []
        if next(self._graphs(failures), None) is None:
            raise self._failure(f": {checking.cause_of(failures[-1])}")
        return self._shape

    def entry(self, index: int, rows: np.ndarray) -> Node:
        """The graph of one entry, counted row by row, and checked at these parameter rows."""
        one = copy(self)
        one._entry, places = index, Quadrature(self.region.restricted())
        root = one.integrand(places, places.points(rows))
        if any(isinstance(each.payload, Sampled) for each in walk([root])):
            raise ProblemError(
                f"{self.label} reads an array over the quadrature points, which has no values "
                "elsewhere; pass such data through problem.field"
            )
        return root
