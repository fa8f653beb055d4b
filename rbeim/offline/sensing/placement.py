"""Sensors for a known noise: A-optimal design, under the states' mean and covariance."""

import numpy as np

from rbeim.approx.common.stopping import first_largest
from rbeim.offline.sensing.noise import FAINT, Noise

_EXCHANGES = 3  # passes in which each sensor may move; later ones gain next to nothing


def covariance_root(signals: np.ndarray) -> np.ndarray:
    """R⁻¹, where R⁻¹R⁻ᵀ is the covariance of standard normal factors ξ, once signals·ξ has been
    read with noise of deviation 1. `signals` is (sensors, factors)."""
    return np.linalg.inv(np.linalg.qr(np.vstack([signals, np.eye(signals.shape[1])])).R)


def place(
    readings: np.ndarray, targets: np.ndarray, noise: Noise, floor: float, count: int
) -> np.ndarray:
    """`count` candidates, in the order of the observer's readings.

    `readings` (candidates, factors) and `targets` (targets, factors) are loadings on standard
    normal factors. Conditioned on the other sensors, let them be d for one candidate and T. It
    takes |Td|² / (σ² + |d|²) from the targets' total variance. Each sensor in turn goes where it
    takes the most, and in further passes moves if the others have made another place better.
    `floor` is a deviation that adds to every sensor's own.
    """
    if count == len(readings) and not noise.portable:
        return np.arange(count)
    deviations = np.hypot(noise.values, floor)
    _, strengths, directions = np.linalg.svd(readings, full_matrices=False)
    visible = directions[: max(1, np.sum(strengths > FAINT * deviations.min()))].T
    readings, targets = readings @ visible, np.linalg.qr(targets @ visible).R
    # Each sensor's deviation at each candidate. The best instruments have the first choice.
    table = deviations[:, None] if noise.portable else deviations
    table = np.broadcast_to(table, (count, len(readings)))
    order, chosen = np.argsort(table[:, 0], kind="stable"), np.full(count, -1)
    for _ in range(1 + _EXCHANGES):
        before = chosen.copy()
        for sensor in order:
            chosen[sensor] = -1
            others = np.flatnonzero(chosen >= 0)
            taken = chosen[others]
            root = covariance_root(readings[taken] / table[others, taken, None])
            left = readings @ root
            gains = np.linalg.norm(left @ (targets @ root).T, axis=1)
            gains /= np.hypot(table[sensor], np.linalg.norm(left, axis=1))
            gains[taken] = -1.0
            chosen[sensor] = first_largest(gains, gains.max())
        if np.array_equal(chosen, before):
            break
    return chosen if noise.portable else np.sort(chosen)
