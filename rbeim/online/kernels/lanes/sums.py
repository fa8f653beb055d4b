"""Sums over terms, for all lanes at once. Each row of an array here has one number a lane."""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import QUAD, WIDE, entry, put, wide, widened
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, from_column, integers, matrix, matrix_at
from rbeim.online.kernels.dense import (
    LANES,
    Band,
    add_lane_products,
    add_panel,
    add_weighted_lanes,
    assign,
    plus_term,
)

Array = np.ndarray

ROW = 8 * LANES  # bytes
_CACHED_ROWS = 80  # of a sum's terms, which leave a third of the nearest cache to its weights
_RANKS = 32  # of a truncated residual, that make one sum

# What is known of a lane: that it is left to the single query, or what its figure will be.
LEFT, ESTIMATED, PROVEN = 0.0, 1.0, 2.0


@inner_short
def keep(lanes: Array, lane: int, values: Array) -> None:
    """Copy a vector into one lane."""
    for i in range(len(values)):
        put(lanes, i * LANES + lane, entry(values, i))


@inner_short
def fetch(lanes: Array, lane: int, values: Array) -> None:
    """Copy one lane into a vector."""
    for i in range(len(values)):
        put(values, i, entry(lanes, i * LANES + lane))


@inner
def fill(rows: Array, value: float) -> None:
    for i in range(0, rows.size, WIDE):
        put(rows, i, widened(value))


@inner_short
def _multiply(out: Array, left: Array, right: Array, sign: float) -> None:
    for lane in range(0, LANES, WIDE):
        put(out, lane, widened(sign) * wide(left, lane) * wide(right, lane))


@inner_short
def gather_lanes(out: Array, theta: Array, factors: Array, scale: Array, sign: float) -> None:
    """out[q] = sign · scale · θ[factors[q]]."""
    chosen = integers(factors)
    for term in range(len(chosen)):
        _multiply(out[term], scale, theta[chosen[term]], sign)


@inner
def _add_to_rows(out: Array, weights: Array, terms: Array, start: int, end: int) -> int:
    """out[i] += Σ_q weights[q, i] · terms[q], from one i to another, four at a time. Returns where
    it stopped, which may be up to three rows past the `end`."""
    while start < end and start + QUAD <= len(out):
        add_panel(
            out[start:],
            from_column(weights, start),
            terms,
            len(weights),
            np.int64(0),
            np.int64(LANES),
        )
        start += QUAD
    for i in range(start, end):
        skip = 8 * weights.shape[1]
        add_weighted_lanes(
            address(out[i]), address(weights) + 8 * i, skip, address(terms), ROW, len(weights)
        )
    return max(start, end)


@inner
def add_image(out: Array, weights: Array, terms: Array, length: int) -> None:
    """out[i] += Σ_q weights[q, i] · terms[q], for i < length."""
    for first in range(0, len(weights), _CACHED_ROWS):
        part = weights[first : first + _CACHED_ROWS]
        _add_to_rows(out[:length], part, terms[first:], np.int64(0), length)


@inner
def whole_room(cell: Record) -> int:
    """The rows of scratch that `subtract_whole` needs."""
    return max(_CACHED_ROWS, cell.residual_stiffness_factors[1])


@inner
def subtract_whole(cell: Record, residual: Array, theta: Array, z: Array, room: Array) -> None:
    """Of the stiffness, z by z. As many columns as the cache holds make one long sum."""
    blocks, lengths = cube(cell.residual_stiffness), integers(cell.lengths)
    count = blocks.shape[1]
    step = max(_CACHED_ROWS // max(count, 1), 1)
    for first in range(0, len(z), step):
        end, row = min(first + step, len(z)), 0
        for column in range(first, end):
            own = room[count * (column - first) :]
            gather_lanes(own, theta, cell.residual_stiffness_factors, z[column], -1.0)
        for column in range(first, end):  # the rows that no earlier column reaches
            weights = matrix_at(address(blocks[column]), count * (end - column), blocks.shape[2])
            products = room[count * (column - first) :]
            row = _add_to_rows(residual, weights, products, row, lengths[column])


@inner_short
def _add_quad_of_rows(
    low: Band, high: Band, weights: Array, at: int, entries: Array, source: int
) -> tuple[Band, Band]:
    """One term, for four rows and two wide vectors of lanes."""
    low = plus_term(low, wide(weights, at), entries, source)
    return low, plus_term(high, wide(weights, at + WIDE), entries, source)


@inner
def square_whole(cell: Record, theta: Array, z: Array, room: Array) -> None:
    """Put the squared norm of one field's whole residual in the first row of the room.

    Its rows make whole quads. Four at a time are summed in registers, and none is stored.
    """
    loads, stiffness = matrix(cell.residual_load), cube(cell.residual_stiffness)
    lengths, count, weights = integers(cell.lengths), stiffness.shape[1], room[1:]
    products, zero = weights[len(loads) :], widened(0.0)
    for term in range(len(loads)):
        assign(weights[term], 1.0, theta[integers(cell.residual_load_factors)[term]])
    for column in range(len(z)):
        gather_lanes(
            products[count * column :], theta, cell.residual_stiffness_factors, z[column], -1.0
        )
    for lane in range(0, LANES, 2 * WIDE):
        squares, more, column = zero, zero, 0
        for row in range(0, loads.shape[1], QUAD):
            while column < len(z) and lengths[column] <= row:
                column += 1
            low = high = zero, zero, zero, zero
            for k in range(len(loads)):
                low, high = _add_quad_of_rows(
                    low, high, weights, k * LANES + lane, loads, k * loads.shape[1] + row
                )
            for k in range(count * column, count * len(z)):
                low, high = _add_quad_of_rows(
                    low, high, products, k * LANES + lane, stiffness, k * loads.shape[1] + row
                )
            for i in range(QUAD):
                squares, more = squares + low[i] * low[i], more + high[i] * high[i]
        put(room, lane, squares)
        put(room, lane + WIDE, more)


@inner
def subtract_truncated(cell: Record, residual: Array, terms: Array, z: Array, room: Array) -> None:
    """Of a truncated stiffness, whose factors are in `terms`."""
    mixing, owners = matrix(cell.mixing), integers(cell.rank_terms)
    mixtures, amplitudes = room[: mixing.shape[1]], room[mixing.shape[1] :][: len(owners)]
    fill(room[: len(mixtures) + len(owners)], 0.0)
    add_image(mixtures, mixing, terms, len(mixtures))
    add_image(amplitudes, matrix(cell.right_vectors), z, len(owners))
    for first in range(0, len(owners), _RANKS):
        end, length = min(first + _RANKS, len(owners)), 0
        for rank in range(first, end):
            _multiply(amplitudes[rank], amplitudes[rank], mixtures[owners[rank]], -1.0)
            length = max(length, integers(cell.rank_lengths)[rank])
        add_image(residual, matrix(cell.left_vectors)[first:end], amplitudes[first:], length)


@inner
def squares_by_field(residual: Array, fields: Array, out: Array) -> None:
    fill(out, 0.0)
    if len(out) == 1:
        start = address(residual)
        add_lane_products(address(out), start, ROW, start, ROW, len(residual))
    for row in range(len(residual) if len(out) > 1 else 0):
        for lane in range(0, LANES, WIDE):
            value, at = wide(residual, row * LANES + lane), fields[row] * LANES + lane
            put(out, at, wide(out, at) + value * value)
