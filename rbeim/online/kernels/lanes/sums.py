"""Sums over terms, for all lanes at once. Each row of an array here has one number a lane."""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import QUAD, entry, put, quad, spread
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, integers, matrix
from rbeim.online.kernels.dense import LANES, add_lane_products, add_weighted_lanes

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
    for i in range(0, rows.size, QUAD):
        put(rows, i, spread(value))


@inner_short
def _multiply(out: Array, left: Array, right: Array, sign: float) -> None:
    for lane in range(0, LANES, QUAD):
        put(out, lane, spread(sign) * quad(left, lane) * quad(right, lane))


@inner
def gather_lanes(out: Array, theta: Array, factors: Array, scale: Array, sign: float) -> None:
    """out[q] = sign · scale · θ[factors[q]]."""
    chosen = integers(factors)
    for term in range(len(chosen)):
        _multiply(out[term], scale, theta[chosen[term]], sign)


@inner
def add_image(out: Array, weights: Array, terms: Array, length: int) -> None:
    """out[i] += Σ_q weights[q, i] · terms[q], for i < length."""
    target, skip = address(out), 8 * weights.shape[1]
    for first in range(0, len(weights), _CACHED_ROWS):
        source, count = address(weights) + first * skip, min(_CACHED_ROWS, len(weights) - first)
        for i in range(length):
            add_weighted_lanes(
                target + ROW * i, source + 8 * i, skip, address(terms) + ROW * first, ROW, count
            )


@inner
def whole_room(cell: Record) -> int:
    """The rows of scratch that `subtract_whole` needs."""
    return max(_CACHED_ROWS, cell.residual_stiffness_factors[1])


@inner
def subtract_whole(cell: Record, residual: Array, theta: Array, z: Array, room: Array) -> None:
    """Of the stiffness, z by z. As many columns as the cache holds make one long sum."""
    blocks, lengths = cube(cell.residual_stiffness), integers(cell.lengths)
    count, skip = blocks.shape[1], 8 * blocks.shape[2]
    step = max(_CACHED_ROWS // max(count, 1), 1)
    for first in range(0, len(z), step):
        end, row = min(first + step, len(z)), 0
        for column in range(first, end):
            own = room[count * (column - first) :]
            gather_lanes(own, theta, cell.residual_stiffness_factors, z[column], -1.0)
        for column in range(first, end):  # the rows that no earlier column reaches
            weights, products = address(blocks[column]), address(room[count * (column - first) :])
            while row < lengths[column]:
                target = address(residual) + ROW * row
                add_weighted_lanes(
                    target, weights + 8 * row, skip, products, ROW, count * (end - column)
                )
                row += 1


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
        for lane in range(0, LANES, QUAD):
            value, at = quad(residual, row * LANES + lane), fields[row] * LANES + lane
            put(out, at, quad(out, at) + value * value)
