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


def partition(
    fom: FullOrderModel, root: CellTask, fit_all: FitAll, progress: Progress
) -> tuple[Partition, list[CellModel], int]:
    """The tree, the fit of each cell, and the evaluations spent on cells that were then split."""
    tree, fits, spent = Partition(), list(fit_all([replace(root, final=False)])), 0
    while wanted := [index for index, fit in enumerate(fits) if fit.wants_split]:
        # The worst go first, should the limit on cells leave no room for all.
        wanted.sort(key=lambda index: -fits[index].validation_error)
        room = fom.options.max_cells - tree.cells
        tasks: dict[int, CellTask] = {}
        for index in wanted[:room] if room else wanted:
            fit = fits[index]
            spent += fit.evaluations
            if not room:
                tasks[index] = replace(fit.task, inherited=fit.snapshot_rows, final=True)
                continue
            column, (tasks[index], tasks[tree.cells]) = _children(fom, fit)
            tree = tree.split(index, column, fit.task.box.middle(column))
            fits.append(fit)
        progress(f"{tree.cells} cells, of which {len(tasks)} are to be built")
        for index, fit in zip(tasks, fit_all(list(tasks.values())), strict=True):
            fits[index] = fit
        if not room:
            break
    return tree, fits, spent
