"""Sparse LU factors: how a singular matrix is caught, and a positive one proven."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from rbeim.errors import SolveError
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.refinement import Solve

_SINGULAR = 2e-15  # an eigenvalue of the matrix, scaled by its diagonal, that counts as zero
_SMALL = 20_000  # up to here narrow panels save a third in 2-D, and cost little in 3-D
_STRONG = 0.05  # a diagonal entry with this share of its column's largest needs no row exchange,
_THRESHOLD = 0.001  # unless elimination takes it under this share
_STABLE = 1e-10  # the backward error of an elimination that refinement can mend


class SingularError(SolveError):
    def __init__(self) -> None:
        super().__init__(
            "the system is singular. Look for a missing Dirichlet condition, a part of the mesh "
            "that no term covers, or a coefficient that vanishes"
        )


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
    if abs(ratios.multiply(ratios.T)).max() > 1 + 4 * EPSILON:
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
