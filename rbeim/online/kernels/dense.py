"""Small dense linear algebra. At these sizes a call into LAPACK costs more than the work."""

import math

import numpy as np

from rbeim.compiled import inner, inner_loop, inner_short
from rbeim.compiled.accumulators import accumulator, in_strips
from rbeim.compiled.quads import (
    QUAD,
    WIDE,
    Wide,
    entry,
    magnitudes,
    put,
    quad,
    singles,
    spread,
    total,
    wide,
)
from rbeim.online.kernels.data.views import address, from_column

Array = np.ndarray

LANES = 32
SINGLES = 4 * WIDE  # columns in a band of a matrix that is stored in single precision
STREAMS = 16  # long rows that are read side by side: the processor fetches ahead in no more


@inner_short
def padded(size: int) -> int:
    """A size, rounded up to whole quads. Python may call it too."""
    return (size + QUAD - 1) & -QUAD


add_weighted_lanes = accumulator(LANES)
add_lane_products = accumulator(LANES, lanewise=True)
_add_4, _add_1 = accumulator(4), accumulator(1)
# Sums fill half of the 32 registers of AVX-512, or three quarters of the 16 of other processors.
_add_to_one, _add_to_four = in_strips(8 * WIDE, 1), in_strips(32 if WIDE > QUAD else 12, QUAD)


@inner
def add_strips(
    out: int, weights: int, skip: int, rows: int, stride: int, count: int, length: int
) -> None:
    """The accumulator for any length."""
    _add_to_one(out, weights, skip, rows, stride, count, length, 0)


@inner_loop
def add_few_rows(out: int, skip: int, weights: int, blocks: Array, stride: int) -> None:
    """For each k, out_k += Σ_r weights[r, k] · blocks[k, r]. Each sum is too short for a call.

    The out_k are `skip` bytes apart, and the rows of the weights `stride` bytes.
    """
    count, rows, width = blocks.shape
    for k in range(count):
        target, source, factors = out + k * skip, address(blocks[k]), weights + 8 * k
        for j in range(0, 8 * (width & ~3), 32):
            _add_4(target + j, factors, stride, source + j, 8 * width, rows)
        for j in range(8 * (width & ~3), 8 * width, 8):
            _add_1(target + j, factors, stride, source + j, 8 * width, rows)


@inner_short
def add_rows(out: Array, weights: Array, rows: Array, length: int) -> None:
    """out[:length] += weights[: len(rows)] @ rows[:, :length], with the sum in the rows' order."""
    _add_streams(
        address(out), address(weights), address(rows), 8 * rows.shape[1], len(rows), length
    )


@inner
def _add_streams(out: int, weights: int, rows: int, stride: int, count: int, length: int) -> None:
    while count > STREAMS and length > 2 * LANES:
        add_strips(out, weights, 8, rows, stride, np.int64(STREAMS), length)
        weights, rows, count = weights + 8 * STREAMS, rows + STREAMS * stride, count - STREAMS
    add_strips(out, weights, 8, rows, stride, count, length)


Band = tuple[Wide, Wide, Wide, Wide]


@inner_short
def band_at(values: Array, at: int) -> Band:
    a, b = wide(values, at), wide(values, at + WIDE)
    return a, b, wide(values, at + 2 * WIDE), wide(values, at + 3 * WIDE)


@inner_short
def put_band(out: Array, at: int, sums: Band) -> None:
    for index in range(4):
        put(out, at + index * WIDE, sums[index])


@inner_short
def plus_term(sums: Band, factor: Wide, entries: Array, at: int) -> Band:
    """Each of the sums gains the factor times one of four entries."""
    a, b, c, d = sums
    a, b = a + factor * entry(entries, at), b + factor * entry(entries, at + 1)
    return a, b, c + factor * entry(entries, at + 2), d + factor * entry(entries, at + 3)


@inner_short
def _add_singles(sums: Band, weight: float, entries: Array, at: int) -> Band:
    a, b, c, d = sums
    a, b = a + weight * singles(entries, at), b + weight * singles(entries, at + WIDE)
    c = c + weight * singles(entries, at + 2 * WIDE)
    return a, b, c, d + weight * singles(entries, at + 3 * WIDE)


@inner
def add_bands(out: Array, weights: Array, entries: Array, bands: Array) -> None:
    """out += weights @ matrix, for one that is stored in bands of single precision. `out` needs
    room for whole bands."""
    source = 0
    for band in range(len(bands)):
        sums = band_at(out, SINGLES * band)
        for row in range(bands[band, 0], bands[band, 0] + bands[band, 1]):
            sums, source = (
                _add_singles(sums, entry(weights, row), entries, source),
                source + SINGLES,
            )
        put_band(out, SINGLES * band, sums)


@inner
def add_bands_twice(
    out: Array, weights: Array, other_out: Array, other_weights: Array, entries: Array, bands: Array
) -> None:
    """Two such products from one reading of the matrix."""
    source = 0
    for band in range(len(bands)):
        sums, others = band_at(out, SINGLES * band), band_at(other_out, SINGLES * band)
        for row in range(bands[band, 0], bands[band, 0] + bands[band, 1]):
            sums = _add_singles(sums, entry(weights, row), entries, source)
            others = _add_singles(others, entry(other_weights, row), entries, source)
            source += SINGLES
        put_band(out, SINGLES * band, sums)
        put_band(other_out, SINGLES * band, others)


