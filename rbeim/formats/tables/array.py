"""Tables in NumPy's .npy files."""

from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np
from numpy.lib import format as npy

from rbeim.errors import FileError, ParameterError
from rbeim.formats.tables.header import Layout
from rbeim.formats.tables.names import locate
from rbeim.formats.tables.numbers import Notation
from rbeim.formats.tables.table import Block, Table

_BLOCK_CELLS = 2**15


def mapped_array(file: IO[bytes], name: str) -> np.ndarray:
    """The array, left on disk. `np.load` maps only a path, and standard input has none."""
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        if 0 in shape:
            return np.empty(shape, dtype)
        return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C")
    except Exception as error:  # The header is parsed as Python, and fails in many ways.
        raise FileError(f"cannot read {name} as an .npy file: {error}") from None


def _cells(column: np.ndarray) -> np.ndarray | list[str]:
    if column.dtype.kind in "fiu":
        return np.array(column)
    if column.dtype.kind == "S":
        return [text.decode(errors="replace") for text in column.tolist()]
    return column.astype(str).tolist()


def array_table(file: IO[bytes], name: str, wanted: Sequence[str], decimal: str | None) -> Table:
    array = mapped_array(file, name)
    size = len(wanted)
    if array.dtype.names and array.ndim <= 1:
        named = {}
        for field in array.dtype.names:
            values = np.atleast_1d(array)[field]
            for index in np.ndindex(values.shape[1:]):
                named[field + "".join(f"[{i}]" for i in index)] = values[:, *index]
        layout = Layout(tuple(named), locate(list(named), wanted, name))
        columns = list(named.values())
    else:
        if array.ndim <= 1 and size in (1, array.size):
            array = array.reshape(-1, size)
        if array.ndim != 2 or array.shape[1] != size or array.dtype.kind not in "fiu":
            raise ParameterError(
                f"{name} must hold real numbers in the shape (n, {size}), with the columns "
                f"{', '.join(wanted)}; it holds {array.dtype} in the shape {array.shape}"
            )
        layout = Layout(tuple(wanted), tuple(range(size)))
        columns = list(array.T)

    def blocks() -> Iterator[Block]:
        count, step = len(columns[0]), max(1, _BLOCK_CELLS // len(columns))
        for start in range(0, count, step):
            stop = min(start + step, count)
            yield Block(range(start, stop), [_cells(column[start:stop]) for column in columns])

    return Table(f"{name}, row index", layout, blocks, Notation(decimal))
