"""The map from the readings of the living sensors to a state: least squares, or Bayes' rule."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from rbeim.online.sensing.contents import ObserverContents, Prior
from rbeim.online.sensing.posterior import Posterior, by_figure

# Dead sensors may raise the amplification of noise by this factor before modes are given up.
_GROWTH = 10.0
# How many sets of dead sensors keep their map. A posterior holds a matrix for each group.
_REMEMBERED_INVERSES, _REMEMBERED_POSTERIORS = 256, 32


class Recovery(ABC):
    """The map for one set of living sensors. `width` is the length of a row of estimates."""

    width: int

    def __init__(self, contents: ObserverContents) -> None:
        self._contents = contents

    @abstractmethod
    def estimate(self, rows: np.ndarray) -> np.ndarray:
        """For each row of finite readings: the coefficients of the modes, then the outputs, and
        with a prior all else that `Posterior` gives. Dead sensors are not read."""

    @abstractmethod
    def _amplifications(self) -> np.ndarray:
        """Of the field and of each output."""

    def _of_samples(self, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The coefficients and the outputs found for the samples, one a row."""
        contents = self._contents
        width = contents.modes.shape[0] + len(contents.outputs)
        return self.estimate(contents.sample_readings.T + noise)[:, :width]

    @cached_property
    def figures(self) -> np.ndarray:
        """The amplification and the noise-free error, of the field and then of each output, as
        (2, 1 + outputs)."""
        contents = self._contents
        actual = np.vstack([contents.sample_coefficients, contents.sample_outputs]).T
        squares = by_figure(np.square(self._of_samples() - actual), contents.modes.shape[0])
        squares[:, 0] += contents.sample_distances**2
        figures = np.array([self._amplifications(), np.sqrt(squares.max(axis=0))])
        figures.flags.writeable = False  # observations share them
        return figures


class LeastSquares(Recovery):
    """`inverse` is (modes, sensors), with zeros for dead sensors and for modes given up."""

    def __init__(self, contents: ObserverContents, inverse: np.ndarray) -> None:
        super().__init__(contents)
        assert contents.mode_outputs is not None
        self._matrix = np.vstack([inverse, contents.mode_outputs @ inverse]).T
        self.width = self._matrix.shape[1]

    def estimate(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._matrix

    def _amplifications(self) -> np.ndarray:
        return np.sqrt(
            by_figure(np.square(self._matrix).sum(axis=0), self._contents.modes.shape[0])
        )


class Bayesian(Recovery):
    """The posterior mean. It is not linear, so its amplification is measured on the samples."""

    def __init__(self, contents: ObserverContents, prior: Prior, alive: np.ndarray) -> None:
        super().__init__(contents)
        self._posterior, self._noise = Posterior(prior, alive), prior.deviations
        self._alive = alive
        self.width = prior.targets.shape[1] + len(prior.calibration) + 1

    def estimate(self, rows: np.ndarray) -> np.ndarray:
        return self._posterior(rows)

    def _amplifications(self) -> np.ndarray:
        contents = self._contents
        draws = np.random.default_rng(0).standard_normal(contents.sample_readings.shape).T
        changes = np.square(self._of_samples(self._noise * draws) - self._of_samples())
        variances = by_figure(changes.mean(axis=0), contents.modes.shape[0])
        return np.sqrt(variances / np.mean(self._noise[self._alive] ** 2))


def _least_squares(contents: ObserverContents, alive: np.ndarray, usual: float) -> Recovery | None:
    """If the living sensors do not hold all modes steady, the number of leading modes is the one
    that does best on the samples. `usual` is the amplification with all alive."""
    count, size = contents.mode_readings.shape
    readings = contents.mode_readings[alive]
    space, triangle = np.linalg.qr(readings)
    # A pivot this small would pass the limit alone. The first mode is kept as long as it shows.
    pivots, limit = np.abs(triangle.diagonal()), _GROWTH * usual
    steady = pivots > 1 / limit
    steady[:1] |= pivots[:1] > 1e-8 * np.linalg.norm(contents.mode_readings[:, 0])
    most = int(np.cumprod(steady).sum())
    if not most:
        return None
    # The inverse of a triangle's leading block is the leading block of its inverse.
    solver = np.linalg.inv(triangle[:most, :most])
    amplifications = np.sqrt(np.cumsum(np.sum(solver**2, axis=0)))
    most = max(1, int((amplifications <= limit).sum()))

    def leading(modes: int) -> Recovery:
        inverse = np.zeros((size, count))
        inverse[:modes, alive] = solver[:modes, :modes] @ space[:, :modes].T
        return LeastSquares(contents, inverse)

    choices = [size] if most == size else range(1, most + 1)
    return min(map(leading, choices), key=lambda each: each.figures[1, 0])


class Recoveries:
    """An observer's maps: `whole` with every sensor alive, and others made as sensors die."""

    def __init__(self, contents: ObserverContents) -> None:
        self.contents = contents
        whole = self._recover(np.ones(len(contents.points), bool), np.inf)
        assert whole is not None
        self.whole = whole
        remembered = _REMEMBERED_INVERSES if contents.prior is None else _REMEMBERED_POSTERIORS
        self._without = lru_cache(remembered)(self._around)

    def __reduce__(self) -> tuple[type, tuple[ObserverContents]]:
        return Recoveries, (self.contents,)

    def _recover(self, alive: np.ndarray, usual: float) -> Recovery | None:
        """None if the living sensors see nothing."""
        contents, prior = self.contents, self.contents.prior
        if prior is None:
            return _least_squares(contents, alive, usual)
        return Bayesian(contents, prior, alive) if prior.reading_loadings[:, alive].any() else None

    def _around(self, dead: bytes) -> Recovery | None:
        usual = self.whole.figures[0, 0] if self.contents.prior is None else np.inf
        return self._recover(~np.frombuffer(dead, bool), usual)

    def _by_pattern(self, rows: np.ndarray) -> Iterator[tuple[Recovery, list[int]]]:
        """The rows that share a set of dead sensors, with its map, if it has one."""
        patterns: dict[bytes, list[int]] = {}
        for index, pattern in enumerate(np.isnan(rows)):
            patterns.setdefault(pattern.tobytes(), []).append(index)
        for key, members in patterns.items():
            if recovery := self._without(key) if any(key) else self.whole:
                yield recovery, members

    def estimate(self, rows: np.ndarray) -> np.ndarray:
        """`Recovery.estimate` for rows in which NaN marks a dead sensor; NaN where none sees."""
        estimates = np.full((len(rows), self.whole.width), np.nan)
        values = np.where(np.isnan(rows), 0.0, rows)
        for recovery, members in self._by_pattern(rows):
            estimates[members] = recovery.estimate(values[members])
        return estimates

    def figures(self, rows: np.ndarray) -> np.ndarray:
        """`Recovery.figures` for each such row."""
        shape = len(rows), 2, 1 + len(self.contents.outputs)
        if not np.isnan(rows).any():
            return np.broadcast_to(self.whole.figures, shape)
        figures = np.full(shape, np.nan)
        for recovery, members in self._by_pattern(rows):
            figures[members] = recovery.figures
        return figures
