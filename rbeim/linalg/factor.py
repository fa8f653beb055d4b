"""Sparse factors: which library makes one, how a singular matrix is caught, and a positive one
proven."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rbeim.linalg.direct import pardiso
from rbeim.linalg.direct.balancing import balanced
from rbeim.linalg.direct.pardiso import BreakdownError, Pardiso
from rbeim.linalg.direct.patterns import Pattern, canonical
from rbeim.linalg.direct.superlu import SuperLU
from rbeim.linalg.refinement import SingularError as SingularError
from rbeim.linalg.refinement import Solve, is_stable

_SINGULAR = 2e-15  # an eigenvalue of the matrix, scaled by its diagonal, that counts as zero
_SEED = 1e-8  # of what elimination puts there; the error and the growth of pivots are then equal
_SEED_REFINEMENTS, _SEEDED_DRIFT, _SINGULAR_DRIFT = 2, 1e-10, 1e-2
_PARDISO_FROM = 1000  # unknowns


class Solver(Protocol):
    """A factor, or what stands for one."""

    @property
    def solve(self) -> Solve: ...


def has_pardiso(unknowns: int) -> bool:
    return unknowns >= _PARDISO_FROM and pardiso.library() is not None


def _kinds(matrix: sparse.csr_array, pattern: Pattern) -> Iterator[str]:
    """PARDISO's kinds of factor that may serve, the cheapest first."""
    diagonal = matrix.diagonal()
    if (diagonal > 0).all() and pattern.is_symmetric(matrix, np.sqrt(diagonal)):
        yield "cholesky"
    yield from ("lu", "matched") if diagonal.all() else ("matched",)


