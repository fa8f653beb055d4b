"""Sparse least squares with weights that are not negative (Lawson and Hanson), stopped early."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rbeim import interrupts

_SHORTLIST = 24  # columns that are tried in earnest in each step
_DEPENDENT = 1e-11  # a column with no more than this share outside the chosen ones adds nothing


class Nonnegative:
    """Fits `target` by `weights` @ `columns[chosen]`; each column is a row of `columns`.

    A step takes the column that would lower the residual most, and drops any whose weight would
    turn negative. So few are chosen, and SciPy's `nnls`, which cannot stop early, does not serve.
    """

    def __init__(self, columns: np.ndarray, target: np.ndarray) -> None:
        self.columns, self.target, self.residual = columns, target, target
        lengths = np.linalg.norm(columns, axis=1)
        self._lengths = np.where(lengths > 0, lengths, np.inf)
        self._outside = np.ones(len(columns))  # each column's squared share outside the span
        self.chosen, self.weights = np.empty(0, dtype=np.int64), np.empty(0)
        self._q, self._r = np.empty((len(target), 0)), np.empty((0, 0))

    def _best(self, slopes: np.ndarray) -> tuple[int, np.ndarray] | None:
        """A column and its part outside the span. `_outside` only guides this, so it may drift."""
        slopes[self.chosen] = 0.0
        gains = slopes / self._lengths / np.sqrt(np.maximum(self._outside, _DEPENDENT))
        tried = np.argsort(-gains, kind="stable")[:_SHORTLIST]
        parts = self.columns[tried] / self._lengths[tried, None]
        for _ in range(2):
            parts -= (parts @ self._q) @ self._q.T
        shares = np.linalg.norm(parts, axis=1)
        self._outside[tried] = shares**2
        gains = np.where(shares > _DEPENDENT, parts @ self.residual, 0.0) / (shares + _DEPENDENT)
        best = int(gains.argmax())
        return (int(tried[best]), parts[best] / shares[best]) if gains[best] > 0 else None

    def _add(self, index: int, direction: np.ndarray) -> None:
        self._q, self._r = np.column_stack([self._q, direction]), np.pad(self._r, (0, 1))
        self._r[:, -1] = self.columns[index] @ self._q
        self.chosen, self.weights = np.append(self.chosen, index), np.append(self.weights, 0.0)
        while len(self.chosen):
            free = linalg.solve_triangular(self._r, self.target @ self._q, check_finite=False)
            if (free > 0).all():
                self.weights = free
                break
            # Go towards the free weights until the first one reaches zero, and drop that.
            with np.errstate(all="ignore"):
                reach = np.where(free <= 0, np.nan_to_num(self.weights / (self.weights - free)), 2)
            first = int(reach.argmin())
            self.weights = np.delete(self.weights + reach[first] * (free - self.weights), first)
            self.chosen = np.delete(self.chosen, first)
            q, r = linalg.qr_delete(self._q, self._r, first, which="col", check_finite=False)
            self._q, self._r = q[:, : len(self.chosen)], r[: len(self.chosen)]
        self.residual = self.target - self.weights @ self.columns[self.chosen]

    def fit(self, is_enough: Callable[[np.ndarray], bool], most: int) -> None:
        """Go on until the residual is enough, there are `most` columns, or none helps."""
        direction, most = np.zeros(len(self.target)), min(most, len(self.target))
        for _ in range(4 * most):
            if len(self.chosen) >= most or (len(self.chosen) and is_enough(self.residual)):
                return
            interrupts.check()
            slopes, along = np.array([self.residual, direction]) @ self.columns.T
            self._outside -= np.minimum((along / self._lengths) ** 2, 0.9 * self._outside)
            if (found := self._best(slopes)) is None:
                return
            self._add(*found)
            direction = found[1]
