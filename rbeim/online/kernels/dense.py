"""Small dense linear algebra. At these sizes a call into LAPACK costs more than the work."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rbeim.compiled import inner, inner_loop
from rbeim.online.kernels.views import address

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
_add_16, _add_8, _add_4, _add_2, _add_1 = map(_accumulator, (16, 8, 4, 2, 1))


@inner
def _add_strips(out: int, weights: int, rows: int, stride: int, count: int, length: int) -> None:
    end = out + 8 * length
    while end - out >= 8 * LANES:
        add_weighted_lanes(out, weights, 8, rows, stride, count)
        out, rows = out + 8 * LANES, rows + 8 * LANES
    if length & 16:
        _add_16(out, weights, 8, rows, stride, count)
        out, rows = out + 128, rows + 128
    if length & 8:
        _add_8(out, weights, 8, rows, stride, count)
        out, rows = out + 64, rows + 64
    if length & 4:
        _add_4(out, weights, 8, rows, stride, count)
        out, rows = out + 32, rows + 32
    if length & 2:
        _add_2(out, weights, 8, rows, stride, count)
        out, rows = out + 16, rows + 16
    if length & 1:
        _add_1(out, weights, 8, rows, stride, count)


@inner
def add_rows(out: Array, weights: Array, rows: Array, length: int) -> None:
    """out[:length] += weights[: len(rows)] @ rows[:, :length]."""
    _add_strips(address(out), address(weights), address(rows), 8 * rows.shape[1], len(rows), length)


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
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def norm(values: Array) -> float:
    return math.sqrt(dot(values, values))


@inner
def factorise(columns: Array, pivots: Array) -> bool:
    """LU in place, with threshold pivoting; row j of `columns` is column j. False if singular."""
    size = len(columns)
    for j in range(size):
        column = columns[j]
        for k in range(j):
            other = int(pivots[k])
            column[k], column[other] = column[other], column[k]
        # Four earlier columns at a time: solve their triangle, then update all that lies below.
        for k in range(0, j, 4):
            end = min(k + 4, j)
            for m in range(k, end):
                column[m] = -column[m]
                for i in range(m + 1, end):
                    column[i] += column[m] * columns[m, i]
            below = address(column[end:])
            _add_strips(
                below, address(column[k:]), address(columns[k, end:]), 8 * size, end - k, size - end
            )
            for m in range(k, end):
                column[m] = -column[m]
        best, largest = j, 4 * abs(column[j])
        for i in range(j + 1, size):
            if abs(column[i]) > largest:
                best, largest = i, abs(column[i])
        if not 0 < largest < np.inf:
            return False
        pivots[j] = best
        if best != j:
            for k in range(j + 1):
                columns[k, j], columns[k, best] = columns[k, best], columns[k, j]
        column[j] = 1 / column[j]  # the diagonal is kept inverted
        scale(column[j + 1 :], column[j])
    return True


@inner
def substitute(columns: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻¹x, after `factorise`."""
    size = len(columns)
    for k in range(size):
        other = int(pivots[k])
        x[k], x[other] = x[other], x[k]
    for k in range(size):
        add(x[k + 1 :], -x[k], columns[k, k + 1 :])
    for k in range(size - 1, -1, -1):
        x[k] *= columns[k, k]
        add(x, -x[k], columns[k, :k])


@inner
def substitute_transposed(columns: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻ᵀx, after `factorise`."""
    size = len(columns)
    for k in range(size):
        x[k] = (x[k] - dot(columns[k, :k], x)) * columns[k, k]
    for k in range(size - 1, -1, -1):
        x[k] -= dot(columns[k, k + 1 :], x[k + 1 :])
    for k in range(size - 1, -1, -1):
        other = int(pivots[k])
        x[k], x[other] = x[other], x[k]


@inner
def least_singular_value(columns: Array, pivots: Array, x: Array) -> float:
    """An estimate by inverse iteration, after `factorise`; 1 for an empty matrix."""
    if not len(columns):
        return 1.0
    for i in range(len(x)):
        x[i] = 1.0 / (1 + i % 3)
    substitute(columns, pivots, x)
    scale(x, 1 / norm(x))
    substitute_transposed(columns, pivots, x)
    scale(x, 1 / norm(x))
    substitute(columns, pivots, x)
    return 1 / norm(x)
