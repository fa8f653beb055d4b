"""Many rows of a certified model of one field, symmetric or complex, one row per vector lane."""

import math

import numpy as np

from rbeim.compiled import inner, inner_loop
from rbeim.online.kernels.coefficients import all_finite, prepare
from rbeim.online.kernels.complex_lanes import solve_complex
from rbeim.online.kernels.data.layout import ESTIMATE, Slot, Status
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, integers, matrix, matrix_at, vector
from rbeim.online.kernels.dense import LANES, add_lane_products, add_weighted_lanes
from rbeim.online.kernels.errors.figures import leave_unestimated, steady_figures
from rbeim.online.kernels.errors.gains import proven_gains
from rbeim.online.kernels.results import record

Array = np.ndarray

_ROW = 8 * LANES  # bytes


@inner
def lane_rows(cell: Record, work: Record) -> int:
    """The rows of scratch that `lane_query` needs."""
    terms = work.theta[1] + work.gathered[1] + cell.residual_load[2]
    return terms + (cell.size + 2) * (cell.size + 3) + cell.known + 2


@inner_loop
def _spread(out: Array, theta: Array, factors: Array, scale: Array, sign: float) -> None:
    chosen = integers(factors)
    for term in range(len(chosen)):
        source, target = theta[chosen[term]], out[term]
        for lane in range(LANES):
            target[lane] = sign * scale[lane] * source[lane]


@inner
def _add_image(out: Array, weights: Array, terms: Array, length: int) -> None:
    """out[i] += Σ_q weights[q, i] · terms[q], for i < length."""
    target, source, skip = address(out), address(weights), 8 * weights.shape[1]
    for i in range(length):
        add_weighted_lanes(
            target + _ROW * i, source + 8 * i, skip, address(terms), _ROW, len(weights)
        )


