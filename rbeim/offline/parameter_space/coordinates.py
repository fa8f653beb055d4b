"""A cell's reduced solutions as plain vectors, whose lengths are the solutions' norms."""

import numpy as np

from rbeim.offline.full_order import FullOrderModel
from rbeim.online.kernels.data.layout import Cell

_STEPS = 8  # of a trajectory, enough to tell how it varies


def coordinates(fom: FullOrderModel, cell: Cell, rows: np.ndarray) -> np.ndarray:
    """As (rows, states, coordinates). A row that has no answer gets the mean of the others."""
    engine, steps = fom.engine(cell), fom.frame.steps
    chosen = np.unique(np.linspace(min(steps, 1), steps, _STEPS).astype(int))
    parts, size = [], max(1, min(256, 2**23 // engine.width))  # trajectories make long results
    for start in range(0, len(rows), size):
        results = engine.many(rows[start : start + size], 0)
        lifts = (
            engine.section(results, 3)[:, chosen, : cell.lifts] @ np.concatenate(cell.lift_norms).T
        )
        parts.append(np.concatenate([lifts, engine.section(results, 2)[:, chosen]], axis=2))
    values = np.concatenate(parts)
    good = np.isfinite(values).all(axis=(1, 2))
    values[~good] = values[good].mean(axis=0) if good.any() else 0.0
    if fom.frame.fields > 1 and fom.options.relative:  # each field counts alike, whatever its unit
        fields = np.append(np.repeat(np.arange(fom.frame.fields), cell.lifts), cell.basis_fields)
        squares = np.bincount(fields, (values**2).mean(axis=(0, 1)), fom.frame.fields)
        values /= np.sqrt(np.where(squares > 0, squares, 1.0))[fields]
    return values * np.sqrt(steps * fom.frame.step / len(chosen) or 1.0)
