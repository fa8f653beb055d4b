"""Time steps of the θ-scheme, with the error figure summed along the way.

The initial state is carried exactly, as known vectors, so the error starts from zero and what the
basis misses of that state shows in the residual of the first step.
"""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import all_finite, gather, prepare, set_known
from rbeim.online.kernels.data.layout import ESTIMATE, Method, Slot, Status, Total
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import add, add_rows, assign, clear, norm, scale
from rbeim.online.kernels.figures import (
    conclude,
    extent,
    fail,
    leave_unestimated,
    output_errors,
    record,
    residual_of,
    restore,
    round_off,
    sections,
    squared_image,
    squared_norm,
)
from rbeim.online.kernels.solver import (
    assemble_operator,
    combine,
    factor_block,
    newton,
    solve_factored,
    subtract_product,
)
from rbeim.online.kernels.stability import lower_bound
from rbeim.online.kernels.steady import estimated_stability, proven_stability, read_nonlinear

Array = np.ndarray


@inner
def _assemble_rows(cell: Record, work: Record, out: Array, blocks: Array, factors: Array) -> None:
    """Sum a residual operator once, for the steps to reuse."""
    gather(work, factors, 1.0)
    weights, lengths = vector(work.gathered), integers(cell.lengths)
    clear(vector(out))
    for column in range(len(lengths)):
        add_rows(matrix(out)[column], weights, cube(blocks)[column], lengths[column])


@inner
def _steady_residual(frame: Record, cell: Record, work: Record, out: Array) -> None:
    if frame.nonlinear or frame.timed_stiffness:
        return residual_of(cell, work, out)
    clear(out)
    combine(out, work, cell.residual_load, cell.residual_load_factors, 1.0)
    return subtract_product(out, work, matrix(work.residual_operator), vector(work.z))


@inner
def _stability(frame: Record, cell: Record, work: Record) -> float:
    """That of stiffness + mass/T: a step's own matrix would hide how errors pile up."""
    assign(vector(work.jacobian), 1 / frame.steps, vector(work.inertia))
    combine(vector(work.jacobian), work, cell.stiffness, cell.stiffness_factors, 1.0)
    return estimated_stability(work) if factor_block(frame, cell, work, work.jacobian) else 0.0


@inner
def remember(frame: Record, cell: Record, work: Record) -> None:
    """Put what the present state adds to the next step's load in `history`."""
    history, z, rest = vector(work.history), vector(work.z), 1 - frame.implicitness
    assign(vector(work.previous), 1.0, z)
    clear(history)
    add_rows(history, z, matrix(work.inertia), cell.size)
    if rest > 0:
        clear(vector(work.explicit))
        combine(vector(work.explicit), work, cell.stiffness, cell.stiffness_factors, rest)
        combine(history, work, cell.load, cell.load_factors, rest)
        subtract_product(history, work, matrix(work.explicit), z)


@inner
def begin(frame: Record, cell: Record, work: Record, row: Array, first: int, fine: int) -> bool:
    """Take θ at step `first`, and assemble the mass. At step 0, z is the initial state."""
    finite = prepare(frame, cell, work, row, first * frame.step, fine)
    set_known(cell, work, cell.lift_norms[1], cell.known)
    clear(vector(work.z)[cell.known :])
    clear(vector(work.inertia))
    combine(vector(work.inertia), work, cell.mass, cell.mass_factors, 1 / frame.step)
    return finite


@inner
def advance(
    frame: Record, cell: Record, work: Record, row: Array, step: int, fine: int, refactor: bool
) -> int:
    """From z at one step to z at `step`. Returns a status."""
    z, share = vector(work.z), frame.implicitness
    remember(frame, cell, work)
    add_rows(z[cell.known :], z, matrix(cell.projections), cell.size)
    if not frame.timed:
        set_known(cell, work, 0, cell.lift_norms[1])
    elif not prepare(frame, cell, work, row, step * frame.step, fine):
        return Status.NOT_FINITE.value
    if frame.nonlinear:
        if not newton(frame, cell, work, share):
            return Status.DIVERGED.value
        if (fine or share < 1) and not read_nonlinear(frame, cell, work):
            return Status.NOT_FINITE.value
    else:
        if refactor or frame.timed_stiffness:
            assemble_operator(frame, cell, work, share)
            if not factor_block(frame, cell, work, work.operator):
                return Status.SINGULAR.value
        solve_factored(frame, cell, work, share)
    return Status.SOLVED.value if all_finite(z) else Status.SINGULAR.value


@inner
def _step_residual(frame: Record, cell: Record, work: Record) -> float:
    residual, now = vector(work.residual), vector(work.residual_now)
    before, change = vector(work.residual_before), vector(work.previous)
    _steady_residual(frame, cell, work, now)
    assign(residual, frame.implicitness, now)
    if frame.implicitness < 1:
        add(residual, 1 - frame.implicitness, before)
        assign(before, 1.0, now)
    add(change, -1.0, vector(work.z))
    scale(change, 1 / frame.step)
    add_rows(residual, change, matrix(work.residual_inertia), len(residual))
    return norm(residual)


