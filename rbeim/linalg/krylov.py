"""Krylov spaces: for eigenvalues, and to solve with one matrix on the factor of another."""

from collections.abc import Callable

import numpy as np

from rbeim import interrupts
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.linalg.refinement import Solve

_INVARIANT = 1e-10  # a Krylov vector with no more than this share outside the space ends it


def arnoldi(
    apply: Callable[[np.ndarray], np.ndarray], span: OrthonormalRows, start: np.ndarray, steps: int
) -> np.ndarray:
    """Fill an empty `span` with the Krylov space of the rows `start`, and return the image of each
    of its rows. `apply` maps one vector to another."""
    images = [start[:0]]
    for _ in range(steps):
        if not len(new := span.extend(start, _INVARIANT * span.lengths(start)).rows):
            break
        images.append(start := np.array([apply(row) for row in new]))
    return np.vstack(images)


def minimal_residual(
    apply: Callable[[np.ndarray], np.ndarray],
    precondition: Solve,
    residual: np.ndarray,
    goals: np.ndarray,
    masks: np.ndarray,
    most: int,
) -> np.ndarray | None:
    """x such that in each field, r − Ax has no more than its share `goals` of the norm of r.

    These are conjugate residuals (GCR), for any A. With X⁻¹ to `precondition`, which must not
    couple the fields of the `masks`, they minimise the dual norm √(rᵀX⁻¹r), with each field over
    its goal. None if `most` iterations do not suffice.
    """
    solution, riesz = np.zeros(len(residual)), precondition(residual)
    allowed = goals**2 * (masks @ (residual * riesz))
    if not (allowed > 0).all():
        return None
    weights = (1 / allowed) @ masks
    earlier: list[np.ndarray] = []
    for _ in range(most):
        interrupts.check()
        image = apply(riesz)
        new = np.array([riesz, image, precondition(image)])  # p, Ap and X⁻¹Ap
        for old in earlier:
            new -= (new[1] @ (weights * old[2])) * old
        if not (square := new[1] @ (weights * new[2])) > 0:
            return None
        earlier.append(new := new / np.sqrt(square))
        step = residual @ (weights * new[2])
        solution += step * new[0]
        residual, riesz = residual - step * new[1], riesz - step * new[2]
        if (masks @ (residual * riesz) <= allowed).all():
            return solution
    return None
