"""The one greedy loop. Bases, interpolations and coercivity bounds all grow in it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rbeim.offline.parameter_space.training import Training, climb, mixture, worst_first
from rbeim.parameters import Box

_FAILED_CHECKS = 40


class Surrogate(Protocol):
    def figures(self, rows: np.ndarray) -> np.ndarray:
        """The error figure at each row; infinite where there is no answer."""

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        """Improve at the rows above the goal, which come worst first, or say why it cannot."""


# Gives the rows at which the tolerance does not hold, worst first.
Check = Callable[[], np.ndarray]


def greedy(surrogate: Surrogate, training: Training, tol: float, check: Check) -> str | None:
    """Enrich until the training set and then the check pass. Returns None, or why it stopped."""
    goal = tol
    for _ in range(_FAILED_CHECKS):
        while (figures := training.sweep(surrogate.figures, goal)).max() > goal:
            order = worst_first(figures)[: (figures > goal).sum()]
            if reason := surrogate.enrich(training.rows[order], figures[order], goal):
                # The margin under `tol` is only a means to pass the check sooner.
                return reason if figures.max() > tol or len(check()) else None
        if not len(failing := check()):
            return None
        training.add(failing[: training.scale])
        goal = max(0.9 * goal, tol / 2)
    return f"{_FAILED_CHECKS} checks on fresh parameters failed in a row"


def fresh_figures(
    surrogate: Surrogate, box: Box, count: int, generator: np.random.Generator, climbs: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that training has not seen and their figures, worst first.

    The worst few are first pushed uphill for `climbs` rounds.
    """
    rows = mixture(box, count, generator)
    figures = surrogate.figures(rows)
    if climbs:
        worst = worst_first(figures)[:8]
        rows[worst], figures[worst] = climb(surrogate.figures, box, rows[worst], climbs, generator)
    order = worst_first(figures)
    return rows[order], figures[order]
