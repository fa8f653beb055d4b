"""The weak greedy, and POD-greedy in time: add the solution where the error figure is largest."""

from typing import Any

import numpy as np

from rbeim import approx
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.offline.bases.projection import Projection
from rbeim.offline.bases.reducer import INTERPOLATION, ROUND_OFF, Reducer, size_limit

_DEPENDENT = 4e-15


class WeakGreedy(Reducer):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.span = OrthonormalRows(self.fom.product.restricted)
        self._project()

    def _project(self) -> None:
        basis = np.vstack([np.empty((0, len(self.fom.system.free))), *self.span.blocks])
        self.projection = Projection(self.fom, self.levels, basis, np.ones(len(basis)))
        self.changed()

    def _refine_interpolation(self) -> bool:
        if refined := self.tighten():
            self._project()
        return refined

    def _is_interpolation_error(self, row: np.ndarray, figure: float) -> bool:
        if not any(level.fine > level.modes for level in self.levels):
            return False
        fine = [level.at_fine_level() for level in self.levels]
        return bool(self.figures_with(row[None], levels=fine)[0] < 0.7 * figure)

    def _choose(self, worst: np.ndarray, figure: float) -> np.ndarray:
        """A snapshot that is already paid for serves if its figure is not far behind."""
        if len(self.inherited):
            figures = self.figures(self.inherited)
            if figures.max() >= 0.5 * figure:
                row = self.inherited[figures.argmax()]
                self.inherited = np.delete(self.inherited, figures.argmax(), axis=0)
                return row
        return worst

    def _directions(self, states: np.ndarray) -> np.ndarray:
        """The leading modes of what the basis misses of a trajectory."""
        missed = self.span.complement(self.span.complement(states))
        room = min(4, self.fom.options.max_size - self.size)
        modes = approx.pod(missed.T, rank=room, inner_product=self.span.product)
        values = modes.singular_values
        return (modes.basis * values).T[values >= 0.2 * values.max(initial=0.0)]

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        self.history[self.size] = figure = float(figures[0])
        self.progress(f"size {self.size}: largest error figure {figure:.3g}")
        # Where the floor is high, nothing can be gained; elsewhere something still may.
        index = next((i for i, row in enumerate(rows) if not self.is_round_off(row)), None)
        if index is None:
            return ROUND_OFF
        rows, figure = rows[index:], float(figures[index])
        if self._is_interpolation_error(rows[0], figure):
            return None if self._refine_interpolation() else INTERPOLATION
        if self.size >= self.fom.options.max_size:
            return size_limit(self.size)
        row = self._choose(rows[0], figure)
        u = self.snapshots.one(row)
        if self.fom.frame.exact:
            error, bound, norm = self.compare(row, u)
            self.checked.append((self.in_units(error, norm), self.in_units(bound, norm)))
        states = self.fom.homogeneous(u)
        whole = np.linalg.norm(self.span.lengths(states))
        seen = (self.rows == row).all(axis=1).any()
        if u.ndim == 2:
            states = self._directions(states)
        elif seen:  # a steady snapshot has nothing more to give
            states = states[:0]
        new, _ = self.span.extend(states, np.full(len(states), _DEPENDENT * whole))
        self.rows = self.rows if seen else np.vstack([self.rows, row])
        if len(new):
            shares = np.linalg.norm(new @ (self.span.product @ states.T), axis=1) / whole
            self.projection.extend(new, shares)
            self.size += len(new)
            self.changed()
        elif np.array_equal(row, rows[0]) and not self._refine_interpolation():
            return INTERPOLATION if any(each.exhausted for each in self.non_affine) else ROUND_OFF
        return None