@inner
def _subtract_images(cell: Record, residual: Array, theta: Array, z: Array, terms: Array) -> None:
    """Of the stiffness, z by z. As many columns as `terms` has room for make one long sum."""
    blocks, lengths = cube(cell.residual_stiffness), integers(cell.lengths)
    count = blocks.shape[1]
    step = max(len(terms) // max(count, 1), 1)
    for first in range(0, len(z), step):
        end, length = min(first + step, len(z)), 0
        for column in range(first, end):
            own = terms[count * (column - first) :]
            _spread(own, theta, cell.residual_stiffness_factors, z[column], -1.0)
            length = max(length, lengths[column])
        weights = matrix_at(address(blocks[first]), count * (end - first), blocks.shape[2])
        _add_image(residual, weights, terms, length)


@inner_loop
def _fill(rows: Array, value: float) -> None:
    for row in range(len(rows)):
        for lane in range(LANES):
            rows[row, lane] = value


@inner_loop
def _solve(cell: Record, terms: Array, lower: Array, x: Array, spare: Array) -> None:
    """Assemble and solve by LDLᵀ. `lower` holds −L; a pivot that is not positive leaves NaN."""
    size, width = cell.size, cell.size + cell.known
    weights = address(cube(cell.stiffness)) + 8 * cell.known * size
    start, count = address(lower), cell.stiffness[1]
    for i in range(size):
        _fill(spare[: i + 1], 0.0)
        for j in range(i + 1):
            entry = address(spare) + _ROW * j
            add_weighted_lanes(
                entry, weights + 8 * (i * size + j), 8 * width * size, address(terms), _ROW, count
            )
            add_lane_products(entry, address(spare), _ROW, start + _ROW * j * size, _ROW, j)
            value, inverse, out = spare[j], lower[j * size + j], lower[i * size + j]
            if j < i:
                for lane in range(LANES):
                    out[lane] = -value[lane] * inverse[lane]
            else:
                for lane in range(LANES):
                    out[lane] = 1 / value[lane] if value[lane] > 0 else np.nan
        add_lane_products(address(x) + _ROW * i, address(x), _ROW, start + _ROW * i * size, _ROW, i)
    for i in range(size - 1, -1, -1):
        value, inverse = x[i], lower[i * size + i]
        for lane in range(LANES):
            value[lane] *= inverse[lane]
        here, below = address(x) + _ROW * i, start + _ROW * ((i + 1) * size + i)
        add_lane_products(here, here + _ROW, _ROW, below, _ROW * size, size - i - 1)


@inner
def lane_query(
    frame: Record,
    cell: Record,
    work: Record,
    rows: Array,
    chosen: Array,
    options: int,
    results: Array,
    scratch: Array,
) -> None:
    """Answer up to LANES `chosen` rows. Any that needs the general solver is left as SINGULAR."""
    size, known, width = cell.size, cell.known, cell.size + cell.known
    one_theta, one_z = vector(work.theta), vector(work.z)
    theta, rest = scratch[: len(one_theta)], scratch[len(one_theta) :]
    terms, rest = rest[: work.gathered[1]], rest[work.gathered[1] :]
    residual, rest = rest[: cell.residual_load[2]], rest[cell.residual_load[2] :]
    z, load, spare = rest[:width], rest[width : width + size], rest[width + size : width + 2 * size]
    ones, gains, squares = rest[-1], rest[-2], rest[-3]
    lower, x = rest[width + 2 * size :], z[known:]
    _fill(rest[-1:], 1.0)
    for lane in range(LANES):
        if lane < len(chosen):  # spare lanes repeat the last row
            row = rows[chosen[lane]]
            finite = prepare(frame, cell, work, row, 0.0, options & ESTIMATE)
            gains[lane] = 1.0 if finite else -1.0
            if finite and options & ESTIMATE:
                gains[lane] = vector(work.gains)[0] if proven_gains(frame, work, row) else -1.0
        for index in range(len(one_theta)):
            theta[index, lane] = one_theta[index]
        for index in range(known):
            z[index, lane] = one_z[index]
    _fill(load, 0.0)
    _fill(x, 0.0)
    _spread(terms, theta, cell.load_factors, ones, 1.0)
    _add_image(load, matrix(cell.load), terms, size)
    _add_image(x, matrix(cell.load), terms, size)
    for column in range(known):
        _spread(terms, theta, cell.stiffness_factors, z[column], -1.0)
        weights, skip = address(cube(cell.stiffness)) + 8 * column * size, 8 * width * size
        for i in range(size):
            add_weighted_lanes(
                address(x[i]), weights + 8 * i, skip, address(terms), _ROW, cell.stiffness[1]
            )
    _spread(terms, theta, cell.stiffness_factors, ones, 1.0)
    if frame.parts == 2:
        solve_complex(cell, terms, lower, x)
    else:
        _solve(cell, terms, lower, x, spare)
    if options & ESTIMATE:
        _fill(residual, 0.0)
        _spread(terms, theta, cell.residual_load_factors, ones, 1.0)
        _add_image(residual, matrix(cell.residual_load), terms, len(residual))
        _subtract_images(cell, residual, theta, z, terms)
        _fill(rest[-3:-2], 0.0)
        start = address(residual)
        add_lane_products(address(squares), start, _ROW, start, _ROW, len(residual))
    one_load = vector(work.load)
    for lane in range(len(chosen)):
        result = results[chosen[lane]]
        for index in range(len(one_theta)):
            one_theta[index] = theta[index, lane]
        for index in range(width):
            one_z[index] = z[index, lane]
        for index in range(size):
            one_load[index] = load[index, lane]
        result[Slot.STATUS] = Status.SINGULAR.value
        if gains[lane] > 0 and all_finite(one_z):
            result[Slot.STATUS] = Status.SOLVED.value
            record(frame, cell, work, result, 0, 1)
            if options & ESTIMATE:
                vector(work.residual_norms)[0] = math.sqrt(squares[lane])
                vector(work.gains)[0] = gains[lane]
                steady_figures(frame, cell, work, result, True)
            else:
                leave_unestimated(frame, result)
