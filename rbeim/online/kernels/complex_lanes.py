"""Assemble and solve a complex reduced system for several rows at once, one row per vector lane.

Complex arithmetic takes half the work of the real form. It goes in narrow strips of the lanes, so
that the matrix stays in the first cache. An entry is a strip of real parts and one of imaginary.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rbeim.compiled import inner_loop
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, cube_at
from rbeim.online.kernels.dense import LANES, accumulator, add_product

Array = np.ndarray

_STRIP = 8
_ENTRY = 2 * 8 * _STRIP  # bytes
_GROWTH = 1e8  # a row whose multipliers have a larger sum of squares needs row exchanges

_add_strip = accumulator(_STRIP)


@intrinsic
def _subtract_products(context: Any, out: Any, left: Any, right: Any, skip: Any, count: Any) -> Any:
    """out −= Σ_k left[k] · right[k], at addresses. The right entries are `skip` bytes apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, left, right, skip, count = arguments
        lanes, index = ir.VectorType(ir.DoubleType(), _STRIP), count.type

        def parts(start: Any) -> list[Any]:
            starts = start, builder.add(start, index(_ENTRY // 2))
            return [builder.inttoptr(each, lanes.as_pointer()) for each in starts]

        sums = [[cgutils.alloca_once_value(builder, lanes(None)) for _ in "ri"] for _ in "ri"]
        with cgutils.for_range(builder, count) as loop:
            one = parts(builder.add(left, builder.mul(loop.index, index(_ENTRY))))
            other = parts(builder.add(right, builder.mul(loop.index, skip)))
            for i, j in np.ndindex(2, 2):
                factors = (builder.load(each, align=8) for each in (one[i], other[j]))
                add_product(builder, sums[i][j], *factors)
        (rr, ri), (ir_, ii) = ([builder.load(each) for each in row] for row in sums)
        changes = builder.fsub(rr, ii), builder.fadd(ri, ir_)
        for place, change in zip(parts(out), changes, strict=True):
            builder.store(builder.fsub(builder.load(place, align=8), change), place, align=8)
        return context.get_dummy_value()

    return numba.types.none(*[numba.types.int64] * 5), generate


@inner_loop
def _divide(entry: Array, spare: Array, inverse: int) -> None:
    """By the pivot whose negated inverse is at that address."""
    for lane in range(2 * _STRIP):
        spare[lane], entry[lane] = entry[lane], 0.0
    _subtract_products(address(entry), address(spare), inverse, 0, 1)


@inner_loop
def solve_complex(cell: Record, terms: Array, scratch: Array, x: Array) -> None:
    """LU without row exchanges, in place of the loads `x`. A row that needs them is left as NaN.

    Column 2j of the real form has the real and the imaginary parts of the complex column j.
    """
    size, stiffness = cell.size // 2, cube(cell.stiffness)
    count, skip, stride = len(stiffness), 8 * stiffness[0].size, _ENTRY * (size + 1)
    start = (address(scratch) + 63) & ~63
    entries = cube_at(start, size + 1, size + 1, 2 * _STRIP)  # the loads are its last column
    spare, growth = entries[size, 0], entries[size, size]
    for first in range(0, LANES if size else 0, _STRIP):
        theta = address(terms) + 8 * first
        for lane in range(2 * _STRIP):
            growth[lane] = 0.0
        for i in range(size):
            row = start + i * stride
            for j in range(size):
                entry, here = entries[i, j], row + j * _ENTRY
                for lane in range(2 * _STRIP):
                    entry[lane] = 0.0
                weights = address(stiffness) + 8 * ((cell.known + 2 * j) * cell.size + 2 * i)
                _add_strip(here, weights, skip, theta, 8 * LANES, count)
                _add_strip(here + _ENTRY // 2, weights + 8, skip, theta, 8 * LANES, count)
                _subtract_products(here, row, start + j * _ENTRY, stride, min(i, j))
                if j < i:
                    _divide(entry, spare, start + j * (stride + _ENTRY))
                    for lane in range(2 * _STRIP):
                        growth[lane] += entry[lane] ** 2
            pivot, load = entries[i, i], entries[i, size]
            for lane in range(_STRIP):
                inverse = 1 / (pivot[lane] ** 2 + pivot[_STRIP + lane] ** 2)
                pivot[lane], pivot[_STRIP + lane] = (
                    -inverse * pivot[lane],
                    inverse * pivot[_STRIP + lane],
                )
                load[lane], load[_STRIP + lane] = x[2 * i, first + lane], x[2 * i + 1, first + lane]
            _subtract_products(address(load), row, start + size * _ENTRY, stride, i)
        for i in range(size - 1, -1, -1):
            load, pivot_at = entries[i, size], start + i * (stride + _ENTRY)
            here = address(load)
            _subtract_products(here, pivot_at + _ENTRY, here + stride, stride, size - 1 - i)
            _divide(load, spare, pivot_at)
            for lane in range(_STRIP):
                is_stable = growth[lane] + growth[_STRIP + lane] <= _GROWTH
                x[2 * i, first + lane] = load[lane] if is_stable else np.nan
                x[2 * i + 1, first + lane] = load[_STRIP + lane]
