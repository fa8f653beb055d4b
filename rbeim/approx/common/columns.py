"""Snapshots read a block of columns at a time, from memory, an HDF5 dataset or a memory map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.approx.common import checks, mask

BLOCK_BYTES = 2**25


def is_stored(value: Any) -> bool:
    """Whether an array is read from storage when it is sliced, as an HDF5 dataset is."""
    if isinstance(value, np.ndarray) or sparse.issparse(value):
        return isinstance(value, np.memmap)
    return all(hasattr(value, member) for member in ("shape", "dtype", "chunks", "__getitem__"))


def block_width(rows: int, size: int) -> int:
    """How many columns fill that many bytes."""
    return max(1, size // (8 * rows))


def stored_blocks(stored: Any, name: str) -> Iterator[np.ndarray]:
    """Every column in order, in blocks that are not yet checked to be finite."""
    checks.matrix_shape(tuple(stored.shape), name)
    width = block_width(stored.shape[0], BLOCK_BYTES)
    for start in range(0, max(stored.shape[1], 1), width):
        yield checks.numbers(stored[:, start : start + width], name)


class Columns:
    """A checked matrix. Only an array that is in memory already is held whole.

    The rows that are `missing` from every column are read as zeros.
    """

    def __init__(self, snapshots: Any, name: str = "snapshots") -> None:
        self.name, self.stored = name, is_stored(snapshots)
        if self.stored:
            self.source, seen = snapshots, mask.Mask(name)
            for block in stored_blocks(snapshots, name):
                seen.checked(block)
            self.missing = seen.rows
        else:
            self.source, self.missing = mask.matrix(snapshots, name)
        self.rows, self.count = self.source.shape
        self.dtype = complex if self.source.dtype.kind == "c" else float
        # A block in memory should stay in the processor's cache; a stored one needs few reads.
        self.width = block_width(self.rows, BLOCK_BYTES if self.stored else 2**21)

    def batch(self, columns: np.ndarray) -> np.ndarray:
        """A mask of the columns to handle together with the first."""
        if self.stored:
            return columns // self.width == columns[0] // self.width
        return np.arange(len(columns)) < self.width

    def take(self, columns: np.ndarray) -> np.ndarray:
        """A copy of the columns at rising indices of one batch.

        They are read as one slice, since HDF5 is slow to read scattered columns.
        """
        run = checks.numbers(self.source[:, columns[0] : columns[-1] + 1], self.name)
        return mask.filled(run.take(columns - columns[0], axis=1), self.missing, 0.0)

    def row(self, index: int) -> np.ndarray:
        return checks.numbers(self.source[index, :], self.name)

    def blocks(self) -> Iterator[np.ndarray]:
        if not self.stored:
            return iter([self.source])
        blocks = stored_blocks(self.source, self.name)
        return (mask.filled(block, self.missing, 0.0) for block in blocks)
