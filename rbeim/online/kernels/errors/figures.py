"""Error figures, once z is known. docs/error-figures.md has the mathematics."""

import math

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.online.kernels.data.layout import FIGURES, Figure, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import (
    dot,
    norms_by_field,
    sum_of,
)
from rbeim.online.kernels.errors.duals import lower_by_duals
from rbeim.online.kernels.errors.residual import add_remainders
from rbeim.online.kernels.errors.round_off import (
    assemble_noise,
    bound_round_off,
    weighted_size,
)
from rbeim.online.kernels.errors.saddle import lower_by_modes
from rbeim.online.kernels.outputs import (
    derive_output_weights,
    output_error,
    quadratic_form,
)
from rbeim.online.kernels.results import sections

Array = np.ndarray

# A norm within this factor of its own round-off cannot be told from zero.
NEGLIGIBLE = 10.0
# Under this relative round-off of a field's own equations, only cancelling data can swamp it.
_WELL_CONDITIONED = 1e-6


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
def _is_well_conditioned(frame: Record, cell: Record, work: Record, field: int) -> bool:
    """Whether the field's own unknowns bring round-off that is negligible beside themselves.

    That of their rate also holds what a proven interpolation leaves of the mass.
    """
    theta, factors = vector(work.theta), integers(cell.residual_stiffness_factors)
    noise, worst = cube(cell.stiffness_noise)[field], 0.0
    grams, count = cube(cell.noise_grams), cell.noise_grams[1] // work.noise[1]
    of_mass = integers(cell.residual_mass_factors)
    for i in range(cell.size):
        total = 0.0
        for term in range(len(factors) if integers(cell.basis_fields)[i] == field else 0):
            own = noise[term, cell.known + i]
            if term < count:
                own += math.sqrt(grams[field * count + term, cell.known + i, cell.known + i])
            total += abs(theta[factors[term]]) * own
        for term in range(len(of_mass) if integers(cell.basis_fields)[i] == field else 0):
            own = cube(cell.rate_noise)[field, term, cell.known + i] / frame.step
            total += abs(theta[of_mass[term]]) * own
        worst = max(worst, total)
    return worst * matrix(work.gains)[field, field] <= _WELL_CONDITIONED


@inner_short
def _relative(error: float, floor: float, size: float, vanishes: bool) -> float:
    """error / size; but for a solution that `vanishes`, 0 if the error does too, and else 1."""
    if vanishes or size == 0:
        return 0.0 if error <= NEGLIGIBLE * floor else 1.0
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
        vanishes = norms[field] <= NEGLIGIBLE * floors[field]
        vanishes = vanishes and _is_well_conditioned(frame, cell, work, field)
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
    result[Slot.CERTIFIED] = (
        1.0 if certified and not frame.unproven and math.isfinite(error) else 0.0
    )


@inner
def leave_unestimated(frame: Record, result: Array) -> None:
    result[Slot.ERROR] = result[Slot.FLOOR] = result[Slot.RELATIVE] = np.nan
    result[Slot.CERTIFIED] = 0.0
    for i in range(FIGURES * frame.fields if frame.fields > 1 else 0):
        result[len(result) - 1 - i] = np.nan


@inner_short
def _compliant_error(frame: Record, cell: Record, work: Record, output: int, value: float) -> float:
    """With l = κ·f and a symmetric operator, l(e) = κ (r(e) + r(u_N)), and κ = l(u_N) / f(u_N).

    r(u_N) would be zero but for the round-off in the reduced system and in its solve.
    """
    unknowns = vector(work.z)[cell.known :]
    energy = abs(dot(vector(work.load), unknowns))
    if not energy > 0:
        return np.inf
    errors, extent = vector(work.errors), sum_of(vector(work.magnitudes)[cell.known :])
    peak = weighted_size(work, cell.stiffness_factors, vector(cell.stiffness_peaks))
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
    if work.mixtures[1] or cell.remainder_factors[1]:
        add_remainders(cell, work)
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
    if certified and cell.mode_grams[3]:
        lower_by_modes(frame, cell, work)
    cross = quadratic_form(matrix(cell.cross_norms), vector(work.z))
    conclude(frame, cell, work, result, cross, certified)
    outputs, figures, _, _ = sections(frame, result, 1)
    if frame.stateful > frame.nonlinear:
        derive_output_weights(frame, cell, work)
    for output in range(len(outputs)):
        figures[output] = output_error(frame, cell, work, output, errors)
        if certified and integers(frame.compliant)[output]:
            quadratic = _compliant_error(frame, cell, work, output, outputs[output])
            figures[output] = min(figures[output], quadratic)
    if certified and work.duals[1]:
        lower_by_duals(frame, cell, work, sum_of(vector(work.noise)), figures, 1)
