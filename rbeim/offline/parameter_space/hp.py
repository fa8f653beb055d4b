"""Split the parameter box until a small basis serves each cell."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from rbeim.offline.cell_model import CellModel, CellTask, Progress
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.parameter_space.coordinates import coordinates
from rbeim.online.kernels.data.layout import ESTIMATE, Slot
from rbeim.parameters import Partition

FitAll = Callable[[list[CellTask]], Iterable[CellModel]]

# When this many cells all fall short: how many are probed, and by what factor over `tol` those must
# still fall short for the build to end. Few probes need a clear verdict.
_PROBES = {2: (2, 30.0), 8: (3, 1.0)}
_FEW_CELLS = 16  # a smaller `max_cells` is reached soon enough


def _direction(fom: FullOrderModel, fit: CellModel) -> int:
    """The column whose two halves the fewest modes describe best, by the cell's own solutions."""
    box = fit.task.box
    generator = np.random.default_rng([fom.options.seed, 4, *fit.task.path])
    rows = box.spread(512, generator)
    values = coordinates(fom, fit.cell, rows)
    if fom.options.relative:
        values /= np.maximum(np.linalg.norm(values, axis=(1, 2), keepdims=True), 1e-300)
    rank = max(1, 2 * values.shape[2] // 3)
    scores = np.zeros(box.dimension)
    for column in range(box.dimension if values.shape[2] > 1 else 0):
        for half in box.halves(column):
            inside = values[half.contains(rows)].reshape(-1, values.shape[2])
            tail = np.linalg.svd(inside, compute_uv=False)[rank:]
            scores[column] += np.linalg.norm(tail) / np.sqrt(max(len(inside), 1))
    if scores.max() < 1e-12:  # the basis is too small to tell, so see where the figure varies
        engine = fom.engine(fit.cell)
        figures = np.nan_to_num(engine.many(rows, ESTIMATE)[:, Slot.RELATIVE], nan=1.0)
        unit = box.to_unit(rows)
        for column in range(box.dimension):
            bins = np.minimum((4 * unit[:, column]).astype(int), 3)
            scores[column] = -np.std(np.bincount(bins, figures) / np.bincount(bins))
    return int(np.argmin(scores))


def _children(fom: FullOrderModel, fit: CellModel) -> tuple[int, list[CellTask]]:
    column = _direction(fom, fit)
    rows, task = fit.snapshot_rows, fit.task
    return column, [
        CellTask(half, rows[half.contains(rows)], (*task.path, side), task.frozen, final=False)
        for side, half in enumerate(task.box.halves(column))
    ]


class _Builds:
    """Builds each cell once, though a probe may have asked for it before the partition does."""

    def __init__(self, fit_all: FitAll) -> None:
        self.fit_all = fit_all
        self.done: dict[tuple[tuple[int, ...], bool], CellModel] = {}

    def __call__(self, tasks: list[CellTask]) -> list[CellModel]:
        new = [task for task in tasks if (task.path, task.final) not in self.done]
        for task, fit in zip(new, self.fit_all(new), strict=True):
            self.done[task.path, task.final] = fit
        return [self.done[task.path, task.final] for task in tasks]


def _is_hopeless(fom: FullOrderModel, fits: list[CellModel], builds: _Builds) -> bool:
    """Whether typical cells fall short even when they are as small as `max_cells` allows.

    A few random cells are halved again and again, following one half at random.
    """
    most, tol = fom.options.max_cells, fom.options.tol
    if len(fits) not in _PROBES or most < _FEW_CELLS or not all(fit.wants_split for fit in fits):
        return False
    (count, factor), generator = _PROBES[len(fits)], np.random.default_rng([fom.options.seed, 5])
    probes = [fits[index] for index in generator.choice(len(fits), count, replace=False)]
    while all(probe.wants_split and probe.validation_error > factor * tol for probe in probes):
        if all(2 ** len(probe.task.path) >= most for probe in probes):
            return True
        probes = builds([_children(fom, probe)[1][generator.integers(2)] for probe in probes])
    return False


def partition(
    fom: FullOrderModel, root: CellTask, fit_all: FitAll, progress: Progress
) -> tuple[Partition, list[CellModel], int]:
    """The tree, the model of each cell, and the evaluations spent on cells that were dropped."""
    builds, most = _Builds(fit_all), fom.options.max_cells
    tree, fits = Partition(), builds([replace(root, final=False)])
    while wanted := [index for index, fit in enumerate(fits) if fit.wants_split]:
        # The worst go first, should the limit on cells leave no room for all.
        wanted.sort(key=lambda index: -fits[index].validation_error)
        room = 0 if _is_hopeless(fom, fits, builds) else most - tree.cells
        tasks: dict[int, CellTask] = {}
        for index in wanted[:room] if room else wanted:
            fit = fits[index]
            if not room:
                tasks[index] = replace(fit.task, inherited=fit.snapshot_rows, final=True)
                continue
            column, (tasks[index], tasks[tree.cells]) = _children(fom, fit)
            tree = tree.split(index, column, fit.task.box.middle(column))
            fits.append(fit)
        progress(f"{tree.cells} cells, of which {len(tasks)} are to be built")
        for index, fit in zip(tasks, builds(list(tasks.values())), strict=True):
            fits[index] = fit
        if not room:
            break
    return tree, fits, sum(fit.evaluations for fit in builds.done.values() if fit not in fits)
