"""Read the usual ways to give one parameter value in a fraction of a microsecond."""

import struct
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy import ndarray

from rbeim.parameters.space import Space

_UNUSUAL = (AttributeError, KeyError, TypeError, ValueError, OverflowError, struct.error)
_FLOAT, _WRITTEN = np.dtype(float), np.empty(0)


def _flattener(space: Space) -> Callable[[dict[str, Any]], Any]:
    """Takes a dict's values in order. Anything unusual makes it, or the packing, raise."""
    pairs = [(name, entry.size) for name, entry in space.items()]
    if len(pairs) > 1 and not any(size for _, size in pairs):
        return itemgetter(*space)

    def flatten(mu: dict[str, Any]) -> list[Any]:
        values = []
        for name, size in pairs:
            value = mu[name]
            if size is None:
                values.append(value)
            elif type(value) is np.ndarray and len(value) == size:
                values += value.tolist()
            elif type(value) in (list, tuple) and len(value) == size:
                values += value
            else:
                raise TypeError
        return values

    return flatten


def row_reader(space: Space) -> Callable[[Any, Any], np.ndarray]:
    """A function from a parameter value and a buffer to the row, as an array of floats.

    Where it is quicker, it writes the row at the start of the buffer, and gives an empty array.
    What it does not take at once goes to `Space.row`, which accepts it or says what is wrong.
    """
    flatten, names, shape = _flattener(space), len(space), (space.dimension,)
    pack: Callable[..., None] = struct.Struct(f"{space.dimension}d").pack_into
    vector = next(iter(space)) if names == 1 and next(iter(space.values())).size else None

    def read(mu: Any, buffer: Any) -> np.ndarray:
        values = mu
        try:
            if type(mu) is dict and len(mu) == names:
                values = flatten(mu) if vector is None else mu[vector]
            kind = type(values)
            if kind is ndarray and values.dtype is _FLOAT and values.shape == shape:
                return values  # type: ignore[no-any-return]
            if kind is ndarray:
                pack(buffer, 0, *values.tolist())
                return _WRITTEN
            # Packing would take the real part of one of NumPy's complex numbers.
            if (kind is tuple or kind is list) and not sum(values).imag:
                pack(buffer, 0, *values)
                return _WRITTEN
        except _UNUSUAL:
            pass
        pack(buffer, 0, *space.row(mu))
        return _WRITTEN

    return read
