"""Assemble and solve a complex reduced system for several rows at once, one row per vector lane.

Complex arithmetic takes half the work of the real form. It goes in strips of the lanes whose sums
just fill the vector registers. An entry is a strip of real parts, and one of imaginary parts.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rbeim.compiled import inner_loop
from rbeim.compiled.accumulators import add_product
from rbeim.compiled.quads import repeated
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, cube_at
from rbeim.online.kernels.dense import LANES

Array = np.ndarray

_STRIP = 16
_ENTRY = 2 * 8 * _STRIP  # bytes
_GROWTH = 1e8  # a row whose multipliers have a larger sum of squares needs row exchanges

_VECTOR = ir.VectorType(ir.DoubleType(), _STRIP)


def _parts(builder: Any, entry: Any) -> list[Any]:
    starts = entry, builder.add(entry, entry.type(_ENTRY // 2))
    return [builder.inttoptr(each, _VECTOR.as_pointer()) for each in starts]


def _load(builder: Any, entry: Any) -> list[Any]:
    return [builder.load(each, align=8) for each in _parts(builder, entry)]


def _store(builder: Any, entry: Any, values: Any) -> None:
    for value, place in zip(list(values), _parts(builder, entry), strict=True):
        builder.store(value, place, align=8)


@intrinsic
def _subtract_products(context: Any, out: Any, left: Any, right: Any, skip: Any, count: Any) -> Any:
    """out −= Σ_k left[k] · right[k], at addresses. The right entries are `skip` bytes apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, left, right, skip, count = arguments
        real, imaginary = (cgutils.alloca_once_value(builder, e) for e in _load(builder, out))
        with cgutils.for_range(builder, count) as loop:
            a, b = _load(builder, builder.add(left, builder.mul(loop.index, count.type(_ENTRY))))
            c, d = _load(builder, builder.add(right, builder.mul(loop.index, skip)))
            add_product(builder, real, builder.fneg(a), c)
            add_product(builder, imaginary, builder.fneg(a), d)
            add_product(builder, real, b, d)
            add_product(builder, imaginary, builder.fneg(b), c)
        _store(builder, out, map(builder.load, (real, imaginary)))
        return context.get_dummy_value()

    return numba.types.none(*[numba.types.int64] * 5), generate


@intrinsic
def _assemble(context: Any, out: Any, weights: Any, skip: Any, theta: Any, count: Any) -> Any:
    """out = Σ_q θ[q] · weights[q], for complex numbers `skip` bytes apart, and rows of lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, weights, skip, theta, count = arguments
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in "ri"]
        with cgutils.for_range(builder, count) as loop:
            row = builder.add(theta, builder.mul(loop.index, count.type(8 * LANES)))
            start = builder.add(weights, builder.mul(loop.index, skip))
            for part, total in enumerate(sums):
                place = builder.add(start, count.type(8 * part))
                weight = builder.load(builder.inttoptr(place, _VECTOR.element.as_pointer()))
                add_product(
                    builder, total, repeated(builder, weight, _VECTOR), _load(builder, row)[0]
                )
        _store(builder, out, map(builder.load, sums))
        return context.get_dummy_value()

    return numba.types.none(*[numba.types.int64] * 5), generate


@intrinsic
def _divide(context: Any, out: Any, inverse: Any, squares: Any) -> Any:
    """By the pivot whose `inverse` is at that address. The parts' squares join the `squares`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (a, b), (c, d), sums = (_load(builder, each) for each in arguments)
        times = builder.fmul
        parts = builder.fsub(times(a, c), times(b, d)), builder.fadd(times(a, d), times(b, c))
        _store(builder, arguments[0], parts)
        _store(builder, arguments[2], map(builder.fadd, sums, map(times, parts, parts)))
        return context.get_dummy_value()

    return numba.types.none(*[numba.types.int64] * 3), generate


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
                here = row + j * _ENTRY
                weights = address(stiffness) + 8 * ((cell.known + 2 * j) * cell.size + 2 * i)
                _assemble(here, weights, skip, theta, count)
                _subtract_products(here, row, start + j * _ENTRY, stride, min(i, j))
                if j < i:
                    _divide(here, start + j * (stride + _ENTRY), address(growth))
            pivot, load = entries[i, i], entries[i, size]
            for lane in range(_STRIP):
                inverse = 1 / (pivot[lane] ** 2 + pivot[_STRIP + lane] ** 2)
                pivot[lane] *= inverse
                pivot[_STRIP + lane] *= -inverse
                load[lane], load[_STRIP + lane] = x[2 * i, first + lane], x[2 * i + 1, first + lane]
            _subtract_products(address(load), row, start + size * _ENTRY, stride, i)
        for i in range(size - 1, -1, -1):
            load, pivot_at = entries[i, size], start + i * (stride + _ENTRY)
            here = address(load)
            _subtract_products(here, pivot_at + _ENTRY, here + stride, stride, size - 1 - i)
            _divide(here, pivot_at, address(spare))
            for lane in range(_STRIP):
                is_stable = growth[lane] + growth[_STRIP + lane] <= _GROWTH
                x[2 * i, first + lane] = load[lane] if is_stable else np.nan
                x[2 * i + 1, first + lane] = load[_STRIP + lane]
