"""The pattern of a sparse matrix, and a store of the analyses that were made for recent ones.

Newton's method and the snapshots of a build factorise one pattern many times. An analysis depends
on the pattern alone, so using it again changes no result.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim import memory

# A factor may take this share of memory. The rest is for the matrices, the basis and its residuals.
_FACTOR_SHARE = 0.45
_ASYMMETRY = 1e-13  # beside the diagonal: what round-off leaves in the Jacobian of an energy
_KEPT = 3  # idle analyses


def canonical(matrix: Any) -> sparse.csr_array:
    """In rows, with sorted columns and no duplicates. The given matrix is left as it is."""
    matrix = sparse.csr_array(matrix, dtype=float)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def require_room(size: int, unknowns: int) -> None:
    """Raise TooLargeError unless a factor of `size` bytes may be made."""
    what = f"the factor of a matrix with {unknowns:,} unknowns"
    memory.require(size, what, share=_FACTOR_SHARE)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The `starts` of the rows and the `columns` of a canonical matrix."""

    starts: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Pattern":
        """That of an idle analysis if one is equal, since it has its index arrays already."""
        for pattern, _, _ in _IDLE.copy():
            if pattern.is_that_of(matrix):
                return pattern
        return cls(matrix.indptr.copy(), matrix.indices.copy())

    def is_that_of(self, matrix: sparse.csr_array) -> bool:
        same_rows = np.array_equal(self.starts, matrix.indptr)
        return same_rows and np.array_equal(self.columns, matrix.indices)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.starts), (self.size, self.size))

    @cached_property
    def upper(self) -> sparse.csr_array:
        """The upper triangle, with each entry's place among the values."""
        rows = np.repeat(np.arange(self.size, dtype=self.columns.dtype), np.diff(self.starts))
        places = np.flatnonzero(self.columns >= rows).astype(self.starts.dtype)
        starts = np.searchsorted(places, self.starts).astype(self.starts.dtype)
        return sparse.csr_array((places, self.columns[places], starts), (self.size, self.size))

    @cached_property
    def _mirrors(self) -> np.ndarray | None:
        """For each entry of `upper`, the place of the transposed one; None if some has none."""
        transposed = self.matrix(np.arange(len(self.columns), dtype=self.starts.dtype)).T.tocsr()
        return transposed.data[self.upper.data] if self.is_that_of(transposed) else None

    def is_symmetric(self, matrix: sparse.csr_array, roots: np.ndarray) -> bool:
        """To round-off, beside the `roots` of the diagonal entries."""
        if self._mirrors is None:
            gaps = (matrix - matrix.T).tocoo()
            return bool((np.abs(gaps.data) <= _ASYMMETRY * roots[gaps.row] * roots[gaps.col]).all())
        upper = self.upper
        gaps = np.abs(matrix.data[upper.data] - matrix.data[self._mirrors])
        if not gaps.any():
            return True
        sizes = np.repeat(roots, np.diff(upper.indptr)) * roots[upper.indices]
        return bool((gaps <= _ASYMMETRY * sizes).all())


# (pattern, kind, analysis). Finalisers put them here, so only the deque's atomic calls are used.
_IDLE: deque[tuple[Pattern, str, Any]] = deque(maxlen=_KEPT)


def take_analysis(pattern: Pattern, kind: str) -> Any | None:
    """An idle analysis of this kind, which is the caller's alone until it is given back."""
    for entry in _IDLE.copy():
        if entry[0] is pattern and entry[1] == kind:
            with suppress(ValueError, IndexError):  # another thread came first
                _IDLE.remove(entry)
                return entry[2]
    return None


def give_back(pattern: Pattern, kind: str, analysis: Any) -> None:
    _IDLE.append((pattern, kind, analysis))


@contextmanager
def analyses_kept() -> Iterator[None]:
    """The idle analyses give back their memory when this block ends."""
    try:
        yield
    finally:
        _IDLE.clear()
