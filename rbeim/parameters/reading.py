"""Read the usual ways to give one parameter value, in compiled code.

Those are a dict, or a flat list, tuple or array, of Python's or NumPy's real numbers. Anything else
is left to `Space.row`, which accepts it or says what is wrong.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled import objects as api
from rbeim.compiled.objects import double_at, int_at, word_at
from rbeim.parameters.space import Space

Array = np.ndarray

_NUMBERS = float, np.float64, int, np.int64, np.float32, np.int32
_KNOWN = dict, list, tuple, np.ndarray, np.dtype(float), *_NUMBERS
# A plan has the addresses of those, the number of parameters, and then each one's name and size.
_DICT, _LIST, _TUPLE, _ARRAY, _DOUBLE, _FIRST_NUMBER = range(6)
_COUNT = len(_KNOWN)


def reading_plan(space: Space) -> Array:
    """What `read_row` must know. It holds addresses, so the space must outlive it."""
    entries = [word for name, entry in space.items() for word in (id(name), entry.size or 0)]
    return np.array([*map(id, _KNOWN), len(space), *entries], dtype=np.int64)


@inner_short
def _is_a(plan: int, given: int, kind: int) -> bool:
    return bool(word_at(given + api.TYPE) == word_at(plan + 8 * kind))


@inner_short
def _read_number(plan: int, given: int, out: Array, index: int) -> bool:
    for kind in range(_FIRST_NUMBER, _COUNT):
        if _is_a(plan, given, kind):
            out[index] = api.PyFloat_AsDouble(given)
            return bool(out[index] != -1 or not api.PyErr_Occurred())
    return False


@inner_short
def _read_vector(plan: int, given: int, out: Array) -> bool:
    if _is_a(plan, given, _ARRAY):
        if int_at(given + api.AXES) != 1 or word_at(word_at(given + api.SHAPE)) != len(out):
            return False
        if word_at(given + api.DTYPE) == word_at(plan + 8 * _DOUBLE):
            first, stride = word_at(given + api.DATA), word_at(word_at(given + api.STRIDES))
            for index in range(len(out)):
                out[index] = double_at(first + index * stride)
            return True
    elif not (_is_a(plan, given, _LIST) or _is_a(plan, given, _TUPLE)):
        return False
    is_read = api.PyObject_Size(given) == len(out)
    for index in range(len(out) if is_read else 0):
        item = api.PySequence_GetItem(given, index)
        is_read = is_read and item != 0 and _read_number(plan, item, out, index)
        api.Py_DecRef(item)
    return bool(is_read)


@inner_short
def _read_by_name(plan: int, given: int, row: Array) -> bool:
    count, start = word_at(plan + 8 * _COUNT), 0
    if api.PyObject_Size(given) != count:
        return False
    for index in range(count):
        entry = plan + 8 * (_COUNT + 1 + 2 * index)
        value, size = api.PyDict_GetItemWithError(given, word_at(entry)), word_at(entry + 8)
        if not value:
            return False
        if size and not _read_vector(plan, value, row[start : start + size]):
            return False
        if not size and not _read_number(plan, value, row, start):
            return False
        start += max(size, 1)
    return True


@inner
def read_row(plan: int, given: int, row: Array) -> bool:
    """Fill the row from the object at the address `given`, or return False.

    `plan` is the address of a `reading_plan`. The caller holds the interpreter's lock.
    """
    if _is_a(plan, given, _DICT):
        is_read = _read_by_name(plan, given, row)
    else:
        is_read = _read_vector(plan, given, row)
        is_read = is_read or (len(row) == 1 and _read_number(plan, given, row, 0))
    if not is_read:
        api.PyErr_Clear()  # as of an integer that no float holds
    return is_read
