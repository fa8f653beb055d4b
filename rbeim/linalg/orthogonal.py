"""Gram-Schmidt in an inner product, for a basis that grows a block at a time. It checks itself."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_ORTHOGONAL = 1e-13  # inner products of unit rows under this need no further pass
_USABLE = 1e-3  # nor may they stay over this, where round-off in the product allows no better
_SURVIVING = 1e-3  # a unit row that a further pass shrinks to this was only round-off
_MOST_PASSES = 6


@dataclass(frozen=True, eq=False)
class Extension:
    """The given vectors are `coefficients` @ (all rows so far) + remainders.

    `rows` are the new ones, and `remainders` the lengths of what is left, as measured afterwards.
    """

    rows: np.ndarray
    coefficients: np.ndarray
    remainders: np.ndarray


class OrthonormalRows:
    """Rows W with W·product·Wᵀ = I + E. `defect` is the Frobenius norm of E, as measured.

    They are kept as a list of blocks, so that growing never copies what is there.
    """

    def __init__(self, product: sparse.sparray) -> None:
        self.product = product
        self.blocks: list[np.ndarray] = []
        self.count, self.defect = 0, 0.0

    @property
    def rows(self) -> np.ndarray:
        return np.vstack([np.empty((0, self.product.shape[0])), *self.blocks])

    def lengths(self, vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("ij,ji->i", vectors, self.product @ vectors.T), 0.0))

    def coordinates(self, vectors: np.ndarray) -> np.ndarray:
        """The inner products with the rows, as (vectors, rows)."""
        images = self.product @ vectors.T
        return np.vstack([np.empty((0, len(vectors))), *(b @ images for b in self.blocks)]).T

    def _less(self, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """vectors − coefficients @ rows."""
        vectors, start = vectors.copy(), 0
        for block in self.blocks:
            vectors -= coefficients[:, start : start + len(block)] @ block
            start += len(block)
        return vectors

    def split(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the vectors in the rows, and their parts outside the span.

        It projects twice, since cancellation magnifies the round-off of the first time.
        """
        first = self.coordinates(vectors)
        outside = self._less(vectors, first)
        second = self.coordinates(outside)
        return first + second, self._less(outside, second)

    def _among_themselves(self, vectors: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Orthonormal rows from the vectors in order, but for any whose rest is under `least`."""
        rows, images, kept = np.empty_like(vectors), np.empty_like(vectors), 0
        for vector, shortest in zip(vectors, least, strict=True):
            for _ in range(2 if kept else 0):
                vector = vector - (images[:kept] @ vector) @ rows[:kept]
            image = self.product @ vector
            length = np.sqrt(max(vector @ image, 0.0))
            if length > shortest and self.count + kept < len(vector):
                rows[kept], images[kept] = vector / length, image / length
                kept += 1
        return rows[:kept]

    def _new_rows(self, outside: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Pass over the new rows until their inner products are round-off, and count that."""
        rows, before = self._among_themselves(outside, least), np.inf
        for left in range(_MOST_PASSES, -1, -1):
            with_old = self.coordinates(rows)
            with_new = rows @ (self.product @ rows.T) - np.eye(len(rows))
            defect = np.sqrt(2 * np.sum(with_old**2) + np.sum(with_new**2))
            if defect <= _ORTHOGONAL or (defect <= _USABLE and (defect > before / 4 or not left)):
                self.defect = float(np.hypot(self.defect, defect))
                return rows
            rows = self._among_themselves(
                self._less(rows, with_old), np.full(len(rows), _SURVIVING)
            )
            before = defect
        return rows[:0]

    def extend(self, vectors: np.ndarray, least: np.ndarray) -> Extension:
        """Add, in order, each vector's part outside the span, if that is longer than `least`."""
        coefficients, outside = self.split(vectors)
        rows = self._new_rows(outside, least)
        if len(rows):
            self.blocks.append(rows.copy())
            self.count += len(rows)
            images = (self.product @ rows.T).T
            added = outside @ images.T
            added += (outside - added @ rows) @ images.T
            coefficients = np.hstack([coefficients, added])
        return Extension(rows, coefficients, self.lengths(self._less(vectors, coefficients)))
