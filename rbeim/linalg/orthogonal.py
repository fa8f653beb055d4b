"""Gram-Schmidt in an inner product, for a basis that grows a block at a time. It checks itself."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rbeim import memory

_ORTHOGONAL = 1e-13  # inner products of unit rows under this need no further pass
_USABLE = 1e-3  # nor may they stay over this, where round-off in the product allows no better
_SURVIVING = 1e-3  # a unit row that a further pass shrinks to this was only round-off
_MOST_PASSES = 6
_FEW = 4
_BLOCK, _BLOCK_NUMBERS = 64, 2**25  # the fewest rows of a block, and the size that it grows to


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

    They fill a few blocks of growing size, so that growing never copies what is there.
    """

    def __init__(self, product: sparse.sparray) -> None:
        self.product = product
        self.blocks: list[np.ndarray] = []
        self.count, self.defect = 0, 0.0
        self._room = np.empty((0, product.shape[0]))  # the last block and the rows after it

    def _append(self, rows: np.ndarray) -> None:
        used = len(self.blocks[-1]) if self.blocks else 0
        if used + len(rows) > len(self._room):
            what = f"{len(rows) + self.count:,} orthonormal vectors of {rows.shape[1]:,} entries"
            shape = (
                max(len(rows), min(self.count, _BLOCK_NUMBERS // rows.shape[1]), _BLOCK),
                rows.shape[1],
            )
            memory.require(memory.NUMBER_BYTES * shape[0] * shape[1], f"going on to {what}")
            self._room, used = np.empty(shape), 0
            self.blocks.append(self._room)
        self._room[used : used + len(rows)] = rows
        self.blocks[-1] = self._room[: used + len(rows)]
        self.count += len(rows)

    @property
    def rows(self) -> np.ndarray:
        return np.vstack([np.empty((0, self.product.shape[0])), *self.blocks])

    def _images(self, vectors: np.ndarray) -> np.ndarray:
        """product·v for each row v. SciPy is faster with a few vectors one by one."""
        if len(vectors) > _FEW:
            return np.asarray(self.product @ vectors.T).T
        return np.reshape([self.product @ vector for vector in vectors], vectors.shape)

    def lengths(self, vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.vecdot(vectors, self._images(vectors)), 0.0))

    def _tested(self, images: np.ndarray) -> np.ndarray:
        return np.hstack([np.empty((len(images), 0)), *(images @ b.T for b in self.blocks)])

    def coordinates(self, vectors: np.ndarray) -> np.ndarray:
        """The inner products with the rows, as (vectors, rows)."""
        return self._tested(self._images(vectors)) if self.count else np.empty((len(vectors), 0))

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

    def _among_themselves(
        self, vectors: np.ndarray, least: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal rows from the vectors in order, but for any whose rest is under `least`; and
        their images under the product."""
        rows, images, kept = np.empty(vectors.shape), np.empty(vectors.shape), 0
        for vector, shortest in zip(vectors, least, strict=True):
            for _ in range(2 if kept else 0):
                vector = vector - (images[:kept] @ vector) @ rows[:kept]
            image = self.product @ vector
            length = np.sqrt(max(vector @ image, 0.0))
            if length > shortest and self.count + kept < len(vector):
                rows[kept] = vector / length
                images[kept] = self.product @ rows[kept]
                kept += 1
        return rows[:kept], images[:kept]

    def _new_rows(self, outside: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pass over the new rows until their inner products are round-off, and count that."""
        (rows, images), before = self._among_themselves(outside, least), np.inf
        for left in range(_MOST_PASSES, -1, -1):
            with_old, with_new = self._tested(images), rows @ images.T - np.eye(len(rows))
            defect = np.sqrt(2 * np.sum(with_old**2) + np.sum(with_new**2))
            if defect <= _ORTHOGONAL or (defect <= _USABLE and (defect > before / 4 or not left)):
                self.defect = float(np.hypot(self.defect, defect))
                return rows, images
            rows, images = self._among_themselves(
                self._less(rows, with_old), np.full(len(rows), _SURVIVING)
            )
            before = defect
        return rows[:0], images[:0]

    def extend(self, vectors: np.ndarray, least: np.ndarray) -> Extension:
        """Add, in order, each vector's part outside the span, if that is longer than `least`."""
        coefficients, outside = self.split(vectors)
        rows, images = self._new_rows(outside, least)
        if len(rows):
            self._append(rows)
            added = outside @ images.T
            added += (outside - added @ rows) @ images.T
            coefficients = np.hstack([coefficients, added])
        return Extension(rows, coefficients, self.lengths(self._less(vectors, coefficients)))
