"""Gradients of a trajectory's outputs. Each step has its own, so derivatives go forwards."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.layout import Status
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, integers, matrix, matrix_at, vector
from rbeim.online.kernels.dense import add, add_rows, assign, clear, dot
from rbeim.online.kernels.gradients.adjoint import (
    affine_length,
    pull_affine,
    reading_slopes,
    seed_output,
)
from rbeim.online.kernels.outputs import derive_output, derive_output_weights
from rbeim.online.kernels.solver import factor_block, linearise, subtract_product
from rbeim.online.kernels.substitution import substitute
from rbeim.online.kernels.tensors import tensor_image
from rbeim.online.kernels.transient import advance, begin

Array = np.ndarray


@inner
def tangent_length(cell: Record, work: Record) -> int:
    per_parameter = work.theta[1] + work.z[1] + 3 * cell.size
    return work.point[1] * per_parameter + work.theta[1] + affine_length(work)


@inner
def _theta_slopes(frame: Record, cell: Record, work: Record, slopes: Array, room: Array) -> None:
    affine = frame.factors[1]
    seeds, rest = room[:affine], room[affine:]
    clear(seeds)
    for index in range(affine):
        clear(slopes[index])
        seeds[index] = 1.0
        pull_affine(frame, work, seeds, rest, slopes[index])
        seeds[index] = 0.0
    reading_slopes(frame, cell, work, slopes[affine:])


@inner
def _add_matrix_slopes(
    work: Record, out: Array, slices: Array, factors: Array, slopes: Array, z: Array, sign: float
) -> None:
    """out[p] += sign · Σ_q ∂θ_q/∂μ_p · slices[q] z."""
    product, chosen = vector(work.product), integers(factors)
    for term in range(len(chosen)):
        clear(product)
        add_rows(product, z, cube(slices)[term], len(product))
        for column in range(len(out)):
            add(out[column], sign * slopes[chosen[term], column], product)


@inner
def _subtract_tensor_slopes(cell: Record, work: Record, out: Array, slopes: Array) -> None:
    """out[p] −= ∂N(z)/∂μ_p."""
    product, factors = vector(work.product), integers(cell.tensor_factors)
    for term in range(len(factors)):
        tensor_image(cell, work, term, product)
        for column in range(len(out)):
            add(out[column], -slopes[factors[term], column], product)


@inner
def _add_rate_slopes(
    cell: Record, work: Record, tangents: Array, out: Array, weight: float
) -> None:
    """out[output] += weight · (∂s/∂rate) · tangents, for the terms that read the rate."""
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    for term in range(len(factors)):
        for column in range(len(tangents) if integers(cell.output_rates)[term] else 0):
            value = dot(matrix(cell.outputs)[term], tangents[column])
            out[targets[term], column] += weight * vector(work.theta)[factors[term]] * value


@inner
def _add_output_slopes(
    frame: Record,
    cell: Record,
    work: Record,
    slopes: Array,
    tangents: Array,
    seeds: Array,
    out: Array,
) -> bool:
    """out[output] += ∂s/∂θ · ∂θ/∂μ + ∂s/∂z · ∂z/∂μ. True if all is finite."""
    derive_output_weights(frame, cell, work)
    finite = True
    for output in range(len(out)):
        seed_output(cell, work, output, seeds)
        derive_output(frame, cell, work, output)
        slope = vector(work.output_slope)
        for column in range(len(tangents)):
            total = out[output, column] + dot(slope, tangents[column])
            for factor in range(len(seeds)):
                total += seeds[factor] * slopes[factor, column] if seeds[factor] else 0.0
            out[output, column] = total
            finite &= math.isfinite(total)
    return finite


@inner
def by_tangents(
    frame: Record, cell: Record, work: Record, row: Array, spare: Array, gradients: Array
) -> int:
    """Differentiate share·F(zₖ) + (1 − share)·F(zₖ₋₁) − M(zₖ − zₖ₋₁)/dt = 0 in each parameter."""
    count, size, known, share = len(row), cell.size, cell.known, frame.implicitness
    z, start = vector(work.z), address(spare)
    slopes = matrix_at(start, work.theta[1], count)
    tangents = matrix_at(start + 8 * slopes.size, count, len(z))  # ∂z/∂μ
    used = slopes.size + tangents.size
    forces = matrix_at(start + 8 * used, count, size)  # ∂F/∂μ
    carried = matrix_at(start + 8 * (used + forces.size), count, size)  # from the last step
    sides = matrix_at(start + 8 * (used + 2 * forces.size), count, size)
    room = spare[used + 3 * forces.size :]
    inertia = matrix(work.inertia)
    if not begin(frame, cell, work, row, 0, 0):
        return Status.NOT_FINITE.value
    for step in range(frame.steps + 1):
        status = advance(frame, cell, work, row, step, 0, step == 1) if step else 0
        if status:
            return status
        # With share·J + M/dt in `jacobian`. At step 0 only Crank-Nicolson needs it.
        live = step > 0 or share < 1
        if live and (frame.newton or frame.timed_stiffness or step <= 1):
            linearise(frame, cell, work, share, live)
            if step and not factor_block(frame, cell, work, work.jacobian):
                return Status.SINGULAR.value
        if frame.stateful or frame.timed or not step:
            _theta_slopes(frame, cell, work, slopes, room)
        out = gradients[:, step]
        for output in range(len(out)):
            clear(gradients[output, step])
        if step:  # the tangents are still those of the step before
            _add_rate_slopes(cell, work, tangents, out, -1 / frame.step)
        for column in range(count):
            clear(forces[column])
            clear(tangents[column])
            for index in range(known):
                if (index < cell.lifts) == (step > 0):
                    tangents[column, index] = slopes[integers(cell.known_factors)[index], column]
            for term in range(cell.load[1] if live else 0):
                slope = slopes[integers(cell.load_factors)[term], column]
                add(forces[column], slope, matrix(cell.load)[term])
        if live:
            _add_matrix_slopes(
                work, forces, cell.stiffness, cell.stiffness_factors, slopes, z, -1.0
            )
            _subtract_tensor_slopes(cell, work, forces, slopes)
        if step:
            for column in range(count):
                assign(sides[column], share, forces[column])
                add(sides[column], 1.0, carried[column])
            _add_matrix_slopes(
                work, sides, cell.mass, cell.mass_factors, slopes, vector(work.rate), -1.0
            )
        for column in range(count):
            tangent = tangents[column]
            if step:
                subtract_product(sides[column], work, matrix(work.jacobian), tangent[:known])
                substitute(cube(work.factor), vector(work.pivots), sides[column])
                assign(tangent[known:], 1.0, sides[column])
            clear(sides[column])
            add_rows(sides[column], tangent, inertia, size)
            assign(carried[column], 1 / share, sides[column])
            if share < 1:
                clear(sides[column])
                subtract_product(sides[column], work, matrix(work.jacobian), tangent)
                add(carried[column], (1 - share) / share, sides[column])
                add(carried[column], 1 - share, forces[column])
        if step:
            _add_rate_slopes(cell, work, tangents, out, 1 / frame.step)
        if not _add_output_slopes(frame, cell, work, slopes, tangents, room[: len(slopes)], out):
            return Status.NOT_FINITE.value
    return Status.SOLVED.value
