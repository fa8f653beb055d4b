"""Prove how far from zero the spectrum of an indefinite matrix stays, against a definite G.

Lanczos's method on the inverse proposes each end of the gap, and the signs of pivots prove it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.linalg.factor import Factor
from rbeim.linalg.inertia import negative_eigenvalues
from rbeim.linalg.krylov import arnoldi
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.linalg.refinement import Solve
from rbeim.linalg.symmetry import is_symmetric

_ROUGH_STEPS, _ROUGH_SHARES = 12, (0.9, 0.6, 0.2)
_FINE_STEPS, _FINE_SHARES = 40, (1 - 1e-6, 1 - 3e-5, 0.99, 0.7, 0.1)
_FAR = 1e3  # stands for the end of a gap that has none, where the eigenvalues are of size 1 at most


def _inverse_extremes(solve: Solve, product: Any, steps: int) -> np.ndarray:
    """The least and the largest Ritz value of S⁻¹G, which lie within its spectrum."""
    krylov = OrthonormalRows(product)
    start = solve(product @ np.random.default_rng(0).standard_normal(product.shape[0]))[None]
    tested = krylov.coordinates(arnoldi(lambda v: solve(product @ v), krylov, start, steps))
    return np.asarray(np.linalg.eigvalsh((tested + tested.T) / 2)[[0, -1]])


def eigenvalue_gap(matrix: Any, product: Any) -> tuple[float, float, float, float] | None:
    """For a real symmetric matrix: a and b such that no eigenvalue lies in (−b, a), and then how
    far at most the nearest one is on each side. None without a proof; may raise SingularError."""
    least, largest = _inverse_extremes(Factor(matrix).solve, product, _FINE_STEPS)
    if (count := negative_eigenvalues(matrix)) is None:
        return None
    ends, reaches = [], []
    for side, inverse in ((1, largest), (-1, -least)):
        reach = 1 / inverse if inverse > 1 / _FAR else _FAR
        for share in _FINE_SHARES:
            if negative_eigenvalues(matrix - side * share * reach * product) == count:
                ends.append(share * reach)
                reaches.append(reach if reach < _FAR else _FAR**6)
                break
        else:
            return None
    return ends[0], ends[1], reaches[0], reaches[1]


def _with_singular_values(matrix: Any, product: Any, is_complex: bool) -> tuple[Any, Any, Solve]:
    """A real symmetric pencil whose eigenvalues are ± those singular values, and its solver.

    A complex symmetric matrix in its real form is such a one, once its images are conjugated.
    """
    size, solve = matrix.shape[0], Factor(matrix, is_complex=is_complex).solve
    signs = np.resize([1.0, -1.0], size)
    conjugated = sparse.csr_array(sparse.diags_array(signs) @ matrix)
    if is_complex and is_symmetric(conjugated):
        return conjugated, product, lambda load: solve(signs * load)
    transposed = Factor(matrix.T, is_complex=is_complex).solve
    return (
        sparse.block_array([[None, matrix], [matrix.T, None]], format="csr"),
        sparse.block_diag([product, product], format="csr"),
        lambda load: np.append(transposed(load[size:]), solve(load[:size])),
    )


def singular_value_estimate(matrix: Any, product: Any, *, is_complex: bool) -> float:
    """Of the least one, from above. May raise SingularError."""
    _, product, solve = _with_singular_values(matrix, product, is_complex)
    return float(1 / np.abs(_inverse_extremes(solve, product, _FINE_STEPS)).max())


def singular_value_bound(matrix: Any, product: Any, *, is_complex: bool) -> float | None:
    """A lower bound on the least one. None without a proof; may raise SingularError."""
    matrix, product, solve = _with_singular_values(matrix, product, is_complex)
    estimate = 1 / np.abs(_inverse_extremes(solve, product, _ROUGH_STEPS)).max()
    del solve
    for share in _ROUGH_SHARES:
        if negative_eigenvalues(matrix - share * estimate * product) == matrix.shape[0] // 2:
            return float(share * estimate)
    return None
