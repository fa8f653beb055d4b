"""The final check, on parameters that the build has not seen."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from rbeim.errors import SolveError
from rbeim.fem import truth
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.bases.stopping import Final, diagnose, size_limit
from rbeim.offline.certification import branches
from rbeim.offline.certification.calibration import MARGIN_SHARE, calibrate
from rbeim.offline.greedy import fresh_figures
from rbeim.offline.hyperreduction.extremes import Extremes
from rbeim.offline.parameter_space.training import mixture, ordinary, worst_first
from rbeim.offline.waves.modes import missed_modes
from rbeim.offline.waves.peaks import rows_at_poles
from rbeim.online.kernels.data.layout import Slot, Status
from rbeim.online.kernels.errors.resonance import LAST_DECADE

_CLIMBS = 6
_COLD_SOLVES = 5
_MODE_SEARCHES = 4
_SLIVERS = 0.02  # of the box
_WORST_SOLVED = 2  # rows with the largest figures that get a full solve too
# A true error this far over its estimate belongs to another solution, or to a new weight.
_BLIND = 10.0
_SUSPECTS, _SUSPECTS_SOLVED = 128, 6  # rows near the extremes of each nonlinear weight
_NEW_WEIGHT = 0.1  # times `tol`: what the whole interpolation leaves of a weight that is new to it


class Validation:
    """The error figure is swept over many rows. An estimate is also held against full solves.

    `error` is the largest figure, or true error, of the last check. The reducer's own figures lack
    the `margins`, which no training could lower; `extra` is their size in the units of `tol`.
    `ambiguous` is a row at which the problem has several solutions, once one is found.
    """

    def __init__(self, reducer: Reducer, generator: np.random.Generator) -> None:
        self.reducer, self.generator = reducer, generator
        frame = reducer.fom.frame
        self.count = 512 if frame.steps else 2048
        self.solves = 12 if reducer.fom.options.hp or frame.steps else 32
        self.may_branch = bool(frame.newton and not frame.steps)
        self.error, self.margins, self.extra = np.inf, np.zeros(frame.fields), 0.0
        self.solved = reducer.rows[:0]  # the rows of the last full solves
        self.ambiguous: np.ndarray | None = None
        self.mode_searches = 0
        self.lacks_room = False  # for the resonant modes, without which an estimate is blind

    def _is_other_branch(self, row: np.ndarray) -> bool:
        result = self.reducer.results(row[None])[0]
        if result[Slot.STATUS] or not branches.are_several(
            self.reducer, row, self.reducer.field(result)
        ):
            return False
        self.ambiguous = row
        return True

    def _residuals(self, extremes: Extremes, points: np.ndarray) -> np.ndarray:
        """The dual norm of the whole residual of each steady reduced solution, over its own norm.

        It sees what lies outside the basis, which the estimate under a quadrature does not.
        """
        fom, found = self.reducer.fom, np.zeros(len(points))
        for index, u in enumerate(() if fom.frame.steps else extremes.solutions(points)):
            if u is not None:
                with np.errstate(all="ignore"), suppress(SolveError):
                    residual = truth.residual(fom.system, points[index], u)[fom.system.free]
                    norms = np.linalg.norm(
                        (fom.sketch @ residual).reshape(len(fom.masks), -1), axis=1
                    )
                    sizes = (
                        fom.product.field_norms(u)
                        + self.reducer.cell.law_noise / self.reducer.relative_tol()
                    )
                    found[index] = np.nan_to_num(
                        norms[sizes > 0] / sizes[sizes > 0], nan=np.inf
                    ).max(initial=0.0)
        return found

    def _suspects(self) -> Iterator[np.ndarray]:
        """For each nonlinear term its extreme rows, and those near them where it is most new."""
        reducer, system = self.reducer, self.reducer.fom.system
        for group, level in zip(system.groups, reducer.nonlinear, strict=False):
            extremes = Extremes(group, reducer.engine, reducer.vectors, reducer.box, self.generator)
            points = extremes.points(_SUSPECTS)
            if system.has_laws:
                misses, least = self._residuals(extremes, points), -1.0
            else:
                sizes, misses = extremes.misses(points, level)
                least = _NEW_WEIGHT * reducer.relative_tol() * sizes.max()
            worst = np.argsort(-misses, kind="stable")[:_SUSPECTS_SOLVED]
            yield extremes.rows
            yield points[worst[misses[worst] > least], :-1]

    def _compared(self, worst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fresh rows, and the reducer's comparison of each with its full solution."""
        reducer = self.reducer
        reducer.progress("checking the estimate against full solves")
        rows = np.vstack([worst, mixture(reducer.box, self.solves, self.generator)])
        if suspects := list(self._suspects()):
            rows = np.vstack([rows, np.unique(np.vstack(suspects), axis=0)])
        seen = {row.tobytes() for row in reducer.rows}  # corners may have been snapshots
        rows = rows[[row.tobytes() not in seen for row in rows]]
        # Where solves start from a snapshot, some must not: they may find another solution.
        cold = _COLD_SOLVES if reducer.hint() else 0
        solutions = chain(reducer.snapshots.each(rows[:cold]), reducer.solutions(rows[cold:]))
        table = np.array(list(map(reducer.compare, rows, solutions)))
        blind = (table[:, 0] > np.maximum(_BLIND * table[:, 1], reducer.fom.options.tol)).any(
            axis=1
        )
        kept = [
            not (self.may_branch and suspect and self._is_other_branch(row))
            for row, suspect in zip(rows, blind, strict=True)
        ]
        self.solved = rows[kept]
        return rows[kept], table[kept]

    def _is_mostly_resonant(self) -> bool:
        """Whether training passes over more than slivers of the box."""
        reducer = self.reducer
        if not reducer.fom.frame.resonant:
            return False
        statuses = reducer.results(reducer.box.inside(self.count, self.generator))[:, Slot.STATUS]
        return bool((statuses == Status.RESONANT).mean() > _SLIVERS)

    def _add_missed_modes(self) -> bool:
        """For the estimate of a wave. True if the basis has grown."""
        reducer, fom, before = self.reducer, self.reducer.fom, self.reducer.size
        if not fom.frame.resonant or self.mode_searches == _MODE_SEARCHES:
            return False
        self.mode_searches += 1
        reducer.progress("looking for resonances that the basis lacks")
        box, count = reducer.box, self.solves // 2
        for row in np.vstack([box.corners(2, self.generator), box.spread(count, self.generator)]):
            basis = reducer.vectors[reducer.projection.known :, fom.system.free]
            if len(modes := missed_modes(fom, basis, box, row, self.generator)):
                reducer.add_modes(modes)
                self.lacks_room |= reducer.size >= fom.options.max_size
        if reducer.size <= before:
            self.mode_searches = _MODE_SEARCHES
        return reducer.size != before

    def _calibrate(self, table: np.ndarray, largest: np.ndarray) -> None:
        """Fit each field's safety and margin. `largest` are the fields' largest figures."""
        reducer, tol = self.reducer, self.reducer.fom.options.tol
        errors, figures, norms = table.transpose(1, 2, 0)
        raw, largest = figures / reducer.safeties[:, None], largest / reducer.safeties
        largest = np.where(np.isfinite(largest), largest, 1.0)
        fields = zip(errors, raw, norms, largest, strict=True)
        fits = [calibrate(*each, tol, reducer.lowest_safety) for each in fields]
        safeties, self.margins = np.array(fits).T.copy()
        extras = self.margins[:, None] * norms
        self.extra = float(extras.max(initial=0.0))
        reducer.set_safeties(safeties)
        figures = safeties[:, None] * raw + extras
        reducer.checked = list(zip(errors.ravel(), figures.ravel(), strict=True))

    def _over(self, rows: np.ndarray, figures: np.ndarray) -> np.ndarray:
        """The rows whose figure is over `tol`.

        A margin that was fitted to a far rougher model must not keep this one from a new fit.
        """
        tol = self.reducer.fom.options.tol
        return rows[(figures > 0) & (figures + min(self.extra, MARGIN_SHARE * tol) > tol)]

    def failing(self, *, thorough: bool = False) -> np.ndarray:
        """The rows where the tolerance fails. `thorough` goes on to the full solves even so."""
        reducer, tol = self.reducer, self.reducer.fom.options.tol
        reducer.progress("checking fresh parameters")
        while self._is_mostly_resonant() and reducer.decade < LAST_DECADE:
            reducer.decade += 1
        rows, figures = fresh_figures(reducer, reducer.box, self.count, self.generator, _CLIMBS)
        if reducer.fom.frame.resonant or reducer.fom.system.halves:
            peaks = rows_at_poles(reducer.engine, reducer.box, self.generator)
            rows, figures = np.vstack([rows, peaks]), np.append(figures, reducer.figures(peaks))
            order = worst_first(figures)
            rows, figures = rows[order], figures[order]
        if figures[0] <= tol and reducer.sharpen():
            return self.failing(thorough=thorough)
        self.error = float(figures[0] + self.extra)
        failing = self._over(rows, figures)
        if reducer.fom.frame.exact or (len(failing) and not thorough):
            return failing
        if not thorough and self._add_missed_modes():
            return self.failing()
        if reducer.redraw():
            figures = reducer.figures(rows)
            order = worst_first(figures)
            rows, figures = rows[order], figures[order]
            self.error = float(figures[0] + self.extra)
            if len(failing := self._over(rows, figures)) and not thorough:
                return failing
        solved, table = self._compared(rows[:_WORST_SOLVED])
        errors = table[:, 0].max(axis=1, initial=0.0)
        uncovered = (table[:, 0] > table[:, 1]).any(axis=1)
        missed = solved[uncovered][np.argsort(-errors[uncovered], kind="stable")]
        if len(missed) and not thorough:
            blind = (table[:, 0] > _BLIND * table[:, 1]).any(axis=1) & (errors > MARGIN_SHARE * tol)
            if (reducer.learn_from_solves if blind.any() else reducer.learn)(missed):
                return missed
            if blind.any():
                reducer.redraw()
                table = np.array(list(map(reducer.compare, solved, reducer.solutions(solved))))
        worst = rows[: self.count // 8]
        self._calibrate(table, reducer.sweep(worst)[0].max(axis=0)[: len(self.margins)])
        figures = reducer.figures(rows)
        self.error = float(max(figures.max() + self.extra, errors.max(initial=0.0)))
        wrong = (errors > tol) & (uncovered | (reducer.figures(solved) > 0))
        return np.vstack([solved[wrong], rows[(figures > 0) & (figures + self.extra > tol)]])

    def verdict(self, reason: str | None) -> str | None:
        """Why the tolerance does not hold, if it does not, given why training has stopped.

        Training passes over rows whose figure is round-off. Those count here, but only among
        ordinary rows: close to a zero of the solution any relative error is round-off.
        """
        reducer = self.reducer
        if self.may_branch and self.ambiguous is None:
            self.ambiguous = branches.find_several(reducer)
        if reducer.floored > reducer.fom.options.tol / 2:
            rows = ordinary(reducer.box, self.count, self.generator)
            figures, excess = reducer.sweep(rows)
            floored = np.where(excess <= reducer.at_floor, figures, 0.0).max(axis=1)
            self.error = max(self.error, float(floored.max()))
            if reason is None and floored.max() > reducer.fom.options.tol:
                reason = diagnose(reducer, rows[floored.argmax()])
        if reason is None and self.lacks_room:
            reason = f"{size_limit(reducer.functions)} before it held every resonant mode"
        if reason is None and self._is_mostly_resonant():
            reason = Final("much of the box is too near to a resonance without damping")
        if self.ambiguous is not None:
            return branches.several_solutions(reducer, self.ambiguous)
        return reason
