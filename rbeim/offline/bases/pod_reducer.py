"""POD of the solutions and of each nonlinear weight, with every size chosen from the tolerance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbeim.fem.system import at
from rbeim.offline.bases.incremental_pod import IncrementalPod
from rbeim.offline.bases.projection import Projection
from rbeim.offline.bases.reducer import INTERPOLATION, ROUND_OFF, Reducer, size_limit
from rbeim.offline.hyperreduction.interpolation import MAX_POINTS, Interpolation, extended

_MAX_SNAPSHOTS = 2000
_START_NUMBERS = 2**24
_FIT_ROWS = 96


@dataclass(frozen=True)
class _Choice:
    """The basis size, the relative accuracy of the nonlinear interpolations, and their fit."""

    size: int
    level: float
    oversampled: bool = False


class PodReducer(Reducer):
    """`first` are the rows of the first snapshots."""

    def __init__(self, first: np.ndarray, *arguments: Any) -> None:
        super().__init__(*arguments)
        fom = self.fom
        self.accuracy = self.relative_tol()
        tol = max(1e-5 * self.accuracy, 1e-14)
        self.groups = fom.system.groups[: len(self.nonlinear)]
        self.solutions = IncrementalPod(fom.product.restricted, tol)
        self.weights = [IncrementalPod(np.abs(group.measure), tol) for group in self.groups]
        self.kept: list[np.ndarray] = []  # the first steady snapshots, for Newton to start from
        self.choice = _Choice(0, 1.0)
        self.stalls = 0
        self._absorb(np.vstack([self.inherited, first]))
        self._fit(self.rows[:0], 0.7 * fom.options.tol)

    def _absorb(self, rows: np.ndarray) -> None:
        fom, system = self.fom, self.fom.system
        times = system.evolution.times if system.evolution else [0.0]
        seen = {row.tobytes() for row in self.rows}
        fresh = {row.tobytes(): row for row in rows if row.tobytes() not in seen}
        rows = np.reshape(list(fresh.values()), (-1, rows.shape[1]))
        for row, u in zip(rows, self.snapshots.each(rows), strict=True):
            self.rows = np.vstack([self.rows, row])
            self.progress(f"snapshot {len(self.rows)}")
            states = fom.homogeneous(u)
            self.solutions.add(states.T, normalise=fom.options.relative)
            if self.groups and u.ndim == 1 and len(self.kept) < min(256, _START_NUMBERS / u.size):
                self.kept.append(states[0])
            # Backward Euler never evaluates a weight at the initial state.
            skip = int(u.ndim == 2 and fom.frame.implicitness == 1)
            steps = list(zip(times, np.atleast_2d(u), strict=True))[skip:]
            for group, pod in zip(self.groups, self.weights, strict=True):
                pod.add(np.array([system.weight(group, at(row, t), v) for t, v in steps]).T)
        self._decompose()

    def _decompose(self) -> None:
        self.modes, self.values = self.solutions.modes()
        self.whole: list[tuple[Interpolation, np.ndarray, int]] = []
        for group, pod in zip(self.groups, self.weights, strict=True):
            modes, values = pod.modes()
            kind = self.fom.options.interpolation
            found, errors = extended(Interpolation.empty(group), group, modes * values, 0.0, kind)
            # Unless more snapshots have stopped adding to the rank, the last functions are held
            # back: without them the estimate could not see the interpolation error.
            complete = pod.columns >= 1.3 * found.count + 4 and found.count < MAX_POINTS
            self.whole.append((found, errors, found.count if complete else 4 * found.count // 5))
        self.capacity: list[int] = []

    def _levels(self, choice: _Choice) -> list[Interpolation]:
        levels = []
        for whole, errors, usable in self.whole:
            modes, fine = (int((errors[:-1] > choice.level / k).sum()) for k in (1, 20))
            modes = min(max(modes, 1), usable)
            readings = min(modes + modes // 2 + 1, whole.count) if choice.oversampled else modes
            fine = min(max(fine, readings + 2, 5 * modes // 4), whole.count)
            levels.append(replace(whole, modes=modes, readings=readings, fine=fine))
        return levels

    def _adopt(self, choice: _Choice) -> None:
        """Project with room to spare, so that most changes of size need no new projection."""
        self.choice, self.size, self.nonlinear = choice, choice.size, self._levels(choice)
        needed = [choice.size, *(level.fine for level in self.nonlinear)]
        if not self.capacity or any(a > b for a, b in zip(needed, self.capacity, strict=True)):
            self.capacity = [count + count // 3 + 4 for count in needed]
            basis = self.modes[:, : self.capacity[0]]
            levels = self.levels
            for index, count in enumerate(self.capacity[1:]):
                levels[index] = replace(levels[index], basis=levels[index].basis[:, :count])
            shares = self.values[: basis.shape[1]] / self.values.max(initial=1e-300)
            self.projection = Projection(self.fom, levels, basis.T, shares)
            if self.kept:
                points = self.fom.system.space.box.to_unit(self.rows[: len(self.kept)])
                self.starts = points, self.kept @ (self.solutions.product @ basis)
        self.changed()

    def _finer(self, choice: _Choice) -> _Choice | None:
        """The next level that changes a nonlinear interpolation."""
        counts = [level.modes for level in self._levels(choice)]
        while self.groups and choice.level > 1e-15:
            choice = replace(choice, level=choice.level / 2)
            if [level.modes for level in self._levels(choice)] != counts:
                return choice
        return None

    def _share(self, rows: np.ndarray, figure: float, nonlinear: bool) -> bool:
        """Whether the figure is mostly the error of the nonlinear, or the other, interpolations."""
        count = len(self.nonlinear)
        chosen = [(index < count) == nonlinear for index in range(len(self.levels))]
        pairs = list(zip(self.levels, chosen, strict=True))
        if not any(pick and level.fine > level.modes for level, pick in pairs):
            return False
        levels = [level.at_fine_level() if pick else level for level, pick in pairs]
        return bool(self.figures_with(rows, levels=levels).max() < 0.7 * figure)

    def _fit(self, failing: np.ndarray, goal: float) -> tuple[float, str]:
        """The least sizes that meet the goal at the snapshots, or else the best there are.

        Returns the figure reached, and what limited it.
        """
        spread = self.rows[:: max(1, len(self.rows) // _FIT_ROWS)]
        rows = np.vstack([spread, failing])
        most = min(self.modes.shape[1], self.fom.options.max_size)
        least = (self.values > 10 * self.accuracy * self.values.max(initial=0.0)).sum()
        level = 100 * self.accuracy if self.choice.level == 1 else 4 * self.choice.level
        choice = replace(self.choice, size=min(int(max(least, 0.8 * self.size)), most), level=level)
        best, limit = (np.inf, choice), ""
        while not limit:
            self._adopt(choice)
            figures = self.figures(rows)
            figure, worst = float(figures.max()), rows[np.argsort(-figures, kind="stable")[:4]]
            if self.groups and figure > 3 * min(best[0], 1e300):
                # Interpolation has become unstable, or oversampling has: try the other.
                other = replace(choice, oversampled=not choice.oversampled)
                self._adopt(other)
                if (second := float(self.figures(rows).max())) < figure:
                    choice, figure = other, second
                self._adopt(choice)
            best = (figure, choice) if figure <= best[0] else best
            if figure <= goal:
                return figure, ""
            finer = self._finer(choice)
            larger = replace(choice, size=min(choice.size + 1 + choice.size // 16, most))
            if self.is_round_off(worst[0]):
                limit = ROUND_OFF
            elif self._share(worst, figure, False) and self.tighten():
                self.capacity = []
            elif finer and (figure == np.inf or self._share(worst, figure, True)):
                choice = finer
            elif larger != choice:
                choice = larger
            elif finer and figure < 2 * best[0] and choice.level > 1e-3 * self.accuracy:
                choice = finer
            elif most == self.fom.options.max_size:
                limit = size_limit(most)
            else:
                limit = INTERPOLATION if self.levels else ROUND_OFF
        self._adopt(best[1])
        return best[0], limit

    def _varied(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Rows that are both bad and far from each other; they come worst first."""
        unit = self.box.to_unit(rows)
        weight = 1 / (1 + np.arange(len(rows)) / count)
        distance, chosen = np.full(len(rows), np.inf), [0]
        while len(chosen) < min(count, len(rows)):
            distance = np.minimum(distance, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
            chosen.append(int(np.argmax(distance * weight)))
        return rows[chosen]

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        self.progress(
            f"{len(self.rows)} snapshots, size {self.size}: largest figure {figures[0]:.3g}"
        )
        if len(self.rows) >= _MAX_SNAPSHOTS + len(self.inherited) and self.stalls:
            return f"{len(self.rows)} snapshots were not enough"
        count, sizes = len(self.rows), self._sizes()
        chosen = self._varied(rows, int(np.clip(count // 3, 4, 64)))
        # A few failing rows a round would make for many rounds, and each costs a new fit.
        padding = self.generator.permutation(self.rows)[: max(count // 8 - len(chosen), 0)]
        moves = 0.1 * self.generator.standard_normal(padding.shape)
        self._absorb(np.vstack([chosen, self.box.from_unit(self.box.to_unit(padding) + moves)]))
        figure, limit = self._fit(chosen, 0.7 * goal)
        # A limit stands once new snapshots have not moved it, twice running.
        grown = any(now > 1.05 * then for now, then in zip(self._sizes(), sizes, strict=True))
        stuck = figure > goal and (len(self.rows) == count or not grown or count > _MAX_SNAPSHOTS)
        self.stalls = self.stalls + 1 if stuck else 0
        too_small = figure > goal and limit == size_limit(self.fom.options.max_size)
        return limit if self.stalls >= 2 or (too_small and not grown) else None

    def _sizes(self) -> list[int]:
        usable = min(self.modes.shape[1], self.fom.options.max_size)
        return [usable, *(each[2] for each in self.whole)]
