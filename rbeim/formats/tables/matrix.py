"""A matrix in delimited text, with perhaps a header above it and labels to its left."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO

import numpy as np

from rbeim.errors import FileError, InputError, RbeimWarning
from rbeim.formats.tables.header import Layout, counts_columns, is_comment, is_spreadsheet_error
from rbeim.formats.tables.numbers import CellFault, is_number, learn, read_numbers
from rbeim.formats.tables.opening import find_encoding, open_text
from rbeim.formats.tables.records import DELIMITERS, UNSPLIT, Cell, chunks, is_blank, split, trimmed
from rbeim.formats.tables.table import Block, to_blocks
from rbeim.formats.tables.text import notation_for

_TOP_LINES = 100


def _is_header(row: Sequence[Cell]) -> bool:
    """A line with any number in it is a row, even a bad one, unless it just counts the columns."""
    if is_blank(row[0]) and counts_columns(row[1:]):
        return True
    return not any(map(is_number, row)) or (len(row) > 2 and counts_columns(row))


def _has_error_cell(row: Sequence[Cell]) -> bool:
    return is_spreadsheet_error(row[0]) and any(map(is_number, row[1:]))


def _delimiter(line: str) -> str:
    for delimiter in DELIMITERS:
        row = trimmed(split(line, delimiter))
        if len(row) > 1 and all(map(is_number, row[1:])):
            return delimiter
    return next((d for d in DELIMITERS if len(trimmed(split(line, d))) > 1), UNSPLIT)


def _layout(top: list[str], name: str) -> Layout:
    lines = {
        index: line
        for index, line in enumerate(top)
        if line.strip(" \t\n,;") and not line.startswith("sep=")
    }
    last = next((line for line in reversed(lines.values()) if not is_comment([line])), "")
    delimiter = _delimiter(last)
    rows = {i: row for i, line in lines.items() if (row := trimmed(split(line, delimiter)))}
    rows = {i: row for i, row in rows.items() if not is_comment(row) or _has_error_cell(row)}
    first = next((index for index, row in rows.items() if not _is_header(row)), None)
    if first is None:
        raise FileError(f"{name} has no rows of numbers in its first {_TOP_LINES} lines")
    above = [index for index in rows if index < first]
    width = len(rows[first])
    # pandas leaves the name of its index empty.
    indexed = bool(above) and is_blank(rows[above[-1]][0]) and len(rows[above[-1]]) == width
    labelled = indexed or not any(is_number(row[0]) for i, row in rows.items() if i >= first)
    left_out = [f"line {above[-1] + 1} as the header"] if above else []
    left_out += ["column 1 as labels"] * labelled
    if left_out:
        warnings.warn(f"{name}: left out {' and '.join(left_out)}", RbeimWarning, stacklevel=2)
    return Layout(("",) * width, tuple(range(labelled, width)), first, delimiter, headed=False)


def text_matrix(
    file: IO[bytes], name: str, decimal: str | None, encoding: str | None
) -> np.ndarray:
    codec = find_encoding(file, name, encoding)
    with open_text(file, codec) as text:
        layout = _layout(list(islice(text, _TOP_LINES)), name)
    where, first = f"{name}, line", layout.positions[0]

    def blocks() -> Iterator[tuple[Block, list[Cell]]]:
        """Each block with its cells in one list, row by row, since a row may be very long."""
        with open_text(file, codec) as text:
            for block in to_blocks(
                chunks(text, name, layout.delimiter, layout.skip), layout, where
            ):
                yield block, [c for row in zip(*block.columns[first:], strict=True) for c in row]

    notation, count = notation_for(layout.delimiter, decimal), 0
    for block, cells in blocks():
        notation, count = learn(notation, cells), count + len(block.lines)
    matrix, done = np.empty((count, len(layout.positions))), 0
    for block, cells in blocks():
        try:
            values = read_numbers(cells, notation)
            if not (finite := np.isfinite(values)).all():
                index = int(finite.argmin())
                raise CellFault(index, f"{cells[index]!r} is not a finite number")
        except CellFault as fault:
            row, column = divmod(fault.index, matrix.shape[1])
            place = f"{where} {block.lines[row]}, column {first + column + 1}"
            raise InputError(f"{place}: {fault}") from None
        matrix[done : done + len(block.lines)] = values.reshape(len(block.lines), -1)
        done += len(block.lines)
    return matrix
