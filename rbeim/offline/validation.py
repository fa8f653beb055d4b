"""The final check, on parameters that the build has not seen."""

import numpy as np

from rbeim.offline.greedy import fresh_figures
from rbeim.offline.reducer import LEAST_SAFETY, Reducer
from rbeim.offline.training import mixture

_MARGIN = 1.5  # of an estimate over the worst true error that was seen beside it


class Validation:
    """The error figure is swept over many rows. An estimate is also held against full solves.

    `error` is the largest figure, or true error, of the last check.
    """

    def __init__(self, reducer: Reducer, generator: np.random.Generator) -> None:
        self.reducer, self.generator = reducer, generator
        context = reducer.context
        self.count = 512 if context.frame.steps else 2048
        self.solves = 12 if context.options.hp or context.frame.steps else 24
        self.error = np.inf

    def _sweep(self) -> tuple[np.ndarray, np.ndarray]:
        rows, figures = fresh_figures(self.reducer, self.reducer.box, self.count, self.generator, 6)
        self.error = float(figures[0])
        return rows, figures

    def _calibrate(self, worst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scale the estimate so that it covers the true errors at some fresh rows, and give those."""
        reducer = self.reducer
        reducer.tell("checking the estimate against full solves")
        rows = np.vstack([worst, mixture(reducer.box, self.solves, self.generator)])
        solutions = reducer.snapshots.each(rows)
        errors, figures, norms = np.array(list(map(reducer.compare, rows, solutions))).T
        # Under this, the full solve's own error is as large as the one measured.
        telling = np.isfinite(errors) & (errors > 1e-11 * norms) & (figures > 0)
        ratio = (errors[telling] / figures[telling]).max(initial=0.0) * reducer.safety
        safety = max(LEAST_SAFETY, _MARGIN * ratio)
        figures *= safety / reducer.safety
        reducer.set_safety(safety)
        # A solution that is zero to round-off has no relative error, and its figure says so.
        zero = reducer.figures(rows) == 0
        errors = np.where(zero & (errors <= figures), 0, list(map(reducer.in_units, errors, norms)))
        reducer.checked = list(zip(errors, map(reducer.in_units, figures, norms), strict=True))
        return rows, errors

    def failing(self, *, thorough: bool = False) -> np.ndarray:
        """The rows where the tolerance does not hold. `thorough` goes on to the full solves even so."""
        reducer, tol = self.reducer, self.reducer.context.options.tol
        reducer.tell("checking fresh parameters")
        rows, figures = self._sweep()
        if reducer.context.frame.exact or (self.error > tol and not thorough):
            return rows[figures > tol]
        before = reducer.safety
        solved, errors = self._calibrate(rows[:2])
        figures = figures * (reducer.safety / before)
        self.error = max(float(figures[0]), errors.max())
        return np.vstack([solved[errors > tol], rows[figures > tol]])
