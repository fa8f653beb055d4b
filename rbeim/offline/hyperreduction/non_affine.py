"""Train the interpolation of a weight that depends on x and the parameters, a level at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rbeim.fem.groups import Group, Role
from rbeim.fem.system import at
from rbeim.offline.certification.symmetric_parts import timed_box
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.greedy import fresh_figures, greedy
from rbeim.offline.hyperreduction.interpolation import Interpolation, extended
from rbeim.offline.parameter_space import training
from rbeim.parameters import Box
from rbeim.tape import Op

FIRST_LEVEL = 1e-2
_LAST_LEVEL = 2e-14
_NOISE = 1e-11  # an interpolation that stalls under this is complete
_SWEEP_NUMBERS = 2**21  # samples are made and dropped in blocks of about this many numbers
_ENRICH_NUMBERS = 2**25
_NEGLIGIBLE = 1e-6  # a weight this small beside the largest is not interpolated to its own size
_CLIMBS = 2  # rounds by which a check pushes its worst points uphill
_LEARNED_STEPS = 16  # of each trajectory that the interpolation learns from


class NonAffine:
    """A surrogate whose figure is the relative L² error of the weight at a point (μ, t).

    The estimate uses the functions that reach `level`, and the solve those of the level before,
    which is at least ten times coarser.
    """

    def __init__(
        self,
        fom: FullOrderModel,
        group: Group,
        box: Box,
        level: float,
        generator: np.random.Generator,
    ) -> None:
        self.system, self.group, self.kind = fom.system, group, fom.options.interpolation
        self.box, self.generator = timed_box(self.system, box), generator
        plan = fom.options.training
        self.training = training.start(
            plan if isinstance(plan, str) else 128, self.box, 128, generator
        )
        self.interpolation = Interpolation.empty(group)
        self.measure = np.abs(group.measure)
        self.largest, self.exhausted = 0.0, False
        self.learned: set[bytes] = set()
        self.level = level
        self._reach(level)
        self.tighten()

    def _weight(self, point: np.ndarray) -> np.ndarray:
        return self.system.weight(self.group, point)

    def _suspects(self) -> np.ndarray:
        """Fresh points that each check takes besides the random ones."""
        return np.empty((0, self.box.dimension))

    def _weights(self, points: np.ndarray, numbers: int) -> Iterator[np.ndarray]:
        """Blocks of weights, each of norm 1 unless it is negligible and no model failed there."""
        floors = np.array(
            [0.0 if each.tobytes() in self.learned else _NEGLIGIBLE for each in points]
        )
        points, evolution = points.copy(), self.system.evolution
        if evolution:
            steps = (
                0 if self.group.role is Role.INITIAL else np.rint(points[:, -1] / evolution.step)
            )
            points[:, -1] = steps * evolution.step
        size = max(1, numbers // len(self.measure))
        for start in range(0, len(points), size):
            block = np.array([self._weight(p) for p in points[start : start + size]])
            norms = np.sqrt(block**2 @ self.measure)
            self.largest = max(self.largest, norms.max())
            norms = np.maximum(norms, floors[start : start + size] * self.largest)
            block /= np.where(norms > 0, norms, 1.0)[:, None]
            yield block.T

    def figures(self, rows: np.ndarray) -> np.ndarray:
        """Rows that differ only in what the weight does not read share one evaluation."""
        read = slice(None) if self.group.stateful else list(self.group.tape.reads(Op.PARAMETER))
        keys = np.column_stack([rows[:, read], [each.tobytes() in self.learned for each in rows]])
        _, first, same = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        order = np.argsort(first)
        weights = self._weights(rows[first[order]], _SWEEP_NUMBERS)
        squares = [self.measure @ self.interpolation.remainders(block) ** 2 for block in weights]
        return np.asarray(np.sqrt(np.concatenate(squares))[np.argsort(order)][same.ravel()])

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        before = self.interpolation
        remainders = before.remainders(next(self._weights(rows[:256], _ENRICH_NUMBERS)))
        # These rows may be alike, so do not go far past what the others need.
        error = max(goal / 2, figures[0] / 100)
        self.interpolation, _ = extended(before, self.group, remainders, error, self.kind)
        return "limit" if self.interpolation.count == before.count else None

    def _reach(self, level: float) -> None:
        def failing() -> np.ndarray:
            rows, figures = fresh_figures(self, self.box, 256, self.generator, _CLIMBS)
            if self.group.jumps and figures[0] <= 2 * level:
                # Each point that a step passes makes a new weight, some for a mere sliver.
                count = int(np.clip(2**26 // len(self.measure), 256, 16384))
                rows, figures = fresh_figures(self, self.box, count, self.generator)
            if len(suspects := self._suspects()):
                rows, figures = (
                    np.vstack([rows, suspects]),
                    np.append(figures, self.figures(suspects)),
                )
                order = training.worst_first(figures)
                rows, figures = rows[order], figures[order]
            self.level = min(level, figures[0])
            return rows[figures > 2 * level]

        self.exhausted = greedy(self, self.training, level, failing) is not None

    def learn(self, rows: np.ndarray) -> bool:
        """Bring the weights at these parameter rows to the fine level. True if any was not."""
        evolution = self.system.evolution
        times = (
            evolution.times if evolution and self.group.role in self.system.timed else np.zeros(1)
        )
        times = self.generator.permutation(times)[:_LEARNED_STEPS]
        points = np.array([at(row, time) for row in rows for time in times])
        self.learned.update(point.tobytes() for point in points)
        before, goal = self.interpolation.count, max(self.level, _LAST_LEVEL)
        while (figures := self.figures(points)).max() > max(2 * goal, _NOISE / 10):
            order = np.argsort(-figures, kind="stable")
            if self.enrich(points[order], figures[order], goal):
                self.exhausted = True
                break
        if self.interpolation.count == before:
            return False
        self.training.add(points)
        self.interpolation = replace(self.interpolation, fine=self.interpolation.count)
        return True

    def deepen(self, decades: int) -> bool:
        """Lower the fine level by some decades, and keep the coarse one. False if it cannot be."""
        before = self.interpolation.count
        while not self.exhausted and self.level > _LAST_LEVEL:
            self._reach(max(self.level / 10**decades, _LAST_LEVEL))
            if self.interpolation.count > before:
                self.interpolation = replace(self.interpolation, fine=self.interpolation.count)
                return True
        return False

    def tighten(self) -> bool:
        """Make the fine level the coarse one, and find a finer. False if nothing can change."""
        before = self.interpolation
        if before.fine and (self.exhausted or before.modes == before.count):
            return False
        # With no functions to spare the estimate would be blind, unless nothing is left to see.
        while not self.exhausted and self.level > _LAST_LEVEL:
            self._reach(max(self.level / 10, _LAST_LEVEL))
            if self.interpolation.count >= before.count + 2:
                break
        modes, fine = before.count, self.interpolation.count
        if self.exhausted and self.level > _NOISE:
            modes = max(before.modes, min(modes, 3 * fine // 4))
        self.interpolation = replace(self.interpolation, modes=modes, readings=modes, fine=fine)
        return (modes, fine) != (before.modes, before.fine)
