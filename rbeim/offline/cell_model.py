"""Build the reduced model of one cell of the parameter box."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbeim.offline.bases.pod_reducer import PodReducer
from rbeim.offline.bases.quadrature_reducer import QuadratureReducer
from rbeim.offline.bases.reducer import CellJob, Reducer
from rbeim.offline.bases.stopping import Final
from rbeim.offline.bases.weak_greedy import WeakGreedy
from rbeim.offline.certification.validation import Validation
from rbeim.offline.finishing import finished
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.goal.adjoint import outputs_with_duals
from rbeim.offline.goal.dual_greedy import DualGreedy
from rbeim.offline.greedy import greedy
from rbeim.offline.hyperreduction.series import with_series
from rbeim.offline.outputs.checks import output_checks
from rbeim.offline.parameter_space import training
from rbeim.offline.parameter_space.freezing import Freezing
from rbeim.offline.running.snapshots import Snapshots
from rbeim.online.kernels.data.layout import Cell, Dual
from rbeim.parameters import Box

Progress = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class CellTask:
    """`path` places the cell in the partition, and seeds it. `frozen` lists the columns to hold
    fixed in training, the first to thaw first. A `final` cell is kept even if it falls short."""

    box: Box
    inherited: np.ndarray
    path: tuple[int, ...] = ()
    frozen: tuple[int, ...] = ()
    final: bool = True


@dataclass(frozen=True, eq=False)
class CellModel:
    """`reason` is None if the tolerance holds. `vectors` are the known vectors and the basis."""

    task: CellTask
    cell: Cell
    duals: tuple[Dual, ...]
    vectors: np.ndarray
    reason: str | None
    history: np.ndarray
    validation_error: float
    checked: np.ndarray
    output_checks: np.ndarray
    output_checks_fresh: bool
    snapshot_rows: np.ndarray
    training_rows: np.ndarray
    interpolation_points: np.ndarray
    frozen: tuple[int, ...]
    evaluations: int

    @property
    def wants_split(self) -> bool:
        return self.reason is not None and not isinstance(self.reason, Final)


def _plan(fom: FullOrderModel, task: CellTask, box: Box) -> object:
    """The user's training plan, within a cell's box with its frozen columns."""
    plan = fom.options.training
    if not isinstance(plan, np.ndarray):
        return plan
    rows = plan[task.box.contains(plan)]
    return np.clip(rows, box.low, box.high) if len(rows) else "adaptive"


def _history(reducer: Reducer, rows: np.ndarray) -> np.ndarray:
    """Sizes that the loop has not passed through are swept now, with the basis cut short."""
    known = reducer.history | {reducer.size: reducer.sweep(rows)[0].max()}
    some = rows[:: max(1, len(rows) // (32 if reducer.fom.frame.steps else 256))]
    sizes = range(0, reducer.size + 1, reducer.fom.system.parts)
    missing = [size for size in sizes if size not in known]
    known |= dict(zip(missing, reducer.history_at(missing, some), strict=True))
    return np.array([known[size] for size in sizes])


def build_cell(
    fom: FullOrderModel, task: CellTask, snapshots: Snapshots, progress: Progress
) -> CellModel:
    options, system = fom.options, fom.system
    generator = np.random.default_rng([options.seed, 2, len(task.path), *task.path])
    freezing = Freezing(task.box, task.frozen, system.space.reference)
    plan = _plan(fom, task, freezing.box)
    rows = training.start(plan, freezing.box, 128 if system.evolution else 512, generator)
    job = CellJob(fom, task.box, snapshots, task.inherited, generator, progress)
    of_batches = QuadratureReducer if system.has_laws else PodReducer
    reducer: Reducer
    if options.method == "greedy":
        outputs = outputs_with_duals(fom) if options.goal == "outputs" else []
        reducer = DualGreedy(job, outputs) if outputs else WeakGreedy(job)
    elif isinstance(plan, str):
        varied = int((freezing.box.high > freezing.box.low).sum())
        count = 4 if system.evolution else max(min(8 + 2 * varied, 32) - len(task.inherited), 4)
        first = np.vstack([rows.rows[:count], freezing.box.corners(4, generator)])
        reducer = of_batches(job, first)
    else:
        reducer = of_batches(job, rows.rows)
    validation = Validation(reducer, generator)

    def check() -> np.ndarray:
        return freezing.admit(validation.failing(), reducer, rows)

    def train() -> str | None:
        return greedy(reducer, rows, options.tol, check)

    reason = train()
    if reason and (task.final or isinstance(reason, Final)):
        validation.failing(thorough=True)
    if not reason or task.final or isinstance(reason, Final):
        reason = validation.verdict(reason)
    kept = task.final or not reason or isinstance(reason, Final)
    if kept:
        cell, duals, vectors, reason = finished(reducer, validation, rows, reason, train)
        if fom.frame.newton and not fom.frame.steps:
            cell = with_series(fom.engine(cell), task.box, generator.spawn(1)[0])
        compared, fresh = output_checks(reducer, fom.engine(cell, duals), validation.solved)
    else:
        cell, duals, vectors = reducer.cell, (), reducer.vectors
        compared, fresh = np.empty(0), False
    points = [
        group.points[
            :, level.functionals[: level.fine if fom.enclosures else level.readings].indices
        ].T
        for group, level in zip(system.groups, reducer.levels, strict=True)
    ]
    return CellModel(
        task=replace(task, inherited=task.inherited[:0]),
        cell=cell,
        duals=duals,
        vectors=vectors,
        reason=reason,
        history=_history(reducer, rows.rows) if kept else np.empty(0),
        validation_error=validation.error if kept else float(reducer.figures(rows.rows).max()),
        checked=np.reshape(reducer.checked, (-1, 2)),
        output_checks=compared,
        output_checks_fresh=fresh,
        snapshot_rows=reducer.rows,
        training_rows=rows.rows,
        interpolation_points=np.vstack([np.empty((0, system.spatial_dimension)), *points]),
        frozen=freezing.frozen,
        evaluations=reducer.evaluations,
    )
