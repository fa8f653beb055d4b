"""Time steps of the θ-scheme, with the error figure summed along the way.

The initial state is carried exactly, as known vectors, so the error starts from zero and what the
basis misses of that state shows in the residual of the first step.
"""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import QUAD, put, quad
from rbeim.online.kernels.coefficients import prepare, set_known
from rbeim.online.kernels.data.layout import ESTIMATE, TOTALS, Slot, Status, Total
from rbeim.online.kernels.data.memory import Record, swap_factors
from rbeim.online.kernels.data.views import address, cube_at, matrix, vector
from rbeim.online.kernels.dense import (
    absolute,
    add,
    add_rows,
    all_finite,
    assign,
    clear,
    norm,
    scale,
)
from rbeim.online.kernels.errors.dual_steps import step_duals
from rbeim.online.kernels.errors.duals import lower_by_duals
from rbeim.online.kernels.errors.figures import (
    conclude,
    leave_unestimated,
)
from rbeim.online.kernels.errors.trajectory import (
    accumulate,
    assemble_step_noise,
    errors_so_far,
    estimate_step_gains,
    has_proof,
    keeps_capacity,
    measure_step,
    start_figures,
    write_output_errors,
)
from rbeim.online.kernels.lanes.steps import measure_in_lanes
from rbeim.online.kernels.results import fail, record, restore, sections
from rbeim.online.kernels.solver import (
    assemble_operator,
    chord,
    combine,
    factor_block,
    newton,
    relative_size,
    solve_factored,
    subtract_product,
)
from rbeim.online.kernels.steady import read_nonlinear
from rbeim.online.kernels.tensors import subtract_tensors

Array = np.ndarray

_FEWEST = 8  # steps, for which lanes pay
_SMOOTH = 0.5  # a backward difference predicts only if it is under this share of the one before
_NEAR = 1e-3  # a relative correction, from which Newton's method finds no other solution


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
        subtract_tensors(cell, work, history, rest)


@inner
def begin(frame: Record, cell: Record, work: Record, row: Array, first: int, fine: int) -> bool:
    """Take θ at step `first`, and assemble the mass. At step 0, z is the initial state."""
    finite = prepare(frame, cell, work, row, first * frame.step, fine)
    set_known(cell, work, cell.lifts, cell.known)
    clear(vector(work.z)[cell.known :])
    clear(vector(work.rate))
    clear(vector(work.history))  # a gradient linearises before the first step
    clear(vector(work.inertia))
    combine(vector(work.inertia), work, cell.mass, cell.mass_factors, 1 / frame.step)
    return finite


@inner
def _take_differences(cell: Record, work: Record, is_first: bool) -> None:
    """Bring the unknowns' backward differences up to this step. A first step, which may come from
    an initial state beside the basis, counts as none."""
    differences, change = matrix(work.differences), vector(work.change)
    if is_first:
        return clear(vector(work.differences))
    clear(change)
    assign(change, 1.0, vector(work.z)[cell.known :])
    add(change, -1.0, vector(work.previous)[cell.known :])
    for order in range(len(differences)):
        for i in range(0, differences.shape[1], QUAD):
            new, old = quad(change, i), quad(differences[order], i)
            put(differences[order], i, new)
            put(change, i, new - old)
    return None


@inner
def _by_kept_factor(frame: Record, cell: Record, work: Record) -> bool:
    """Try a nonlinear step with the last factor, from the extrapolated last states.

    If it fails, z stays where it has got to only if its last correction was short.
    """
    unknowns, start = vector(work.z)[cell.known :], vector(work.anchor)
    assign(start, 1.0, unknowns)
    differences, before = matrix(work.differences), np.inf
    for order in range(len(differences)):
        size = norm(differences[order])
        if not size <= _SMOOTH * before:
            break
        add(unknowns, 1.0, differences[order, : cell.size])
        before = size
    if frame.timed_stiffness and not cell.varying:
        assemble_operator(frame, cell, work, frame.implicitness)
    if chord(frame, cell, work, frame.implicitness):
        return True
    is_near = (
        all_finite(vector(work.defect)) and relative_size(cell, work, vector(work.step)) < _NEAR
    )
    if not is_near:
        assign(unknowns, 1.0, start)
    return False


