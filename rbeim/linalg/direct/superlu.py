"""Factors by SciPy's SuperLU: for small matrices, and for all where there is no PARDISO.

Its own orderings fill a 3-D matrix badly, so a large matrix is ordered by METIS first.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from rbeim.compiled import exact_kernel
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.direct.pardiso import BreakdownError
from rbeim.linalg.direct.patterns import Pattern, give_back, require_room, take_analysis
from rbeim.linalg.refinement import is_stable

_SMALL = 20_000  # up to here narrow panels save a third in 2-D, and cost little in 3-D
_METIS_FROM = 150_000  # entries of the matrix
_STRONG = 0.05  # a diagonal entry with this share of its column's largest needs no row exchange,
_THRESHOLD = 0.001  # unless elimination takes it under this share
_ENTRY_BYTES = 40  # for each entry of L: L and U, and the copies of both that show their signs
_SOLVE_WORK = 10  # an entry of L takes as long in a solve as this many operations of the factor


@exact_kernel
def _column_counts(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries in each column of the Cholesky factor of a symmetric pattern.

    Row i of the factor holds the paths of the elimination tree from the matrix's entries up to i.
    """
    size = len(starts) - 1
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.ones(size)
    for row in range(size):
        for place in range(starts[row], starts[row + 1]):
            column = columns[place]
            while column < row and seen[column] != row:
                seen[column] = row
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
    return counts


def column_counts(graph: sparse.csr_array) -> np.ndarray:
    return np.asarray(_column_counts(graph.indptr.astype(np.int64), graph.indices.astype(np.int64)))


@dataclass(frozen=True, eq=False)
class _Ordering:
    """A nested dissection, with the `entries` of L and the `work` of the factor under it."""

    order: np.ndarray
    entries: float
    work: float


def _dissection(pattern: Pattern) -> _Ordering | None:
    """None for a small matrix, or where METIS is not installed."""
    if len(pattern.columns) < _METIS_FROM:
        return None
    try:
        import pymetis
    except ImportError:
        return None
    if (found := take_analysis(pattern, "dissection")) is None:
        links = pattern.matrix(np.ones(len(pattern.columns), dtype=bool))
        graph = sparse.triu(links + links.T, 1, format="csr")
        graph = graph + graph.T
        order = np.array(
            pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0]
        )
        counts = column_counts(graph[order][:, order])
        found = _Ordering(order, counts.sum(), counts @ counts)
    give_back(pattern, "dissection", found)
    return found


def _has_hidden_dominance(matrix: sparse.csr_array) -> bool:
    """Whether the diagonal is weak only by the units of rows and columns.

    No scaling changes a_ij·a_ji / (a_ii·a_jj), nor the backward error of such an elimination.
    """
    diagonal = matrix.diagonal()
    if not diagonal.all():
        return False
    ratios = sparse.diags_array(1 / diagonal) @ matrix
    return bool(abs(ratios.multiply(ratios.T)).max() <= 1 + 4 * EPSILON)


class SuperLU:
    """On a symmetric ordering with this `threshold` for row exchanges; else on SuperLU's own.

    With the threshold 0 it is LDLᵀ, whose signs give the inertia.
    """

    def __init__(self, matrix: sparse.csr_array, pattern: Pattern, threshold: float | None) -> None:
        found, options = _dissection(pattern), dict[str, Any]()
        self._order = found.order if found and threshold is not None else None
        self.bytes = int(_ENTRY_BYTES * found.entries) if found else 0
        self.solves = found.work / (_SOLVE_WORK * found.entries) if found else 0.0
        require_room(self.bytes, pattern.size)
        if threshold is not None:
            options = {
                "permc_spec": "MMD_AT_PLUS_A" if self._order is None else "NATURAL",
                "diag_pivot_thresh": threshold,
                "options": {"SymmetricMode": True},
            } | ({"relax": 2, "panel_size": 4} if pattern.size < _SMALL and not found else {})
        if self._order is not None:
            matrix = matrix[self._order][:, self._order]
        try:
            self._lu = linalg.splu(sparse.csc_array(matrix), **options)
        except RuntimeError as error:
            raise BreakdownError(str(error)) from None

    @classmethod
    def pivoted(cls, matrix: sparse.csr_array, pattern: Pattern, probe: np.ndarray) -> "SuperLU":
        """A weak diagonal needs row exchanges, which ruin the fill of a symmetric ordering."""
        largest = abs(matrix).max(axis=0).toarray().ravel()
        if (np.abs(matrix.diagonal()) >= _STRONG * largest).all():
            return cls(matrix, pattern, _THRESHOLD)
        if _has_hidden_dominance(matrix):
            with suppress(BreakdownError):
                factor = cls(matrix, pattern, 0.0)
                if is_stable(matrix, factor.solve(probe), probe):
                    return factor
        return cls(matrix, pattern, None)

    def _unordered(self, ordered: np.ndarray) -> np.ndarray:
        if self._order is None:
            return ordered
        result = np.empty_like(ordered)
        result[self._order] = ordered
        return result

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._unordered(self._lu.solve(loads if self._order is None else loads[self._order]))

    def is_positive(self) -> bool:
        return self.negative_pivots() == 0

    def negative_pivots(self) -> int | None:
        """Those that are not positive. None if rows were exchanged, so that it is no LDLᵀ."""
        lu = self._lu
        is_symmetric = np.array_equal(lu.perm_r, lu.perm_c)
        return int((~(lu.U.diagonal() > 0)).sum()) if is_symmetric else None

    def coloured(self, noise: np.ndarray) -> np.ndarray:
        """A⁻¹·L·√D·noise, for A = LDLᵀ."""
        lu = self._lu
        loads = lu.L @ (np.sqrt(lu.U.diagonal())[:, None] * noise)
        return self._unordered(lu.solve(loads[lu.perm_r]))
