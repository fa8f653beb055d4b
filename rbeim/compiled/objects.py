"""Python's objects, by their addresses, for a kernel that holds the interpreter's lock.

Numba's way to take an array or a large integer as an argument costs a tenth of a small query, and
it has none for a dict. The functions here are those of CPython's C API.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

_ADDRESS = types.intp

PyDict_GetItemWithError = types.ExternalFunction(
    "PyDict_GetItemWithError", _ADDRESS(_ADDRESS, _ADDRESS)
)
PyErr_Clear = types.ExternalFunction("PyErr_Clear", types.void())
PyErr_Occurred = types.ExternalFunction("PyErr_Occurred", _ADDRESS())
PyFloat_AsDouble = types.ExternalFunction("PyFloat_AsDouble", types.float64(_ADDRESS))
PyObject_Size = types.ExternalFunction("PyObject_Size", types.intp(_ADDRESS))
PySequence_GetItem = types.ExternalFunction("PySequence_GetItem", _ADDRESS(_ADDRESS, types.intp))
Py_DecRef = types.ExternalFunction("Py_DecRef", types.void(_ADDRESS))

# Offsets in bytes. An object's type ends its header, and an array's members follow that header as
# in NumPy's PyArrayObject.
_WORD = 8
TYPE = object.__basicsize__ - _WORD
DATA, AXES, SHAPE, STRIDES, _, DTYPE = range(TYPE + _WORD, TYPE + 7 * _WORD, _WORD)


class _Argument(types.Type):
    """One that a kernel gets as an address."""


# Any object, by its own address; and an integer of Python's that is an address.
OBJECT, POINTER = _Argument("object"), _Argument("pointer")


@register_model(_Argument)
class _ArgumentModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, cgutils.intp_t)


@unbox(_Argument)
def _unbox(kind: _Argument, given: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(given) if kind == POINTER else given
    return NativeValue(c.builder.ptrtoint(pointer, cgutils.intp_t))


class _Numbers(types.Array):
    """An `array.array` of doubles, as a vector that owns nothing. Its length must not change."""

    def __init__(self) -> None:
        super().__init__(types.float64, 1, "C", name="numbers")


NUMBERS = _Numbers()
register_model(_Numbers)(models.ArrayModel)


@unbox(_Numbers)
def _unbox_numbers(kind: _Numbers, given: Any, c: Any) -> Any:
    view, size = c.pyapi.alloca_buffer(), cgutils.intp_t(_WORD)
    has_failed = cgutils.is_not_null(c.builder, c.pyapi.get_buffer(given, view))
    words = c.builder.bitcast(view, cgutils.intp_t.as_pointer())  # the data, its owner, its bytes
    start, _, length = (c.builder.load(cgutils.gep(c.builder, words, i)) for i in range(3))
    c.pyapi.release_buffer(view)
    array = c.context.make_array(kind)(c.context, c.builder)
    data, shape = c.builder.inttoptr(start, array.data.type), [c.builder.udiv(length, size)]
    c.context.populate_array(
        array, data=data, shape=shape, strides=[size], itemsize=size, meminfo=None
    )
    return NativeValue(array._getvalue(), is_error=has_failed)


@intrinsic
def address_in(typing: Any, argument: Any) -> Any:
    """Of an OBJECT or a POINTER, as an integer."""
    return _ADDRESS(argument), lambda context, builder, signature, arguments: arguments[0]


def _reader(kind: Any) -> Any:
    @intrinsic
    def read(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = context.get_value_type(kind).as_pointer()
            return builder.load(builder.inttoptr(arguments[0], pointer), align=1)

        return kind(_ADDRESS), generate

    return read


# Each gives what lies at an address.
word_at, int_at, double_at = map(_reader, (types.intp, types.intc, types.float64))
