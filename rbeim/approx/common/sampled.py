"""A user's function of parameter rows, with its values checked and its evaluations counted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbeim.approx.common import checks, mask
from rbeim.errors import InputError
from rbeim.parameters import Box, Space


class Sampled:
    """Gives an (n, m) array for n rows, whether f gives n values, n vectors or n arrays.

    The entries that are NaN for all rows of the first call are `missing`, and are given as zeros.
    """

    def __init__(self, f: Callable[[np.ndarray], Any], parameters: Any) -> None:
        checks.function(f, "f")
        self.f, self.space = f, Space(parameters)
        self.evaluations, self.missing, self._first = 0, np.empty(0, dtype=int), ""
        self.shape: tuple[int, ...] | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = checks.numbers(self.f(rows.copy()), "the result of f")
        self.shape = values.shape[1:] if self.shape is None else self.shape
        if values.shape != (len(rows), *self.shape) or not values.size:
            raise InputError(
                f"f must give one value or one vector of a fixed length for each row, but gave "
                f"the shape {values.shape} for {len(rows)} rows"
            )
        values = values.reshape(len(rows), -1).copy()  # f may reuse its array
        if not self.evaluations:
            self.missing, self._first = mask.missing_rows(values.T), self.space.describe(rows[0])
        if not np.isnan(values[:, self.missing]).all():
            raise checks.not_finite("f", np.nan, self._first)
        values[:, self.missing] = 0.0
        for row, entry in np.argwhere(~np.isfinite(values))[:1]:
            raise checks.not_finite("f", values[row, entry], self.space.describe(rows[row]))
        self.evaluations += len(rows)
        return values


def spread(count: int, dimension: int, generator: np.random.Generator) -> np.ndarray:
    """Evenly spread points of the unit cube."""
    cube = Box(np.zeros(dimension), np.ones(dimension), np.zeros(dimension, bool))
    return cube.spread(count, generator)


def covering(box: Box, count: int, generator: np.random.Generator) -> np.ndarray:
    """About `count` distinct rows, a third of them on the borders, where errors peak."""
    corners = box.corners(count // 8, generator)
    borders = box.outskirts(count // 3, generator)
    inside = box.spread(count - len(corners) - len(borders), generator)
    return np.unique(np.vstack([corners, borders, inside]), axis=0)