class _Seeded:
    """For a saddle point: the factor of the matrix with a tiny penalty on its zero diagonal.

    That one needs no row exchanges, so it keeps a sparse ordering, and its analysis serves every
    matrix of its pattern. Each solve is refined against the true matrix.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        diagonal = matrix.diagonal()
        eliminated = matrix.multiply(matrix.T) @ (1 / np.where(diagonal, diagonal, np.inf))
        near = canonical(matrix - sparse.diags_array(_SEED * eliminated * (diagonal == 0)))
        if not near.diagonal().all():
            raise BreakdownError
        pattern, self._matrix = Pattern.of(near), matrix
        self._near: Pardiso | SuperLU = (
            Pardiso(near, pattern, "lu") if has_pardiso(pattern.size) else SuperLU(near, pattern, 0)
        )
        self.bytes, self.solves = self._near.bytes, self._near.solves

    def solve(self, loads: np.ndarray) -> np.ndarray:
        x = self._near.solve(loads)
        for _ in range(_SEED_REFINEMENTS):
            x += self._near.solve(loads - self._matrix @ x)
        return x


class _Balanced:
    """For fields in very different units, whose row exchanges would follow those units."""

    def __init__(self, matrix: sparse.csr_array, pattern: Pattern) -> None:
        scaled, self._scales = balanced(matrix)
        self._own = SuperLU(scaled, pattern, None)
        self.bytes, self.solves = self._own.bytes, self._own.solves

    def solve(self, loads: np.ndarray) -> np.ndarray:
        scales = self._scales if loads.ndim == 1 else self._scales[:, None]
        return np.asarray(scales * self._own.solve(scales * loads))


def complex_matrix(real: Any) -> sparse.csr_array:
    """The matrix of a real form, in which each entry a + ib is the block [a, −b; b, a]."""
    rows = sparse.csr_array(real)[::2]
    entries = rows.data * np.array([1, -1j])[rows.indices % 2], rows.indices // 2, rows.indptr
    matrix = sparse.csr_array(entries, shape=(rows.shape[0],) * 2)
    matrix.sum_duplicates()
    return matrix


class _Complex:
    """For the real form of a complex matrix: PARDISO's factor of that matrix itself, which takes a
    half or a quarter of the work."""

    def __init__(self, real: sparse.csr_array) -> None:
        matrix = complex_matrix(real)
        if not (diagonal := np.abs(matrix.diagonal())).all():
            raise BreakdownError
        pattern = Pattern.of(matrix)
        is_symmetric = pattern.is_symmetric(matrix, np.sqrt(diagonal))
        self._own = Pardiso(matrix, pattern, "complex symmetric" if is_symmetric else "complex")
        self.bytes, self.solves = self._own.bytes, self._own.solves

    def solve(self, loads: np.ndarray) -> np.ndarray:
        found = self._own.solve(np.ascontiguousarray(loads.T).view(complex).T)
        return np.ascontiguousarray(found.T).view(float).T


def _drift(matrix: sparse.csr_array, factor: Solver, x: np.ndarray, load: np.ndarray) -> float:
    """By what share a refinement changes the multipliers of x, whose diagonal is zero.

    A replaced pivot hides a singular matrix, but then each refinement adds a null vector.
    """
    change, own = factor.solve(load - matrix @ x), matrix.diagonal() == 0
    return float(np.abs(change[own]).max() / np.abs(x[own]).max())


def _factor(
    matrix: sparse.csr_array, load: np.ndarray, *, pivoting: bool, is_complex: bool
) -> tuple[Any, np.ndarray]:
    """The cheapest factor that is stable, and its solution for the `load`, which shows that."""
    factor: Pardiso | SuperLU | _Seeded | _Complex
    if is_complex and has_pardiso(matrix.shape[0]):
        with suppress(BreakdownError):
            factor = _Complex(matrix)
            if is_stable(matrix, x := factor.solve(load), load):
                return factor, x
            del factor
    if pivoting and not matrix.diagonal().all():
        with suppress(BreakdownError), np.errstate(all="ignore"):
            factor = _Seeded(matrix)
            x = factor.solve(load)
            if is_stable(matrix, x, load) and _drift(matrix, factor, x, load) <= _SEEDED_DRIFT:
                return factor, x
            del factor
    pattern = Pattern.of(matrix)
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
    x = factor.solve(load)
    if pivoting and not is_stable(matrix, x, load):
        with suppress(BreakdownError), np.errstate(all="ignore"):
            other = _Balanced(matrix, pattern)
            if is_stable(matrix, better := other.solve(load), load):
                return other, better
    return factor, x


class Factor:
    """A sparse factorisation. Without `pivoting` it is that of a symmetric matrix on its diagonal.

    One that `is_complex` is the real form of a complex matrix. It takes `bytes` of memory, and as
    long as `solves` solves with it; both are 0 where they are small. Raises SingularError, or
    TooLargeError before the work starts.
    """

    def __init__(self, matrix: Any, *, pivoting: bool = True, is_complex: bool = False) -> None:
        matrix = canonical(matrix)
        self._size = matrix.shape[0]
        sizes = np.zeros(self._size)
        np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
        if not (sizes.all() and np.diff(matrix.indptr).all()):
            raise SingularError
        scale = np.sqrt(sizes)
        probe = np.random.default_rng(0).standard_normal(len(scale))
        try:
            self._factor, x = _factor(
                matrix, scale * probe, pivoting=pivoting, is_complex=is_complex
            )
        except BreakdownError:
            raise SingularError from None
        self.solve: Solve = self._factor.solve
        self.bytes, self.solves = self._factor.bytes, self._factor.solves
        # Round-off hides a zero pivot, but one inverse iteration finds the null vector. Rows in
        # very different units look the same, so then see what rounding each entry does to it.
        with np.errstate(all="ignore"):
            if not (isinstance(self._factor, _Seeded | _Complex) or matrix.diagonal().all()) and (
                _drift(matrix, self._factor, x, scale * probe) > _SINGULAR_DRIFT
            ):
                raise SingularError
            image = scale * x
            if not abs(probe @ image) > _SINGULAR * (image @ image):
                change = self.solve(np.sign(x) * (abs(matrix) @ np.abs(x)))
                if not _SINGULAR * np.linalg.norm(scale * change) < 2 * np.linalg.norm(image):
                    raise SingularError

    def is_positive(self) -> bool:
        return bool(self._factor.is_positive())

    def white_noise(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Gaussian columns whose covariance is the inverse of a positive definite matrix."""
        return np.asarray(self._factor.coloured(generator.standard_normal((self._size, count))))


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
