"""Proven bounds on the eigenvalues of a symmetric matrix A against a positive definite X.

An iteration proposes each bound, and the signs of an LDLᵀ factorisation of A − cX prove it.
"""

from typing import Any

import numpy as np
from scipy import linalg

from rbeim.errors import SolveError
from rbeim.linalg.solvers import Factor, positive_factor


def largest(matrix: Any, product: Any, factor: Factor, which: str = "LA") -> tuple[float, Any]:
    """An estimate of the largest eigenvalue (with "LM", in size), and its vector."""
    size = matrix.shape[0]
    if size <= 100:
        values, vectors = linalg.eigh(matrix.toarray(), product.toarray())
        index = np.argmax(np.abs(values) if which == "LM" else values)
        return float(values[index]), vectors[:, index]
    # ARPACK draws its own numbers when it meets an invariant subspace, as it does at once for a
    # term on a few cells. So that builds repeat, this is Rayleigh-Ritz on a fixed Krylov space.
    vector = factor.solve(np.random.default_rng(0).standard_normal(size))
    space = np.empty((min(30, size), size))
    for count in range(len(space)):
        before = np.sqrt(vector @ (product @ vector))
        for _ in range(2):
            vector = vector - (space[:count] @ (product @ vector)) @ space[:count]
        length = np.sqrt(max(vector @ (product @ vector), 0.0))
        if length <= 1e-10 * before:
            space = space[:count]
            break
        space[count] = vector / length
        vector = factor.solve(matrix @ space[count])
    values, vectors = linalg.eigh(space @ (matrix @ space.T))
    index = np.argmax(np.abs(values) if which == "LM" else values)
    return float(values[index]), vectors[:, index] @ space


def is_above(matrix: Any, product: Any, bound: float) -> bool:
    return positive_factor(matrix - bound * product) is not None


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


def limits(matrix: Any, sign: int, product: Any, factor: Factor) -> tuple[float, float]:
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
