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
                if not lanewise:
                    first = builder.insert_element(lanes(None), weight, ir.IntType(32)(0))
                    zeros = ir.VectorType(ir.IntType(32), width)(None)
                    weight = builder.shuffle_vector(first, first, zeros)
                row = load(builder.add(rows, builder.mul(loop.index, stride)), lanes)
                term = builder.fmul(weight, row, flags=["contract"])
                builder.store(builder.fadd(builder.load(sums), term, flags=["contract"]), sums)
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


@inner
def add_rows(out: Array, weights: Array, rows: Array, length: int) -> None:
    """out[:length] += weights[: len(rows)] @ rows[:, :length]."""
    add_strips(
        address(out), address(weights), 8, address(rows), 8 * rows.shape[1], len(rows), length
    )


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
