"""Proven lower bounds on the inf-sup constant of Σ c_j B_j. docs/waves.md has the proofs.

The arrays are those of a `Frame`, and c is (2, parts): its real and its imaginary row.
"""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.layout import Anchor, Gap
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector

Array = np.ndarray

_ROUNDING = 1e-15  # of a coefficient's change from an anchor, beside the two that it is made of
_ALIKE = 0.999


@inner
def _modulus(real: float, imaginary: float) -> float:
    return math.sqrt(real * real + imaginary * imaginary)


@inner
def rotated_bound(c: Array, norms: Array, rotations: Array) -> float:
    """Turn the c_j of the semidefinite parts so that their phases lie evenly about the real axis.

    If all then have a positive real part, the matrix is coercive, and min-θ gives its constant.
    """
    left_x = left_y = right_x = right_y = rest = 0.0
    for j in range(len(norms)):
        size = _modulus(c[0, j], c[1, j])
        rest += size * norms[j]
        if size > 0 and norms[j] == 0:
            x, y, is_first = c[0, j] / size, c[1, j] / size, left_x == 0 and left_y == 0
            if is_first or left_x * y > left_y * x:
                left_x, left_y = x, y
            if is_first or right_x * y < right_y * x:
                right_x, right_y = x, y
    x, y, best = left_x + right_x, left_y + right_y, 0.0
    for k in range(len(rotations)):
        least = np.inf
        for j in range(len(norms)):
            real = x * c[0, j] + y * c[1, j]
            if real < 0 and norms[j] == 0:
                return -1.0
            if rotations[k, j] > 0:
                least = min(least, real * rotations[k, j])
        best = max(best, least)
    return best / _modulus(x, y) - rest if best > 0 else -1.0


@inner
def anchored_bound(
    c: Array, norms: Array, anchors: Array, gaps: Array, two_sided: bool, slack: float
) -> tuple[float, float]:
    """The best bound from an anchor a, for c = t·a + d; and how near a resonance must be.

    That nearness is the least singular value beside the terms at c: an upper bound if the anchors
    are two-sided, and else an estimate.
    A `slack` over 1 overstates each d, for anchors that are to overlap.
    """
    best, nearness = -1.0, 1.0
    for k in range(len(anchors)):
        anchor, t_x, t_y = anchors[k], 0.0, 0.0
        for j in range(len(norms)):
            f_x, f_y = anchor[Anchor.FIT_REAL.value, j], anchor[Anchor.FIT_IMAGINARY.value, j]
            t_x, t_y = t_x + f_x * c[0, j] - f_y * c[1, j], t_y + f_x * c[1, j] + f_y * c[0, j]
        low, high, square, rest, size = np.inf, -np.inf, 0.0, 0.0, 0.0
        own, least = 0.0, np.inf  # the anchor's largest term, and the least such term here
        for j in range(len(norms)):
            a_x, a_y = anchor[Anchor.REAL.value, j], anchor[Anchor.IMAGINARY.value, j]
            d_x, d_y = c[0, j] - t_x * a_x + t_y * a_y, c[1, j] - t_x * a_y - t_y * a_x
            weight = anchor[Anchor.WEIGHT.value, j]
            size = max(size, (abs(c[0, j]) + abs(c[1, j]) + abs(d_x) + abs(d_y)) * weight)
            if two_sided and abs(a_x) * weight > _ALIKE * own:
                least = np.inf if _ALIKE * abs(a_x) * weight > own else least
                own, least = max(own, abs(a_x) * weight), min(least, abs(c[0, j]) * weight)
            if norms[j] > 0:
                rest += _modulus(d_x, d_y) * norms[j]
            else:
                low, high = min(low, d_x * weight), max(high, d_x * weight)
                square = max(square, (d_x * d_x + d_y * d_y) * weight * weight)
        above, below = gaps[k, Gap.ABOVE.value], gaps[k, Gap.BELOW.value]
        if not two_sided:
            scale, spread = _modulus(t_x, t_y), math.sqrt(square) + rest
            bound = scale * above - slack * spread
            if size > 0:
                nearness = min(nearness, (scale * above + spread) / size)
        elif t_x > 0:
            shift, spread = (low + high) / 2, (high - low) / 2 + rest
            bound = min(t_x * above + shift, t_x * below - shift) - slack * spread
            up = max(abs(t_x * above + shift), abs(t_x * gaps[k, Gap.REACH_ABOVE.value] + shift))
            down = max(abs(t_x * below - shift), abs(t_x * gaps[k, Gap.REACH_BELOW.value] - shift))
            if least > 0:
                nearness = min(nearness, (min(up, down) + spread) / least)
        else:
            continue
        best = max(best, bound - _ROUNDING * size)
    return best, nearness


@inner
def inf_sup_bound(frame: Record, work: Record) -> tuple[float, float]:
    """At the current θ, with the nearness of `anchored_bound`."""
    c, terms, norms = matrix(work.wave), cube(frame.wave_terms), vector(frame.wave_norms)
    theta, factors = vector(work.theta), integers(frame.coupling_factors)
    for j in range(len(norms)):
        real = imaginary = 0.0
        for q in range(terms.shape[2]):
            real += terms[0, j, q] * theta[factors[q]]
            imaginary += terms[1, j, q] * theta[factors[q]]
        c[0, j], c[1, j] = real, imaginary
    anchors, gaps = cube(frame.anchors), matrix(frame.gaps)
    bound, nearness = anchored_bound(c, norms, anchors, gaps, frame.two_sided != 0, 1.0)
    return max(bound, rotated_bound(c, norms, matrix(frame.rotations))), nearness
