"""Bound, at each point, what an interpolation leaves of a coefficient anywhere in a box."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from rbeim import interrupts
from rbeim.linalg.compensated import EPSILON
from rbeim.offline.certification.enclosures import chebyshev
from rbeim.offline.certification.enclosures.patches import Enclosure, Patch, runs
from rbeim.offline.hyperreduction.interpolation import Interpolation

Array = np.ndarray

_RUN_NUMBERS = 2**17  # of the values at a time, which then stay in the cache
_TRUNCATION_SHARE = 0.25  # of the remainder that is expected


class Remainder:
    """b − C·L·b, for the profile b of an enclosure and the fine level of an interpolation.

    L are its `functionals`, and C the `cardinal` functions, one column for each reading.
    """

    def __init__(self, enclosure: Enclosure, interpolation: Interpolation) -> None:
        count = interpolation.fine
        self.enclosure, self.formula = enclosure, enclosure.formula
        self.interpolation = interpolation
        self.cardinal = interpolation.basis[:, :count] @ interpolation.fit(count, count)
        self.functionals = sparse.csr_array(interpolation.functionals[:count])

    @cached_property
    def _lebesgue(self) -> Array:
        """At each point, a bound on the remainder of any b that is at most 1 everywhere."""
        return np.asarray(1 + np.abs(self.cardinal) @ abs(self.functionals).sum(axis=1))

    @cached_property
    def sizes(self) -> Array:
        """At each point, a bound on |b| + |C| |L| |b|."""
        sizes = self.enclosure.sizes
        return np.asarray(sizes + np.abs(self.cardinal) @ (abs(self.functionals) @ sizes))

    @cached_property
    def _sum_rounding(self) -> Array:
        """Of the sums in L and in C, and of the product with the amplitude."""
        longest = np.diff(self.functionals.indptr).max(initial=0)
        count = self.cardinal.shape[1] + longest + self.enclosure.product_roundings + 2
        return np.asarray(count * EPSILON * self.sizes)

    def _profile(self, parameters: list[Array], points: Array) -> Array:
        """As (the points' entries of a weight, all combinations of the parameters)."""
        values = self.formula.values(parameters, points.reshape(-1, *[1] * parameters[0].ndim))
        return values.swapaxes(0, 1).reshape(len(values) * len(points), -1)

    def _readings(self, parameters: list[Array]) -> Array:
        entries, columns = len(self.formula.tape.results), self.functionals.indices
        points = np.unique(np.append(columns // entries, 0))
        read = (entries * points[:, None] + np.arange(entries)).ravel()
        return np.asarray(self.functionals[:, read] @ self._profile(parameters, points))

    def _at(self, parameters: list[Array], readings: Array, points: Array) -> Array:
        entries = len(self.formula.tape.results)
        values = self._profile(parameters, points)
        values -= self.cardinal[entries * points[0] : entries * (points[-1] + 1)] @ readings
        return values

    def _runs(self, nodes: int) -> list[Array]:
        length = _RUN_NUMBERS // (nodes * len(self.formula.tape.results))
        return runs(self.formula.count, max(length, 1))

    def sampled(self, rows: Array) -> Array:
        """Its largest size at some rows of the formula's columns, which proves nothing."""
        readings = self._readings(parameters := list(rows.T))
        parts = [np.abs(self._at(parameters, readings, run)) for run in self._runs(len(rows))]
        return np.asarray(np.concatenate([e.max(axis=1) for e in parts]) + self._sum_rounding)

    def _on_patch(self, patch: Patch, low: Array, high: Array, error: float) -> tuple[Array, Array]:
        wanted = chebyshev.degrees_for(max(error, patch.rounding), patch.radii, patch.moduli)
        degrees = np.clip(np.ceil(wanted), 1, chebyshev.MOST_DEGREE).astype(int).tolist()
        grid = chebyshev.Grid(low, high, degrees)
        readings, squares = self._readings(grid.axes), np.zeros(math.prod(grid.shape))
        parts = []
        for run in self._runs(len(squares)):
            interrupts.check()
            values = self._at(grid.axes, readings, run)
            squares += np.einsum("pn,pn->n", values, values)
            parts.append(grid.largest(values))
        # Rounding counts once at the nodes, and once more in a query and a full solve.
        rounding = (1 + grid.lebesgue) * (self._lebesgue * patch.rounding + self._sum_rounding)
        truncation = self._lebesgue * chebyshev.truncation(degrees, patch.radii, patch.moduli)
        bound = np.concatenate(parts) + chebyshev.SUMS * (truncation + rounding)
        return bound, grid.node(int(squares.argmax()))

    def bound(self, low: Array, high: Array, expected: Array) -> tuple[Array, Array]:
        """A proven bound at each point, over a box of the formula's columns; and for each patch the
        row where the remainder is largest, worst first.

        The remainder that is `expected` only sets the degrees of the polynomials.
        """
        error = _TRUNCATION_SHARE * np.linalg.norm(expected) / np.linalg.norm(self._lebesgue)
        total, worst = np.zeros(len(self.cardinal)), []
        for patch in self.enclosure.patches:
            first, last = np.maximum(low, patch.box.low), np.minimum(high, patch.box.high)
            if ((first < last) | ((first == last) & (low == high))).all():
                bound, row = self._on_patch(patch, first, last, float(error) / len(low))
                total = np.maximum(total, bound)
                worst.append((-float(bound @ bound), row.tolist()))
        return total, np.array([row for _, row in sorted(worst)])
