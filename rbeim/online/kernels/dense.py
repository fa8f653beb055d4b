"""Small dense linear algebra. At these sizes a call into LAPACK costs more than the work."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rbeim.compiled import inner, inner_loop
from rbeim.online.kernels.data.views import address

Array = np.ndarray

LANES = 32
_TILE = 8


def spread(builder: Any, number: Any, lanes: Any) -> Any:
    first = builder.insert_element(lanes(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))


def add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    term = builder.fmul(left, right, flags=["contract"])
    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)


def _accumulator(width: int, *, lanewise: bool = False) -> Any:
    """out[:width] += Σ_k weights[k] * rows[k, :width], with the sums held in vector registers.

    The compiler does not find this form by itself. Arguments are addresses and strides in bytes.
    A `lanewise` weight has one entry per lane.
    """

    @intrinsic
    def accumulate(
        context: Any, out: Any, weights: Any, skip: Any, rows: Any, stride: Any, count: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            out, weights, skip, rows, stride, count = arguments
            lanes = ir.VectorType(ir.DoubleType(), width)

            def load(address: Any, kind: Any) -> Any:
                return builder.load(builder.inttoptr(address, kind.as_pointer()), align=8)

            sums = cgutils.alloca_once_value(builder, load(out, lanes))
            with cgutils.for_range(builder, count) as loop:
                address = builder.add(weights, builder.mul(loop.index, skip))
                weight = load(address, lanes if lanewise else lanes.element)
                weight = weight if lanewise else spread(builder, weight, lanes)
                row = load(builder.add(rows, builder.mul(loop.index, stride)), lanes)
                add_product(builder, sums, weight, row)
            builder.store(builder.load(sums), builder.inttoptr(out, lanes.as_pointer()), align=8)
            return context.get_dummy_value()

        return numba.types.none(*[numba.types.int64] * 6), generate

    return accumulate


add_weighted_lanes = _accumulator(LANES)
add_lane_products = _accumulator(LANES, lanewise=True)
_add_28, _add_24, _add_20, _add_16, _add_12, _add_8, _add_4, _add_2, _add_1 = map(
    _accumulator, (28, 24, 20, 16, 12, 8, 4, 2, 1)
)


@inner_loop
def add_strips(
    out: int, weights: int, skip: int, rows: int, stride: int, count: int, length: int
) -> None:
    """The accumulator for any length. Few wide strips beat many narrow ones, which wait on sums."""
    while length >= LANES:
        add_weighted_lanes(out, weights, skip, rows, stride, count)
        out, rows, length = out + 8 * LANES, rows + 8 * LANES, length - LANES
    quads = length >> 2
    if quads == 1:
        _add_4(out, weights, skip, rows, stride, count)
    elif quads == 2:
        _add_8(out, weights, skip, rows, stride, count)
    elif quads == 3:
        _add_12(out, weights, skip, rows, stride, count)
    elif quads == 4:
        _add_16(out, weights, skip, rows, stride, count)
    elif quads == 5:
        _add_20(out, weights, skip, rows, stride, count)
    elif quads == 6:
        _add_24(out, weights, skip, rows, stride, count)
    elif quads == 7:
        _add_28(out, weights, skip, rows, stride, count)
    out, rows = out + 32 * quads, rows + 32 * quads
    if length & 2:
        _add_2(out, weights, skip, rows, stride, count)
        out, rows = out + 16, rows + 16
    if length & 1:
        _add_1(out, weights, skip, rows, stride, count)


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


@inner_loop
def multiply_blocks(out: Array, blocks: Array, z: Array, start: int, count: int) -> None:
    """out[r, k] = blocks[k, r] · z, for a run of k. Four sums go side by side."""
    width = len(z)
    for r in range(len(out)):
        row, k = out[r], start
        while k + 4 <= start + count:
            a, b, c, d = blocks[k, r], blocks[k + 1, r], blocks[k + 2, r], blocks[k + 3, r]
            s = t = u = v = 0.0
            for j in range(width):
                s, t, u, v = s + a[j] * z[j], t + b[j] * z[j], u + c[j] * z[j], v + d[j] * z[j]
            row[k], row[k + 1], row[k + 2], row[k + 3] = s, t, u, v
            k += 4
        for rest in range(k, start + count):
            row[rest] = dot(blocks[rest, r], z)


@inner
def add_rows(out: Array, weights: Array, rows: Array, length: int) -> None:
    """out[:length] += weights[: len(rows)] @ rows[:, :length]."""
    add_strips(
        address(out), address(weights), 8, address(rows), 8 * rows.shape[1], len(rows), length
    )


@intrinsic
def _add_tile(context: Any, out: Any, left: Any, right: Any, depth: Any, done: Any) -> Any:
    """out[i, j] += Σ_k left[k, i] · right[k, j] in a square tile, whose sums stay in registers.

    Each matrix is (address, stride of its rows in bytes). The first `done` = (rows, columns) of the
    tile are left as they are, so that a tile at an edge can overlap the one before it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, left, right, done = (cgutils.unpack_tuple(builder, arguments[i]) for i in (0, 1, 2, 4))
        lanes, index = ir.VectorType(ir.DoubleType(), _TILE), arguments[3].type

        def at(matrix: list[Any], row: Any, column: int, kind: Any) -> Any:
            start = builder.add(matrix[0], builder.mul(row, matrix[1]))
            return builder.inttoptr(builder.add(start, index(8 * column)), kind.as_pointer())

        sums = [cgutils.alloca_once_value(builder, lanes(None)) for _ in range(_TILE)]
        with cgutils.for_range(builder, arguments[3]) as loop:
            row = builder.load(at(right, loop.index, 0, lanes), align=8)
            for i, total in enumerate(sums):
                weight = builder.load(at(left, loop.index, i, lanes.element))
                add_product(builder, total, spread(builder, weight, lanes), row)
        numbers = ir.VectorType(index, _TILE)
        is_new = builder.icmp_signed(
            ">=", numbers([*range(_TILE)]), spread(builder, done[1], numbers)
        )
        for i, total in enumerate(sums):
            with builder.if_then(builder.icmp_signed(">=", index(i), done[0])):
                old = builder.load(place := at(out, index(i), 0, lanes), align=8)
                new = builder.select(is_new, builder.fadd(old, builder.load(total)), old)
                builder.store(new, place, align=8)
        return context.get_dummy_value()

    pair = numba.types.UniTuple(numba.types.int64, 2)
    return numba.types.none(pair, pair, pair, numba.types.int64, pair), generate


