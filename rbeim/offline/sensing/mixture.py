"""A mixture of Gaussians for a model's states, so that an estimate can follow a curved map.

One Gaussian gives the best linear estimate. Halving the states again and again gives groups in
each of which the readings and the targets are more nearly linear in each other. States that took
no part in the fit decide how far to halve, and calibrate the standard deviations. A few
unlikely groups hold the states near the ends of the ranges, and answer where no other group fits.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbeim.offline.sensing.noise import FAINT
from rbeim.online.sensing.contents import Prior
from rbeim.online.sensing.posterior import Posterior, by_figure
from rbeim.online.sensing.scales import EXPONENTS, Scales, scaled
from rbeim.parameters import Box, Space

_DEPTHS = (0, 2, 4, 6)  # how many halvings are tried; an observation's cost goes with the groups
_RARE_DEPTH, _RARE_SHARE = 4, 2e-3  # of the groups near the ends; the share is their probability
_STATES_A_FACTOR = 4  # with fewer in a group, its loadings fit the sample and not the model
_WORTHWHILE = 0.02  # more groups must lower the errors by this share, on average
_FIGURES_WEIGHT = 5  # against the signals, in judging a split; from 3 to 10 it matters little
_CLEARLY_BETTER = 0.8  # the share of the squared error, under which a parameter changes its scale
_OUTLIERS = 1e-3  # the share of states that count as no worse than the rest, in calibrating
_TRIAL_STATES = 256  # that judge a way of halving a group
_TRIAL_DIRECTIONS = 4  # the leading directions of the readings, along which a group may be halved
_TRIAL_PRECISION = 1e-12  # of the covariances in such a trial, relative to their size


@dataclass(frozen=True, eq=False)
class Table:
    """States, one a row: exact readings, targets, and the squared L² distance from the modes.

    The targets are the coefficients of `modes` modes, the outputs, and the parameters of `space`
    in unit coordinates. `rare` marks states that were drawn near the ends, and not uniformly.
    """

    readings: np.ndarray
    targets: np.ndarray
    truncations: np.ndarray
    rare: np.ndarray
    modes: int
    space: Space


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
    rank = np.clip(np.sum(values > FAINT * np.sqrt(len(trial))), 1, len(trial) // 8 or 1)

    def keys(rows: np.ndarray) -> np.ndarray:
        along = directions[: min(rank, _TRIAL_DIRECTIONS)] @ signals[rows].T
        return np.vstack([along, table.targets[rows, -table.space.dimension :].T])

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
    scores += _FIGURES_WEIGHT * np.log(np.maximum(totals - known, least)).mean(axis=2)
    best = np.argmin(scores.sum(axis=1))
    return np.array_split(group[np.argsort(keys(group)[best], kind="stable")], 2)


def _exponents(box: Box, units: np.ndarray, factors: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """For each parameter, the scale in which a linear estimate does best within one group.

    `factors` has orthonormal columns, and `guesses` holds their estimates from noisy readings.
    """
    declared = np.where(box.logarithmic, 0, 1)
    trials = np.array([declared, *(np.where(box.low > 0, each, 1) for each in EXPONENTS)])[:, None]
    values = scaled(box.from_unit(units), trials)
    found = values.mean(axis=1, keepdims=True) + guesses @ (factors.T @ _centred(values))
    squares = np.sum((Scales(box, trials).to_unit(found) - units) ** 2, axis=1)
    squares[0] *= _CLEARLY_BETTER
    return trials[squares.argmin(axis=0), 0, np.arange(box.dimension)]


def _gaussian(
    table: Table,
    group: np.ndarray,
    factors: np.ndarray,
    strengths: np.ndarray,
    generator: np.random.Generator,
) -> dict[str, np.ndarray]:
    """One group's part of each array of a `Prior`, by regression on orthonormal `factors`, whose
    signals are `strengths` times the noise."""
    box, scale = table.space.box, np.sqrt(len(group))
    readings, targets = table.readings[group], table.targets[group]
    noisy = strengths * factors + generator.standard_normal(factors.shape) / scale
    units = targets[:, -box.dimension :]
    exponents = _exponents(box, units, factors, noisy * strengths / (1 + strengths**2))
    targets[:, -box.dimension :] = scaled(box.from_unit(units), exponents)
    loadings = _centred(targets).T @ factors
    left = _centred(targets) - factors @ loadings.T
    remainders = by_figure(np.mean(left**2, axis=0), table.modes)
    remainders[0] += table.truncations[group].mean()
    return {
        "exponents": exponents.astype(np.int64),
        "readings": readings.mean(axis=0),
        # A sensor whose reading never varies gets loadings that are exactly zero.
        "reading_loadings": _centred(readings - readings[0]).T @ factors / scale,
        "targets": targets.mean(axis=0),
        "target_loadings": loadings / scale,
        "remainders": remainders,
    }


def _prior(
    table: Table,
    signals: np.ndarray,
    groups: list[np.ndarray],
    deviations: np.ndarray,
    generator: np.random.Generator,
) -> Prior:
    """Each group's factors are the principal components of its signals."""
    components = [np.linalg.svd(_centred(signals[group]), full_matrices=False) for group in groups]
    strengths = [each.S / np.sqrt(len(each.U)) for each in components]
    rank = max(1, *(np.sum(each > FAINT) for each in strengths))
    rank = min(rank, *map(len, groups))
    parts = [
        _gaussian(table, group, component.U[:, :rank], strength[:rank], generator)
        for group, component, strength in zip(groups, components, strengths, strict=True)
    ]
    arrays = {name: np.array([part[name] for part in parts]) for name in parts[0]}
    rare = table.rare[[group[0] for group in groups]]
    return Prior(
        parameters=table.space,
        probabilities=np.where(rare, _RARE_SHARE / rare.sum(), (1 - _RARE_SHARE) / (~rare).sum()),
        deviations=deviations,
        calibration=np.ones(arrays["remainders"].shape[1]),
        **arrays,
    )


