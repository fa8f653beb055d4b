"""Answering every row of a table."""

import io
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import IO, TextIO

import numpy as np

from rbeim.errors import FileError, InputError, ParameterError, RbeimWarning
from rbeim.formats.tables import writing
from rbeim.formats.tables.array import array_table
from rbeim.formats.tables.numbers import CellFault, Notation, learn, read_numbers
from rbeim.formats.tables.opening import first_bytes, open_bytes
from rbeim.formats.tables.records import is_blank
from rbeim.formats.tables.table import Block, Table
from rbeim.formats.tables.text import text_table
from rbeim.formats.tables.workbook import workbook_table
from rbeim.parameters import Space

Evaluate = Callable[[np.ndarray], Sequence[tuple[str, np.ndarray]]]

_RESULT_BYTES_IN_MEMORY = 2**22
_TOTAL = re.compile(r"((grand )?totals?|totale|totaal|sum|summe|gesamt):?", re.IGNORECASE)


def _open_table(
    file: IO[bytes],
    name: str,
    space: Space,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """The content tells the kind: a pipe has no extension, and files get wrong ones."""
    start = first_bytes(file)
    if start.startswith(b"PK\x03\x04"):
        return workbook_table(file, name, space.columns, decimal, sheet)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{name} is an .xls or a locked workbook: save it as plain .xlsx or CSV")
    if sheet is not None:
        raise InputError(f"--sheet is for .xlsx workbooks, and {name} is not one")
    if start.startswith(b"\x93NUMPY"):
        return array_table(file, name, space.columns, decimal)
    return text_table(file, name, space.columns, decimal, encoding)


def _survey(table: Table) -> tuple[Notation, list[int]]:
    """What only the whole file shows: its decimal mark, and the extra columns that are in use."""
    notation, layout = table.notation, table.layout
    others = set(range(len(layout.names))) - set(layout.positions)
    extras = {position for position in others if layout.names[position]}
    for block in table.blocks():
        for position in layout.positions:
            if not isinstance(cells := block.columns[position], np.ndarray):
                notation = learn(notation, cells)
        extras |= {p for p in others - extras if not all(map(is_blank, block.columns[p]))}
    return notation, sorted(extras)


def _rows(table: Table, block: Block, notation: Notation) -> np.ndarray:
    rows = np.empty((len(block.lines), len(table.layout.positions)))
    faults = []
    for column, position in enumerate(table.layout.positions):
        cells = block.columns[position]
        try:
            rows[:, column] = (
                cells if isinstance(cells, np.ndarray) else read_numbers(cells, notation)
            )
        except CellFault as fault:
            faults.append((fault.index, position, str(fault)))
    if faults:
        index, position, cause = min(faults)
        raise ParameterError(f"{table.place(block.lines[index], position)}: {cause}")
    return rows


def _check(table: Table, block: Block, rows: np.ndarray, space: Space, extrapolate: bool) -> None:
    low, high = space.box.low, space.box.high
    good = np.isfinite(rows) if extrapolate else (rows >= low) & (rows <= high)
    if good.all():
        return
    index, column = np.argwhere(~good)[0]
    value = float(rows[index, column])
    cause = f"{'NaN' if np.isnan(value) else value} is not a finite number"
    if np.isfinite(value):
        cause = f"{value} is outside the range [{low[column]}, {high[column]}]"
    place = table.place(block.lines[index], table.layout.positions[column])
    raise ParameterError(f"{place}: {cause}")


def _ends_in_total(block: Block, rows: np.ndarray, sums: np.ndarray, extras: list[int]) -> bool:
    """Whether the last row both says that it is the sum of the rows above, and is."""
    says = any(_TOTAL.fullmatch(str(block.columns[p][-1]).strip()) for p in extras)
    return says and np.allclose(rows[-1], sums + rows[:-1].sum(axis=0), rtol=5e-3, atol=0)


def _header(table: Table, names: list[str], extras: list[int]) -> str:
    """An extra column never takes a result's name, as when earlier results are fed back in."""
    for position in extras:
        name = table.layout.names[position] or f"column_{position + 1}"
        while name in names:
            name = f"input_{name}"
        names = [*names, name]
    return ",".join(map(writing.label, names)) + "\n"


def _result(table: Table, space: Space, evaluate: Evaluate, extrapolate: bool) -> Iterator[str]:
    notation, extras = _survey(table)
    header, sums = None, np.zeros(space.dimension)
    for block in table.blocks():
        rows = _rows(table, block, notation)
        if _ends_in_total(block, rows, sums, extras):
            message = f"{table.where} {block.lines[-1]} is the total of the rows and was left out"
            warnings.warn(message, RbeimWarning, stacklevel=2)
            block, rows = Block(block.lines[:-1], [c[:-1] for c in block.columns]), rows[:-1]
        _check(table, block, rows, space, extrapolate)
        sums += rows.sum(axis=0)
        columns = [writing.numbers(values) for values in rows.T]
        results = evaluate(rows)
        if header is None:
            yield (
                header := _header(table, [*space.columns, *(name for name, _ in results)], extras)
            )
        columns += [writing.numbers(values) for _, values in results]
        yield writing.lines(columns + [writing.labels(block.columns[p]) for p in extras])
    if header is None:
        results = evaluate(np.empty((0, space.dimension)))
        yield _header(table, [*space.columns, *(name for name, _ in results)], extras)


def answer_table(
    path: str | os.PathLike[str],
    space: Space,
    evaluate: Evaluate,
    out: TextIO,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    extrapolate: bool = False,
) -> None:
    """Write UTF-8 CSV to `out`: the parameters, `evaluate`'s columns, then the extra columns.

    `path` is delimited text, .xlsx or .npy, or "-" for standard input. The result gathers in a
    temporary file, so `out` gets nothing unless every row was answered.
    """
    path = os.fspath(path)
    name = "standard input" if path == "-" else path
    with (
        open_bytes(path, name) as file,
        tempfile.SpooledTemporaryFile(
            _RESULT_BYTES_IN_MEMORY,
            "w+",
            encoding="utf-8",
            errors="replace",
            newline="",
        ) as result,
    ):
        table = _open_table(file, name, space, decimal, encoding, sheet)
        try:
            for text in _result(table, space, evaluate, extrapolate):
                result.write(text)
            result.seek(0)
        except OSError as error:
            raise FileError(
                f"cannot gather the result in {tempfile.gettempdir()}: {error.strerror or error}"
            ) from None
        # The locale's encoding may lack the letters of a label.
        if isinstance(out, io.TextIOWrapper):
            out.reconfigure(encoding="utf-8")
        shutil.copyfileobj(result, out)
