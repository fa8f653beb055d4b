"""Sparse factors: which library makes one, how a singular matrix is caught, and a positive one
proven."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rbeim.errors import SolveError
from rbeim.linalg import pardiso
from rbeim.linalg.pardiso import BreakdownError, Pardiso
from rbeim.linalg.patterns import Pattern, canonical
from rbeim.linalg.refinement import Solve, is_stable
from rbeim.linalg.superlu import SuperLU

_SINGULAR = 2e-15  # an eigenvalue of the matrix, scaled by its diagonal, that counts as zero
_PARDISO_FROM = 1000  # unknowns

_ADVICE = (
    "Look for a missing Dirichlet condition, a part of the mesh that no term covers, or a "
    "coefficient that vanishes"
)


class SingularError(SolveError):
    def __init__(self, message: str = f"the system is singular. {_ADVICE}") -> None:
        super().__init__(message)


class Solver(Protocol):
    """A factor, or what stands for one."""

    solve: Solve


def has_pardiso(unknowns: int) -> bool:
    return unknowns >= _PARDISO_FROM and pardiso.library() is not None


def _kinds(matrix: sparse.csr_array, pattern: Pattern) -> Iterator[str]:
    """PARDISO's kinds of factor that may serve, the cheapest first."""
    diagonal = matrix.diagonal()
    if (diagonal > 0).all() and pattern.is_symmetric(matrix, np.sqrt(diagonal)):
        yield "cholesky"
    yield from ("lu", "matched") if diagonal.all() else ("matched",)


def _factor(
    matrix: sparse.csr_array, load: np.ndarray, *, pivoting: bool
) -> tuple[Pardiso | SuperLU, np.ndarray]:
    """The cheapest factor that is stable, and its solution for the `load`, which shows that."""
    pattern = Pattern.of(matrix)
    factor: Pardiso | SuperLU
    if has_pardiso(pattern.size):
        for kind in _kinds(matrix, pattern) if pivoting else ("cholesky",):
            with suppress(BreakdownError):
                factor = Pardiso(matrix, pattern, kind)
                # Cholesky's method is stable, but the root of a negative pivot may pass as a NaN.
                x = factor.solve(load)
                if np.isfinite(x).all() if kind == "cholesky" else is_stable(matrix, x, load):
                    return factor, x
                del factor
        if not pivoting:
            raise BreakdownError
    factor = SuperLU.pivoted(matrix, pattern, load) if pivoting else SuperLU(matrix, pattern, 0.0)
    return factor, factor.solve(load)


class Factor:
    """A sparse factorisation. Without `pivoting` it is that of a symmetric matrix on its diagonal.

    It takes `bytes` of memory, and as long as `solves` solves with it; both are 0 where they are
    small. Raises SingularError, or TooLargeError before the work starts.
    """

    def __init__(self, matrix: Any, *, pivoting: bool = True) -> None:
        matrix = canonical(matrix)
        self._size = matrix.shape[0]
        sizes = np.zeros(self._size)
        np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
        if not (sizes.all() and np.diff(matrix.indptr).all()):
            raise SingularError
        scale = np.sqrt(sizes)
        probe = np.random.default_rng(0).standard_normal(len(scale))
        try:
            self._factor, x = _factor(matrix, scale * probe, pivoting=pivoting)
        except BreakdownError:
            raise SingularError from None
        self.solve: Solve = self._factor.solve
        self.bytes, self.solves = self._factor.bytes, self._factor.solves
        # Round-off hides a zero pivot, but one inverse iteration finds the null vector. Rows in
        # very different units look the same, so then see what rounding each entry does to it.
        with np.errstate(all="ignore"):
            image = scale * x
            if not abs(probe @ image) > _SINGULAR * (image @ image):
                change = self.solve(np.sign(x) * (abs(matrix) @ np.abs(x)))
                if not _SINGULAR * np.linalg.norm(scale * change) < 2 * np.linalg.norm(image):
                    raise SingularError

    def is_positive(self) -> bool:
        return self._factor.is_positive()

    def white_noise(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Gaussian columns whose covariance is the inverse of a positive definite matrix."""
        return self._factor.coloured(generator.standard_normal((self._size, count)))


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
