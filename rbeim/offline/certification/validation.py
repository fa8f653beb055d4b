"""The final check, on parameters that the build has not seen."""

import numpy as np

from rbeim.offline.bases.reducer import LEAST_SAFETY, Reducer
from rbeim.offline.greedy import fresh_figures
from rbeim.offline.parameter_space.training import mixture

_COVER = 2.0  # an estimate is at least this many times each true error that was seen


def calibrate(
    errors: np.ndarray, raw: np.ndarray, norms: np.ndarray, largest: float, tol: float
) -> tuple[float, float]:
    """The safety and the margin with which safety·raw + margin·norm covers every error.

    A margin stands for what the fine interpolation itself misses, which does not follow the raw
    figure. Of the pairs that serve, this is the one that adds least to the `largest` raw figure.
    """
    # Under this, the full solve's own error is as large as the one measured.
    telling = np.isfinite(errors) & (errors > 1e-12 * norms) & (raw > 0) & np.isfinite(raw)
    if not telling.any():
        return LEAST_SAFETY, 0.0
    wanted, raw, norms = _COVER * errors[telling], raw[telling], norms[telling]
    safeties = np.geomspace(LEAST_SAFETY, max(LEAST_SAFETY, (wanted / raw).max()), 32)
    with np.errstate(divide="ignore", invalid="ignore"):
        short = np.maximum(wanted * (1 - 1e-12) - safeties[:, None] * raw, 0.0)
        margins = np.where(short > 0, short / norms, 0.0).max(axis=1)
        # The typical error is always kept, for where the raw figure dips by chance.
        least = np.nan_to_num(np.median(wanted / norms), posinf=0.0) / 1.5
    allowed = np.maximum(tol, safeties * largest) / (4 * max(norms.max(), 1e-300))
    cost = np.where(margins <= allowed, safeties * largest + margins * norms.max(), np.inf)
    best = int(np.argmin(cost)) if np.isfinite(cost).any() else -1
    return float(safeties[best]), float(min(max(margins[best], least), allowed[best]))


class Validation:
    """The error figure is swept over many rows. An estimate is also held against full solves.

    `error` is the largest figure, or true error, of the last check. The reducer's own figures lack
    the `margin`, which no training could lower; `extra` is its size in the units of the tolerance.
    """

    def __init__(self, reducer: Reducer, generator: np.random.Generator) -> None:
        self.reducer, self.generator = reducer, generator
        fom = reducer.fom
        self.count = 512 if fom.frame.steps else 2048
        self.solves = 12 if fom.options.hp or fom.frame.steps else 32
        self.error, self.margin, self.extra = np.inf, 0.0, 0.0

    def _against_truth(self, worst: np.ndarray, largest: float) -> tuple[np.ndarray, np.ndarray]:
        """Calibrate the estimate on some fresh rows, and give those with their true errors."""
        reducer, options = self.reducer, self.reducer.fom.options
        reducer.progress("checking the estimate against full solves")
        rows = np.vstack([worst, mixture(reducer.box, self.solves, self.generator)])
        seen = {row.tobytes() for row in reducer.rows}  # corners may have been snapshots
        rows = rows[[row.tobytes() not in seen for row in rows]]
        solutions = reducer.snapshots.each(rows)
        errors, figures, norms = np.array(list(map(reducer.compare, rows, solutions))).T
        # A solution that is zero to round-off has no relative error, and its figure says so.
        errors[(reducer.figures(rows) == 0) & (errors <= 100 * figures)] = 0.0
        errors, raw, norms = (
            np.array(list(map(reducer.in_units, values, norms)))
            for values in (errors, figures / reducer.safety, norms)
        )
        largest = largest / reducer.safety if np.isfinite(largest) else 1.0
        safety, self.margin = calibrate(errors, raw, norms, largest, options.tol)
        self.extra = self.margin * norms.max()
        reducer.set_safety(safety)
        reducer.checked = list(zip(errors, safety * raw + self.margin * norms, strict=True))
        return rows, errors

    def failing(self, *, thorough: bool = False) -> np.ndarray:
        """The rows where the tolerance fails. `thorough` goes on to the full solves even so."""
        reducer, tol = self.reducer, self.reducer.fom.options.tol
        reducer.progress("checking fresh parameters")
        rows, figures = fresh_figures(reducer, reducer.box, self.count, self.generator, 6)
        self.error = float(figures[0] + self.extra)
        if reducer.fom.frame.exact or (self.error > tol and not thorough):
            return rows[figures + self.extra > tol]
        before = reducer.safety
        solved, errors = self._against_truth(rows[:2], figures[0])
        figures = figures * (reducer.safety / before) + self.extra
        self.error = float(max(figures[0], errors.max()))
        return np.vstack([solved[errors > tol], rows[figures > tol]])
