"""The least time that a query's arithmetic and its memory traffic allow on this machine."""

from itertools import zip_longest

import numba
import numpy as np
from measuring import latencies
from threadpoolctl import threadpool_limits

CORES = numba.config.NUMBA_NUM_THREADS  # that a batch uses
_SEEN = []


def _multiplication():
    """The seconds of one multiplication and addition, within a large product of matrices.

    The machine's speed drifts, so this is the least that has been seen so far.
    """
    square = np.ones((384, 384))
    with threadpool_limits(1):
        _SEEN.append(latencies(lambda _: square @ square, range(100)).min() / 384**3)
    return min(_SEEN)


def _reading(power):
    """The seconds to read one number of 2 ** power, again and again, less the cost of the call."""
    rows, none = np.ones((max(2**power // 256, 1), 256)), np.ones((1, 256))
    with threadpool_limits(1):
        times = [latencies(lambda _, a=a: a @ none[0], range(50)).min() for a in (rows, none)]
    return max(times[0] - times[1], 0.0) / rows.size


def _residual(cell):
    return cell.residual_work + cell.residual_load.size + np.count_nonzero(cell.residual_tensors)


def _counts(frame, cell, duals, estimate):
    """The multiplications of a query, and the numbers of the model that it reads.

    Newton's method counts as one Jacobian and two defects, or one if it starts from a series. A
    nonlinear time step counts as two defects, and tapes, stability bounds and outputs as nothing.
    """
    size, half = cell.size, 0.5 if frame.symmetric else 1.0
    if frame.parts == 2:
        half = 0.5  # in complex numbers
    terms = half * (cell.stiffness.size + cell.mass.size)
    loads, factor, solve = cell.load.size, half * size**3 / 3, size**2
    measured = [cell, *(dual.cell for dual in duals)] if estimate else []
    residual = sum(map(_residual, measured))
    singles = sum(each.residual_work for each in measured if each.mixing.size)
    nonlinear = (cell.states.size + np.count_nonzero(cell.tensors) / 2) if frame.newton else 0
    defect = (nonlinear + loads + solve) if frame.newton else 0
    jacobian = (cell.states.shape[0] * size**2 if frame.nonlinear else 0) + nonlinear
    read = terms + loads + residual - singles / 2 + nonlinear
    if not frame.steps:
        defects = 1 if cell.series.size else 2
        return terms + loads + jacobian + factor + solve + defects * defect + residual, read
    rows = (2 * cell.lengths.sum() + cell.residual_load.size) if estimate else 0
    step = 2 * solve + 2 * defect + rows
    return terms + jacobian + factor + residual + frame.steps * step, read


def limit(model, *, estimate=True, batch=False):
    """In seconds, on one core, for the largest cell. A batch reads the model once for many rows."""
    reduced = model._contents.reduced
    pairs = zip_longest(reduced.cells, reduced.duals, fillvalue=())
    work, read = max(_counts(reduced.frame, *pair, estimate) for pair in pairs)
    traffic = 0.0 if batch else read * _reading(round(np.log2(read)))
    return max(work * _multiplication(), traffic)