@inner_loop
def add_transposed_product(out: Array, left: Array, right: Array) -> None:
    """out += leftᵀ · right[: len(left)]."""
    rows, columns = out.shape
    for i in range(rows if min(rows, columns) < _TILE else 0):
        weights = address(left) + 8 * i
        add_strips(
            address(out[i]), weights, 8 * rows, address(right), 8 * columns, len(left), columns
        )
    for row in range(0, 0 if min(rows, columns) < _TILE else rows, _TILE):
        for column in range(0, columns, _TILE):
            i, j = min(row, rows - _TILE), min(column, columns - _TILE)
            _add_tile(
                (address(out[i]) + 8 * j, 8 * columns), (address(left) + 8 * i, 8 * rows),
                (address(right) + 8 * j, 8 * columns), len(left), (row - i, column - j),
            )  # fmt: skip


@inner_loop
def clear(array: Array) -> None:
    for i in range(len(array)):
        array[i] = 0.0


@inner_loop
def assign(out: Array, factor: float, source: Array) -> None:
    """out = factor * source, over the length of the source."""
    for i in range(len(source)):
        out[i] = factor * source[i]


@inner_loop
def scale(values: Array, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor


@inner_loop
def add(out: Array, factor: float, source: Array) -> None:
    for i in range(len(source)):
        out[i] += factor * source[i]


@inner_loop
def add_products(out: Array, factors: Array, source: Array) -> None:
    for i in range(len(source)):
        out[i] += factors[i] * source[i]


@inner_loop
def absolute(out: Array, source: Array) -> None:
    for i in range(len(source)):
        out[i] = abs(source[i])


@inner_loop
def sum_of(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@inner_loop
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def norm(values: Array) -> float:
    return math.sqrt(dot(values, values))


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
