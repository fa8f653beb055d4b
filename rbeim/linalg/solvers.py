"""Which sparse solver suits a matrix: a factorisation, multigrid, or the user's own."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from rbeim.errors import SolveError
from rbeim.linalg.factor import (
    Factor,
)
from rbeim.linalg.refinement import WRONG_SOLVER, Solve
from rbeim.linalg.symmetry import is_symmetric, row_scales

# Unknowns from which multigrid beats a factorisation for one right-hand side, by dimension.
_MULTIGRID_FROM = {2: 150_000, 3: 8_000}
_MULTIGRID_ACCURACY = 1e-9  # of one solve; two of them reach round-off
_ROUND_OFF = 1e-14  # a backward error that any direct solver may leave
_INEXACT = 0.1  # the largest relative error of a user's solver that is not a fault


def _direct(matrix: Any) -> Solve:
    return Factor(matrix).solve


def _multigrid(matrix: Any) -> Solve:
    """Conjugate gradients with algebraic multigrid, or a direct solve if that fails."""
    import pyamg

    matrix = sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    # Classical coarsening draws no random numbers, so a solve is the same on every worker.
    levels = pyamg.ruge_stuben_solver(
        matrix,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=500,
        coarse_solver="splu",
    )
    sizes = np.ravel(abs(matrix).sum(axis=1))

    def solve(load: np.ndarray) -> np.ndarray:
        solution, residual = np.zeros(len(load)), load
        # Large rows, as of a penalty, rule the norm that CG watches. So check each, and go again.
        with suppress(RuntimeError):
            for _ in range(3):
                step, failed = linalg.cg(
                    matrix,
                    residual,
                    rtol=_MULTIGRID_ACCURACY,
                    maxiter=300,
                    M=levels.aspreconditioner(),
                )
                if failed:
                    break
                solution += step
                residual = load - matrix @ solution
                large = np.abs(residual) > _MULTIGRID_ACCURACY * sizes * np.abs(solution).max()
                if not large.any():
                    return solution
                residual *= large
        return _direct(matrix)(load)

    return solve


def _is_anchored(matrix: Any) -> bool:
    """Whether no connected part floats. An iteration would not notice if its load balances."""
    _, part = sparse.csgraph.connected_components(matrix, directed=False)
    return bool(
        (np.bincount(part, matrix.sum(axis=1)) > 1e-14 * np.bincount(part, matrix.diagonal())).all()
    )


def _own(solver: Callable[..., Any], matrix: Any) -> Solve:
    """A user's solver may be inexact, since refinement mends that, but it may not be wrong.

    A small residual says little on a fine mesh. So unless it is round-off, the solver's own
    correction of its answer must be small, and must lower the residual.
    """
    scales, sizes = row_scales(matrix), abs(matrix)

    def length(vector: np.ndarray) -> float:
        return float(np.linalg.norm(vector / scales))

    def call(load: np.ndarray) -> np.ndarray:
        try:
            solution = np.array(solver(sparse.csr_matrix(matrix, copy=True), load.copy()), float)
        except Exception as error:
            raise SolveError(f"the problem's own solver failed: {error!r}") from error
        if solution.shape != load.shape or not np.isfinite(solution).all():
            raise SolveError(WRONG_SOLVER)
        return solution

    first: list[float] = []

    def solve(load: np.ndarray) -> np.ndarray:
        if not load.any():
            return np.zeros(len(load))
        # A solver may have an absolute tolerance, so small loads are scaled up to the first.
        first[:] = first or [length(load)]
        factor = 2.0 ** max(np.floor(np.log2(first[0] / length(load))), 0)
        solution = call(factor * load) / factor
        residual = load - matrix @ solution
        round_off = _ROUND_OFF * length(sizes @ np.abs(solution))
        if length(residual) <= round_off:
            return solution
        factor = 2.0 ** np.floor(np.log2(first[0] / length(residual)))
        correction = call(factor * residual) / factor
        small = np.linalg.norm(scales * correction) <= _INEXACT * np.linalg.norm(scales * solution)
        if not small or length(residual - matrix @ correction) > length(residual) / 2 + round_off:
            raise SolveError(WRONG_SOLVER)
        return solution + correction

    return solve


def choose(
    matrix: Any, dimension: int, components: int, own: Callable[..., Any] | None, uses: int = 1
) -> Solve:
    """A solver for a matrix that will meet about `uses` right-hand sides."""
    if own is not None:
        return _own(own, matrix)
    large = matrix.shape[0] >= _MULTIGRID_FROM.get(dimension, np.inf) * uses
    if large and components == 1 and is_symmetric(matrix) and _is_anchored(matrix):
        return _multigrid(matrix)
    return _direct(matrix)
