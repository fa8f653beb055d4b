"""An inf-sup bound for a damped problem: a rotation in the complex plane makes it coercive.

The samples come as `thetas`: the factors of the stiffness's pieces, with a row for each parameter.
"""

from itertools import product
from typing import Any

import numpy as np

from rbeim.compiled import kernel
from rbeim.linalg import spectra
from rbeim.offline.waves.decomposition import Decomposition
from rbeim.online.kernels.errors.inf_sup import rotated_bound

# The sine of half the angle that the coefficients leave open: half of a loss factor. Under this
# one, anchors are tried for a sharper bound.
GOOD_MARGIN = 3e-4
_MOST_NORMS = 8
_FAIR, _GAIN = 0.1, 2.0  # a further norm is tried under this share, and kept for this gain


def as_pairs(c: np.ndarray) -> np.ndarray:
    """Complex (rows, parts) as the kernels' (rows, 2, parts)."""
    return np.ascontiguousarray(np.stack([c.real, c.imag], axis=1))


@kernel
def _bounds(c: Any, norms: Any, rotations: Any, out: Any) -> None:
    for row in range(len(c)):
        out[row] = rotated_bound(c[row], norms, rotations)


def rotated_bounds(c: np.ndarray, norms: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    out = np.empty(len(c))
    _bounds(as_pairs(c), norms, np.ascontiguousarray(rotations), out)
    return out


def margins(parts: Decomposition, thetas: np.ndarray) -> np.ndarray:
    """At each row, the least real part of the semidefinite parts' phases after the rotation."""
    c = thetas @ parts.terms[parts.semidefinite].T
    if not c.size:
        return np.zeros(len(thetas))
    phases = np.exp(
        1j * np.angle(np.where(c == 0, c[np.arange(len(c)), abs(c).argmax(1), None], c))
    )
    return rotated_bounds(phases, np.zeros(c.shape[1]), np.ones((1, c.shape[1])))


def with_shared_damping(parts: Decomposition, thetas: np.ndarray) -> Decomposition:
    """Imaginary parts give shares to the others, until the margin is good or none is left."""
    terms, semidefinite = parts.terms, np.flatnonzero(parts.semidefinite).tolist()
    givers = [j for j in semidefinite if not terms[j].real.any()]
    for giver, taker in product(givers, (j for j in semidefinite if j not in givers)):
        if margins(parts, thetas).min() >= GOOD_MARGIN:
            break
        parts = parts.shared(giver, taker) or parts
    return parts


def _weights(parts: Decomposition, c: np.ndarray) -> np.ndarray | None:
    """w with Σ B_j / w_j ≥ X, in the proportions of 1/|c|; None if that sum is not definite."""
    sizes = np.abs(c) * parts.semidefinite
    found = spectra.least(parts.combined(sizes), parts.product)
    return found and np.divide(found[0], sizes, out=np.zeros(len(c)), where=sizes > 0)


def rotations(parts: Decomposition, thetas: np.ndarray) -> np.ndarray | None:
    """The weights of the reference, and of a few rows at which those give a poor bound.

    None unless the bound is positive at all the rows.
    """
    c, shares = thetas @ parts.terms.T, margins(parts, thetas)
    reference = parts.coefficients(parts.system.space.reference[None])[0]
    if shares.min() <= 0 or (first := _weights(parts, reference)) is None:
        return None
    found, hopes = first[None], shares * (np.abs(c) * first).max(axis=1)
    if not hopes.all():
        return None
    bounds = rotated_bounds(c, parts.norms, found)
    for _ in range(_MOST_NORMS):
        worst = int(np.argmin(bounds / hopes))
        if bounds[worst] >= _FAIR * hopes[worst] or (own := _weights(parts, c[worst])) is None:
            break
        better = rotated_bounds(c, parts.norms, np.vstack([found, own]))
        if better[worst] > _GAIN * max(bounds[worst], 0.0):
            found, bounds = np.vstack([found, own]), better
        served = rotated_bounds(c, parts.norms, own[None]) >= _FAIR * shares * (abs(c) * own).max(1)
        hopes = np.where(served & (bounds > 0), bounds, hopes)
    return found if bounds.min() > 0 else None
