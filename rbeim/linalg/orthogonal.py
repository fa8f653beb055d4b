"""Gram-Schmidt in an inner product, for a basis that grows a block at a time."""

from typing import Any

import numpy as np


class OrthonormalRows:
    """Kept as a list of blocks, so that growing never copies what is there."""

    def __init__(self, product: Any) -> None:
        self.product = product
        self.blocks: list[np.ndarray] = []
        self.count = 0

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("ij,ji->i", rows, self.product @ rows.T), 0.0))

    def apply(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack([np.empty((0, columns.shape[1])), *(b @ columns for b in self.blocks)])

    def complement(self, rows: np.ndarray) -> np.ndarray:
        images, rows = self.product @ rows.T, rows.copy()
        for block in self.blocks:
            rows -= (block @ images).T @ block
        return rows

    def _among_themselves(self, rows: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, Any]:
        """Orthonormal rows, and the length of each remainder that was too short to keep."""
        kept, dropped = 0, np.zeros(len(rows))
        for index, vector in enumerate(rows):
            for _ in range(2 if kept else 0):
                vector = vector - (rows[:kept] @ (self.product @ vector)) @ rows[:kept]
            length = self.lengths(vector[None])[0]
            if length > least[index] and self.count + kept < rows.shape[1]:
                rows[kept] = vector / length
                kept += 1
            else:
                dropped[index] = length
        return rows[:kept], dropped

    def extend(self, rows: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what is longer than `least` outside the span. Returns the new rows, and what of
        each given row was left out."""
        new, dropped = self._among_themselves(self.complement(rows), least)
        # Cancellation has magnified the round-off, so go again. What shrinks now was only that.
        new, _ = self._among_themselves(self.complement(new), np.full(len(new), 1e-3))
        if len(new):
            self.blocks.append(new.copy())
            self.count += len(new)
        return new, dropped
