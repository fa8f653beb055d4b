"""POD of the solutions and of each nonlinear weight, with every size chosen from the tolerance.

1. After each batch of snapshots the sizes start small and grow until the figure meets its goal.
   What grows is an interpolation if that is to blame, and else the basis; if the one is used up,
   the other.
2. If growing makes the figure much worse, interpolation has become unstable. It is then swapped
   for least squares on more readings, or back, if that does better.
3. A query reads all of the reduced tensors in each Newton step. Once those are large, a size is
   first tried at the few rows that were worst, and is passed over if they still fail.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbeim.offline.bases.batches import ROUND_OFF, BatchReducer
from rbeim.offline.bases.projection import KNOWN_ROLES, Projection
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.hyperreduction.nonlinear import NonlinearWeight

# Rule 1. The search starts from these multiples of `tol`, or a little under its last result.
_FIRST_SINGULAR_VALUE, _FIRST_LEVEL = 10, 100
_RESTART_SIZE, _RESTART_LEVEL = 0.8, 4
_BLAMING_ROWS = 4
_GROWTH = 1 / 16  # of the basis, in one step
_LAST_LEVEL = 1e-3  # times `tol`, for an interpolation that is not to blame
# A projection covers sizes so much larger, and so many more, that most steps need no new one.
_ROOM, _SPARE = 4 / 3, 4

_UNSTABLE = 3  # rule 2: "much worse"
_LARGE_TENSORS = 2**20  # rule 3: with so many entries a query takes milliseconds
_HISTORY_ROWS = 2  # that each sweep of such a model's history hands on


@dataclass(frozen=True)
class _Choice:
    """The basis size, the relative accuracy of the nonlinear interpolations, and their fit."""

    size: int
    level: float
    oversampled: bool = False


class PodReducer(BatchReducer):
    """For a linear problem, or one whose nonlinear `weights` are interpolated."""

    choice: _Choice

    def _start(self, tol: float) -> None:
        if not len(self.rows):
            self.choice = _Choice(0, _FIRST_LEVEL * self.accuracy / _RESTART_LEVEL)
        super()._start(tol)
        groups, kind = self.fom.system.groups[: len(self.nonlinear)], self.fom.options.interpolation
        self.weights = [NonlinearWeight(group, kind, tol) for group in groups]

    def _take(self, row: np.ndarray, u: np.ndarray) -> None:
        super()._take(row, u)
        system = self.fom.system
        steps = self.fom.evaluated_states(row, u)
        for each in self.weights:
            each.pod.add(np.array([system.weight(each.group, *step) for step in steps]).T)

    def _decompose(self) -> None:
        super()._decompose()
        for each in self.weights:
            each.decompose()
        self.capacity: list[int] = []

    def _ranks(self) -> np.ndarray:
        return np.array([self._most, *(each.usable for each in self.weights)])

    def _levels(self, choice: _Choice) -> list[Interpolation]:
        return [
            each.at_level(choice.level, oversampled=choice.oversampled) for each in self.weights
        ]

    def project(self) -> None:
        needed = [self.size, *(level.fine for level in self.nonlinear)]
        # Tensors are dear, and do not change with an interpolation unless a lifting does.
        covered = self.capacity[:1] >= needed[:1] and self.fom.system.trilinears
        keeps = covered and not any(each.role in KNOWN_ROLES for each in self.fom.system.groups)
        first = self.capacity[:1] if keeps else []
        self.capacity = first + [int(_ROOM * count) + _SPARE for count in needed[len(first) :]]
        basis, levels = self.modes[: self.capacity[0]], self.levels
        for index, count in enumerate(self.capacity[1:]):
            levels[index] = replace(levels[index], basis=levels[index].basis[:, :count])
        shares, tensors = self.shares[: len(basis)], self.projection.tensors if keeps else None
        self.projection = Projection(
            self.fom, levels, basis, shares, sharp=self.sharp, tensors=tensors
        )
        self._set_starts(basis)
        self.changed()

    def _adopt(self, choice: _Choice) -> None:
        self.choice, self.size, self.nonlinear = choice, choice.size, self._levels(choice)
        needed = [choice.size, *(level.fine for level in self.nonlinear)]
        if not self.capacity or any(a > b for a, b in zip(needed, self.capacity, strict=True)):
            self.project()
        self.changed()

    def _stable(self, choice: _Choice, rows: np.ndarray, best: float) -> np.ndarray:
        """Adopt a choice under rule 2, and give its figures."""
        self._adopt(choice)
        figures = self.figures(rows)
        if self.weights and (figures.max() > _UNSTABLE * best or figures.max() == np.inf):
            self._adopt(replace(choice, oversampled=not choice.oversampled))
            if (other := self.figures(rows)).max() < figures.max():
                return other
            self._adopt(choice)
        return figures

    def _finer(self, last: float) -> _Choice | None:
        """The next level, down to the `last`, that changes a nonlinear interpolation."""
        choice, counts = self.choice, [level.modes for level in self.nonlinear]
        while self.weights and choice.level > last:
            choice = replace(choice, level=choice.level / 2)
            if [level.modes for level in self._levels(choice)] != counts:
                return choice
        return None

    def _allowed(self, size: int) -> int:
        """A complex function is a pair of vectors."""
        return min(size + size % self.fom.system.parts, self._most)

    def _grown(self, worst: np.ndarray, figure: float) -> _Choice | None:
        """The next choice under rule 1, or None if nothing can grow."""
        if self.is_interpolation_error(worst, figure, nonlinear=False) and self.tighten():
            return self.choice
        size = self._allowed(self.size + 1 + int(_GROWTH * self.size))
        larger = replace(self.choice, size=size) if size > self.size else None
        if figure == np.inf or self.is_interpolation_error(worst, figure, nonlinear=True):
            return self._finer(ROUND_OFF / 10) or larger
        return larger or self._finer(_LAST_LEVEL * self.accuracy)

    @property
    def _is_dear(self) -> bool:
        return not self.weights and self.cell.tensors.size > _LARGE_TENSORS

    def _passed_over(self, choice: _Choice, worst: np.ndarray, goal: float) -> _Choice | None:
        """The next choice, if rule 3 rejects this one."""
        if not (len(worst) and self._is_dear):
            return None
        self._adopt(choice)
        figure = float(self.figures(worst).max())
        return self._grown(worst, figure) if figure > goal else None

    def _search(self, rows: np.ndarray, goal: float) -> tuple[float, np.ndarray]:
        least = (self.shares > _FIRST_SINGULAR_VALUE * self.accuracy).sum()
        size = self._allowed(int(max(least, _RESTART_SIZE * self.size)))
        choice: _Choice | None = replace(
            self.choice, size=size, level=min(_RESTART_LEVEL * self.choice.level, 1.0)
        )
        best, worst = (np.inf, rows[0], self.choice), rows[:0]
        while choice is not None:
            if following := self._passed_over(choice, worst[:_BLAMING_ROWS], goal):
                choice = following
                continue
            figures = self._stable(choice, rows, best[0])
            figure, worst = float(figures.max()), rows[np.argsort(-figures, kind="stable")]
            best = (figure, worst[0], self.choice) if figure <= best[0] else best
            choice = self._grown(worst[:_BLAMING_ROWS], figure) if figure > goal else None
        self._adopt(best[2])
        return best[:2]

    def history_at(self, sizes: list[int], rows: np.ndarray) -> list[float]:
        """With large tensors all rows are swept only where the size has doubled. The sizes between
        take the rows that were worst in those sweeps."""
        if not self._is_dear:
            return super().history_at(sizes, rows)
        found, suspects, swept = [], np.zeros(len(rows), dtype=bool), 0
        for size in sizes:
            engine = self.engine_with(size)
            if size >= 2 * swept:
                figures, swept = self.sweep(rows, engine)[0].max(axis=1), size
                suspects[np.argsort(-figures, kind="stable")[:_HISTORY_ROWS]] = True
            else:
                figures = self.sweep(rows[suspects], engine)[0]
            found.append(float(figures.max()))
        return found
