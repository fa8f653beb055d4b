"""The outputs at z, their slopes in z, and their error figures."""

import math

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.online.kernels.coefficients import derive_group, read_group
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, table, vector
from rbeim.online.kernels.dense import absolute_dot, add, add_rows, clear, dot, norm

Array = np.ndarray

DATA_ROUNDING = 4e-15  # of a sum over the dofs, relative to its terms
_SUMS = 4  # the two over z of a quadratic term, that over the terms, and that of the full model
_COVER = 2.0  # an interpolation's error is taken as this many times the change that it shows


@inner_short
def term_value(cell: Record, work: Record, term: int) -> float:
    """A term of an output, without its factor θ."""
    z = vector(work.rate if integers(cell.output_rates)[term] else work.z)
    return vector(cell.output_constants)[term] + dot(matrix(cell.outputs)[term], z)


@inner
def quadratic_form(rows: Array, z: Array) -> float:
    total = 0.0
    for row in range(len(rows)):
        total += z[row] * dot(rows[row], z)
    return total


@inner_short
def write_outputs(frame: Record, cell: Record, work: Record, out: Array, stride: int) -> bool:
    """Put output i in out[i · stride]. False if a weight that reads the solution is not finite."""
    finite = True
    for group in range(frame.nonlinear, frame.stateful):
        finite &= read_group(frame, cell, work, group, 0)
    for output in range(frame.compliant[1]):
        out[output * stride] = 0.0
    theta, factors, targets = (
        vector(work.theta),
        integers(cell.output_factors),
        integers(cell.output_targets),
    )
    for term in range(len(factors)):
        out[targets[term] * stride] += theta[factors[term]] * term_value(cell, work, term)
    factors, targets = integers(cell.quadratic_factors), integers(cell.quadratic_targets)
    for term in range(len(factors)):
        value = quadratic_form(cube(cell.quadratics)[term], vector(work.z))
        out[targets[term] * stride] += theta[factors[term]] * value
    return finite


@inner
def derive_output_weights(frame: Record, cell: Record, work: Record) -> None:
    """Read the outputs' weights that depend on z, and put their slopes in `work.slopes`.

    At the tip of a cone, as where the argument of a norm vanishes, the slope is taken as zero.
    """
    for group in range(frame.nonlinear, frame.stateful):
        read_group(frame, cell, work, group, 0)
        derive_group(frame, cell, work, group)
        for reading in range(table(cell.groups)[group, 0], table(cell.groups)[group, 1]):
            if math.isnan(dot(matrix(work.slopes)[reading], vector(work.z))):
                clear(matrix(work.slopes)[reading])


@inner
def _slope_through_weights(frame: Record, cell: Record, work: Record, output: int) -> None:
    """Put in `work.output_slope` the share of ∂s/∂z that passes through those weights."""
    slope = vector(work.output_slope)
    clear(slope)
    if frame.stateful > frame.nonlinear:
        factors, targets = integers(cell.output_factors), integers(cell.output_targets)
        end = table(cell.groups)[frame.stateful - 1, 2]
        for term in range(len(factors)):
            reading = factors[term] - frame.factors[1]
            if targets[term] == output and 0 <= reading < end:
                add(slope, term_value(cell, work, term), matrix(work.slopes)[reading])


@inner
def derive_output(frame: Record, cell: Record, work: Record, output: int) -> None:
    """Put ∂s/∂z at a fixed rate in `work.output_slope`, after `derive_output_weights`."""
    _slope_through_weights(frame, cell, work, output)
    slope, theta = vector(work.output_slope), vector(work.theta)
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    for term in range(len(factors)):
        if targets[term] == output and not integers(cell.output_rates)[term]:
            add(slope, theta[factors[term]], matrix(cell.outputs)[term])
    factors, targets = integers(cell.quadratic_factors), integers(cell.quadratic_targets)
    z, weights = vector(work.z), vector(work.gathered)
    for term in range(len(factors)):
        if targets[term] == output:
            for column in range(len(z)):
                weights[column] = 2 * theta[factors[term]] * z[column]
            add_rows(slope, weights, cube(cell.quadratics)[term], len(z))


