"""Proven bounds on the eigenvalues of a symmetric matrix A against a positive definite X.

An iteration proposes each bound, and the signs of an LDLᵀ factorisation of A − cX prove it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rbeim.errors import SolveError
from rbeim.linalg.compensated import EPSILON, CompensatedSum
from rbeim.linalg.factor import Solver, positive_factor
from rbeim.linalg.krylov import arnoldi
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.linalg.refinement import Solve

# The tests that prove a coercivity bound are taken to see each entry to this share of itself.
SPECTRA = 64 * EPSILON

_DENSE_SIZE = 100
_KRYLOV_SIZE = 30
_INVERSE_ITERATIONS = 4
_TORN_SHARES = 0.2, 0.02, 0.001  # of an eigenvalue, that may be left after tearing
# The torn diagonal sums to the whole one less its round-off, which is far under a hundredth.
_TORN_DIAGONAL = 0.99


def largest(matrix: Any, product: Any, factor: Solver, which: str = "LA") -> tuple[float, Any]:
    """An estimate of the largest eigenvalue (with "LM", in size), and its vector.

    The matrices may be linear operators.
    """
    size = matrix.shape[0]
    if size <= _DENSE_SIZE:
        values, vectors = linalg.eigh(*(each @ np.eye(size) for each in (matrix, product)))
        index = np.argmax(np.abs(values) if which == "LM" else values)
        return float(values[index]), vectors[:, index]
    # ARPACK draws its own numbers when it meets an invariant subspace, as it does at once for a
    # term on a few cells. So that builds repeat, this is Rayleigh-Ritz on a fixed Krylov space.
    krylov = OrthonormalRows(product)
    start = factor.solve(np.random.default_rng(0).standard_normal(size))[None]
    arnoldi(lambda v: factor.solve(matrix @ v), krylov, start, _KRYLOV_SIZE)
    space = krylov.rows
    values, vectors = linalg.eigh(space @ (matrix @ space.T))
    index = np.argmax(np.abs(values) if which == "LM" else values)
    return float(values[index]), vectors[:, index] @ space


def is_above(matrix: Any, product: Any, bound: float) -> bool:
    return positive_factor(matrix - bound * product) is not None


def is_semidefinite(matrix: Any) -> bool:
    """Of the symmetric part, but for the share SPECTRA of each row's absolute sum.

    It is proven by Gershgorin's discs, or else by the signs of LDLᵀ.
    """
    matrix = sparse.csr_array((matrix + matrix.T) / 2)
    diagonal, sums = matrix.diagonal(), np.ravel(abs(matrix).sum(axis=1))
    if (2 * diagonal >= (1 - SPECTRA) * sums).all():
        return True
    support = np.flatnonzero(sums)
    shift = sparse.diags_array(SPECTRA * sums[support])
    block = matrix[support][:, support]
    return bool((diagonal[support] > 0).all()) and positive_factor(block + shift) is not None


def least(matrix: Any, product: Any) -> tuple[float, Any] | None:
    """A positive lower bound on the spectrum and a vector near it, or None if A is not definite."""
    if (factor := positive_factor(matrix)) is None:
        return None
    inverse, vector = largest(product, matrix, factor)
    del factor
    for share in (0.999, 0.97, 0.8, 0.4, 0.1, 0.01):
        if is_above(matrix, product, share / inverse):
            return share / inverse, vector
    return None


def limits(matrix: Any, sign: int, product: Any, factor: Solver) -> tuple[float, float]:
    """Bounds on both ends of the spectrum. `sign` is that of a matrix known to be semidefinite."""
    radius = abs(largest(matrix, product, factor, "LM")[0]) or np.finfo(float).tiny
    ends = []
    for side in (-1, 1):
        if sign == -side:
            ends.append(0.0)
            continue
        estimate = radius if sign else largest(side * matrix, product, factor)[0]
        margin = 0.01 * radius
        while not is_above(-side * matrix, product, -(estimate + margin)):
            if (margin := 4 * margin) > 1e12 * radius:
                raise SolveError("the spectrum of a term cannot be bounded in this inner product")
        ends.append(side * (estimate + margin))
    return ends[0], ends[1]


def least_scaled_eigenvalue(
    matrix: Any, solve: Solve, *, proven: bool, torn: Callable[[], Any] = lambda: None
) -> float:
    """The least eigenvalue of a positive definite matrix against its diagonal D.

    It is an estimate, or a `proven` lower bound. The comparison matrix M = 2D − |A| has
    vᵀAv ≥ |v|ᵀM|v|, and for any x > 0 no eigenvalue under min (Mx)ᵢ / (Dx)ᵢ. That is sharp where A
    is not positive off the diagonal, and spares a factorisation. `torn` may give a matrix whose
    least such eigenvalue is no larger, and whose factor is cheaper.
    """
    diagonal = matrix.diagonal()
    x = np.random.default_rng(0).uniform(0.5, 1.5, len(diagonal)) / np.sqrt(diagonal)
    for _ in range(_INVERSE_ITERATIONS):
        load = diagonal * x / np.sqrt(x @ (diagonal * x))
        x = solve(load)
    estimate = float(x @ load / (x @ (diagonal * x)))
    if not proven:
        return estimate
    if (x > 0).all():
        ratios = CompensatedSum(len(x)).add_product(1, abs(matrix), x).value / (diagonal * x)
        if (bound := 2 - ratios.max() * (1 + 2 * EPSILON)) >= estimate / 2:
            return float(bound)
    if (cheaper := torn()) is not None:
        for share in _TORN_SHARES:
            if is_above(cheaper, sparse.diags_array(cheaper.diagonal()), share * estimate):
                return share * estimate * _TORN_DIAGONAL
    bound = 0.8 * estimate
    while not is_above(matrix, sparse.diags_array(diagonal), bound) and bound > EPSILON**2:
        bound /= 2
    return bound
