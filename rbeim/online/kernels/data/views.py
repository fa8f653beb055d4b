"""Arrays and records at an address, for compiled code.

These do what `numba.carray` does, but as single instructions: a kernel makes hundreds of views,
and as function calls they would take most of its compile time. A view owns nothing.
"""

from functools import reduce
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _array(context: Any, builder: Any, kind: Any, start: Any, shape: list[Any]) -> Any:
    array, size = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
    strides = [reduce(builder.mul, shape[axis + 1 :], size) for axis in range(len(shape))]
    data = builder.inttoptr(start, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


def _member_view(dtype: Any, axes: list[list[int]]) -> Any:
    """Views a member (address, three lengths). Each axis is the product of the lengths listed."""
    kind = types.Array(dtype, len(axes), "C")

    @intrinsic
    def view(context: Any, member: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
            entries = [builder.load(cgutils.gep(builder, data, index)) for index in range(4)]
            shape = [reduce(builder.mul, [entries[index] for index in axis]) for axis in axes]
            return _array(context, builder, kind, entries[0], shape)

        return kind(member), generate

    return view


vector = _member_view(types.float64, [[1, 2, 3]])
matrix = _member_view(types.float64, [[1], [2, 3]])
cube = _member_view(types.float64, [[1], [2], [3]])
integers = _member_view(types.int64, [[1]])
table = _member_view(types.int64, [[1], [2]])


def _grid_view(kind: Any) -> Any:
    @intrinsic
    def view(context: Any, start: Any, rows: Any, columns: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _array(context, builder, kind, arguments[0], list(arguments[1:]))

        return kind(types.int64, types.int64, types.int64), generate

    return view


table_at = _grid_view(types.int64[:, ::1])
matrix_at = _grid_view(types.float64[:, ::1])


@intrinsic
def cube_at(context: Any, start: Any, layers: Any, rows: Any, columns: Any) -> Any:
    kind = types.float64[:, :, ::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _array(context, builder, kind, arguments[0], list(arguments[1:]))

    return kind(*[types.int64] * 4), generate


@intrinsic
def from_column(context: Any, rows: Any, column: Any) -> Any:
    """A matrix that starts at a column of another's first row, and has rows of the same length."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(rows)(context, builder, arguments[0])
        start = builder.ptrtoint(builder.gep(array.data, [arguments[1]]), cgutils.intp_t)
        return _array(context, builder, rows, start, cgutils.unpack_tuple(builder, array.shape))

    return rows(rows, types.int64), generate


@intrinsic
def address(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.int64(array), generate


@intrinsic
def exchange(context: Any, place: Any, value: Any) -> Any:
    """Store an integer at an address and return the one that was there, as one atomic step."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], arguments[1].type.as_pointer())
        return builder.atomic_rmw("xchg", pointer, arguments[1], "acq_rel")

    return types.int64(types.int64, types.int64), generate


@intrinsic
def publish(context: Any, place: Any, value: Any) -> Any:
    """Store an integer at an address, so that a thread that sees it sees all earlier stores too."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], arguments[1].type.as_pointer())
        builder.store_atomic(arguments[1], pointer, "release", 8)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), generate


def record_view(dtype: np.dtype) -> Any:
    """A function from an address to the record there."""
    kind = numba.from_dtype(dtype)

    @intrinsic
    def view(context: Any, start: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return view
