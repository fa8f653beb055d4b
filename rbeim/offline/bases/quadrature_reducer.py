"""POD of the solutions, with an empirical quadrature of the nonlinear terms.

The estimate has two parts, and each gets half of the goal. A field's last modes, its tail, stand
for those that the basis lacks, so each field takes modes until its tail is small in every sample.
The rule is then fitted to that basis, and made finer while the figure misses its goal.
"""

import numpy as np

from rbeim.offline.bases.batches import MOST_STARTS, BatchReducer
from rbeim.offline.bases.projection import Hierarchy, Projection
from rbeim.offline.hyperreduction.nonlinear import is_rank_found
from rbeim.offline.hyperreduction.quadrature import RuleFitter, Sample
from rbeim.online.kernels.data.layout import Slot

# A tail has at least so many modes, and all whose singular value is within this factor of the last.
_TAIL_MODES, _TAIL_SPAN = 3, 3.0
_TAIL_SHARE, _RULE_SHARE = 0.5, 0.25  # of the goal; a rule does worse away from its samples
_TIGHTENING, _ROUNDS = 0.4, 4
_STEPS = 12  # of each trajectory that are samples
_SAMPLES, _SAMPLE_NUMBERS = 160, 2**25
_SPARE = (
    4  # modes that a fitter covers beyond those needed, so that the next round needs no new one
)
_BLAMING_ROWS = 4


