"""One steady query: θ, the solve, the outputs and the error figure."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import prepare, read_group
from rbeim.online.kernels.data.layout import ESTIMATE, INVERSE_NORM, Slot, Status
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import vector
from rbeim.online.kernels.dense import all_finite, norm, sum_of
from rbeim.online.kernels.errors.duals import measure_duals
from rbeim.online.kernels.errors.figures import leave_unestimated, steady_figures
from rbeim.online.kernels.errors.gains import estimate_gains, proven_gains
from rbeim.online.kernels.errors.hierarchy import measure_residual
from rbeim.online.kernels.errors.residual import residual_of
from rbeim.online.kernels.errors.resonance import NEAR, is_lost, nearness
from rbeim.online.kernels.results import fail, record, sections
from rbeim.online.kernels.solver import (
    assemble_operator,
    factor_block,
    solve_factored,
)
from rbeim.online.kernels.starts import solve_from_starts

Array = np.ndarray


@inner
def _finish(
    frame: Record, cell: Record, work: Record, row: Array, options: int, result: Array
) -> None:
    if not all_finite(vector(work.z)):
        return fail(result, Status.SINGULAR.value, np.nan)
    if not record(frame, cell, work, result, 0, 1):
        return fail(result, Status.NOT_FINITE.value, np.nan)
    result[Slot.STATUS] = Status.SOLVED.value
    if not options & ESTIMATE:
        return leave_unestimated(frame, result)
    residual = vector(work.residual)
    if not work.duals[1]:  # else it has been taken with theirs
        residual_of(cell, work, residual)
    certified = proven_gains(frame, work, row)
    if not certified:
        estimate_gains(frame, cell, work)
    measure_residual(cell, work, residual)
    return steady_figures(frame, cell, work, result, certified)


@inner
def linear_query(
    frame: Record, cell: Record, work: Record, row: Array, options: int, result: Array
) -> None:
    if not prepare(frame, cell, work, row, 0.0, (options & ESTIMATE) | frame.resonant):
        return fail(result, Status.NOT_FINITE.value, np.nan)
    assemble_operator(frame, cell, work, 1.0)
    if not factor_block(frame, cell, work, work.operator):
        return fail(result, Status.SINGULAR.value, np.nan)
    solve_factored(frame, cell, work, 1.0)
    if options & INVERSE_NORM:
        estimate_gains(frame, cell, work)
        return fail(result, Status.SOLVED.value, sum_of(vector(work.gains)))
    near = nearness(frame, cell, work) if frame.resonant else 1.0
    estimates = options & ESTIMATE or near < NEAR
    if estimates and work.duals[1]:
        measure_duals(frame, cell, work, 1)
    _finish(frame, cell, work, row, options | (ESTIMATE if estimates else 0), result)
    if near < NEAR and is_lost(frame, row, options, near, result):
        fail(result, Status.RESONANT.value, np.nan)
    elif not (options & ESTIMATE or result[Slot.STATUS]):
        leave_unestimated(frame, result)
        _, errors, _, _ = sections(frame, result, 1)
        for output in range(len(errors)):
            errors[output] = np.nan
    return None


@inner
def read_nonlinear(frame: Record, cell: Record, work: Record) -> bool:
    """All the readings of the nonlinear groups at z."""
    finite = True
    for group in range(frame.nonlinear):
        finite &= read_group(frame, cell, work, group, 1)
    return finite


@inner
def nonlinear_query(
    frame: Record, cell: Record, work: Record, row: Array, options: int, result: Array
) -> None:
    if not prepare(frame, cell, work, row, 0.0, options & ESTIMATE):
        return fail(result, Status.NOT_FINITE.value, np.nan)
    if not solve_from_starts(frame, cell, work, row, options & ESTIMATE):
        return fail(result, Status.DIVERGED.value, norm(vector(work.defect)))
    if options & ESTIMATE and not read_nonlinear(frame, cell, work):
        return fail(result, Status.NOT_FINITE.value, np.nan)
    return _finish(frame, cell, work, row, options, result)
