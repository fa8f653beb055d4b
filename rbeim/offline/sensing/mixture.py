"""A mixture of Gaussians for a model's states, so that an estimate can follow a curved map.

One Gaussian gives the best linear estimate. Halving the states again and again gives groups in
each of which the readings and the targets are more nearly linear in each other. States that took
no part in the fit decide how far to halve, and calibrate the standard deviations.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbeim.online.sensing.contents import Prior
from rbeim.online.sensing.posterior import Posterior, by_figure

_DEPTHS = (0, 2, 4, 6)  # how many halvings are tried; an observation's cost goes with the groups
_STATES_A_FACTOR = 4  # with fewer in a group, its loadings fit the sample and not the model
_WORTHWHILE = 0.02  # more groups must lower the errors by this share, on average
_FAINT = 0.03  # a factor whose signal is this share of the noise tells 0.1% of its variance
_TRIAL_STATES = 256  # that judge a way of halving a group
_TRIAL_DIRECTIONS = 4  # the leading directions of the readings, along which a group may be halved
_TRIAL_PRECISION = 1e-12  # of the covariances in such a trial, relative to their size


@dataclass(frozen=True, eq=False)
class Table:
    """States, one a row: exact readings, the targets of a `Prior`, whose first `modes` columns are
    coefficients and whose last `parameters` columns are parameters, and the squared L² distance
    from the modes."""

    readings: np.ndarray
    targets: np.ndarray
    truncations: np.ndarray
    modes: int
    parameters: int


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=-2, keepdims=True)


def _halves(
    table: Table, signals: np.ndarray, group: np.ndarray, generator: np.random.Generator
) -> list[np.ndarray]:
    """A group, split at the median of a parameter or of a leading direction of the signals.

    The split taken is the one whose halves are the tightest Gaussians. It has the least sum of
    log det(I + covariance of the signals) and the mean log variance of the figures, given noisy
    signals. `signals` are readings in units of their noise.
    """
    trial = generator.choice(group, min(len(group), _TRIAL_STATES), replace=False)
    _, values, directions = np.linalg.svd(_centred(signals[trial]), full_matrices=False)
    rank = np.clip(np.sum(values > _FAINT * np.sqrt(len(trial))), 1, len(trial) // 8 or 1)

    def keys(rows: np.ndarray) -> np.ndarray:
        along = directions[: min(rank, _TRIAL_DIRECTIONS)] @ signals[rows].T
        return np.vstack([along, table.targets[rows, -table.parameters :].T])

    half = len(trial) // 2
    sides = np.argsort(keys(trial), axis=1)[:, : 2 * half].reshape(-1, 2, half)
    seen = _centred((signals[trial] @ directions[:rank].T)[sides]) / np.sqrt(half)
    targets = _centred(table.targets[trial][sides]) / np.sqrt(half)
    unit = 1 + _TRIAL_PRECISION * values[0] ** 2 / len(trial)
    root = np.linalg.cholesky(seen.swapaxes(2, 3) @ seen + unit * np.eye(rank))
    explained = np.linalg.solve(root, seen.swapaxes(2, 3) @ targets)
    totals, known = (
        by_figure(np.square(each).sum(axis=2), table.modes) for each in (targets, explained)
    )
    least = _TRIAL_PRECISION * totals.max(axis=(0, 1)) + np.finfo(float).tiny
    scores = 2 * np.log(root.diagonal(axis1=2, axis2=3)).sum(axis=2)
    scores += np.log(np.maximum(totals - known, least)).mean(axis=2)
    best = np.argmin(scores.sum(axis=1))
    return np.array_split(group[np.argsort(keys(group)[best], kind="stable")], 2)


def _prior(
    table: Table, signals: np.ndarray, groups: list[np.ndarray], deviations: np.ndarray
) -> Prior:
    """Each group's factors are the principal components of its signals."""
    components = [np.linalg.svd(_centred(signals[group]), full_matrices=False) for group in groups]
    strengths = np.array([each.S / np.sqrt(len(each.U)) for each in components])
    rank = max(1, np.sum(strengths > _FAINT, axis=1).max())
    members = []
    for group, component in zip(groups, components, strict=True):
        factors, scale = component.U[:, :rank], np.sqrt(len(group))
        readings, targets = table.readings[group], table.targets[group]
        loadings = _centred(targets).T @ factors
        remainders = by_figure(
            np.mean((_centred(targets) - factors @ loadings.T) ** 2, 0), table.modes
        )
        remainders[0] += table.truncations[group].mean()
        # A sensor whose reading never varies gets loadings that are exactly zero.
        seen = _centred(readings - readings[0]).T @ factors / scale
        members.append((readings.mean(0), seen, targets.mean(0), loadings / scale, remainders))
    arrays = [np.array(each) for each in zip(*members, strict=True)]
    return Prior(deviations, *arrays, calibration=np.ones(arrays[-1].shape[1]))  # type: ignore[misc]


def _tested(prior: Prior, held_out: Table, noisy: np.ndarray) -> tuple[Prior, np.ndarray]:
    """The prior, calibrated so that each figure's errors over its standard deviations have a mean
    square of 1; and each figure's mean squared error."""
    found = Posterior(prior, np.ones(noisy.shape[1], bool))(noisy)
    width = held_out.targets.shape[1]
    squares = by_figure((found[:, :width] - held_out.targets) ** 2, held_out.modes)
    squares[:, 0] += held_out.truncations
    variances = found[:, width:-1] ** 2
    scores = np.divide(squares, variances, out=np.ones_like(squares), where=variances > 0)
    calibration = np.sqrt(scores.mean(axis=0))
    return replace(prior, calibration=np.where(calibration > 0, calibration, 1.0)), squares.mean(0)


def fit_prior(
    table: Table, held_out: Table, deviations: np.ndarray, generator: np.random.Generator
) -> Prior:
    """The prior of the states in `table`, for readings with these standard deviations."""
    scaled = _centred(table.readings) / deviations
    _, values, directions = np.linalg.svd(np.linalg.qr(scaled, mode="r"), full_matrices=False)
    # A direction that is faint over all states may be strong within the one group that has it.
    rank = max(1, int(np.sum(values > _FAINT * np.sqrt(len(scaled) / 2 ** max(_DEPTHS)))))
    signals = scaled @ directions[:rank].T
    noisy = held_out.readings + deviations * generator.standard_normal(held_out.readings.shape)
    groups = [np.arange(len(signals))]
    best, least = _tested(_prior(table, signals, groups, deviations), held_out, noisy)
    for depth in _DEPTHS[1:]:
        if len(signals) >> depth < _STATES_A_FACTOR * (best.reading_loadings.shape[2] + 1):
            break
        while len(groups) < 2**depth:
            groups = [half for each in groups for half in _halves(table, signals, each, generator)]
        prior, squares = _tested(_prior(table, signals, groups, deviations), held_out, noisy)
        telling = (squares > 0) & (least > 0)
        if np.log(squares[telling] / least[telling]).sum() / 2 < -_WORTHWHILE * telling.sum():
            best, least = prior, squares
    return best
