"""hp-EIM: a small interpolant on each cell of a partition of the parameter box."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rbeim.approx.common import checks, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.sampled import Sampled, covering
from rbeim.approx.common.stopping import EPSILON
from rbeim.approx.interpolation.empirical import eim
from rbeim.approx.interpolation.interpolant import Interpolant
from rbeim.errors import RbeimWarning
from rbeim.parameters import Box, Partition, Space

_CHECKS = 8
_RETRIES = 8
# A cell must pass its check by this margin, since the next fresh parameters may be a little worse.
_MARGIN = 0.85


@dataclass(frozen=True, eq=False)
class PartitionedInterpolant(Result):
    """One of `interpolants` for each cell. `errors` holds each cell's largest absolute error.

    That is measured on its samples and on fresh parameters. `evaluations` counts the rows given to
    f. The `samples` of an interpolant refer to a training set that is not kept.

    parameters, partition: the ranges by name, and the tree of cuts that makes the cells.
    stop_reason: "tolerance", or "cells" if a cell misses it and could not be split.
    """

    interpolants: tuple[Interpolant, ...]
    errors: np.ndarray
    partition: Partition
    parameters: Space
    evaluations: int
    stop_reason: str

    _kind: ClassVar = "partitioned interpolant"
    _layout: ClassVar = {
        "interpolants": [Interpolant],
        "errors": "reals c",
        "partition": "partition",
        "parameters": "space",
        "evaluations": "whole",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        return (
            self.partition.is_sound(self.parameters.dimension)
            and self.partition.cells == len(self.interpolants) == len(self.errors)
            and len({len(part.basis) for part in self.interpolants}) == 1
        )

    def locate(self, rows: Any) -> np.ndarray:
        """The cell of each parameter row."""
        rows = self.parameters.rows(rows)
        self.parameters.check(rows)
        return self.partition.locate(rows)

    def at(self, mu: Any) -> Interpolant:
        """The interpolant for one parameter value."""
        row = self.parameters.row(mu)
        self.parameters.check(row)
        return self.interpolants[self.partition.locate(row[None])[0]]


@dataclass(frozen=True, eq=False)
class _Cell:
    box: Box
    rows: np.ndarray
    values: np.ndarray
    interpolant: Interpolant
    error: float


def hp_eim(
    f: Callable[[np.ndarray], Any],
    parameters: Any,
    *,
    rank: int,
    tol: float,
    max_cells: int = 256,
    training: int | None = None,
    seed: int | None = 0,
) -> PartitionedInterpolant:
    """Halve the worst cell until each meets `tol` at fresh parameters with at most `rank` points.

    `f` maps (n, p) rows to n vectors. `tol` is relative to the largest value of f in the first
    sample of the whole box. A cell is cut along the parameter whose halves converge fastest on
    its samples, at the middle in that parameter's scale. Each half keeps its share of the samples,
    and is filled up to `training` of them: by default 8 × `rank`, and at least 128.
    """
    sampled, generator = Sampled(f, parameters), checks.generator(seed)
    rank, tol = checks.whole(rank, "rank", 1), checks.positive(tol, "tol")
    max_cells = checks.whole(max_cells, "max_cells", 1)
    count = max(128, 8 * rank) if training is None else checks.whole(training, "training", 16)
    rows = covering(sampled.space.box, count, generator)
    values = sampled(rows)
    goal = tol * float(norms.largest(values))
    fitter = _Fitter(sampled, rank, _MARGIN * goal, count, generator)
    cells, partition = [fitter.fit(sampled.space.box, rows, values)], Partition()
    while len(cells) < max_cells:
        number = int(np.argmax([cell.error for cell in cells]))
        cell = cells[number]
        if cell.error <= fitter.goal or (column := fitter.direction(cell)) is None:
            break
        partition = partition.split(number, column, cell.box.middle(column))
        lower, upper = (fitter.fit(box, cell.rows, cell.values) for box in cell.box.halves(column))
        cells[number] = lower
        cells.append(upper)
    errors = np.array([cell.error for cell in cells])
    if failed := int((errors > goal).sum()):
        box = cells[errors.argmax()].box
        warnings.warn(
            f"{failed} of {len(cells)} cells miss the error {goal:.2g} with {rank} points; "
            f"the worst has {errors.max():.2g}, from {sampled.space.describe(box.low)} to "
            f"{sampled.space.describe(box.high)}. Raise rank, tol or max_cells.",
            RbeimWarning,
            stacklevel=2,
        )
    interpolants = tuple(cell.interpolant._lacking(sampled.missing) for cell in cells)
    reason = "cells" if failed else "tolerance"
    return PartitionedInterpolant(
        interpolants, errors, partition, sampled.space, sampled.evaluations, reason
    )


def _errors(found: Interpolant, values: np.ndarray) -> np.ndarray:
    return norms.largest(values.T - found.interpolate(values.T[found.points]), axis=0)


@dataclass(frozen=True, eq=False)
class _Fitter:
    sampled: Sampled
    rank: int
    goal: float
    count: int
    generator: np.random.Generator

    def _eim(self, values: np.ndarray) -> Interpolant:
        """It aims under the goal, since the error between the samples is larger."""
        scale = float(norms.largest(values))
        return eim(values.T, rank=self.rank, tol=self.goal / 2 / scale if scale else None)

    def _best(self, values: np.ndarray) -> tuple[Interpolant, float]:
        """An interpolant and its error on the samples.

        The last error of a greedy search is erratic by a factor of two. So a near miss is tried
        again on random subsets, which costs no evaluation, before it doubles the cells.
        """
        best = self._eim(values)
        least = float(best.errors[-1])
        for _ in range(_RETRIES):
            if not 0.8 * self.goal < least < 3 * self.goal:
                break
            found = self._eim(values[self.generator.random(len(values)) < 0.9])
            if (error := float(_errors(found, values).max())) < least:
                best, least = found, error
        return best, least

    def fit(self, box: Box, rows: np.ndarray, values: np.ndarray) -> _Cell:
        """A cell from the samples that lie in the box. Failed checks become samples too."""
        inside = box.contains(rows)
        rows, values = rows[inside], values[inside]
        if len(rows) < 0.9 * self.count:
            fresh = covering(box, self.count - len(rows), self.generator)
            rows, values = np.vstack([rows, fresh]), np.vstack([values, self.sampled(fresh)])
        for _ in range(_CHECKS):
            found, error = self._best(values)
            if error > self.goal:
                return _Cell(box, rows, values, found, error)
            fresh = covering(box, self.count, self.generator)
            truth = self.sampled(fresh)
            errors = _errors(found, truth)
            error = max(error, errors.max())
            if error <= self.goal:  # this cell is never split, so its samples can go
                return _Cell(box, rows[:0].copy(), values[:0].copy(), found, error)
            hard = errors > self.goal / 2
            rows, values = np.vstack([rows, fresh[hard]]), np.vstack([values, truth[hard]])
        return _Cell(box, rows, values, found, error)

    def direction(self, cell: _Cell) -> int | None:
        """The column whose halves have the least area under their logarithmic error curves."""
        areas = np.full(cell.box.dimension, np.inf)
        floor = max(self.goal / 2, np.finfo(float).tiny)
        for column in range(cell.box.dimension):
            if cell.box.low[column] < (middle := cell.box.middle(column)) < cell.box.high[column]:
                below = cell.rows[:, column] < middle
                curves = [self._eim(cell.values[half]).errors for half in (below, ~below)]
                areas[column] = np.log(np.maximum(np.concatenate(curves), floor) / floor).sum()
        if np.isinf(areas.min()):
            return None
        # Differences of a few per cent are chance; among those, the widest side is cut.
        whole = self.sampled.space.box
        sides = whole.to_unit(cell.box.high) - whole.to_unit(cell.box.low)
        widths = np.round(np.log2(sides + EPSILON))
        return int(np.lexsort((areas, -widths, areas > 1.02 * areas.min()))[0])
