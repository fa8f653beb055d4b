"""Sparse linear solvers: which one suits a matrix, and how a singular one is caught."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from rbeim.errors import SolveError
from rbeim.linalg.refinement import WRONG_SOLVER, Solve

# Unknowns from which multigrid beats a factorisation for one right-hand side, by dimension.
_MULTIGRID_FROM = {2: 150_000, 3: 8_000}
_SINGULAR = 2e-15  # an eigenvalue of the matrix, scaled by its diagonal, that counts as zero
_SMALL = 20_000  # up to here narrow panels save a third in 2-D, and cost little in 3-D
_STRONG = 0.05  # a diagonal entry with this share of its column's largest needs no row exchange,
_THRESHOLD = 0.001  # unless elimination takes it under this share
_STABLE = 1e-10  # the backward error of an elimination that refinement can mend
_MULTIGRID_ACCURACY = 1e-9  # of one solve; two of them reach round-off
_ROUND_OFF = 1e-14  # a backward error that any direct solver may leave
_INEXACT = 0.1  # the largest relative error of a user's solver that is not a fault


class SingularError(SolveError):
    def __init__(self) -> None:
        super().__init__(
            "the system is singular. Look for a missing Dirichlet condition, a part of the mesh "
            "that no term covers, or a coefficient that vanishes"
        )


def is_round_off(difference: Any, matrix: Any, tolerance: float, fields: np.ndarray) -> bool:
    """Entry by entry beside the matrix's own rows and columns, which a penalty cannot swamp.

    Only the entries between the same two `fields` count, since others have other units.
    """
    if not difference.nnz:
        return True
    sizes, entries = (abs(matrix) + abs(matrix.T)).tocoo(), difference.tocoo()
    largest = np.zeros((len(fields), fields.max() + 1))
    np.maximum.at(largest, (sizes.row, fields[sizes.col]), sizes.data)
    rows, columns = entries.row, entries.col
    scales = np.sqrt(largest[rows, fields[columns]] * largest[columns, fields[rows]])
    return bool((np.abs(entries.data) <= tolerance * scales).all())


def is_same(matrix: Any, other: Any, tolerance: float) -> bool:
    """Entry by entry, beside the entry itself or the diagonal: that is, in any units."""
    entries, scales = (matrix - other).tocoo(), row_scales(matrix)
    if not entries.nnz:
        return True
    sizes = np.abs(sparse.csr_array(matrix)[entries.row, entries.col])
    sizes = np.maximum(sizes, scales[entries.row] * scales[entries.col])
    return bool((np.abs(entries.data) <= tolerance * sizes).all())


def is_symmetric(matrix: Any) -> bool:
    return is_same(matrix, matrix.T, _ROUND_OFF)


def symmetric_part(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2


def _lu(matrix: Any, threshold: float | None) -> Any:
    """On a symmetric ordering with this `threshold` for row exchanges; else SuperLU's own."""
    options: dict[str, Any] = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": threshold,
        "options": {"SymmetricMode": True},
    }
    if matrix.shape[0] < _SMALL:
        options |= {"relax": 2, "panel_size": 4}
    try:
        return linalg.splu(matrix, **({} if threshold is None else options))
    except RuntimeError:
        raise SingularError from None


def _without_exchanges(matrix: Any, load: np.ndarray) -> Any | None:
    """The factor on diagonal pivots, if those are weak only by the units of rows and columns.

    No scaling changes a_ij·a_ji / (a_ii·a_jj), nor the backward error of such an elimination.
    """
    diagonal = matrix.diagonal()
    if not diagonal.all():
        return None
    ratios = sparse.diags_array(1 / diagonal) @ matrix
    if abs(ratios.multiply(ratios.T)).max() > 1 + _ROUND_OFF:
        return None
    with suppress(SingularError), np.errstate(all="ignore"):
        lu = _lu(matrix, 0.0)
        x = lu.solve(load)
        if (np.abs(load - matrix @ x) <= _STABLE * (abs(matrix) @ np.abs(x))).all():
            return lu
    return None


class Factor:
    """A sparse LU factorisation. Without `pivoting` it is LDLᵀ, whose signs give the inertia."""

    def __init__(self, matrix: Any, *, pivoting: bool = True) -> None:
        matrix = sparse.csc_array(matrix)
        largest = abs(matrix).max(axis=0).toarray().ravel()
        scale = np.sqrt(largest)
        probe = np.random.default_rng(0).standard_normal(len(scale))
        # A weak diagonal needs row exchanges, which ruin the fill of a symmetric ordering.
        if not pivoting or (np.abs(matrix.diagonal()) >= _STRONG * largest).all():
            self.lu = _lu(matrix, _THRESHOLD if pivoting else 0.0)
        else:
            self.lu = _without_exchanges(matrix, scale * probe) or _lu(matrix, None)
        self.solve: Solve = self.lu.solve
        # Round-off hides a zero pivot, but one inverse iteration finds the null vector. Rows in
        # very different units look the same, so then see what rounding each entry does to it.
        with np.errstate(all="ignore"):
            x = self.solve(scale * probe)
            image = scale * x
            if not abs(probe @ image) > _SINGULAR * (image @ image):
                change = self.solve(np.sign(x) * (abs(matrix) @ np.abs(x)))
                if not _SINGULAR * np.linalg.norm(scale * change) < 2 * np.linalg.norm(image):
                    raise SingularError

    def is_positive(self) -> bool:
        lu = self.lu
        return bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())

    def white_noise(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Gaussian columns whose covariance is the inverse of a positive definite matrix."""
        lu = self.lu
        noise = np.sqrt(lu.U.diagonal())[:, None] * generator.standard_normal((lu.shape[0], count))
        return self.solve((lu.L @ noise)[lu.perm_r])


def positive_factor(matrix: Any, *, semidefinite: bool = False) -> Factor | None:
    """The factor of a symmetric matrix if it is positive definite, which this proves.

    For a matrix already known to be `semidefinite` it is enough that it is not singular.
    """
    if not (matrix.diagonal() > 0).all():
        return None
    try:
        factor = Factor(matrix, pivoting=False)
    except SingularError:
        return None
    return factor if semidefinite or factor.is_positive() else None


def row_scales(matrix: Any) -> np.ndarray:
    """The root of each row's diagonal entry, or of its largest one where the diagonal is zero."""
    sizes = np.abs(matrix.diagonal())
    if not sizes.all():
        sizes = np.where(sizes > 0, sizes, abs(matrix).max(axis=1).toarray().ravel())
    return np.sqrt(np.where(sizes > 0, sizes, 1.0))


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
