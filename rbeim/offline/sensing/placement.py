"""Sensors for a known noise: greedy A-optimal design, under the states' mean and covariance."""

import numpy as np

from rbeim.approx.common.stopping import first_largest
from rbeim.offline.sensing.noise import Noise


def place(
    readings: np.ndarray, targets: np.ndarray, noise: Noise, floor: float, count: int
) -> np.ndarray:
    """`count` candidates, in the order of the observer's readings.

    `readings` (candidates, factors) and `targets` (targets, factors) are loadings on independent
    standard normal factors. A sensor with loadings d and deviation σ takes |Td|² / (σ² + |d|²) from
    the targets' total variance, and the one that takes the most comes next. Both matrices are then
    conditioned on it by Potter's square-root update, which stays accurate for any σ. `floor` is a
    deviation that adds to every sensor's own.
    """
    readings, targets = readings.copy(), np.linalg.qr(targets).R
    deviations = np.hypot(noise.values, floor)
    # The best instruments have the first choice.
    order = np.argsort(deviations, kind="stable") if noise.portable else np.arange(count)
    chosen, free = np.empty(count, int), np.ones(len(readings), bool)
    for sensor in order:
        here = np.broadcast_to(deviations[sensor] if noise.portable else deviations, len(readings))
        totals = np.hypot(here, np.linalg.norm(readings, axis=1))
        gains = np.where(free, np.linalg.norm(readings @ targets.T, axis=1) / totals, -1.0)
        best = chosen[sensor] = first_largest(gains, gains.max())
        free[best] = False
        direction = readings[best] / totals[best]
        step = direction / (1 + here[best] / totals[best])
        readings -= np.outer(readings @ direction, step)
        targets -= np.outer(targets @ direction, step)
    return chosen if noise.portable else np.sort(chosen)
