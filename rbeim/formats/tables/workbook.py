"""Tables in Excel workbooks."""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

from rbeim.errors import FileError, InputError, ParameterError, unknown
from rbeim.formats.tables.header import TOP_LINES, Layout, find_layout
from rbeim.formats.tables.numbers import Notation
from rbeim.formats.tables.records import UNSPLIT, Cell, Chunk
from rbeim.formats.tables.table import Block, Table, to_blocks

_CHUNK_ROWS = 4096


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """openpyxl lets through the errors of every layer below it, and warns about styles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise FileError(f"{name} is damaged, or is not an .xlsx workbook: {error}") from None


def _load(file: IO[bytes], *, values: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(file, read_only=True, data_only=values, keep_links=False)
    for sheet in book.worksheets:
        # Some programs state too small a size, which would cut rows off.
        sheet.reset_dimensions()
    return book


def _cell(value: Any) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return value if isinstance(value, int | float) else "" if value is None else str(value)


def _rows(file: IO[bytes], sheet: Any) -> Iterator[list[Cell]]:
    """A formula that was never calculated shows as its text, so that its row is not lost."""
    formulas, done = None, 0
    for index, row in enumerate(sheet.iter_rows(values_only=True)):
        if None in row:
            if formulas is None:
                formulas = _load(file, values=False)[sheet.title].iter_rows()
            written = next(islice(formulas, index - done, None))
            done = index + 1
            row = [
                f"{cell.value} (never calculated)"
                if value is None and cell.data_type == "f" and not _gives_text(cell)
                else value
                for value, cell in zip(row, written, strict=True)
            ]
        yield [_cell(value) for value in row]


def _gives_text(cell: Any) -> bool:
    """A formula such as =IF(A1="", "", A1) has no stored value when its result is empty."""
    return '""' in str(cell.value)


def _layout(file: IO[bytes], name: str, sheet: Any, wanted: Sequence[str]) -> Layout:
    with _reading(name):
        top = list(islice(_rows(file, sheet), TOP_LINES))
    width = max(map(len, top), default=0)
    top = [row + [""] * (width - len(row)) for row in top]
    where = f"{name}, sheet {sheet.title!r}, row"
    return find_layout(lambda index, _: top[index], len(top), [UNSPLIT], wanted, where)


def _choose(file: IO[bytes], name: str, sheets: list, wanted: Sequence[str]) -> tuple[Any, Layout]:
    """The one sheet that holds the table."""
    found, faults = [], []
    for sheet in sheets:
        try:
            found.append((sheet, _layout(file, name, sheet, wanted)))
        except ParameterError as error:
            faults.append(error)
    if not found:
        raise faults[0] if faults else FileError(f"{name} has no visible sheet")
    found = [(sheet, layout) for sheet, layout in found if layout.headed] or found
    if len(found) > 1:
        titles = ", ".join(repr(sheet.title) for sheet, _ in found)
        raise InputError(f"{name} has a table on the sheets {titles}: choose one with --sheet")
    return found[0]


def workbook_table(
    file: IO[bytes], name: str, wanted: Sequence[str], decimal: str | None, title: str | None
) -> Table:
    with _reading(name):
        sheets = {sheet.title: sheet for sheet in _load(file, values=True).worksheets}
    if title is not None and title not in sheets:
        raise InputError(f"{name}: {unknown('sheet', title, sheets)}")
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    sheet, layout = _choose(file, name, visible if title is None else [sheets[title]], wanted)
    where = f"{name}, sheet {sheet.title!r}, row"

    def chunks() -> Iterator[Chunk]:
        rows, number = islice(_rows(file, sheet), layout.skip, None), layout.skip + 1
        while True:
            with _reading(name):
                chunk = list(islice(rows, _CHUNK_ROWS))
            if not chunk:
                return
            padded = [row + [""] * (len(layout.names) - len(row)) for row in chunk]
            yield range(number, number + len(chunk)), padded
            number += len(chunk)

    def blocks() -> Iterator[Block]:
        return to_blocks(chunks(), layout, where)

    return Table(where, layout, blocks, Notation(decimal))
