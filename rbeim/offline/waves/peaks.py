"""Seek out the narrow peaks of a reduced wave model, which random parameters would miss.

A pole of the reduced matrix makes a peak as narrow as the load excites it weakly, whether the full
problem has that pole or not. But the norm of the inverse matrix has wide flanks at every pole.
"""

import numpy as np

from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import INVERSE_NORM, Slot
from rbeim.parameters import Box

_LINES, _LINE_POINTS = 8, 512
_MOST_POLES = 128
_OFFSETS = np.linspace(-1, 1, 7)  # of one step towards a pole, which divides the distance by 3
_STEPS = 9
_FLAT = 1.1  # a pole is found once the norm varies by less than this factor around it


def _inverse_norms(engine: Engine, box: Box, points: np.ndarray) -> np.ndarray:
    rows = box.snapped(box.from_unit(points.reshape(-1, box.dimension)))
    norms = engine.many(rows, INVERSE_NORM)[:, Slot.FLOOR]
    return np.nan_to_num(norms, nan=np.inf).reshape(points.shape[:-1])


def rows_at_poles(engine: Engine, box: Box, generator: np.random.Generator) -> np.ndarray:
    """Rows that close in on the poles, along random lines in each parameter in turn."""
    varied = generator.permutation(np.flatnonzero(box.high > box.low))
    if not len(varied):
        return np.empty((0, box.dimension))
    axes = np.eye(box.dimension)[np.resize(varied, _LINES if len(varied) > 1 else 1)]
    count = _LINE_POINTS * (1 if len(varied) > 1 else 2)
    steps = (np.arange(count) + generator.random()) / count
    starts = generator.random(axes.shape) * (1 - axes)
    points = starts[:, None] + steps[:, None] * axes[:, None]
    norms = _inverse_norms(engine, box, points)
    padded = np.pad(norms, [(0, 0), (1, 1)])
    line, place = np.nonzero((norms > padded[:, :-2]) & (norms >= padded[:, 2:]))
    highest = np.argsort(-norms[line, place], kind="stable")[:_MOST_POLES]
    centres, axes = points[line, place][highest], axes[line[highest]]
    found, width = [centres], 1 / count
    for _ in range(_STEPS):
        near = np.clip(centres[:, None] + width * _OFFSETS[:, None] * axes[:, None], 0, 1)
        norms = _inverse_norms(engine, box, near)
        found.append(near.reshape(-1, box.dimension))
        steep = norms.max(axis=1) > _FLAT * norms.min(axis=1)
        centres, axes = near[np.arange(len(near)), norms.argmax(axis=1)][steep], axes[steep]
        width *= _OFFSETS[1] - _OFFSETS[0]
    return box.snapped(box.from_unit(np.vstack(found)))
