"""Which sparse solver suits a matrix: a factorisation, multigrid, or the user's own."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import SolveError
from rbeim.linalg.factor import Factor, has_pardiso
from rbeim.linalg.multigrid import Multigrid, StalledError
from rbeim.linalg.refinement import WRONG_SOLVER, Solve
from rbeim.linalg.symmetry import is_symmetric, row_scales
from rbeim.memory import TooLargeError

# The unknowns of a scalar field from which multigrid beats SuperLU for one right-hand side, by
# dimension, and how many times more it takes to beat PARDISO.
_MULTIGRID_FROM = {2: 150_000, 3: 8_000}
_PARDISO_LEAD = 16
_ROUND_OFF = 1e-14  # a backward error that any direct solver may leave
_INEXACT = 0.1  # the largest relative error of a user's solver that is not a fault


def _direct(matrix: Any) -> Solve:
    return Factor(matrix).solve


def _multigrid(matrix: Any) -> Solve:
    """Or a direct solve, if that fails."""
    multigrid, direct = cache(lambda: Multigrid(matrix)), cache(lambda: _direct(matrix))

    def solve(load: np.ndarray) -> np.ndarray:
        try:
            return multigrid().solve(load)
        except StalledError:
            return direct()(load)

    return solve


def in_place_of_factor(matrix: Any, modes: np.ndarray | None, refusal: TooLargeError) -> Solve:
    """Multigrid, for a matrix whose factor met this `refusal`. A failure tells both causes."""
    multigrid = cache(lambda: Multigrid(matrix, modes))

    def solve(loads: np.ndarray) -> np.ndarray:
        try:
            return multigrid().solve(loads)
        except StalledError as error:
            raise TooLargeError(f"{refusal}; and in its place, {error}") from None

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
    matrix: Any,
    dimension: int,
    components: int,
    own: Callable[..., Any] | None,
    uses: int = 1,
    modes: Callable[[], np.ndarray | None] = lambda: None,
    *,
    is_complex: bool = False,
) -> Solve:
    """A solver for a matrix that will meet about `uses` right-hand sides.

    `modes` gives multigrid its columns of little energy, should the factor not fit in memory.
    """
    if own is not None:
        return _own(own, matrix)
    size = matrix.shape[0]
    lead = _PARDISO_LEAD if has_pardiso(size) else 1
    large = size >= _MULTIGRID_FROM.get(dimension, np.inf) * lead * uses
    if large and components == 1 and is_symmetric(matrix) and _is_anchored(matrix):
        return _multigrid(matrix)
    try:
        return Factor(matrix, is_complex=is_complex).solve
    except TooLargeError as refusal:
        return in_place_of_factor(matrix, modes(), refusal.with_traceback(None))