@inner
def add_panel(out: Array, left: Array, right: Array, depth: int, start: int, end: int) -> None:
    """out[i, j] += Σ left[k, i] · right[k, j] over k < depth, for four i and start ≤ j < end.

    Only the lengths of the rows are read from the shapes.
    """
    _add_to_four(
        address(out) + 8 * start, address(left), 8 * left.shape[1], address(right) + 8 * start,
        8 * right.shape[1], depth, end - start, 8 * out.shape[1],
    )  # fmt: skip


@inner
def add_transposed_product(out: Array, left: Array, right: Array) -> None:
    """out += leftᵀ · right[: len(left)]."""
    rows, columns = out.shape
    whole = rows & -QUAD
    for i in range(0, whole, QUAD):
        add_panel(out[i:], from_column(left, i), right, len(left), 0, columns)
    for i in range(whole, rows):
        weights = address(left) + 8 * i
        add_strips(
            address(out[i]), weights, 8 * rows, address(right), 8 * columns, len(left), columns
        )


# The loops below take quads as far as they go, and then up to three single numbers.


@inner_short
def _rest(values: Array) -> tuple[int, int]:
    """Where the last whole quad of a vector ends, and how many numbers follow."""
    return len(values) & -QUAD, len(values) & (QUAD - 1)


@inner_short
def clear(values: Array) -> None:
    end, rest = _rest(values)
    for i in range(0, end, QUAD):
        put(values, i, spread(0.0))
    for i in range(rest):
        put(values, end + i, 0.0)


@inner_short
def assign(out: Array, factor: float, source: Array) -> None:
    """out = factor * source, over the length of the source."""
    end, rest = _rest(source)
    for i in range(0, end, QUAD):
        put(out, i, spread(factor) * quad(source, i))
    for i in range(rest):
        put(out, end + i, factor * entry(source, end + i))


@inner_short
def scale(values: Array, factor: float) -> None:
    assign(values, factor, values)


@inner_short
def add(out: Array, factor: float, source: Array) -> None:
    end, rest = _rest(source)
    for i in range(0, end, QUAD):
        put(out, i, quad(out, i) + spread(factor) * quad(source, i))
    for i in range(rest):
        put(out, end + i, entry(out, end + i) + factor * entry(source, end + i))


@inner_loop
def add_products(out: Array, factors: Array, source: Array) -> None:
    for i in range(len(source)):
        out[i] += factors[i] * source[i]


@inner_short
def absolute(out: Array, source: Array) -> None:
    end, rest = _rest(source)
    for i in range(0, end, QUAD):
        put(out, i, magnitudes(quad(source, i)))
    for i in range(rest):
        put(out, end + i, abs(entry(source, end + i)))


@inner_short
def sum_of(values: Array) -> float:
    (end, rest), sums = _rest(values), spread(0.0)
    for i in range(0, end, QUAD):
        sums = sums + quad(values, i)
    found = total(sums)
    for i in range(rest):
        found += entry(values, end + i)
    return found


@inner_short
def dot(left: Array, right: Array) -> float:
    """Over the length of the left."""
    (end, rest), sums = _rest(left), spread(0.0)
    for i in range(0, end, QUAD):
        sums = sums + quad(left, i) * quad(right, i)
    found = total(sums)
    for i in range(rest):
        found += entry(left, end + i) * entry(right, end + i)
    return found


@inner_short
def absolute_dot(weights: Array, values: Array) -> float:
    """Σ weights · |values|."""
    (end, rest), sums = _rest(values), spread(0.0)
    for i in range(0, end, QUAD):
        sums = sums + quad(weights, i) * magnitudes(quad(values, i))
    found = total(sums)
    for i in range(rest):
        found += entry(weights, end + i) * abs(entry(values, end + i))
    return found


@inner_short
def absolute_sum(values: Array) -> float:
    (end, rest), sums = _rest(values), spread(0.0)
    for i in range(0, end, QUAD):
        sums = sums + magnitudes(quad(values, i))
    found = total(sums)
    for i in range(rest):
        found += abs(entry(values, end + i))
    return found


@inner_short
def all_finite(values: Array) -> bool:
    """Zero times a number is zero only if that is finite."""
    (end, rest), sums = _rest(values), spread(0.0)
    for i in range(0, end, QUAD):
        sums = sums + spread(0.0) * quad(values, i)
    found = total(sums)
    for i in range(rest):
        found += 0.0 * entry(values, end + i)
    return found == 0


@inner_short
def norm(values: Array) -> float:
    return math.sqrt(dot(values, values))


@inner_loop
def weighted_norm(weights: Array, values: Array) -> float:
    """|weights ∘ values|."""
    square = 0.0
    for i in range(len(values)):
        square += (weights[i] * values[i]) ** 2
    return math.sqrt(square)


@inner_short
def norms_by_field(values: Array, fields: Array, out: Array) -> None:
    """out[f] is the Euclidean norm of the values that belong to field f."""
    if len(out) == 1:
        put(out, 0, norm(values))
    else:
        _norms_of_several(values, fields, out)


@inner
def _norms_of_several(values: Array, fields: Array, out: Array) -> None:
    clear(out)
    for i in range(len(values)):
        out[fields[i]] += values[i] ** 2
    for field in range(len(out)):
        out[field] = math.sqrt(out[field])
