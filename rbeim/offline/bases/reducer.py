"""What the greedy and the POD reducers share: the current reduced model of one cell."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbeim.fem.groups import OUTPUT_ROLES, Role
from rbeim.offline.bases.gathering import gather
from rbeim.offline.bases.iterated import IteratedSnapshots
from rbeim.offline.bases.projection import Projection
from rbeim.offline.certification.calibration import LEAST_SAFETY, SADDLE_SAFETY, least_safety
from rbeim.offline.flows.supremizers import Supremizers
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.goal.sizes import OutputSizes
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.hyperreduction.non_affine import FIRST_LEVEL, NonAffine
from rbeim.offline.running.snapshots import Hint, Snapshots, remember
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import DECADE, ESTIMATE, Cell, Dual, Figure, Slot, Status
from rbeim.online.kernels.errors.resonance import FIRST_DECADE
from rbeim.parameters import Box

AT_FLOOR = 1.25  # a figure within this factor of its round-off share cannot be lowered

# An interpolation is to blame for a figure that falls under this share when it is made finer.
_BLAMED = 0.7

_UNSEEN_ROLES = (*OUTPUT_ROLES, Role.MEAN)  # no residual shows their interpolation error
_MOST_NOISE_SAFETY = 60.0
_TRIALS = 6  # the latest snapshots, whose errors set a saddle point's safety during training
_LEARNED_ROWS = 8  # of those where the basis fails, in one go
_SWEEP_NUMBERS = 2**23  # in the results of one sweep; trajectories make long ones


class CellJob(NamedTuple):
    """What a reducer works from. `inherited` are rows whose snapshots are already paid for."""

    fom: FullOrderModel
    box: Box
    snapshots: Snapshots
    inherited: np.ndarray
    generator: np.random.Generator
    progress: Callable[[str], None]


class Reducer:
    """A surrogate for the greedy loop. A subclass sets `projection` and implements `enrich`.

    Its figure at a row is the largest of any field that training could still lower. `at_floor` is
    the factor over round-off within which a figure counts as out of reach, and `floored` the
    largest figure that has. Rows within 10^−`decade` of a resonance are passed over.

    With a `goal`, all the figures at a row are scaled so that the largest is that of an output.
    """

    projection: Projection

    def __init__(self, job: CellJob) -> None:
        fom, box, snapshots, inherited, generator, progress = job
        self.fom, self.box, self.snapshots = fom, box, snapshots
        self.inherited, self.generator, self.progress = inherited, generator, progress
        self.safeties, self.size, self.evaluations = np.full(fom.frame.fields, LEAST_SAFETY), 0, 0
        self.at_floor, self.floored, self.sharp = AT_FLOOR, 0.0, False
        self.decade = FIRST_DECADE
        self.goal = OutputSizes(fom, snapshots) if fom.options.goal == "outputs" else None
        self.supremizers = Supremizers(fom, snapshots)
        self.iterated = IteratedSnapshots(snapshots, self.relative_tol)
        is_loose = fom.system.multipliers and not (fom.frame.exact or fom.system.has_laws)
        self.lowest_safety = SADDLE_SAFETY if is_loose else LEAST_SAFETY
        self._trials: deque[np.ndarray] | None = deque(maxlen=_TRIALS) if is_loose else None
        self._recent: dict[bytes, np.ndarray] = {}
        self.rows = np.empty((0, box.dimension))
        self.history: dict[int, float] = {}
        self.checked: list[tuple[float, float]] = []
        self.starts: tuple[np.ndarray, np.ndarray] | None = None
        self._engine: Engine | None = None
        self._has_fresh_sketch = False
        groups = fom.system.groups
        self.nonlinear = [Interpolation.empty(group) for group in groups if group.nonlinear]
        # The weights of outputs that read the solution wait until the basis is complete.
        waiting = groups[fom.frame.nonlinear : fom.frame.stateful]
        self.of_outputs = [Interpolation.empty(group) for group in waiting]
        self.non_affine = []
        for group in groups[fom.frame.stateful :]:
            progress(f"interpolating the coefficient of {group.label}")
            is_final = group.role in _UNSEEN_ROLES or fom.enclosures
            level = self.output_level() if is_final else FIRST_LEVEL
            self.non_affine.append(NonAffine(fom, group, box, level, generator))

    def relative_tol(self) -> float:
        options = self.fom.options
        tol = options.tol
        if not options.relative:
            u = self.snapshots.one(self.fom.system.space.reference)
            tol /= self.fom.product.field_norms(u).max() or 1.0
        return float(np.clip(tol, 1e-12, 1e-2))

    def output_level(self) -> float:
        """An output does not show in the error of the solution, so nothing would tighten it."""
        return self.relative_tol() / 3

    @property
    def functions(self) -> int:
        """The size as a user counts it: a complex basis function is two real vectors."""
        return self.size // self.fom.system.parts

    @property
    def levels(self) -> list[Interpolation]:
        return self.nonlinear + self.of_outputs + [each.interpolation for each in self.non_affine]

    def _after_change(self, changes: list[bool]) -> bool:
        if any(changes):
            self.project()
        return any(changes)

    @property
    def _of_equation(self) -> list[NonAffine]:
        return [each for each in self.non_affine if each.group.role not in _UNSEEN_ROLES]

    def tighten(self) -> bool:
        """Refine the non-affine interpolations by one level. False if none can be."""
        return self._after_change([each.tighten() for each in self._of_equation])

    def learn(self, rows: np.ndarray) -> bool:
        """Let the non-affine interpolations learn from rows where the model fails, worst first."""
        return self._after_change([each.learn(rows[:_LEARNED_ROWS]) for each in self._of_equation])

    def learn_from_solves(self, rows: np.ndarray) -> bool:
        """As `learn`, for rows whose full solutions show errors that the estimate does not see.

        It may change the model even where it learns nothing.
        """
        return self.learn(rows)

    def sharpen(self) -> bool:
        """Take the sharper bound on round-off, once the cheap one has stood in the way of `tol`."""
        if self.sharp or self.floored <= self.fom.options.tol / 2:
            return False
        self.sharp, self.at_floor, self.floored = True, AT_FLOOR, 0.0
        self.project()
        return True

    def is_interpolation_error(self, rows: np.ndarray, figure: float, *, nonlinear: bool) -> bool:
        """Whether the nonlinear, or else the non-affine, interpolations cause most of a figure."""
        chosen = [(index < len(self.nonlinear)) == nonlinear for index in range(len(self.levels))]
        pairs = list(zip(self.levels, chosen, strict=True))
        if not any(pick and level.fine > level.modes for level, pick in pairs):
            return False
        levels = [level.at_fine_level() if pick else level for level, pick in pairs]
        return bool(self.figures(rows, self.engine_with(levels=levels)).max() < _BLAMED * figure)

    def engine_with(
        self, size: int | None = None, levels: list[Interpolation] | None = None
    ) -> Engine:
        """The model with a basis cut short, or with other interpolations."""
        size = self.size if size is None else size
        parts = self.projection, size, levels or self.levels, self.safeties, self.starts
        return self.fom.engine(*self.with_duals(gather(*parts, outputs=bool(self.goal))))

    def with_duals(self, cell: Cell) -> tuple[Cell, tuple[Dual, ...]]:
        """A cell of this basis, and the dual problems of its outputs if they have any."""
        return cell, ()

    def changed(self) -> None:
        self._engine, self._has_fresh_sketch = None, False

    def redraw(self) -> bool:
        """Take a sketch that is independent of the model as it stands. False if there is no need.

        Training stops once its own sketch shows small residuals, and so favours those that this
        sketch underrates.
        """
        if self._has_fresh_sketch or self.fom.frame.exact or self.projection.hierarchy:
            return False
        if (fom := self.fom.redrawn(self.generator.spawn(1)[0])) is self.fom:
            return False
        self.fom, self.projection = fom, self.projection.sketched_by(fom)
        self._engine, self._has_fresh_sketch = None, True
        return True

    @property
    def engine(self) -> Engine:
        self._engine = self._engine or self.engine_with()
        return self._engine

    @property
    def cell(self) -> Cell:
        return self.engine.reduced.cells[0]

    @property
    def vectors(self) -> np.ndarray:
        """The known vectors and the basis, as rows over all dofs."""
        return self.projection.trial[: self.projection.known + self.size]

    def try_on(self, row: np.ndarray, u: np.ndarray) -> None:
        """Hold the estimate against a snapshot that the basis has not yet seen, and follow it."""
        if self._trials is not None:
            errors, figures, norms = self.compare(row, u)
            self._trials.append(np.array([errors, figures / self.safeties, norms]))
            fields = np.transpose(self._trials, (2, 1, 0))
            safeties = [least_safety(e, raw, norms, self.lowest_safety) for e, raw, norms in fields]
            self.set_safeties(np.array(safeties), is_final=False)

    def set_safeties(self, safeties: np.ndarray, *, is_final: bool = True) -> None:
        """Those of a final check, at fresh parameters, end the trials on snapshots."""
        self.safeties, self._trials = safeties, None if is_final else self._trials
        self._engine = self.fom.engine(replace(self.cell, safeties=safeties))

    def results(self, rows: np.ndarray, engine: Engine | None = None) -> np.ndarray:
        self.evaluations += len(rows)
        return (engine or self.engine).many(rows, ESTIMATE | self.decade * DECADE)

    def sweep(
        self, rows: np.ndarray, engine: Engine | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The figures in the units of `tol`, and each over its round-off, as (rows, fields).

        A row without an answer is infinite in both, but one at a resonance is zero.
        With several fields the whole comes last.
        """
        engine = engine or self.engine
        wanted = Figure.RELATIVE if self.fom.options.relative else Figure.ERROR
        size, parts = max(1, _SWEEP_NUMBERS // engine.width), []
        for start in range(0, max(len(rows), 1), size):
            results = self.results(rows[start : start + size], engine)
            results[results[:, Slot.STATUS] == Status.RESONANT] = 0.0
            columns = [
                engine.by_field(results, each) for each in (wanted, Figure.ERROR, Figure.FLOOR)
            ]
            whole = [
                results[:, Slot[each.name], None] for each in (wanted, Figure.ERROR, Figure.FLOOR)
            ]
            parts.append(np.concatenate([columns, whole] if engine.tail else [columns], axis=2))
            if self.goal:
                parts[-1][0] *= self.goal.ratios(engine, results)[:, None]
        figures, errors, floors = np.concatenate(parts, axis=1)
        with np.errstate(all="ignore"):
            excess = np.where(errors == 0, 0.0, errors / floors)
        figures, excess = np.nan_to_num([figures, excess], nan=np.inf, posinf=np.inf)
        return figures, excess

    def figures(self, rows: np.ndarray, engine: Engine | None = None) -> np.ndarray:
        figures, excess = self.sweep(rows, engine)
        floored = (excess <= self.at_floor) & np.isfinite(figures)
        self.floored = max(self.floored, figures[floored].max(initial=0.0))
        return np.where(floored, 0.0, figures).max(axis=1)

    def field(self, result: np.ndarray) -> np.ndarray:
        """The reduced solution of one result over all dofs, with one row per step in time."""
        states = self.engine.state(result, 0) @ self.vectors
        return states if self.fom.frame.steps else states[0]

    def _iterate(self, row: np.ndarray) -> np.ndarray | None:
        result = self.results(row[None])[0]
        if result[Slot.STATUS]:
            return None
        figures = self.engine.by_field(result, Figure.RELATIVE)
        return self.iterated.at(row, self.field(result), np.nan_to_num(figures, nan=1.0))

    def hint(self) -> Hint | None:
        """What full solves may start from, as the snapshots stand now."""
        return None

    def solutions(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The full solutions at some rows; of a large linear problem, only to well under `tol`."""
        if self.iterated.accuracy is None:
            yield from self.snapshots.each(rows, self.hint())
            return
        for row in rows:
            if (u := self._recent.get(row.tobytes())) is None:
                u = self.snapshots.one(row) if (u := self._iterate(row)) is None else u
                remember(self._recent, row.tobytes(), u)
            yield u

    def compare(self, row: np.ndarray, u: np.ndarray) -> np.ndarray:
        """For each field, the true error, its figure and the solution's norm, as (3, fields).

        All are in the units of `tol`. A field that is zero to round-off has no relative error.
        The norm is the lesser of the full and the reduced solution's, since a query has the latter.
        """
        result, product = self.results(row[None])[0], self.fom.product
        norms = product.field_norms(u)
        scales = np.where(norms > 0, norms, 1.0) if self.fom.options.relative else 1.0
        errors = figures = np.full(
            len(norms), 0.0 if result[Slot.STATUS] == Status.RESONANT else np.inf
        )
        if not result[Slot.STATUS]:
            reduced = self.field(result)
            errors = product.field_norms(u - reduced)
            norms = np.minimum(norms, product.field_norms(reduced))
            figures = self.engine.by_field(result, Figure.ERROR)
            zero = self.engine.by_field(result, Figure.RELATIVE) == 0
            # A safety that has grown to cover an unseen error must not pass that for round-off.
            noise = figures * np.minimum(_MOST_NOISE_SAFETY / self.safeties, 1.0)
            errors[zero & (errors <= noise)] = 0.0
        if self.goal:
            self.goal.see(row, u)
            scales /= self.goal.ratios(self.engine, result[None])[0]
        return np.array([errors, figures, norms]) / scales

    def finish(self) -> None:
        """Anything that is done once, when the basis is complete and checked."""

    def history_at(self, sizes: list[int], rows: np.ndarray) -> list[float]:
        """The largest figure at some rows, with the basis cut short to each size."""
        return [float(self.sweep(rows, self.engine_with(size))[0].max()) for size in sizes]

    def add_modes(self, modes: np.ndarray) -> None:
        """Let the basis hold some vectors of norm 1 that are no snapshots, over the free dofs."""
        raise NotImplementedError

    def project(self) -> None:
        """Project the system anew, after an interpolation has changed."""
        raise NotImplementedError

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        raise NotImplementedError