@inner_short
def _linear_error(frame: Record, cell: Record, work: Record, output: int, errors: Array) -> float:
    """|l(e)| ≤ Σ_f ‖l_f‖′ ‖e_f‖, plus rounding and what the interpolation of l may add."""
    theta, rates = vector(work.theta), integers(cell.output_rates)
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    total = change = terms = 0.0
    for term in range(len(factors)):
        if targets[term] != output:
            continue
        factor, z = theta[factors[term]], vector(work.rate if rates[term] else work.z)
        data = abs(vector(cell.output_constants)[term])
        data += absolute_dot(matrix(cell.output_sizes)[term], z)
        # `errors` covers this step and the one before, whose difference a rate holds.
        passed = 0.0
        for field in range(len(errors)):
            passed += matrix(cell.output_norms)[term, field] * errors[field]
        if rates[term]:
            passed *= 2 / frame.step
        total += abs(factor) * (passed + DATA_ROUNDING * data)
        if not frame.exact:
            check = vector(cell.constant_checks)[term] + dot(matrix(cell.output_checks)[term], z)
            change += factor * check
            terms += abs(factor * term_value(cell, work, term))
    return total + _COVER * abs(change) + vector(cell.output_margins)[output] * terms


@inner
def _slope_error(cell: Record, work: Record, output: int, errors: Array) -> float:
    """Σ_f ‖(l + 2Qu)_f‖′ ‖e_f‖. All terms are summed before the norm, so that they may cancel."""
    theta, z, total = vector(work.theta), vector(work.z), 0.0
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    of_quadratics, owners = integers(cell.quadratic_factors), integers(cell.quadratic_targets)
    linear, quadratic = matrix(cell.linear_slopes), cube(cell.quadratic_slopes)
    slope, count = vector(work.full_slope), linear.shape[1] // len(errors)
    clear(slope)
    for term in range(len(factors)):
        if targets[term] == output:
            add(slope, theta[factors[term]], linear[term])
    for term in range(len(owners)):
        for row in range(len(slope) if owners[term] == output else 0):
            slope[row] += theta[of_quadratics[term]] * dot(quadratic[term, row], z)
    for field in range(len(errors)):
        total += norm(slope[field * count : (field + 1) * count]) * errors[field]
    return total


@inner
def _quadratic_error(cell: Record, work: Record, output: int, errors: Array) -> float:
    """s(u + e) − s(u) = (l + 2Qu)·e + eᵀQe, and the rounding of the terms of s(u)."""
    factors, targets = integers(cell.quadratic_factors), integers(cell.quadratic_targets)
    theta, magnitudes = vector(work.theta), vector(work.magnitudes)
    total, sizes, found = 0.0, 0.0, False
    for term in range(len(factors)):
        if targets[term] == output:
            bound = quadratic_form(cube(cell.quadratic_norms)[term], errors)
            for field in range(len(errors)):
                bound += errors[field] * dot(cube(cell.quadratic_noise)[term, field], magnitudes)
            factor, found = abs(theta[factors[term]]), True
            total += factor * bound
            sizes += factor * dot(matrix(cell.quadratic_sizes)[term], magnitudes) ** 2
    if not found:
        return 0.0
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    for term in range(len(factors)):
        if targets[term] == output:
            size = abs(vector(cell.output_constants)[term])
            size += absolute_dot(magnitudes, matrix(cell.outputs)[term])
            sizes += abs(theta[factors[term]]) * size
    return total + _slope_error(cell, work, output, errors) + _SUMS * cell.rounding * sizes


@inner
def _weight_error(frame: Record, cell: Record, work: Record, output: int, errors: Array) -> float:
    """An estimate to first order, with the slope within the basis in place of its dual norm."""
    _slope_through_weights(frame, cell, work, output)
    slope = vector(work.output_slope)[cell.known :]
    fields, total = integers(cell.basis_fields), 0.0
    for field in range(len(errors)):
        square = 0.0
        for i in range(len(slope)):
            square += slope[i] ** 2 if fields[i] == field else 0.0
        total += math.sqrt(square) * errors[field] if errors[field] else 0.0
    return total


@inner
def output_error(frame: Record, cell: Record, work: Record, output: int, errors: Array) -> float:
    """The figure of one output, for these errors of the fields.

    It needs |z| in `work.magnitudes`, and `derive_output_weights` to have run.
    """
    total = _linear_error(frame, cell, work, output, errors)
    if cell.quadratics[1]:
        total += _quadratic_error(cell, work, output, errors)
    if frame.stateful > frame.nonlinear:
        passed = _weight_error(frame, cell, work, output, errors)
        total += vector(cell.output_safeties)[output] * passed
    return total
