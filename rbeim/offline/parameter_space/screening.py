"""Rank the parameters by an ANOVA expansion of a coarse reduced model."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from rbeim import approx
from rbeim.errors import RbeimWarning
from rbeim.offline.cell_model import CellTask, Progress, build_cell
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.parameter_space.coordinates import coordinates
from rbeim.offline.running.snapshots import Snapshots

_COARSE_SIZE = 24


@dataclass(frozen=True, eq=False)
class Screening:
    """`total` is each column's total index. `frozen` lists columns by falling index."""

    total: np.ndarray
    frozen: tuple[int, ...]
    snapshot_rows: np.ndarray
    evaluations: int


def screen(fom: FullOrderModel, snapshots: Snapshots, progress: Progress) -> Screening:
    options, space = fom.options, fom.system.space
    size = min(_COARSE_SIZE, options.max_size)
    rough = replace(fom, options=replace(options, max_size=size, training="adaptive"))
    coarse = build_cell(
        rough,
        CellTask(space.box, np.empty((0, space.dimension)), (2,), final=False),
        snapshots,
        progress,
    )
    counts = [coarse.evaluations]

    def solutions(rows: np.ndarray) -> np.ndarray:
        counts.append(len(rows))
        rows = np.clip(rows, space.box.low, space.box.high)
        values = coordinates(fom, coarse.cell, rows).reshape(len(rows), -1)
        return values if values.shape[1] else np.zeros((len(rows), 1))

    progress("ranking the parameters")
    with warnings.catch_warnings():
        # A rough ranking only costs time: the check over the whole box thaws what it must.
        warnings.simplefilter("ignore", RbeimWarning)
        total = np.nan_to_num(approx.anova(solutions, space, seed=options.seed).total)
    sample = solutions(space.box.spread(256, np.random.default_rng([options.seed, 3])))
    scale = np.median(np.linalg.norm(sample, axis=1)) if options.relative else 1.0
    # Freeze from the least important up, while the spread that they cause stays well under tol.
    order = np.argsort(total, kind="stable")
    spread = np.sqrt(np.cumsum(np.maximum(total[order], 0)) * sample.var(axis=0).sum())
    count = min(int((spread <= options.tol * scale / 4).sum()), space.dimension - 1)
    return Screening(total, tuple(order[:count][::-1].tolist()), coarse.snapshot_rows, sum(counts))
