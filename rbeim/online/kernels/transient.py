"""Time steps of the θ-scheme, with the error figure summed along the way.

The initial state is carried exactly, as known vectors, so the error starts from zero and what the
basis misses of that state shows in the residual of the first step.
"""

import math

import numpy as np

from rbeim.compiled import inner, inner_loop
from rbeim.online.kernels.coefficients import all_finite, gather, prepare, set_known
from rbeim.online.kernels.data.layout import ESTIMATE, TOTALS, Method, Slot, Status, Total
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import address, cube, cube_at, integers, matrix, vector
from rbeim.online.kernels.dense import absolute, add, add_rows, assign, clear, norm, scale
from rbeim.online.kernels.figures import (
    add_noise,
    assemble_noise,
    bound_round_off,
    conclude,
    fail,
    leave_unestimated,
    norms_by_field,
    record,
    residual_of,
    restore,
    sections,
    squared_check,
    take_norms,
)
from rbeim.online.kernels.outputs import derive_output_weights, output_error, quadratic_form
from rbeim.online.kernels.solver import (
    assemble_operator,
    combine,
    factor_block,
    newton,
    solve_factored,
    subtract_product,
)
from rbeim.online.kernels.stability import estimate_gains, lower_bound, proven_gains
from rbeim.online.kernels.steady import read_nonlinear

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
def _estimate_gains(frame: Record, cell: Record, work: Record) -> None:
    """Those of stiffness + mass/T: a step's own matrix would hide how errors pile up."""
    assign(vector(work.jacobian), 1 / frame.steps, vector(work.inertia))
    combine(vector(work.jacobian), work, cell.stiffness, cell.stiffness_factors, 1.0)
    if factor_block(frame, cell, work, work.jacobian):
        return estimate_gains(cell, work)
    gains = vector(work.gains)
    for i in range(len(gains)):
        gains[i] = np.inf
    return None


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
    set_known(cell, work, cell.lifts, cell.known)
    clear(vector(work.z)[cell.known :])
    clear(vector(work.rate))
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
        set_known(cell, work, 0, cell.lifts)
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
    rate = vector(work.rate)
    assign(rate, 1.0, z)
    add(rate, -1.0, vector(work.previous))
    scale(rate, 1 / frame.step)
    return Status.SOLVED.value if all_finite(z) else Status.SINGULAR.value


@inner
def _measure_step(frame: Record, cell: Record, work: Record) -> None:
    """Fill `work.residual_norms` and `work.noise` for the step that has just been taken."""
    residual, now = vector(work.residual), vector(work.residual_now)
    _steady_residual(frame, cell, work, now)
    assign(residual, frame.implicitness, now)
    if frame.implicitness < 1:
        add(residual, 1 - frame.implicitness, vector(work.residual_before))
        assign(vector(work.residual_before), 1.0, now)
    subtract_product(residual, work, matrix(work.residual_inertia), vector(work.rate))
    norms_by_field(residual, integers(cell.row_fields), vector(work.residual_norms))
    bound_round_off(cell, work)
    for field in range(frame.fields):
        of_last, of_rate = matrix(work.previous_noise)[field], matrix(work.rate_noise)[field]
        noise = _absolute_dots(of_last, vector(work.previous), of_rate, vector(work.rate))
        vector(work.noise)[field] += noise