@inner
def _error(cell: Record, totals: Array) -> tuple[float, float]:
    """Σ dt ‖e‖² ≤ (Σ dt ‖r‖²/α) / min α. Returns the error and its round-off share."""
    safety = cell.safety if totals[Total.UNPROVEN] else 1.0
    error = math.sqrt(totals[Total.RESIDUAL] * totals[Total.WEAKEST])
    floor = math.sqrt(totals[Total.ROUND_OFF] * totals[Total.WEAKEST])
    margin = cell.margin * math.sqrt(totals[Total.NORM]) if totals[Total.UNPROVEN] else 0.0
    return safety * (error + math.sqrt(totals[Total.KNOWN])) + margin, safety * floor


@inner
def _check_capacity(frame: Record, cell: Record, work: Record, first: int, totals: Array) -> None:
    """The energy estimate needs one semidefinite mass, which a stepper's caller may change."""
    factors, theta = integers(cell.mass_factors), vector(work.theta)
    kept = totals[Total.CAPACITY.value :]
    for term in range(len(factors)):
        if first and kept[term] != theta[factors[term]]:
            totals[Total.UNPROVEN] = 1
        kept[term] = theta[factors[term]]
    if not (frame.exact and lower_bound(stability_of(frame, 1), work) >= 0):
        totals[Total.UNPROVEN] = 1


@inner
def march(
    frame: Record,
    cell: Record,
    work: Record,
    row: Array,
    options: int,
    result: Array,
    first: int,
    steps: int,
    totals: Array,
) -> None:
    """Take `steps` steps from step `first`, whose state opens the result unless `first` is 0."""
    fine, count, z = options & ESTIMATE, steps + 1, vector(work.z)
    _, errors, _, _ = sections(frame, result, count)
    finite = begin(frame, cell, work, row, first, fine)
    if first:
        restore(frame, cell, work, result, 0, count)
    if not finite or (frame.implicitness < 1 and not read_nonlinear(frame, cell, work)):
        return fail(result, Status.NOT_FINITE.value, np.nan)
    record(frame, cell, work, result, 0, count)
    changing = frame.nonlinear or frame.timed_stiffness
    stability, initial = -1.0, 0.0
    if fine:
        output_errors(frame, cell, work, errors, 0, count, 0.0)
        initial = 0.0 if first else squared_image(matrix(cell.known_checks), z)
        _assemble_rows(
            cell, work, work.residual_inertia, cell.residual_mass, cell.residual_mass_factors
        )
        if not changing:
            blocks, factors = cell.residual_stiffness, cell.residual_stiffness_factors
            _assemble_rows(cell, work, work.residual_operator, blocks, factors)
        if frame.implicitness < 1:
            _steady_residual(frame, cell, work, vector(work.residual_before))
        _check_capacity(frame, cell, work, first, totals)
    refactor = True
    for at in range(1, count):
        status = advance(frame, cell, work, row, first + at, fine, refactor)
        if status:
            return fail(result, status, norm(vector(work.defect)) if frame.nonlinear else np.nan)
        refactor = False
        record(frame, cell, work, result, at, count)
        if not fine:
            continue
        if at == 1 or changing:
            stability = proven_stability(frame, work, row)
            late = frame.timed_stiffness and first + at > frame.steps
            if not stability > 0 or (late and stability_of(frame, 0).method == Method.GIVEN):
                stability, refactor = _stability(frame, cell, work), True
                totals[Total.UNPROVEN] = 1
        of_matrices, of_loads = round_off(frame, cell, work)
        noise = of_matrices + of_loads
        residual = _step_residual(frame, cell, work) + noise
        totals[Total.RESIDUAL] += (frame.step * residual**2 / stability) + initial
        totals[Total.ROUND_OFF] += frame.step * noise**2 / stability
        totals[Total.KNOWN] += frame.step * squared_image(matrix(cell.known_checks), z)
        totals[Total.NORM] += frame.step * squared_norm(cell, work)
        totals[Total.WEAKEST] = max(totals[Total.WEAKEST], 1 / stability)
        initial = 0.0
        # One step's error is at most that of the whole run so far.
        here = _error(cell, totals)[0] / math.sqrt(frame.step)
        output_errors(frame, cell, work, errors, at, count, here)
    result[Slot.STATUS] = Status.SOLVED.value
    if not fine:
        return leave_unestimated(result)
    error, floor = _error(cell, totals)
    size = math.sqrt(totals[Total.NORM])
    cancelled = size <= 1e-13 * extent(cell, work) * math.sqrt((first + steps) * frame.step)
    return conclude(result, error, floor, size, cancelled, totals[Total.UNPROVEN] == 0)


@inner
def transient_query(
    frame: Record, cell: Record, work: Record, row: Array, options: int, result: Array
) -> None:
    totals = vector(work.totals)
    clear(totals)
    march(frame, cell, work, row, options, result, np.int64(0), frame.steps, totals)
