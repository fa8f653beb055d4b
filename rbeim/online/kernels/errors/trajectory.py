"""The error figure of a trajectory, summed step by step. `layout.Total` names the sums."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import gather
from rbeim.online.kernels.data.layout import TOTALS, Method, Total
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import absolute_dot, add, add_rows, assign, clear, scale
from rbeim.online.kernels.errors.figures import (
    squared_check,
    take_norms,
)
from rbeim.online.kernels.errors.gains import estimate_gains, proven_gains
from rbeim.online.kernels.errors.hierarchy import measure_residual
from rbeim.online.kernels.errors.residual import add_remainders, residual_of
from rbeim.online.kernels.errors.round_off import add_noise, assemble_noise, bound_round_off
from rbeim.online.kernels.errors.stability import lower_bound
from rbeim.online.kernels.outputs import derive_output_weights, output_error, quadratic_form
from rbeim.online.kernels.solver import (
    combine,
    factor_block,
    subtract_product,
)
from rbeim.online.kernels.tensors import (
    add_tensor_slopes,
    subtract_residual_tensors,
    take_tensor_slopes,
)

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
    if cell.varying or frame.timed_stiffness:
        return residual_of(cell, work, out)
    clear(out)
    combine(out, work, cell.residual_load, cell.residual_load_factors, 1.0)
    subtract_product(out, work, matrix(work.residual_operator), vector(work.z))
    if cell.tensors[1]:
        subtract_residual_tensors(cell, work, out)
    return None


@inner
def _growth(cell: Record, work: Record, columns: Array) -> float:
    """The fastest rate, in 1/dt, at which a stiffness lets one basis function grow."""
    inertia, rate = matrix(work.inertia), 0.0
    for i in range(cell.size):
        if inertia[cell.known + i, i]:
            rate = max(rate, -columns[cell.known + i, i] / inertia[cell.known + i, i])
    return rate


@inner
def estimate_step_gains(frame: Record, cell: Record, work: Record) -> None:
    """Those of stiffness + mass/T: a step's own matrix would hide how errors pile up.

    With terms of degree two the stiffness may hold a growth, as u(1 − u) has. Twice its rate then
    joins 1/T, or the matrix would pass through singular ones that the evolution does not feel.
    """
    operator, inertia = vector(work.jacobian), vector(work.inertia)
    if cell.tail[1]:  # a law's stiffness is its tangent, which Newton's method has left there
        add(operator, frame.implicitness / frame.steps - 1, inertia)
        scale(operator, 1 / frame.implicitness)
    else:
        clear(operator)
        combine(operator, work, cell.stiffness, cell.stiffness_factors, 1.0)
        columns, growth = matrix(work.jacobian), 0.0
        if cell.tensors[1]:
            take_tensor_slopes(cell, work)
            growth = _growth(cell, work, columns)
            add_tensor_slopes(cell, work, columns, 0.5)  # times z, that is N(z)
            growth = max(growth, _growth(cell, work, columns))
        add(operator, 1 / frame.steps + 2 * growth, inertia)
    if factor_block(frame, cell, work, work.jacobian):
        return estimate_gains(frame, cell, work)
    gains = vector(work.gains)
    for i in range(len(gains)):
        gains[i] = np.inf
    return None


@inner
def measure_step(frame: Record, cell: Record, work: Record) -> None:
    """Fill `work.residual_norms` and `work.noise` for the step that has just been taken."""
    residual, now = vector(work.residual), vector(work.residual_now)
    _steady_residual(frame, cell, work, now)
    assign(residual, frame.implicitness, now)
    if frame.implicitness < 1:
        add(residual, 1 - frame.implicitness, vector(work.residual_before))
        assign(vector(work.residual_before), 1.0, now)
    measure_with_rate(frame, cell, work)


@inner
def measure_with_rate(frame: Record, cell: Record, work: Record) -> None:
    """The same, once `work.residual` lacks only the mass's share."""
    residual = vector(work.residual)
    subtract_product(residual, work, matrix(work.residual_inertia), vector(work.rate))
    measure_residual(cell, work, residual)
    add_remainders(cell, work)
    bound_round_off(cell, work)
    for field in range(frame.fields):
        of_last, of_rate = matrix(work.previous_noise)[field], matrix(work.rate_noise)[field]
        noise = absolute_dot(of_last, vector(work.previous))
        noise += absolute_dot(of_rate, vector(work.rate))
        vector(work.noise)[field] += noise


@inner
def assemble_step_noise(frame: Record, cell: Record, work: Record) -> None:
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
def accumulate(frame: Record, cell: Record, work: Record, sums: Array) -> None:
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
def errors_so_far(frame: Record, cell: Record, work: Record, sums: Array) -> None:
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
def write_output_errors(frame: Record, cell: Record, work: Record, out: Array, stride: int) -> None:
    derive_output_weights(frame, cell, work)
    for output in range(frame.compliant[1]):
        out[output * stride] = output_error(frame, cell, work, output, vector(work.errors))


@inner
def keeps_capacity(frame: Record, cell: Record, work: Record, first: int, totals: Array) -> bool:
    """The energy estimate needs one semidefinite mass, which a stepper's caller may change."""
    factors, theta = integers(cell.mass_factors), vector(work.theta)
    kept, same = totals[TOTALS * frame.fields**2 :], True
    for term in range(len(factors)):
        same &= not first or kept[term] == theta[factors[term]]
        kept[term] = theta[factors[term]]
    return same and frame.exact != 0 and lower_bound(stability_of(frame, 1), work) >= 0


@inner
def has_proof(frame: Record, work: Record, row: Array, step: int, sums: Array) -> bool:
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
def assemble_residual(frame: Record, cell: Record, work: Record) -> None:
    """Sum what the residuals of all steps share."""
    _assemble_rows(
        cell, work, work.residual_inertia, cell.residual_mass, cell.residual_mass_factors
    )
    if not (cell.varying or frame.timed_stiffness):
        blocks, factors = cell.residual_stiffness, cell.residual_stiffness_factors
        _assemble_rows(cell, work, work.residual_operator, blocks, factors)


@inner
def start_figures(frame: Record, cell: Record, work: Record, first: int, sums: Array) -> None:
    """Prepare the residuals of all steps, and count the error of the initial state."""
    assemble_residual(frame, cell, work)
    if frame.implicitness < 1:
        _steady_residual(frame, cell, work, vector(work.residual_before))
    for f in range(0 if first else frame.fields):
        sums[Total.RESIDUAL.value, f, f] += squared_check(cell, work, f)
