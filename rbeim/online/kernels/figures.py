"""Error figures, once z is known. docs/error-figures.md has the mathematics."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import gather
from rbeim.online.kernels.data.layout import FIGURES, HEAD, Figure, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import absolute, add_rows, assign, clear, dot, norm, sum_of
from rbeim.online.kernels.outputs import (
    derive_output_weights,
    output_error,
    quadratic_form,
    write_outputs,
)

Array = np.ndarray

# A norm within this factor of its own round-off cannot be told from zero.
_NEGLIGIBLE = 10.0
# Under this relative round-off of a field's own equations, only cancelling data can swamp it.
_WELL_CONDITIONED = 1e-6


@inner
def sections(frame: Record, result: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """The outputs, their errors, the unknowns and the knowns of a result with `count` states."""
    outputs = count * frame.compliant[1]
    unknowns = HEAD + 2 * outputs
    known = unknowns + count * frame.size
    return (
        result[HEAD : HEAD + outputs],
        result[HEAD + outputs : unknowns],
        result[unknowns:known],
        result[known : known + count * frame.known],
    )


@inner
def fail(result: Array, status: int, residual: float) -> None:
    for i in range(Slot.CELL + 1, len(result)):
        result[i] = np.nan
    result[Slot.STATUS], result[Slot.FLOOR] = status, residual
    result[Slot.CERTIFIED] = 0.0


@inner
def record(frame: Record, cell: Record, work: Record, result: Array, at: int, count: int) -> bool:
    """Write z and the outputs as state `at` of `count`, with errors of NaN. True if finite."""
    outputs, errors, unknowns, known = sections(frame, result, count)
    z = vector(work.z)
    for i in range(frame.size):
        unknowns[at * frame.size + i] = z[cell.known + i] if i < cell.size else 0.0
    for i in range(frame.known):
        known[at * frame.known + i] = z[i] if i < cell.known else 0.0
    for output in range(frame.compliant[1]):
        errors[output * count + at] = np.nan
    return write_outputs(frame, cell, work, outputs[at:], count)


@inner
def restore(frame: Record, cell: Record, work: Record, result: Array, at: int, count: int) -> None:
    """Read z back from a result."""
    _, _, unknowns, known = sections(frame, result, count)
    z = vector(work.z)
    assign(z, 1.0, known[at * frame.known :][: cell.known])
    assign(z[cell.known :], 1.0, unknowns[at * frame.size :][: cell.size])


@inner
def residual_of(cell: Record, work: Record, out: Array) -> None:
    """out = load − stiffness·z, in the rows that measure the residual.

    The allowance for round-off counts on this order of the sum: the loads, then z by z.
    """
    z, lengths, blocks = vector(work.z), integers(cell.lengths), cube(cell.residual_stiffness)
    clear(out)
    gather(work, cell.residual_load_factors, 1.0)
    add_rows(out, vector(work.gathered), matrix(cell.residual_load), len(out))
    for column in range(len(z)):
        if z[column] != 0:
            gather(work, cell.residual_stiffness_factors, -z[column])
            add_rows(out, vector(work.gathered), blocks[column], lengths[column])


@inner
def norms_by_field(values: Array, fields: Array, out: Array) -> None:
    """out[f] is the Euclidean norm of the values that belong to field f."""
    if len(out) == 1:
        out[0] = norm(values)
        return
    clear(out)
    for i in range(len(values)):
        out[fields[i]] += values[i] ** 2
    for field in range(len(out)):
        out[field] = math.sqrt(out[field])


@inner
def add_noise(out: Array, work: Record, factors: Array, table: Array, share: float) -> None:
    """out += share · Σ_q |θ[factors[q]]| · table[q]."""
    theta, chosen, weights = vector(work.theta), integers(factors), vector(work.gathered)
    for term in range(len(chosen)):
        weights[term] = share * abs(theta[chosen[term]])
    add_rows(out, weights, table, len(out))


@inner
def _weighted_size(work: Record, factors: Array, sizes: Array) -> float:
    """Σ_q |θ[factors[q]]| · sizes[q]."""
    theta, chosen, total = vector(work.theta), integers(factors), 0.0
    for term in range(len(chosen)):
        total += abs(theta[chosen[term]]) * sizes[term]
    return total


@inner
def assemble_noise(cell: Record, work: Record) -> None:
    """Put in `work.state_noise` what each entry of |z| may add to each field's residual.

    The rounding of the field itself is an error and no residual, so it enters over the gain.
    """
    rows = matrix(work.state_noise)
    for field in range(len(rows)):
        direct = cell.rounding / matrix(work.gains)[field, field]
        assign(rows[field], direct, matrix(cell.sizes)[field])
        terms = cube(cell.stiffness_noise)[field]
        add_noise(rows[field], work, cell.residual_stiffness_factors, terms, 1.0)


@inner
def bound_round_off(cell: Record, work: Record) -> None:
    """Put in `work.noise` what rounding may add to each residual, after `assemble_noise`."""
    noise, magnitudes = vector(work.noise), vector(work.magnitudes)
    absolute(magnitudes, vector(work.z))
    for field in range(len(noise)):
        noise[field] = dot(matrix(work.state_noise)[field], magnitudes)
        noise[field] += _weighted_size(
            work, cell.residual_load_factors, matrix(cell.load_noise)[field]
        )
        count = cell.noise_grams[1] // len(noise) if cell.noise_grams[1] else 0
        for term in range(count):
            square = quadratic_form(cube(cell.noise_grams)[field * count + term], vector(work.z))
            factor = vector(work.theta)[integers(cell.residual_stiffness_factors)[term]]
            noise[field] += abs(factor) * math.sqrt(abs(square))


@inner
def squared_check(cell: Record, work: Record, field: int) -> float:
    """The square of the estimated interpolation error in a field's boundary or initial values."""
    rows, fields, total = matrix(cell.known_checks), integers(cell.check_fields), 0.0
    for row in range(len(rows)):
        if fields[row] == field:
            total += dot(rows[row], vector(work.z)) ** 2
    return total