def _tested(prior: Prior, held_out: Table, noisy: np.ndarray) -> tuple[Prior, np.ndarray]:
    """The prior, calibrated; and each figure's mean squared error.

    A figure's standard deviations are widened until its errors over them have a mean square of 1.
    They are never narrowed: what is to spare with all sensors may be needed once some are dead.
    """
    found = Posterior(prior, np.ones(noisy.shape[1], bool))(noisy)
    width = held_out.targets.shape[1]
    squares = by_figure((found[:, :width] - held_out.targets) ** 2, held_out.modes)
    squares[:, 0] += held_out.truncations
    variances = found[:, width:-1] ** 2
    scores = np.divide(squares, variances, out=np.ones_like(squares), where=variances > 0)
    scores = np.minimum(scores, np.quantile(scores, 1 - _OUTLIERS, axis=0))
    return replace(prior, calibration=np.sqrt(np.maximum(scores.mean(axis=0), 1))), squares.mean(0)


def fit_prior(
    table: Table, held_out: Table, deviations: np.ndarray, generator: np.random.Generator
) -> Prior:
    """The prior of the states in `table`, for readings with these standard deviations."""
    whitened = _centred(table.readings) / deviations
    _, values, directions = np.linalg.svd(np.linalg.qr(whitened, mode="r"), full_matrices=False)
    # A direction that is faint over all states may be strong within the one group that has it.
    rank = max(1, int(np.sum(values > FAINT * np.sqrt(len(whitened) / 2 ** max(_DEPTHS)))))
    signals = whitened @ directions[:rank].T
    noisy = held_out.readings + deviations * generator.standard_normal(held_out.readings.shape)

    def halved(groups: list[np.ndarray], depth: int) -> list[np.ndarray]:
        while len(groups) < 2**depth and len(groups[-1]) >= 2 * _STATES_A_FACTOR * (rank + 1):
            groups = [half for each in groups for half in _halves(table, signals, each, generator)]
        return groups

    def tested(groups: list[np.ndarray]) -> tuple[Prior, np.ndarray]:
        prior = _prior(table, signals, groups + rare, deviations, generator)
        return _tested(prior, held_out, noisy)

    rare, groups = halved([np.flatnonzero(table.rare)], _RARE_DEPTH), [np.flatnonzero(~table.rare)]
    best, least = tested(groups)
    for depth in _DEPTHS[1:]:
        groups = halved(groups, depth)
        prior, squares = tested(groups)
        telling = (squares > 0) & (least > 0)
        if np.log(squares[telling] / least[telling]).sum() / 2 < -_WORTHWHILE * telling.sum():
            best, least = prior, squares
    return best
