"""Bayes' rule for a mixture of Gaussians: the mean and the spread of a state, given readings."""

import numpy as np

from rbeim.online.sensing.contents import Prior
from rbeim.online.sensing.scales import Scales

_BLOCK = 2**17  # numbers in a work array: a batch goes in blocks that stay in the cache
# The three-point Gauss–Hermite rule, which carries a normal variable through a change of scale.
NODES, WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1.0, 4.0, 1.0]) / 6
_FINE_NODES = 24  # enough for a normal variable that is clipped to a range of many decades


def fine_rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of a finer Gauss–Hermite rule, for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_FINE_NODES)
    return nodes, weights / weights.sum()


def by_figure(squares: np.ndarray, modes: int) -> np.ndarray:
    """Squares by target, as squares by figure: those of the modes add up to the field's."""
    field = squares[..., :modes].sum(axis=-1, keepdims=True)
    return np.concatenate([field, squares[..., modes:]], axis=-1)


class Posterior:
    """A prior, conditioned on the sensors that are `alive`.

    In units of the readings' deviations, let A be a group's reading loadings and d the readings
    less the group's mean. With [A; I] = QR, the group's factors have the covariance R⁻¹R⁻ᵀ and
    the mean ξ = R⁻¹Qᵀ[d; 0], and its likelihood is exp(−χ²/2) / |det R|, where
    χ² = |d − Aξ|² + |ξ|². No normal equations are formed, so the noise may be tiny.
    """

    def __init__(self, prior: Prior, alive: np.ndarray) -> None:
        self._prior, self._alive = prior, np.flatnonzero(alive)
        self._deviations, self._centres = prior.deviations[alive], prior.readings[:, None, alive]
        loadings = prior.reading_loadings[:, alive] / self._deviations[:, None]
        groups, living, factors = loadings.shape
        identity = np.broadcast_to(np.eye(factors), (groups, factors, factors))
        space, triangle = np.linalg.qr(np.concatenate([loadings, identity], axis=1))
        root = np.linalg.inv(triangle)
        self._gain = space[:, :living] @ root.swapaxes(1, 2)
        self._to_readings = loadings.swapaxes(1, 2)
        self._to_targets = prior.target_loadings.swapaxes(1, 2)
        volumes = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1)
        self._log_odds = (np.log(prior.probabilities) - volumes)[:, None]
        within = np.square(prior.target_loadings @ root).sum(axis=2)
        variances = by_figure(within, prior.modes) + prior.remainders
        self._columns = columns = prior.parameters.dimension
        self._nodes = np.multiply.outer(NODES, np.sqrt(variances[:, None, -columns:]))
        self._scales = Scales(prior.parameters.box, prior.exponents[:, None])
        variances[:, -columns:] = 0.0  # the nodes carry these
        self._variances = variances

    def _block(self, rows: np.ndarray) -> np.ndarray:
        prior = self._prior
        offsets = (rows[:, self._alive] - self._centres) / self._deviations  # (groups, rows, alive)
        factors = offsets @ self._gain
        offsets -= factors @ self._to_readings
        squares = np.einsum("grs,grs->gr", offsets, offsets)
        squares += np.einsum("grf,grf->gr", factors, factors)
        logarithms = self._log_odds - squares / 2
        weights = np.exp(logarithms - logarithms.max(axis=0))
        weights /= weights.sum(axis=0)
        means = factors @ self._to_targets + prior.targets[:, None]
        # A mean beyond its range moves to the end first, or its nodes would all meet there.
        units = self._scales.to_unit(
            self._scales.clipped(means[..., -self._columns :]) + self._nodes
        )
        means[..., -self._columns :] = centres = np.einsum("n,ngrc->grc", WEIGHTS, units)
        mean = np.einsum("gr,grt->rt", weights, means)
        spreads = np.square(means - mean)
        spreads[..., -self._columns :] += np.einsum("n,ngrc->grc", WEIGHTS, (units - centres) ** 2)
        between = np.einsum("gr,grt->rt", weights, spreads)
        variances = weights.T @ self._variances + by_figure(between, prior.modes)
        deviations = prior.calibration * np.sqrt(variances)
        return np.hstack([mean, deviations, np.sqrt(squares.min(axis=0))[:, None]])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """For each row of readings: the mean of each target, the standard deviation of each
        figure, and last the misfit, which is the least χ of any group. The parameters are in unit
        coordinates."""
        step = max(1, _BLOCK // max(self._prior.targets.size, self._prior.readings.size))
        if len(rows) <= step:
            return self._block(rows)
        return np.vstack([self._block(rows[at : at + step]) for at in range(0, len(rows), step)])