@inner
def advance(
    frame: Record, cell: Record, work: Record, row: Array, step: int, fine: int, refactor: bool
) -> int:
    """From z at one step to z at `step`. Returns a status.

    Unless it is to `refactor`, the factor and the differences are those of the step before.
    """
    z, share = vector(work.z), frame.implicitness
    remember(frame, cell, work)
    add_rows(z[cell.known :], z, matrix(cell.projections), cell.size)
    if not frame.timed:
        set_known(cell, work, 0, cell.lifts)
    elif not prepare(frame, cell, work, row, step * frame.step, fine):
        return Status.NOT_FINITE.value
    if frame.newton:
        is_solved = not refactor and _by_kept_factor(frame, cell, work)
        if not (is_solved or newton(frame, cell, work, share)):
            return Status.DIVERGED.value
        _take_differences(cell, work, refactor)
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
def _measure(
    frame: Record,
    cell: Record,
    work: Record,
    row: Array,
    first: int,
    at: int,
    steps: int,
    sums: Array,
    output_errors: Array,
) -> None:
    """Add step `at` of a `march` to the totals, and give its outputs their figures."""
    unproven, count = sums[Total.UNPROVEN.value, 0], steps + 1
    changed = at == 1 or cell.tail[1] or cell.varying or frame.quadratic or frame.timed_stiffness
    swap_factors(work)
    if changed and not has_proof(frame, work, row, first + at, sums):
        estimate_step_gains(frame, cell, work)
        unproven[0] = 1
    if changed:
        assemble_step_noise(frame, cell, work)
    if cell.plain and steps >= _FEWEST and not (frame.timed_stiffness or unproven[0]):
        swap_factors(work)
        return measure_in_lanes(frame, cell, work, at, steps, sums, output_errors)
    measure_step(frame, cell, work)
    swap_factors(work)
    accumulate(frame, cell, work, sums)
    errors_so_far(frame, cell, work, sums)
    # One step's error is at most that of the whole run so far.
    scale(vector(work.errors), 1 / math.sqrt(frame.step))
    write_output_errors(frame, cell, work, output_errors[at:], count)
    if work.duals[1] and not (first or unproven[0]):
        step_duals(frame, cell, work, at == 1)
        scale(vector(work.floors), 1 / math.sqrt(frame.step))
        lower_by_duals(frame, cell, work, 0.0, output_errors[at:], count)
    return None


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
        write_output_errors(frame, cell, work, output_errors, count)
        start_figures(frame, cell, work, first, sums)
        if not keeps_capacity(frame, cell, work, first, totals):
            unproven[0] = 1
    refactor = True
    for at in range(1, count):
        status = advance(frame, cell, work, row, first + at, fine, refactor)
        if status:
            return fail(result, status, norm(vector(work.defect)) if frame.newton else np.nan)
        if not record(frame, cell, work, result, at, count):
            return fail(result, Status.NOT_FINITE.value, np.nan)
        # Under a quadrature the gains come from the tangent of this very step.
        refactor = fine != 0 and cell.tail[1] > 0
        if fine:
            _measure(frame, cell, work, row, first, at, steps, sums, output_errors)
    result[Slot.STATUS] = Status.SOLVED.value
    if not fine:
        return leave_unestimated(frame, result)
    errors_so_far(frame, cell, work, sums)
    cross = sums[Total.CROSS_NORM.value, 0, 0]
    return conclude(frame, cell, work, result, cross, unproven[0] == 0)


@inner
def transient_query(
    frame: Record, cell: Record, work: Record, row: Array, options: int, result: Array
) -> None:
    totals = vector(work.totals)
    clear(totals)
    march(frame, cell, work, row, options, result, np.int64(0), frame.steps, totals)
