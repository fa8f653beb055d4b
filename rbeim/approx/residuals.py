"""The residuals of an interpolation that grows, and the search for the largest of them."""

from typing import Any

import numpy as np
from scipy import linalg

from rbeim.approx.columns import Columns
from rbeim.approx.norms import column_norms
from rbeim.approx.stopping import tie_level


class Residuals:
    """The columns of A − HC, which are never stored, with an upper bound on the norm of each.

    A step changes column j by cⱼh, so its norm grows by |cⱼ|‖h‖ at most. A search computes only
    the columns whose bound reaches the largest norm found, and so skips most of the matrix.
    """

    def __init__(self, columns: Columns, product: Any, p: float, dtype: Any) -> None:
        self.columns, self.product, self.p = columns, product, p
        self.size = 0
        self._basis = np.empty((columns.rows, 16), dtype, order="F")
        self._coefficients = np.empty((columns.count, 16), dtype)
        self._multiply = linalg.get_blas_funcs("gemm", dtype=np.dtype(dtype))
        self.bounds = np.full(columns.count, np.inf)
        self.exact = np.zeros(columns.count, bool)

    @property
    def basis(self) -> np.ndarray:
        return self._basis[:, : self.size]

    @property
    def coefficients(self) -> np.ndarray:
        return self._coefficients[:, : self.size].T

    def take(self, indices: np.ndarray) -> np.ndarray:
        block = self.columns.take(indices).astype(self._basis.dtype, copy=False)
        if not self.size:
            return block
        coefficients = self.coefficients[:, indices]
        return self._multiply(-1.0, self.basis, coefficients, 1.0, block, overwrite_c=True)

    def extend(self, function: np.ndarray, coefficients: np.ndarray) -> None:
        if self.size == self._basis.shape[1]:
            self._basis = np.concatenate([self._basis, self._basis], axis=1)
            self._coefficients = np.concatenate([self._coefficients, self._coefficients], axis=1)
        self._basis[:, self.size], self._coefficients[:, self.size] = function, coefficients
        self.size += 1
        self.bounds += np.abs(coefficients) * column_norms(function[:, None], self.product, self.p)
        self.exact[:] = False

    def worst(self, among: np.ndarray, scale: float) -> tuple[int, float]:
        """The first column of a mask that ties for the largest norm, and that norm."""
        width = min(8, self.columns.width)  # the first few set the level that the rest must reach
        while True:
            top = float(self.bounds[among & self.exact].max(initial=0.0))
            level = tie_level(top, scale)
            doubtful = np.flatnonzero(among & ~self.exact & (self.bounds >= level))
            if not len(doubtful):
                return int(np.argmax(np.append(among & (self.bounds >= level), True))), top
            if width < self.columns.width or not self.columns.stored:
                doubtful = doubtful[np.argsort(-self.bounds[doubtful], kind="stable")]
            chosen, width = np.sort(doubtful[:width]), self.columns.width
            self.bounds[chosen] = column_norms(self.take(chosen), self.product, self.p)
            self.exact[chosen] = True
