"""POD of the solutions and of each nonlinear weight, with every size chosen from the tolerance.

Three rules make the model:

1. Snapshots come in batches: the failing rows, worst and farthest apart first, then fresh ones.
2. After each batch the sizes start small and grow until the figure meets its goal. What grows is
   an interpolation if that is to blame, and else the basis; if the one is used up, the other.
3. If growing makes the figure much worse, interpolation has become unstable. It is then swapped
   for least squares on more readings, or back, if that does better.

A batch is in vain if it neither meets the goal nor raises any rank. After the first such batch the
snapshots are no longer compressed, and after two more in a row the build gives up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbeim.fem.system import at
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.offline.bases.incremental_pod import IncrementalPod
from rbeim.offline.bases.projection import Projection
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.bases.stopping import diagnose, size_limit
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.hyperreduction.nonlinear import NonlinearWeight
from rbeim.offline.running.snapshots import Snapshots
from rbeim.parameters import Box

# Rule 1. A batch is a share of the snapshots so far, since each costs a new search for the sizes.
_BATCH_SHARES = 1 / 8, 1 / 3  # its least, and its most if so many rows fail
_BATCH_LIMITS = 4, 64
_MAX_SNAPSHOTS = 2000

# Rule 2. The search looks at some snapshots and the batch, and aims under the goal, since other
# rows do worse. It starts from these multiples of `tol`, or a little under its last result.
_SEARCH_ROWS, _BLAMING_ROWS = 96, 4
_AIM = 0.7
_FIRST_SINGULAR_VALUE, _FIRST_LEVEL = 10, 100
_RESTART_SIZE, _RESTART_LEVEL = 0.8, 4
_GROWTH = 1 / 16  # of the basis, in one step
_LAST_LEVEL = 1e-3  # times `tol`, for an interpolation that is not to blame
_ROOM = 4 / 3  # a projection covers sizes this much larger, so that most steps need no new one

_UNSTABLE = 3  # rule 3: "much worse"
_NEW_RANK = 1.05  # a rank has risen if by this factor

_COMPRESSION = 1e-5  # times `tol`: the accuracy to which snapshots are kept
_ROUND_OFF = 1e-14
_MOST_STARTS, _START_NUMBERS = 256, 2**24  # of the snapshots that Newton's method may start from


@dataclass(frozen=True)
class _Choice:
    """The basis size, the relative accuracy of the nonlinear interpolations, and their fit."""

    size: int
    level: float
    oversampled: bool = False


class PodReducer(Reducer):
    """`first` are the rows of the first snapshots. `modes` are the rows of the whole basis, from
    all fields in the order of their `shares`: their singular values beside their field's first."""

    def __init__(
        self,
        first: np.ndarray,
        fom: FullOrderModel,
        box: Box,
        snapshots: Snapshots,
        inherited: np.ndarray,
        generator: np.random.Generator,
        progress: Callable[[str], None],
    ) -> None:
        super().__init__(fom, box, snapshots, inherited, generator, progress)
        self.accuracy = self.relative_tol()
        self._start_decompositions(max(_COMPRESSION * self.accuracy, _ROUND_OFF))
        self.choice = _Choice(0, _FIRST_LEVEL * self.accuracy / _RESTART_LEVEL)
        self.stalls = 0
        self._absorb(np.vstack([self.inherited, first]))
        self.most_snapshots = len(self.rows) + _MAX_SNAPSHOTS
        self._search(self.rows[:0], _AIM * fom.options.tol)

    def _start_decompositions(self, tol: float) -> None:
        """With no snapshots yet. They will be kept to the relative accuracy `tol`."""
        fom, product = self.fom, self.fom.product.restricted
        self.pods = [IncrementalPod(product[mask][:, mask], tol) for mask in fom.masks]
        groups = fom.system.groups[: len(self.nonlinear)]
        self.weights = [NonlinearWeight(group, fom.options.interpolation, tol) for group in groups]
        self.kept: list[np.ndarray] = []  # the first steady snapshots, for Newton to start from
        self.rows, self.compressed = self.rows[:0], tol > _ROUND_OFF

    def _keep_every_digit(self) -> None:
        """Take the snapshots anew without compression, whose loss a stiff problem can magnify."""
        if self.compressed:
            rows = self.rows
            self._start_decompositions(_ROUND_OFF)
            self._absorb(rows)

    def learn_from_solves(self, rows: np.ndarray) -> bool:
        """A nonlinear weight has left the span that its interpolation knows: take the snapshots."""
        if self.learn(rows):
            return True
        if not self.weights:
            return False
        self._keep_every_digit()
        ranks = self._ranks()
        self._absorb(rows)
        self._search(rows, _AIM * self.fom.options.tol)
        return bool((self._ranks() > ranks).any())

    def _unseen(self, rows: np.ndarray) -> np.ndarray:
        seen = {row.tobytes() for row in self.rows}
        fresh = {row.tobytes(): row for row in rows if row.tobytes() not in seen}
        return np.reshape(list(fresh.values()), (-1, rows.shape[1]))

    def _absorb(self, rows: np.ndarray) -> None:
        fom, system, rows = self.fom, self.fom.system, self._unseen(rows)
        times = system.evolution.times if system.evolution else [0.0]
        for row, u in zip(rows, self.snapshots.each(rows), strict=True):
            self.rows = np.vstack([self.rows, row])
            self.progress(f"snapshot {len(self.rows)}")
            states = fom.homogeneous(u)
            for pod, mask, scale in zip(self.pods, fom.masks, self._scales(u), strict=True):
                pod.add(states[:, mask].T, scale)
            if (
                self.weights
                and u.ndim == 1
                and len(self.kept) < min(_MOST_STARTS, _START_NUMBERS / u.size)
            ):
                self.kept.append(states[0])
            # Backward Euler never evaluates a weight at the initial state.
            skip = int(u.ndim == 2 and fom.frame.implicitness == 1)
            steps = list(zip(times, np.atleast_2d(u), strict=True))[skip:]
            for each in self.weights:
                each.pod.add(
                    np.array([system.weight(each.group, at(row, t), v) for t, v in steps]).T
                )
        self._decompose()

    def _scales(self, u: np.ndarray) -> np.ndarray:
        """What the error of each field is relative to. A field that is round-off stays small."""
        if not self.fom.options.relative:
            return np.ones(self.fom.frame.fields)
        noise = _ROUND_OFF * self.fom.round_off.norms(np.abs(np.atleast_2d(u)).max(axis=0))
        norms = self.fom.product.field_norms(u) / np.sqrt(self.fom.frame.step or 1.0)
        return np.maximum(norms, noise / self.accuracy)

    def _decompose(self) -> None:
        parts, shares = [], []
        for pod, mask in zip(self.pods, self.fom.masks, strict=True):
            modes, values = pod.modes()
            parts.append(np.zeros((len(values), len(mask))))
            parts[-1][:, mask] = modes.T
            shares.append(values / values.max(initial=0.0))
        order = np.argsort(-np.concatenate(shares), kind="stable")
        self.modes, self.shares = np.vstack(parts)[order], np.concatenate(shares)[order]
        if self.supremizers.multipliers:
            rows, sources = self.supremizers.insert(self.modes)
            span = OrthonormalRows(self.fom.product.restricted)
            found = span.extend(rows, np.full(len(rows), _ROUND_OFF**0.5))
            first = (np.abs(found.coefficients) > _ROUND_OFF**0.5).argmax(axis=0)
            self.modes, self.shares = found.rows, self.shares[sources[first]]
        for each in self.weights:
            each.decompose()
        self.capacity: list[int] = []

    @property
    def _most(self) -> int:
        return min(len(self.modes), self.fom.options.max_size)

    def _levels(self, choice: _Choice) -> list[Interpolation]:
        return [
            each.at_level(choice.level, oversampled=choice.oversampled) for each in self.weights
        ]

    def project(self) -> None:
        needed = [self.size, *(level.fine for level in self.nonlinear)]
        self.capacity = [int(_ROOM * count) + _BATCH_LIMITS[0] for count in needed]
        basis, levels = self.modes[: self.capacity[0]], self.levels
        for index, count in enumerate(self.capacity[1:]):
            levels[index] = replace(levels[index], basis=levels[index].basis[:, :count])
        self.projection = Projection(
            self.fom, levels, basis, self.shares[: len(basis)], sharp=self.sharp
        )
        if self.kept:
            points = self.fom.system.space.box.to_unit(self.rows[: len(self.kept)])
            self.starts = points, self.kept @ (self.fom.product.restricted @ basis.T)
        self.changed()

    def _adopt(self, choice: _Choice) -> None:
        self.choice, self.size, self.nonlinear = choice, choice.size, self._levels(choice)
        needed = [choice.size, *(level.fine for level in self.nonlinear)]
        if not self.capacity or any(a > b for a, b in zip(needed, self.capacity, strict=True)):
            self.project()
        self.changed()

    def _stable(self, choice: _Choice, rows: np.ndarray, best: float) -> np.ndarray:
        """Adopt a choice under rule 3, and give its figures."""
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

    def _grown(self, worst: np.ndarray, figure: float) -> _Choice | None:
        """The next choice under rule 2, or None if nothing can grow."""
        if self.is_interpolation_error(worst, figure, nonlinear=False) and self.tighten():
            return self.choice
        size = min(self.size + 1 + int(_GROWTH * self.size), self._most)
        larger = replace(self.choice, size=size) if size > self.size else None
        if figure == np.inf or self.is_interpolation_error(worst, figure, nonlinear=True):
            return self._finer(_ROUND_OFF / 10) or larger
        return larger or self._finer(_LAST_LEVEL * self.accuracy)

    def _search(self, failing: np.ndarray, goal: float) -> tuple[float, np.ndarray]:
        """Adopt the least sizes that meet the goal, or else the best there are.

        Returns the figure reached, and the row that has it.
        """
        rows = np.vstack([self.rows[:: max(1, len(self.rows) // _SEARCH_ROWS)], failing])
        least = (self.shares > _FIRST_SINGULAR_VALUE * self.accuracy).sum()
        size = min(int(max(least, _RESTART_SIZE * self.size)), self._most)
        choice: _Choice | None = replace(
            self.choice, size=size, level=min(_RESTART_LEVEL * self.choice.level, 1.0)
        )
        best = np.inf, rows[0], self.choice
        while choice is not None:
            figures = self._stable(choice, rows, best[0])
            figure, worst = float(figures.max()), rows[np.argsort(-figures, kind="stable")]
            best = (figure, worst[0], self.choice) if figure <= best[0] else best
            choice = self._grown(worst[:_BLAMING_ROWS], figure) if figure > goal else None
        self._adopt(best[2])
        return best[:2]

    def _varied(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Rows that are both bad and far from each other; they come worst first."""
        unit = self.box.to_unit(rows)
        weight = 1 / (1 + np.arange(len(rows)) / count)
        distance, chosen = np.full(len(rows), np.inf), [0]
        while len(chosen) < min(count, len(rows)):
            distance = np.minimum(distance, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
            chosen.append(int(np.argmax(distance * weight)))
        return rows[chosen]

    def _ranks(self) -> np.ndarray:
        return np.array([self._most, *(each.usable for each in self.weights)])

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        count, ranks = len(self.rows), self._ranks()
        self.progress(f"{count} snapshots, size {self.size}: largest figure {figures[0]:.3g}")
        if count >= self.most_snapshots:
            return f"{count} snapshots were not enough"
        self.learn(rows)
        least, most = (int(np.clip(share * count, *_BATCH_LIMITS)) for share in _BATCH_SHARES)
        chosen = self._varied(rows, most)
        fresh = self.box.inside(max(least - len(self._unseen(chosen)), 0), self.generator)
        self._absorb(np.vstack([chosen, fresh]))
        figure, row = self._search(chosen, _AIM * goal)
        stuck = figure > goal and not (self._ranks() > _NEW_RANK * ranks).any()
        if stuck and self.compressed and self._most < self.fom.options.max_size:
            self._keep_every_digit()
            self._search(chosen, _AIM * goal)
            return None
        self.stalls = self.stalls + 1 if stuck else 0
        if stuck and self._most == self.fom.options.max_size:
            return size_limit(self._most)
        return diagnose(self, row) if self.stalls >= 2 and not self.sharpen() else None