@inner_loop
def _absolute_dots(weights: Array, values: Array, other_weights: Array, others: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += weights[i] * abs(values[i]) + other_weights[i] * abs(others[i])
    return total


@inner
def _assemble_step_noise(frame: Record, cell: Record, work: Record) -> None:
    """As `assemble_noise`, with the mass's share in this state, the last one and their rate."""
    assemble_noise(cell, work)
    clear(vector(work.previous_noise))
    clear(vector(work.rate_noise))
    factors = cell.residual_mass_factors
    for field in range(frame.fields):
        of_last = matrix(work.previous_noise)[field]
        add_noise(of_last, work, factors, cube(cell.mass_noise)[field], 1 / frame.step)
        add(matrix(work.state_noise)[field], 1.0, of_last)
        add_noise(matrix(work.rate_noise)[field], work, factors, cube(cell.rate_noise)[field], 1.0)


@inner
def _accumulate(frame: Record, cell: Record, work: Record, sums: Array) -> None:
    """Add the present step to the totals."""
    gains, noise, norms = matrix(work.gains), vector(work.noise), vector(work.norms)
    residuals = sums[Total.RESIDUAL.value]
    round_off = sums[Total.ROUND_OFF.value]
    largest = sums[Total.GAIN.value]
    take_norms(cell, work)
    for f in range(frame.fields):
        for g in range(frame.fields):
            weight = frame.step * gains[f, g]
            residuals[f, g] += weight * (vector(work.residual_norms)[g] + noise[g]) ** 2
            round_off[f, g] += weight * noise[g] ** 2
            largest[f, g] = max(largest[f, g], gains[f, g])
        sums[Total.KNOWN.value, f, 0] += frame.step * squared_check(cell, work, f)
        sums[Total.NORM.value, f, 0] += frame.step * norms[f] ** 2
    cross = quadratic_form(matrix(cell.cross_norms), vector(work.z))
    sums[Total.CROSS_NORM.value, 0, 0] += frame.step * cross


@inner
def _errors_so_far(frame: Record, cell: Record, work: Record, sums: Array) -> None:
    """Fill `work.errors`, `floors` and `norms` for the whole run so far.

    For one field, Σ dt ‖e‖² ≤ (Σ dt ‖r‖²/α) / min α. Several add one such root a residual.
    """
    errors, floors, norms = vector(work.errors), vector(work.floors), vector(work.norms)
    residuals = sums[Total.RESIDUAL.value]
    round_off = sums[Total.ROUND_OFF.value]
    largest = sums[Total.GAIN.value]
    for f in range(frame.fields):
        errors[f] = math.sqrt(sums[Total.KNOWN.value, f, 0])
        floors[f], norms[f] = 0.0, math.sqrt(sums[Total.NORM.value, f, 0])
        for g in range(frame.fields):
            errors[f] += math.sqrt(residuals[f, g] * largest[f, g])
            floors[f] += math.sqrt(round_off[f, g] * largest[f, g])
        if sums[Total.UNPROVEN.value, 0, 0]:
            safety = vector(cell.safeties)[f]
            errors[f] = safety * errors[f] + vector(cell.margins)[f] * norms[f]
            floors[f] *= safety


@inner
def _write_output_errors(
    frame: Record, cell: Record, work: Record, out: Array, stride: int
) -> None:
    derive_output_weights(frame, cell, work)
    for output in range(frame.compliant[1]):
        out[output * stride] = output_error(frame, cell, work, output, vector(work.errors))


@inner
def _keeps_capacity(frame: Record, cell: Record, work: Record, first: int, totals: Array) -> bool:
    """The energy estimate needs one semidefinite mass, which a stepper's caller may change."""
    factors, theta = integers(cell.mass_factors), vector(work.theta)
    kept, same = totals[TOTALS * frame.fields**2 :], True
    for term in range(len(factors)):
        same &= not first or kept[term] == theta[factors[term]]
        kept[term] = theta[factors[term]]
    return same and frame.exact != 0 and lower_bound(stability_of(frame, 1), work) >= 0


@inner
def _has_proof(frame: Record, work: Record, row: Array, step: int, sums: Array) -> bool:
    """Fill `work.gains`, and say whether the bound holds at this step."""
    if not proven_gains(frame, work, row):
        return False
    if frame.blockwise and step > 1:  # the fields' bounds combine only under constant gains
        gains, before = vector(work.gains), sums[Total.GAIN.value]
        for i in range(len(gains)):
            if gains[i] != before[i // frame.fields, i % frame.fields]:
                return False
    late = frame.timed_stiffness and step > frame.steps
    return not (late and stability_of(frame, 0).method == Method.GIVEN)


@inner
def _start_figures(frame: Record, cell: Record, work: Record, first: int, sums: Array) -> None:
    """Assemble what the residuals of all steps share, and count the error of the initial state."""
    _assemble_rows(
        cell, work, work.residual_inertia, cell.residual_mass, cell.residual_mass_factors
    )
    if not (frame.nonlinear or frame.timed_stiffness):
        blocks, factors = cell.residual_stiffness, cell.residual_stiffness_factors
        _assemble_rows(cell, work, work.residual_operator, blocks, factors)
    if frame.implicitness < 1:
        _steady_residual(frame, cell, work, vector(work.residual_before))
    for f in range(0 if first else frame.fields):
        sums[Total.RESIDUAL.value, f, f] += squared_check(cell, work, f)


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
    fine, count = options & ESTIMATE, steps + 1
    _, output_errors, _, _ = sections(frame, result, count)
    sums = cube_at(address(totals), TOTALS, frame.fields, frame.fields)
    unproven = sums[Total.UNPROVEN.value, 0]
    finite = begin(frame, cell, work, row, first, fine)
    if first:
        restore(frame, cell, work, result, 0, count)
    finite = finite and (frame.implicitness == 1 or read_nonlinear(frame, cell, work))
    if not (finite and record(frame, cell, work, result, 0, count)):
        return fail(result, Status.NOT_FINITE.value, np.nan)
    if fine:
        clear(vector(work.errors))
        absolute(vector(work.magnitudes), vector(work.z))
        _write_output_errors(frame, cell, work, output_errors, count)
        _start_figures(frame, cell, work, first, sums)
        if not _keeps_capacity(frame, cell, work, first, totals):
            unproven[0] = 1
    refactor = True
    for at in range(1, count):
        status = advance(frame, cell, work, row, first + at, fine, refactor)
        if status:
            return fail(result, status, norm(vector(work.defect)) if frame.nonlinear else np.nan)
        if not record(frame, cell, work, result, at, count):
            return fail(result, Status.NOT_FINITE.value, np.nan)
        refactor = False
        if not fine:
            continue
        changed = at == 1 or frame.nonlinear or frame.timed_stiffness
        if changed and not _has_proof(frame, work, row, first + at, sums):
            _estimate_gains(frame, cell, work)
            refactor, unproven[0] = True, 1
        if changed:
            _assemble_step_noise(frame, cell, work)
        _measure_step(frame, cell, work)
        _accumulate(frame, cell, work, sums)
        _errors_so_far(frame, cell, work, sums)
        # One step's error is at most that of the whole run so far.
        scale(vector(work.errors), 1 / math.sqrt(frame.step))
        _write_output_errors(frame, cell, work, output_errors[at:], count)
    result[Slot.STATUS] = Status.SOLVED.value
    if not fine:
        return leave_unestimated(frame, result)
    _errors_so_far(frame, cell, work, sums)
    cross = sums[Total.CROSS_NORM.value, 0, 0]
    return conclude(frame, cell, work, result, cross, unproven[0] == 0)


@inner
def transient_query(
    frame: Record, cell: Record, work: Record, row: Array, options: int, result: Array
) -> None:
    totals = vector(work.totals)
    clear(totals)
    march(frame, cell, work, row, options, result, np.int64(0), frame.steps, totals)
