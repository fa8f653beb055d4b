"""The residuals of an interpolation that grows, and the search for the largest of them."""

from typing import Any

import numpy as np

from rbeim.approx.common.columns import Columns
from rbeim.approx.common.norms import column_norms
from rbeim.approx.common.stopping import tie_level
from rbeim.compiled import kernel

_ALL_BUT_SIGN = 2**63 - 1


class Residuals:
    """The columns of A − HC, with an upper bound on the norm of each.

    A step changes column j by cⱼh, so its norm grows by |cⱼ|‖h‖ at most. A search updates only
    the columns whose bound reaches the largest norm found, and so skips most of the matrix.
    Snapshots in memory are copied and updated in place. Stored ones are read again.
    """

    def __init__(self, columns: Columns, product: Any, p: float, dtype: Any) -> None:
        self.columns, self.product, self.p = columns, product, p
        self.size = 0
        self._functions = np.empty((16, columns.rows), dtype)
        self._coefficients = np.empty((16, columns.count), dtype)
        self._held = None if columns.stored else _transposed(columns.source, dtype)
        self._applied = np.zeros(columns.count, np.int64)  # the steps that a held column has had
        self.bounds = np.full(columns.count, np.inf)
        self.exact = np.zeros(columns.count, bool)

    @property
    def basis(self) -> np.ndarray:
        return self._functions[: self.size].T

    @property
    def coefficients(self) -> np.ndarray:
        return self._coefficients[: self.size]

    def take(self, indices: np.ndarray) -> np.ndarray:
        """A copy of the residuals of one batch, at rising indices."""
        if self._held is None:
            block = self.basis @ self.coefficients[:, indices]
            return np.subtract(self.columns.take(indices), block, out=block)
        self._update(self._held, indices)
        return self._held[indices].T

    def _update(self, held: np.ndarray, indices: np.ndarray) -> np.ndarray:
        bits, functions = held.view(np.int64), self.basis.T
        peaks = _catch_up(held, bits, functions, self.coefficients, self._applied, indices)
        return peaks.view(float)

    def _norms(self, indices: np.ndarray) -> np.ndarray:
        if self._held is not None and self._held.dtype == float:
            if self.p == np.inf:
                return self._update(self._held, indices)
            if self.p == 2 and np.ndim(self.product) < 2:
                weights = np.ones(self.columns.rows) if self.product is None else self.product
                return _lengths(self._held, weights, indices, self._update(self._held, indices))
        return column_norms(self.take(indices), self.product, self.p)

    def extend(self, function: np.ndarray, coefficients: np.ndarray) -> None:
        if self.size == len(self._functions):
            self._functions = np.vstack([self._functions, self._functions])
            self._coefficients = np.vstack([self._coefficients, self._coefficients])
        self._functions[self.size], self._coefficients[self.size] = function, coefficients
        self.size += 1
        self.bounds += np.abs(coefficients) * column_norms(function[:, None], self.product, self.p)
        self.exact[:] = False

    def worst(self, among: np.ndarray, scale: float) -> tuple[int, float]:
        """The first column of a mask that ties for the largest norm, and that norm."""
        top = float(self.bounds[among & self.exact].max(initial=0.0))
        waiting = np.flatnonzero(among & ~self.exact)
        waiting = waiting[np.argsort(-self.bounds[waiting], kind="stable")]
        while len(waiting := waiting[self.bounds[waiting] >= tie_level(top, scale)]):
            batch = self.columns.batch(waiting)
            chosen, waiting = np.sort(waiting[batch]), waiting[~batch]
            self.bounds[chosen], self.exact[chosen] = self._norms(chosen), True
            top = max(top, float(self.bounds[chosen].max()))
        ties = among & self.exact & (self.bounds >= tie_level(top, scale))
        return int(np.argmax(np.append(ties, True))), top


def _transposed(matrix: np.ndarray, dtype: Any) -> np.ndarray:
    """A copy in C order. Made in bands it stays in the cache, where NumPy's own would not."""
    copy = np.empty(matrix.shape[::-1], dtype)
    band = len(matrix) if matrix.flags.f_contiguous else 256
    for start in range(0, len(matrix), band):
        copy[:, start : start + band] = matrix[start : start + band].T
    return copy


@kernel
def _catch_up(
    held: np.ndarray,
    bits: np.ndarray,
    functions: np.ndarray,
    coefficients: np.ndarray,
    applied: np.ndarray,
    indices: np.ndarray,
) -> np.ndarray:
    """Apply the steps that some rows of `held` have missed; give the bits of each largest part.

    Positive floats are ordered as their bits are, and a maximum of integers vectorises.
    """
    size = len(functions)
    peaks = np.empty(len(indices), np.int64)
    for k, j in enumerate(indices):
        row, step = held[j], applied[j]
        while step + 1 < size:
            first, second = functions[step], functions[step + 1]
            a, b = coefficients[step, j], coefficients[step + 1, j]
            for i in range(len(row)):
                row[i] = row[i] - a * first[i] - b * second[i]
            step += 2
        if step < size:
            first, a = functions[step], coefficients[step, j]
            for i in range(len(row)):
                row[i] -= a * first[i]
        applied[j] = size
        pattern, peak = bits[j], 0
        for i in range(len(pattern)):
            peak = max(peak, pattern[i] & _ALL_BUT_SIGN)
        peaks[k] = peak
    return peaks


@kernel
def _lengths(
    held: np.ndarray, weights: np.ndarray, indices: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """The weighted Euclidean norms of some rows, scaled by their peaks so that none overflows."""
    lengths = np.empty(len(indices))
    for k, j in enumerate(indices):
        row, peak, total = held[j], max(peaks[k], 1e-300), 0.0
        for i in range(len(row)):
            scaled = row[i] / peak
            total += weights[i] * scaled * scaled
        lengths[k] = peak * np.sqrt(total)
    return lengths
