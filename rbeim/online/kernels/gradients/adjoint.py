"""Gradients of a steady model's outputs, by the adjoint of the reduced system."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import read_group, readings_to_derive, tape_of
from rbeim.online.kernels.data.layout import Status
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    address,
    cube,
    integers,
    matrix,
    matrix_at,
    table,
    vector,
)
from rbeim.online.kernels.dense import add_rows, all_finite, assign, clear, dot
from rbeim.online.kernels.outputs import (
    derive_output,
    derive_output_weights,
    quadratic_form,
    term_value,
)
from rbeim.online.kernels.solver import factor_block, fill_images, linearise
from rbeim.online.kernels.substitution import substitute_transposed
from rbeim.online.kernels.tensors import tensor_image
from rbeim.tape.evaluator import SCRATCH_ROWS, backward, derive
from rbeim.tape.opcodes import Op

Array = np.ndarray


@inner
def affine_length(work: Record) -> int:
    """The room for the adjoints of the affine tape."""
    return work.affine_registers[1] + SCRATCH_ROWS


@inner
def pull_affine(frame: Record, work: Record, seeds: Array, room: Array, out: Array) -> None:
    """out += Σ seeds[q] · ∂θ[q]/∂μ over the affine factors, whose registers are still filled."""
    code, constants = tape_of(frame, 0)
    factors, adjoints = integers(frame.factors), matrix_at(address(room), affine_length(work), 1)
    clear(room[: len(code)])
    for index in range(len(factors)):
        adjoints[factors[index], 0] += seeds[index]
    backward(code, constants, 1, matrix(work.affine_registers), adjoints, frame.callback)
    for i in range(len(code)):
        if code[i, 0] == Op.PARAMETER and code[i, 1] < len(out):
            out[code[i, 1]] += adjoints[i, 0]


@inner
def reading_slopes(frame: Record, cell: Record, work: Record, slopes: Array) -> None:
    """∂θ/∂μ at fixed z, in the row of each reading that the solve uses; zero in the others."""
    groups, readings, weights = table(cell.groups), integers(cell.readings), vector(cell.weights)
    adjoints = matrix(work.adjoints)
    for group in range(len(groups)):
        read_group(frame, cell, work, group, 0)
        first, end = readings_to_derive(frame, cell, work, group)
        start, count = readings[first], readings[end] - readings[first]
        code, constants = tape_of(frame, group + 1)
        components, shift = integers(frame.components)[group], groups[group, 0] - first
        for reading in range(groups[group, 0], groups[group, 2]):
            clear(slopes[reading])
        for component in range(components):
            result = len(code) - components + component
            derive(code, constants, result, count, matrix(work.registers), adjoints, frame.callback)
            for i in range(result + 1):
                if code[i, 0] == Op.PARAMETER and code[i, 1] < slopes.shape[1]:
                    for run in range(first, end, components):
                        for point in range(readings[run], readings[run + components]):
                            slope = weights[point] * adjoints[i, point - start]
                            slopes[run + shift + component, code[i, 1]] += slope


@inner
def seed_output(cell: Record, work: Record, output: int, seeds: Array) -> None:
    """seeds = ∂s/∂θ of one output, at fixed z."""
    clear(seeds)
    factors, targets = integers(cell.output_factors), integers(cell.output_targets)
    for term in range(len(factors)):
        if targets[term] == output:
            seeds[factors[term]] += term_value(cell, work, term)
    factors, targets = integers(cell.quadratic_factors), integers(cell.quadratic_targets)
    for term in range(len(factors)):
        if targets[term] == output:
            seeds[factors[term]] += quadratic_form(cube(cell.quadratics)[term], vector(work.z))


@inner
def adjoint_length(cell: Record, work: Record) -> int:
    rows = (cell.readings[1] - 1) * work.point[1]
    return rows + work.theta[1] + affine_length(work)


@inner
def by_adjoint(frame: Record, cell: Record, work: Record, spare: Array, gradients: Array) -> int:
    """After a solve. With Jᵀλ = ∂s/∂c, the gradient is (∂s/∂θ + λ·∂F/∂θ)·∂θ/∂μ."""
    theta, affine = vector(work.theta), frame.factors[1]
    columns = matrix(work.operator)
    if frame.newton:
        linearise(frame, cell, work, 1.0, frame.newton > 0)
        columns = matrix(work.jacobian)
        if not factor_block(frame, cell, work, work.jacobian):
            return Status.SINGULAR.value
    seeds, rest = spare[: len(theta)], spare[len(theta) :]
    room, rest = rest[: affine_length(work)], rest[affine_length(work) :]
    images = matrix(work.images)
    slopes = matrix_at(address(rest), len(theta) - affine, frame.low[1])
    reading_slopes(frame, cell, work, slopes)
    fill_images(cell, work)
    derive_output_weights(frame, cell, work)
    loads, dual, finite = matrix(cell.load), vector(work.step), True
    for output in range(len(gradients)):
        seed_output(cell, work, output, seeds)
        derive_output(frame, cell, work, output)
        change = vector(work.output_slope)
        assign(dual, 1.0, change[cell.known :])
        substitute_transposed(cube(work.factor), vector(work.pivots), dual)
        for term in range(len(loads)):
            seeds[integers(cell.load_factors)[term]] += dot(dual, loads[term])
        for term in range(len(images)):
            seeds[integers(cell.stiffness_factors)[term]] -= dot(dual, images[term])
        for term in range(cell.tensors[1]):
            tensor_image(cell, work, term, vector(work.product))
            seeds[integers(cell.tensor_factors)[term]] -= dot(dual, vector(work.product))
        for known in range(cell.known):
            seeds[integers(cell.known_factors)[known]] += change[known] - dot(dual, columns[known])
        gradient = gradients[output]
        clear(gradient)
        pull_affine(frame, work, seeds, room, gradient)
        add_rows(gradient, seeds[affine:], slopes, len(gradient))
        finite &= all_finite(gradient)
    return Status.SOLVED.value if finite else Status.NOT_FINITE.value