@inner
def take_norms(cell: Record, work: Record) -> None:
    """Put ‖u_f‖ in `work.norms`: the root of ‖liftings‖² + Σ z_j² over the field's basis.

    That holds since the basis is orthonormal, and orthogonal to the liftings.
    """
    z, norms = vector(work.z), vector(work.norms)
    norms_by_field(z[cell.known :], integers(cell.basis_fields), norms)
    for field in range(len(norms) if cell.lifts else 0):
        square = norms[field] ** 2
        for row in range(cell.lifts):
            square += dot(cube(cell.lift_norms)[field, row], z) ** 2
        norms[field] = math.sqrt(square)


@inner
def _is_well_conditioned(cell: Record, work: Record, field: int) -> bool:
    """Whether the field's own unknowns bring round-off that is negligible beside themselves."""
    theta, factors = vector(work.theta), integers(cell.residual_stiffness_factors)
    noise, worst = cube(cell.stiffness_noise)[field], 0.0
    for i in range(cell.size):
        total = 0.0
        for term in range(len(factors) if integers(cell.basis_fields)[i] == field else 0):
            total += abs(theta[factors[term]]) * noise[term, cell.known + i]
        worst = max(worst, total)
    return worst * matrix(work.gains)[field, field] <= _WELL_CONDITIONED


@inner
def _relative(error: float, floor: float, size: float, vanishes: bool) -> float:
    """error / size; but for a solution that `vanishes`, 0 if the error does too, and else 1."""
    if vanishes or size == 0:
        return 0.0 if error <= _NEGLIGIBLE * floor else 1.0
    return error / size


