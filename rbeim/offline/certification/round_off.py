"""Bounds on what rounding errors can do, whatever their signs. docs/error-figures.md derives them.

With D the diagonal of the inner product X, and λ the least eigenvalue of X against D, any vector
with |δ| ≤ g entry by entry has a dual norm of at most ‖D^(-1/2) g‖ / √λ.
"""

from typing import Any

import numpy as np

from rbeim.fem.norms import InnerProduct
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.spectra import least_scaled_eigenvalue

ROUNDING = EPSILON / 2  # the largest relative error of one operation

# The bounds hold for any system whose entries lie within this share of the assembled terms'. A
# refined full solve is the exact solution of such a system.
ENTRIES = EPSILON


class RoundOff:
    """Each method gives one number for each field, along its first axis."""

    def __init__(self, product: InnerProduct, *, proven: bool) -> None:
        diagonal, free = product.matrix.diagonal(), product.free
        self._dual = np.zeros((product.fields, len(diagonal)))  # 1 / √(λ D) on a field's free dofs
        for field in np.unique(product.labels[free]):
            own = product.labels[free] == field

            def solve(load: np.ndarray, own: np.ndarray = own) -> np.ndarray:
                whole = np.zeros(len(free))
                whole[own] = load
                return product.factor.solve(whole)[own]

            matrix = product.restricted if own.all() else product.restricted[own][:, own]

            def torn(own: np.ndarray = own) -> Any:
                return found.matrix if (found := product.torn(free[own])) else None

            least = least_scaled_eigenvalue(matrix, solve, proven=proven, torn=torn)
            self._dual[field, free[own]] = 1 / np.sqrt(least * diagonal[free[own]])
        self._scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))
        masks = product.labels == np.arange(product.fields)[:, None]
        self._primal = masks * dominating_diagonal(product.matrix)

    def dual_norms(self, magnitudes: np.ndarray) -> np.ndarray:
        """Of any residuals that the rows of `magnitudes` bound, as (fields, rows)."""
        return np.sqrt(self._dual**2 @ (magnitudes**2).T)

    def norms(self, magnitudes: np.ndarray) -> np.ndarray:
        """Of any solution that one vector of `magnitudes` bounds."""
        return np.sqrt(self._primal @ magnitudes**2)

    def weights(self, matrix: Any) -> np.ndarray:
        """w, as (fields, dofs), such that Σ w u² bounds the squared dual norm of |matrix|·|u|.

        That is Schur's test, with the weights D^(-1/2).
        """
        sizes = abs(matrix)
        return (sizes.T @ (self._dual**2 * (sizes @ self._scales)).T).T / self._scales

    def block_norms(self, matrix: Any) -> np.ndarray:
        """Of any matrix that |matrix| bounds, as (fields, fields), by ‖B‖² ≤ ‖B‖₁ ‖B‖∞."""
        sizes = abs(matrix)
        by_row = (self._dual[:, None] * (sizes @ self._dual.T).T).max(axis=2)
        by_column = (self._dual[:, None] * (sizes.T @ self._dual.T).T).max(axis=2)
        return np.sqrt(by_row * by_column.T)


def dominating_diagonal(matrix: Any) -> np.ndarray:
    """Weights w with |u|ᵀ|A||v| ≤ √(Σ w u²) √(Σ w v²), for a symmetric A."""
    roots = np.sqrt(np.abs(matrix.diagonal()))
    roots = np.where(roots > 0, roots, roots.max() or 1.0)
    return np.asarray(roots * (abs(matrix) @ (1 / roots)))
