"""Training strategies: where the greedy loop looks for the worst parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbeim.parameters import Box

Figures = Callable[[np.ndarray], np.ndarray]


_CLIMB_TRIALS = 8  # from each start in each round
_FIRST_REACH = 0.15  # of the box
_FIRST_FACTOR = 10.0  # a move by a factor changes a logarithm by this times the reach
_SHRINKING = 2.5  # of the reach, after a round without gain


def ordinary(box: Box, count: int, generator: np.random.Generator) -> np.ndarray:
    """About `count` fresh rows: most inside the box, some on its faces, and some corners."""
    inside, faces = box.inside(5 * count // 8, generator), box.outskirts(count // 4, generator)
    return np.vstack([inside, faces, box.corners(max(count // 8, 1), generator)])


def mixture(box: Box, count: int, generator: np.random.Generator) -> np.ndarray:
    """About `count` fresh rows: ordinary ones, and a fifth that close in on the ranges' ends."""
    return np.vstack(
        [ordinary(box, count - count // 5, generator), box.near_ends(count // 5, generator)]
    )


def worst_first(figures: np.ndarray) -> np.ndarray:
    """Indices by falling figure. Figures that agree to round-off keep their order."""
    order = np.argsort(-figures, kind="stable")
    first = np.argmax(figures >= figures[order[0]] * (1 - 1e-10))
    return np.append(first, order[order != first])


def climb(
    figures: Figures,
    box: Box,
    starts: np.ndarray,
    rounds: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Local maxima of the figure, by a shrinking random search from each start.

    The figure has kinks and the kernel is fast in batches, so this suits it better than gradients.
    Where a range spans decades or holds zero, half the moves are by a factor.
    """
    trials, picks = _CLIMB_TRIALS, np.arange(len(starts))
    rows, values = starts.copy(), figures(starts)
    reach = np.full(len(starts), _FIRST_REACH)
    by_factor = box.wide | ((box.low <= 0) & (box.high >= 0))
    for _ in range(rounds):
        moves = reach[:, None, None] * generator.standard_normal((len(rows), trials, box.dimension))
        near = box.from_unit(box.to_unit(rows)[:, None] + moves)
        scaled = np.clip(rows[:, None] * np.exp(_FIRST_FACTOR * moves), box.low, box.high)
        near[:, ::2] = np.where(by_factor, scaled, near)[:, ::2]
        near = box.snapped(near)
        found = figures(near.reshape(-1, box.dimension)).reshape(len(rows), trials)
        best = found.argmax(axis=1)
        better = found[picks, best] > values
        rows[better], values[better] = near[picks, best][better], found[picks, best][better]
        reach[~better] /= _SHRINKING
    return rows, values


class Training:
    """A fixed set, which grows only by what fails the check on fresh parameters.

    `scale` is the number of rows that one sweep can afford.
    """

    def __init__(
        self, box: Box, rows: np.ndarray, scale: int, generator: np.random.Generator
    ) -> None:
        self.box, self.rows, self.scale, self.generator = box, rows, scale, generator

    def add(self, rows: np.ndarray) -> None:
        self.rows = np.vstack([self.rows, rows])

    def sweep(self, figures: Figures, goal: float) -> np.ndarray:
        """The figure of each row, after any change that the strategy makes to the rows."""
        return figures(self.rows)


class Adaptive(Training):
    """Starts small. Each time the error has fallen tenfold, it takes in worse fresh rows."""

    level = np.inf

    def sweep(self, figures: Figures, goal: float) -> np.ndarray:
        values = figures(self.rows)
        if goal < values.max() < self.level / 10:
            fresh = mixture(self.box, self.scale, self.generator)
            found = figures(fresh)
            worse = worst_first(found)[: min((found > values.max()).sum(), self.scale // 4)]
            self.add(fresh[worse])
            values = np.append(values, found[worse])
            self.level = values.max()
        return values


class Resample(Training):
    """Drops the rows that have converged, and the better half of the rest, for fresh ones."""

    def sweep(self, figures: Figures, goal: float) -> np.ndarray:
        values = figures(self.rows)
        kept = worst_first(values)[: min((values > goal).sum(), self.scale // 2)]
        fresh = mixture(self.box, self.scale - len(kept), self.generator)
        self.rows = np.vstack([self.rows[kept], fresh])
        return np.append(values[kept], figures(fresh))


class Optimize(Training):
    """Climbs from the worst of the last maxima and of some fresh rows."""

    def sweep(self, figures: Figures, goal: float) -> np.ndarray:
        rows = np.vstack([self.rows, mixture(self.box, self.scale // 4, self.generator)])
        values = figures(rows)
        order = worst_first(values)
        peaks, heights = climb(figures, self.box, rows[order[:4]], 5, self.generator)
        kept = order[4 : self.scale // 4]
        self.rows = np.vstack([peaks, rows[kept]])
        return np.append(heights, values[kept])


_STRATEGIES = {"adaptive": Adaptive, "resample": Resample, "optimize": Optimize}


def start(plan: Any, box: Box, scale: int, generator: np.random.Generator) -> Training:
    """`plan` is the name of a strategy, a count, or rows."""
    if isinstance(plan, str):
        rows = np.vstack([box.spread(scale // 4, generator), box.corners(scale // 16, generator)])
        if box.wide.any():
            rows = np.vstack([rows, box.outskirts(scale // 8, generator)])
        return _STRATEGIES[plan](box, rows, scale, generator)
    rows = box.spread(plan, generator) if isinstance(plan, int) else plan
    return Training(box, rows, scale, generator)
