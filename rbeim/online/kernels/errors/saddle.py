"""The proven gains of a saddle point, by Brezzi's theory. docs/flows.md has the proof."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.layout import Brezzi
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import integers, matrix, vector
from rbeim.online.kernels.errors.stability import lower_bound

Array = np.ndarray


@inner
def _mean(frame: Record, work: Record) -> tuple[float, float]:
    """Of the functional m that fixes the multiplier's constant Z: ‖m‖′ and |m(Z)| / ‖Z‖."""
    rows, factors, square, along = matrix(frame.mean_rows), integers(frame.mean_factors), 0.0, 0.0
    for row in range(len(rows) - 1, -1, -1):
        along = 0.0
        for term in range(len(factors)):
            along += rows[row, term] * vector(work.theta)[factors[term]]
        square += along**2
    return math.sqrt(square), abs(along)


@inner
def saddle_gains(frame: Record, work: Record, gains: Array) -> bool:
    """Fill the block of the primal field and its multiplier. False if there is no proof.

    On entry their diagonal holds 1/α and 1/φ, where φ is the inf-sup constant over the reference's.
    """
    u, p = integers(frame.saddle)[0], integers(frame.saddle)[1]
    ceiling = -lower_bound(stability_of(frame, 2 + frame.fields + Brezzi.CEILING.value), work)
    skew = -lower_bound(stability_of(frame, 2 + frame.fields + Brezzi.SKEW.value), work)
    penalties, factors, ratio = (
        matrix(frame.penalties),
        integers(frame.penalty_factors),
        1 / ceiling,
    )
    for term in range(len(factors)):
        size = penalties[0, term] * vector(work.theta)[factors[term]]
        if size < 0:
            return False
        ratio = min(ratio, size / penalties[1, term]) if penalties[1, term] else ratio
    reach, level = 1 / frame.inf_sup, 0.0
    if frame.mean_factors[1]:
        length, along = _mean(frame, work)
        if not along > 0:
            return False
        reach *= length / along
        level = 1 / (frame.level_weight * along) if frame.level_weight else 0.0
    if not ratio > 0:
        return False
    soft = gains[p, p] ** 2 / ratio  # the Schur complement is at least the reference's over this
    across, turning = math.sqrt(gains[u, u] * soft), skew * gains[u, u]
    oblique = (1 + 1 / (gains[u, u] * ceiling)) / 2 + turning  # by Kantorovich's inequality
    gains[u, p] = min(oblique, math.sqrt(1 + turning**2)) * across
    gains[p, u] = reach * oblique * across
    gains[p, p] = reach * (1 + turning**2) * soft + level
    return True
