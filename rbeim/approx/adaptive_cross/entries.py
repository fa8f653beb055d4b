"""A matrix that is read by its entries, and a fixed sample of them to test a remainder on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbeim.approx.common import checks, norms
from rbeim.approx.common.columns import block_width
from rbeim.approx.common.stopping import first_largest
from rbeim.errors import InputError

_TILE = 8


def sizes(shape: Any, count: int | None = None) -> tuple[int, ...]:
    """The `shape` that comes with a function of indices."""
    if not isinstance(shape, tuple | list) or not shape or count not in (None, len(shape)):
        raise InputError(
            f"a function of indices needs shape, a tuple of {count or 'its'} sizes, not {shape!r}"
        )
    return tuple(checks.whole(size, "each size in shape", 1) for size in shape)


class Entries:
    """An array, or a function from two index arrays to the block at them. Reads are counted."""

    def __init__(self, matrix: Any, shape: Any) -> None:
        self.count = 0
        self.array: np.ndarray | None = None
        self.function: Callable[[np.ndarray, np.ndarray], Any]
        if callable(matrix):
            self.function, self.shape = matrix, sizes(shape, 2)
            return
        self.array = array = checks.matrix(matrix, "matrix")
        self.function, self.shape = lambda i, j: array[np.ix_(i, j)], array.shape
        if shape is not None and sizes(shape, 2) != array.shape:
            raise InputError(f"shape is {shape}, but the matrix has the shape {array.shape}")

    def __call__(self, rows: Any = None, columns: Any = None) -> np.ndarray:
        """A copy of a block. None stands for all."""
        i = np.arange(self.shape[0]) if rows is None else np.array(rows)
        j = np.arange(self.shape[1]) if columns is None else np.array(columns)
        block = checks.numbers(self.function(i.copy(), j.copy()), "a block of the matrix")
        if block.shape != (len(i), len(j)):
            raise InputError(
                f"the block at {len(i)} rows and {len(j)} columns must have the shape "
                f"{(len(i), len(j))}, not {block.shape}"
            )
        if not np.isfinite(block).all():
            a, b = np.argwhere(~np.isfinite(block))[0]
            raise checks.not_finite("matrix", block[a, b], f"row {i[a]}, column {j[b]}")
        self.count += block.size
        return block.copy()


class Sample:
    """The remainder on small tiles. Each of two sets meets every row and every column.

    The first set is random, and estimates the norm. The second lies along the diagonal, where
    separate blocks usually are.
    """

    def __init__(self, entries: Entries, generator: np.random.Generator) -> None:
        self.entries, self.generator = entries, generator
        self.half = -(-max(entries.shape) // _TILE)
        self.rows, self.columns = (self._tiles(size) for size in entries.shape)
        pairs = zip(self.rows, self.columns, strict=True)
        self.remainder = np.array([entries(rows, columns) for rows, columns in pairs])
        self.largest = float(norms.largest(self.remainder))

    def _tiles(self, size: int) -> np.ndarray:
        side = min(size, _TILE)
        rounds = -(-self.half * side // size)
        shuffled = np.concatenate([self.generator.permutation(size) for _ in range(rounds)])
        starts = np.linspace(0, size - side, self.half).round().astype(np.int64)
        random = shuffled[: self.half * side].reshape(self.half, side)
        return np.vstack([random, starts[:, None] + np.arange(side)])

    def subtract(self, u: np.ndarray, v: np.ndarray) -> None:
        self.remainder = self.remainder - u[self.rows][:, :, None] * v[self.columns][:, None, :]

    def error(self) -> float:
        """An estimate of the remainder's Frobenius norm."""
        random, diagonal = self.remainder[: self.half], self.remainder[self.half :]
        share = min(random.size / self.entries.shape[0] / self.entries.shape[1], 1.0)
        return max(norms.length(random) / share**0.5, norms.length(diagonal))

    def worst_row(self) -> int:
        moduli = norms.largest(self.remainder, axis=2)
        return int(self.rows.flat[first_largest(moduli.ravel(), self.largest)])

    def search(self, u: np.ndarray, v: np.ndarray, *used: list[int]) -> tuple[float, int]:
        """A last look before stopping: the norm of a part of the remainder, and its worst row.

        The remainder lies outside the rows and columns `used`. All of it is read for an array,
        or if that costs less than the work so far. Otherwise the look is where the crosses are
        weakest, since a block that they have not met lies where they all vanish.
        """
        rows, columns = (np.delete(np.arange(len(f)), k) for f, k in zip((u, v), used, strict=True))
        if not len(rows) or not len(columns):
            return 0.0, 0
        if self.entries.array is None and len(rows) * len(columns) > self.entries.count:
            rows, columns = self._weakest(u, rows), self._weakest(v, columns)
        height, right = block_width(len(columns), 2**23), v[columns].T
        bands = np.split(rows, range(height, len(rows), height))
        blocks = (self.entries(band, columns) - u[band] @ right for band in bands)
        lengths = np.concatenate([norms.column_norms(block.T) for block in blocks])
        return norms.length(lengths), int(rows[first_largest(lengths, self.largest)])

    def _weakest(self, factor: np.ndarray, among: np.ndarray) -> np.ndarray:
        count = int(2 * (len(self.rows) * _TILE) ** 0.5)
        order = self.generator.permutation(among)
        # Exponents alone, so that round-off does not order rows that are alike.
        strengths = norms.largest(factor, axis=1)[order]
        with np.errstate(divide="ignore"):
            levels = np.round(np.log(strengths / (strengths.max() or 1.0)))
        return order[np.argsort(levels, kind="stable")[:count]]
