"""Snapshots compressed as they arrive, so that memory follows their rank and not their number."""

from typing import Any

import numpy as np

from rbeim import approx

_BACKLOG = 100  # columns that may wait, beyond the rank so far


class IncrementalPod:
    """Holds F with FFᵀ ≈ AAᵀ for all the columns A so far, to the relative accuracy `tol`."""

    def __init__(self, product: Any, tol: float) -> None:
        self.product, self.tol = product, tol
        self.parts: list[np.ndarray] = []
        self.columns = 0

    @property
    def rank(self) -> int:
        """As `modes` has last found it."""
        return int(self.parts[0].shape[1]) if self.parts else 0

    def _pod(self, columns: np.ndarray) -> Any:
        return approx.pod(columns, tol=self.tol, inner_product=self.product, method="exact")

    def add(self, columns: np.ndarray, scale: float | None = None) -> None:
        """Add one snapshot, or the columns of one trajectory, over `scale` or else their norm."""
        self.columns += columns.shape[1]
        weighted = (
            self.product[:, None] * columns if self.product.ndim == 1 else self.product @ columns
        )
        if not (square := np.sum(columns * weighted)) > 0:
            return
        if columns.shape[1] > 1:
            modes = self._pod(columns)
            columns = modes.basis * modes.singular_values
        self.parts.append(columns / (scale or np.sqrt(square)))
        if sum(part.shape[1] for part in self.parts[1:]) > self.parts[0].shape[1] + _BACKLOG:
            self.modes()

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The orthonormal modes, as columns, and their singular values."""
        if not self.parts:
            return np.empty((self.product.shape[0], 0)), np.empty(0)
        modes = self._pod(np.hstack(self.parts))
        self.parts = [modes.basis * modes.singular_values]
        return modes.basis, modes.singular_values
