"""Outputs and error figures, once z is known. docs/error-figures.md has the mathematics."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import gather
from rbeim.online.kernels.data.layout import HEAD, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import add_rows, assign, clear, dot

Array = np.ndarray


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
def record(frame: Record, cell: Record, work: Record, result: Array, at: int, count: int) -> None:
    """Write z and the outputs as state `at` of `count`. Each error starts as NaN."""
    outputs, errors, unknowns, known = sections(frame, result, count)
    z, theta, rows = vector(work.z), vector(work.theta), matrix(cell.outputs)
    for i in range(frame.size):
        unknowns[at * frame.size + i] = z[cell.known + i] if i < cell.size else 0.0
    for i in range(frame.known):
        known[at * frame.known + i] = z[i] if i < cell.known else 0.0
    for output in range(frame.compliant[1]):
        outputs[output * count + at], errors[output * count + at] = 0.0, np.nan
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    for term in range(len(rows)):
        outputs[targets[term] * count + at] += theta[factors[term]] * dot(rows[term], z)


@inner
def output_errors(
    frame: Record, cell: Record, work: Record, errors: Array, at: int, count: int, error: float
) -> None:
    """|l(e)| ≤ ‖l‖·‖e‖, plus what the interpolation of l or of the lifting may add."""
    z, theta, norms = vector(work.z), vector(work.theta), vector(cell.output_norms)
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    checks, rows = matrix(cell.output_checks), matrix(cell.outputs)
    for output in range(frame.compliant[1]):
        dual = change = rounding = 0.0
        for term in range(len(norms)):
            if targets[term] == output:
                factor = theta[factors[term]]
                dual += abs(factor) * norms[term]
                change += 0.0 if frame.exact else factor * dot(checks[term], z)
                for column in range(cell.known):
                    rounding += abs(factor * rows[term, column] * z[column])
        errors[output * count + at] = dual * error + 2 * abs(change) + 4e-15 * rounding


@inner
def residual_of(cell: Record, work: Record, out: Array) -> None:
    """out = load − stiffness·z, in the rows that measure the residual."""
    z, lengths, blocks = vector(work.z), integers(cell.lengths), cube(cell.residual_stiffness)
    clear(out)
    gather(work, cell.residual_load_factors, 1.0)
    add_rows(out, vector(work.gathered), matrix(cell.residual_load), len(out))
    for column in range(len(z)):
        if z[column] != 0:
            gather(work, cell.residual_stiffness_factors, -z[column])
            add_rows(out, vector(work.gathered), blocks[column], lengths[column])


@inner
def weighted_size(work: Record, factors: Array, noise: Array) -> float:
    theta, chosen, weights = vector(work.theta), integers(factors), vector(noise)
    total = 0.0
    for term in range(len(chosen)):
        total += abs(theta[chosen[term]]) * weights[term]
    return total


@inner
def extent(cell: Record, work: Record) -> float:
    """The size of z before anything in it cancels."""
    z, sizes = vector(work.z), vector(cell.sizes)
    total = 0.0
    for column in range(len(z)):
        total += abs(z[column]) * sizes[column]
    return total


@inner
def round_off(frame: Record, cell: Record, work: Record) -> tuple[float, float]:
    """The residuals that rounding the matrices and the load leaves, here or in a full solve."""
    growth = weighted_size(work, cell.residual_stiffness_factors, cell.stiffness_noise)
    if frame.steps:
        growth += 2 * weighted_size(work, cell.residual_mass_factors, cell.mass_noise) / frame.step
    loads = weighted_size(work, cell.residual_load_factors, cell.load_noise)
    return growth * extent(cell, work), loads


@inner
def squared_image(rows: Array, z: Array) -> float:
    total = 0.0
    for row in range(len(rows)):
        total += dot(rows[row], z) ** 2
    return total


@inner
def squared_norm(cell: Record, work: Record) -> float:
    """The basis is orthonormal, and orthogonal to the liftings."""
    z = vector(work.z)
    return squared_image(matrix(cell.lift_norms), z) + dot(z[cell.known :], z[cell.known :])


@inner
def conclude(
    result: Array, error: float, floor: float, size: float, cancelled: bool, certified: bool
) -> None:
    """A solution whose data have `cancelled` is zero if round-off explains all that is left."""
    if cancelled and size <= 100 * floor and error <= 100 * floor:
        relative = 0.0
    elif size == 0:
        relative = 1.0
    else:
        relative = error / size
    result[Slot.ERROR], result[Slot.FLOOR], result[Slot.RELATIVE] = error, floor, relative
    result[Slot.CERTIFIED] = 1.0 if certified and math.isfinite(error) else 0.0


@inner
def leave_unestimated(result: Array) -> None:
    result[Slot.ERROR] = result[Slot.FLOOR] = result[Slot.RELATIVE] = np.nan
    result[Slot.CERTIFIED] = 0.0


@inner
def steady_figures(
    frame: Record,
    cell: Record,
    work: Record,
    result: Array,
    residual: float,
    stability: float,
    certified: bool,
) -> None:
    """The error is the residual's dual norm over a stability constant."""
    z = vector(work.z)
    safety = 1.0 if certified else cell.safety
    of_matrices, of_loads = round_off(frame, cell, work)
    floor = safety * (of_matrices + of_loads) / stability
    error = safety * (residual / stability + math.sqrt(squared_image(matrix(cell.known_checks), z)))
    size = math.sqrt(squared_norm(cell, work))
    error += 0.0 if certified else cell.margin * size
    cancelled = size <= 1e-13 * extent(cell, work) or of_matrices <= 1e-6 * size * stability
    conclude(result, error + floor, floor, size, cancelled, certified)
    outputs, errors, _, _ = sections(frame, result, 1)
    output_errors(frame, cell, work, errors, 0, 1, error + floor)
    compliant = integers(frame.compliant)
    for output in range(len(compliant) if certified else 0):
        # With l = κ·f and a symmetric operator, |l(e)| ≤ |κ|·‖r‖²/α, and κ = l(u)/f(u).
        energy = abs(dot(vector(work.load), z[cell.known :])) if compliant[output] else 0.0
        if energy > 0:
            quadratic = abs(outputs[output]) / energy * stability * (error + floor) ** 2
            rounding = errors[output] * floor / (error + floor)
            errors[output] = min(errors[output], quadratic + rounding)


@inner
def restore(frame: Record, cell: Record, work: Record, result: Array, at: int, count: int) -> None:
    """Read z back from a result."""
    _, _, unknowns, known = sections(frame, result, count)
    z = vector(work.z)
    assign(z, 1.0, known[at * frame.known :][: cell.known])
    assign(z[cell.known :], 1.0, unknowns[at * frame.size :][: cell.size])