class QuadratureReducer(BatchReducer):
    """`samples` are states of the snapshots. `used` lists the modes in the basis."""

    _fitter: RuleFitter | None

    def _start(self, tol: float) -> None:
        super()._start(tol)
        self.samples: list[Sample] = []

    def _take(self, row: np.ndarray, u: np.ndarray) -> None:
        super()._take(row, u)
        steps, scales = self.fom.evaluated_states(row, u), self._scales(u)
        if evolution := self.fom.system.evolution:  # those of one step, not of the sum over all
            scales = scales / np.sqrt(
                evolution.steps if self.fom.options.relative else evolution.end
            )
        later = 1 + self.generator.permutation(len(steps) - 1)[: _STEPS - 2]
        for index in np.unique([0, *later, len(steps) - 1]):
            self.samples.append(Sample(steps[index][0], steps[index][1].copy(), scales))
        # The newest come from rows that failed, and stay. Of the others, any may go.
        room = max(min(_SAMPLES, _SAMPLE_NUMBERS // self.fom.system.size), _STEPS)
        while len(self.samples) > room:
            del self.samples[self.generator.integers(3 * len(self.samples) // 4)]

    def _decompose(self) -> None:
        super()._decompose()
        fom, self._fitter = self.fom, None
        self.fields = fom.fields_of(self.modes)
        states = np.array([each.u for each in self.samples])
        self._coordinates = (states @ fom.product.matrix)[:, fom.system.free] @ self.modes.T

    def _ranks(self) -> np.ndarray:
        """More samples make a better rule, even where they add no mode."""
        return np.array([self._most, len(self.samples)])

    def _tail(self, field: int, count: int) -> np.ndarray:
        """Among a field's first `count` modes. There is none once it has all that there are."""
        own, pod = np.flatnonzero(self.fields == field), self.pods[field]
        if count == len(own) and is_rank_found(pod.columns, pod.rank):
            return own[:0]
        own = own[:count]
        near = (self.shares[own] <= _TAIL_SPAN * self.shares[own[-1:]]).sum()
        # A multiplier's supremizers are no modes of this field, and tell nothing of it.
        least = _TAIL_MODES * (1 + len(self.supremizers.multipliers))
        return own[-max(int(near), least) :]

    def _count(self, field: int, goal: float) -> int:
        """The fewest modes of a field whose tail, with all after it, is under the goal."""
        own = np.flatnonzero(self.fields == field)
        scales = np.array([each.scales[field] for each in self.samples])
        scales = np.maximum(scales, self.noise[field] / goal)
        squares = (self._coordinates[:, own] / np.where(scales > 0, scales, np.inf)[:, None]) ** 2
        rests = np.sqrt(squares[:, ::-1].cumsum(axis=1).max(axis=0))[::-1]
        enough = (n for n in range(1, len(own)) if rests[n - len(self._tail(field, n))] <= goal)
        return next(enough, len(own))

    def _choose(self, goal: float) -> None:
        """Set the `used` modes and their `tail`."""
        wanted, fields = np.zeros(len(self.modes), dtype=bool), range(self.fom.frame.fields)
        for field in fields:
            wanted[np.flatnonzero(self.fields == field)[: self._count(field, goal)]] = True
        is_multiplier = np.isin(self.fields, self.supremizers.multipliers)
        last = np.flatnonzero(wanted & is_multiplier).max(initial=0)
        wanted[:last] |= ~is_multiplier[:last]  # each supremizer precedes its multiplier
        self.used = np.flatnonzero(wanted)[: max(self.fom.options.max_size, 1)]
        counts = np.bincount(self.fields[self.used], minlength=len(fields))
        self.tail = np.isin(self.used, np.concatenate([self._tail(f, counts[f]) for f in fields]))

    @property
    def noise(self) -> np.ndarray:
        return self._fitter.noise if self._fitter else np.zeros(self.fom.frame.fields)

    def _cover(self, count: int) -> RuleFitter:
        """A fitter for at least the first `count` modes."""
        if self._fitter is None or len(self._fitter.modes) < count:
            modes = np.zeros((min(count + _SPARE, len(self.modes)), self.fom.system.size))
            modes[:, self.fom.system.free] = self.modes[: len(modes)]
            self._fitter = RuleFitter(self.fom, self.samples, modes, self.generator)
        return self._fitter

    def project(self) -> None:
        basis, orientation = self.modes[self.used], 0
        if not self.fom.frame.steps:
            orientation = self._cover(self.used.max(initial=-1) + 1).orientation(self.used)
        hierarchy = Hierarchy(self.tail, self.noise, orientation)
        self.size, shares = len(basis), self.shares[self.used]
        self.projection = Projection(
            self.fom, self.levels, basis, shares, sharp=self.sharp, hierarchy=hierarchy
        )
        self._set_starts(basis)
        self.changed()

    def _adopt(self, goal: float) -> None:
        goal /= self.safeties.max()
        for _ in range(2):  # a new fitter knows the noise, under which no tail need go
            self._choose(_TAIL_SHARE * goal)
            fitter = self._cover(self.used.max(initial=-1) + 1)
        self.progress(f"fitting a quadrature to {len(self.used)} basis functions")
        self.nonlinear = list(fitter.fit(self.used, _RULE_SHARE * goal))
        self.project()

    def _search(self, rows: np.ndarray, goal: float) -> tuple[float, np.ndarray]:
        aim, best = max(goal, self.accuracy * np.finfo(float).eps), None
        for _ in range(_ROUNDS):
            self._adopt(aim)
            while (figure := float((figures := self.figures(rows)).max())) > goal:
                worst = rows[np.argsort(-figures, kind="stable")[:_BLAMING_ROWS]]
                if not (
                    self.is_interpolation_error(worst, figure, nonlinear=False) and self.tighten()
                ):
                    break
            if best is not None and best[0] < figure:
                self.used, self.tail, self.nonlinear = best[2:]
                self.project()
                break
            best = figure, rows[figures.argmax()], self.used, self.tail, self.nonlinear
            # With every mode in use, only more snapshots can shorten a tail.
            if figure <= goal or (self.size >= self._most and self.tail.any()):
                break
            aim *= _TIGHTENING
        assert best is not None
        return best[:2]

    def finish(self) -> None:
        """Reduced solutions cost little, so Newton's method gets more of them to start from."""
        if self.starts is None or len(self.starts[0]) >= MOST_STARTS:
            return
        rows = self.box.inside(MOST_STARTS - len(self.starts[0]), self.generator)
        results = self.engine.many(rows, 0)
        solved = results[:, Slot.STATUS] == 0
        points = self.fom.system.space.box.to_unit(rows[solved])
        values = self.engine.section(results[solved], 2)[:, 0]
        self.starts = np.vstack([self.starts[0], points]), np.vstack([self.starts[1], values])
        self.changed()

    def history_at(self, sizes: list[int], rows: np.ndarray) -> list[float]:
        """A rule suits only its own basis. So this adds the coefficients that would be dropped."""
        results, figures = self.results(rows), self.sweep(rows)[0].max(axis=1)
        squares = self.engine.section(results, 2)[:, self.fom.frame.steps > 0 :] ** 2
        sums = np.array([squares[..., size:].sum(axis=(1, 2)) for size in sizes])
        dropped = np.sqrt(sums.reshape(len(sizes), len(rows)) * (self.fom.frame.step or 1.0))
        if self.fom.options.relative:
            with np.errstate(all="ignore"):
                dropped *= results[:, Slot.RELATIVE] / results[:, Slot.ERROR]
        return list((figures + np.nan_to_num(dropped)).max(axis=1))
