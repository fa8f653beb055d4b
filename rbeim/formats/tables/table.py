"""What every kind of table is read into."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rbeim.errors import ParameterError
from rbeim.formats.tables.header import Layout, is_comment, is_spreadsheet_error
from rbeim.formats.tables.numbers import Notation
from rbeim.formats.tables.records import Cell, Chunk, is_blank, trimmed


@dataclass(frozen=True)
class Block:
    """Some rows, by column."""

    lines: Sequence[int]
    columns: Sequence[Sequence[Cell] | np.ndarray]


@dataclass(frozen=True)
class Table:
    where: str  # with a number after it, this names a line
    layout: Layout
    blocks: Callable[[], Iterator[Block]]  # from the top, on each call
    notation: Notation

    def place(self, line: int, position: int) -> str:
        name = self.layout.names[position]
        return f"{self.where} {line}, column {position + 1}" + (f" ({name})" if name else "")


def _is_remark(row: Sequence[Cell], layout: Layout) -> bool:
    if not is_comment(row):
        return False
    if len(row) < len(layout.names):
        return True
    # In a column of labels, "#3" is a label.
    return 0 in layout.positions and not is_spreadsheet_error(row[0])


def _is_clean(columns: list[tuple[Cell, ...]], layout: Layout) -> bool:
    """Whether rows of one length hold no blank row, comment or repeated header."""
    width = len(layout.names)
    if len(columns) < width:
        return False
    position = layout.positions[0]
    try:
        cells = list(map(str.strip, columns[position]))  # type: ignore[arg-type]
        first = "\n".join(columns[0])  # type: ignore[arg-type]
        rest = "".join("".join(column) for column in columns[width:])  # type: ignore[arg-type]
    except TypeError:  # A workbook's cells are not all text.
        return False
    if rest.strip() or any(sign in first for sign in "#%`"):
        return False
    return "" not in cells and layout.names[position] not in cells


def to_blocks(chunks: Iterator[Chunk], layout: Layout, where: str) -> Iterator[Block]:
    """The rows that hold data, each checked for its length."""
    width = len(layout.names)
    for numbers, rows in chunks:
        if len(set(map(len, rows))) == 1:
            columns = list(zip(*rows, strict=True))
            if _is_clean(columns, layout):
                yield Block(numbers, columns[:width])
                continue
        lines, kept = [], []
        for number, row in zip(numbers, rows, strict=True):
            used = len(trimmed(row))
            if not used or _is_remark(row, layout):
                continue
            if not used <= width <= len(row):
                count = len(row) if len(row) < width else used
                hint = "; a decimal comma needs quotes or semicolons" * (
                    layout.delimiter == "," and count > width
                )
                raise ParameterError(
                    f"{where} {number}, column {min(count, width) + 1}: the row has {count} "
                    f"cell(s), and the table has {width} column(s){hint}"
                )
            if layout.headed and _repeats_header(row, layout):
                continue
            lines.append(number)
            kept.append(row[:width])
        if kept:
            yield Block(lines, list(zip(*kept, strict=True)))


def _repeats_header(row: Sequence[Cell], layout: Layout) -> bool:
    """Files joined end to end have their header more than once."""
    return all(
        is_blank(cell) if not name else str(cell).strip() == name
        for cell, name in zip(row, layout.names, strict=False)
    )