@inner
def conclude(
    frame: Record, cell: Record, work: Record, result: Array, cross: float, certified: bool
) -> None:
    """Write the figures of `work.errors`, `floors` and `norms`.

    `cross` is what the norm's coupling between fields adds to the square of the whole norm.
    """
    errors, floors, norms = vector(work.errors), vector(work.floors), vector(work.norms)
    error = floor = square = 0.0
    all_vanish = True
    for field in range(frame.fields):
        vanishes = norms[field] <= _NEGLIGIBLE * floors[field]
        vanishes = vanishes and _is_well_conditioned(cell, work, field)
        all_vanish &= vanishes
        square += norms[field] ** 2
        if frame.fields == 1 or cell.cross_norms[1]:  # by the triangle inequality
            error, floor = error + errors[field], floor + floors[field]
        else:
            error, floor = math.hypot(error, errors[field]), math.hypot(floor, floors[field])
        if frame.fields > 1:
            figures = result[len(result) - FIGURES * (frame.fields - field) :]
            figures[Figure.ERROR], figures[Figure.FLOOR] = errors[field], floors[field]
            figures[Figure.RELATIVE] = _relative(
                errors[field], floors[field], norms[field], vanishes
            )
    size = math.sqrt(max(square + cross, 0.0))
    result[Slot.ERROR], result[Slot.FLOOR] = error, floor
    result[Slot.RELATIVE] = _relative(error, floor, size, all_vanish)
    result[Slot.CERTIFIED] = 1.0 if certified and math.isfinite(error) else 0.0


@inner
def leave_unestimated(frame: Record, result: Array) -> None:
    result[Slot.ERROR] = result[Slot.FLOOR] = result[Slot.RELATIVE] = np.nan
    result[Slot.CERTIFIED] = 0.0
    for i in range(FIGURES * frame.fields if frame.fields > 1 else 0):
        result[len(result) - 1 - i] = np.nan


@inner
def _compliant_error(frame: Record, cell: Record, work: Record, output: int, value: float) -> float:
    """With l = κ·f and a symmetric operator, l(e) = κ (r(e) + r(u_N)), and κ = l(u_N) / f(u_N).

    r(u_N) would be zero but for the round-off in the reduced system and in its solve.
    """
    unknowns = vector(work.z)[cell.known :]
    energy = abs(dot(vector(work.load), unknowns))
    if not energy > 0:
        return np.inf
    errors, extent = vector(work.errors), sum_of(vector(work.magnitudes)[cell.known :])
    peak = _weighted_size(work, cell.stiffness_factors, vector(cell.stiffness_peaks))
    defect = 3 * cell.rounding * peak * extent**2
    for field in range(frame.fields):
        defect += (vector(work.residual_norms)[field] + vector(work.noise)[field]) * errors[field]
    return abs(value) / energy * defect + output_error(
        frame, cell, work, output, vector(work.floors)
    )


@inner
def steady_figures(
    frame: Record, cell: Record, work: Record, result: Array, certified: bool
) -> None:
    """‖e_f‖ ≤ Σ_g gains[f, g] · ‖r_g‖′, from `work.gains` and `work.residual_norms`."""
    gains, errors, floors = matrix(work.gains), vector(work.errors), vector(work.floors)
    assemble_noise(cell, work)
    bound_round_off(cell, work)
    take_norms(cell, work)
    for field in range(frame.fields):
        floor = error = 0.0
        for other in range(frame.fields):
            floor += gains[field, other] * vector(work.noise)[other]
            error += gains[field, other] * vector(work.residual_norms)[other]
        floors[field], errors[field] = floor, error + floor
        if not certified:
            safety, margin = vector(cell.safeties)[field], vector(cell.margins)[field]
            errors[field] += math.sqrt(squared_check(cell, work, field))
            errors[field] = safety * errors[field] + margin * vector(work.norms)[field]
            floors[field] *= safety
    cross = quadratic_form(matrix(cell.cross_norms), vector(work.z))
    conclude(frame, cell, work, result, cross, certified)
    outputs, figures, _, _ = sections(frame, result, 1)
    derive_output_weights(frame, cell, work)
    for output in range(len(outputs)):
        figures[output] = output_error(frame, cell, work, output, errors)
        if certified and integers(frame.compliant)[output]:
            quadratic = _compliant_error(frame, cell, work, output, outputs[output])
            figures[output] = min(figures[output], quadratic)
