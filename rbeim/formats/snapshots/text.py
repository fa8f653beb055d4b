"""A matrix in delimited text, without the header, labels, indices and coordinates around it."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice
from typing import IO

import numpy as np

from rbeim.errors import FileError, InputError, RbeimWarning
from rbeim.formats.snapshots import headings
from rbeim.formats.tables.header import Layout, counts_columns, is_comment, is_spreadsheet_error
from rbeim.formats.tables.numbers import CellFault, Notation, is_number, learn, read_numbers
from rbeim.formats.tables.opening import find_encoding, open_text
from rbeim.formats.tables.records import (
    DELIMITERS,
    UNSPLIT,
    Cell,
    Chunk,
    chunks,
    is_blank,
    split,
    trimmed,
)
from rbeim.formats.tables.table import Block, to_blocks
from rbeim.formats.tables.text import notation_for

_TOP_LINES = 100
# How spreadsheets, R, databases and NumPy's masked arrays write a missing value.
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--"}
_MOST_LISTED = 8


def _is_missing(cell: Cell) -> bool:
    return str(cell).strip().lower() in _MISSING


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or _is_missing(cell)


def _is_header(row: Sequence[Cell], below: Sequence[Sequence[Cell]]) -> bool:
    """A line with any number in it is a row, even a bad one, unless the numbers name columns."""
    if not any(map(is_number, row)):
        return not all(map(_is_missing, row[1:] or row))
    names = list(dropwhile(lambda cell: is_blank(cell) or headings.role(str(cell)), row))
    if counts_columns(names) and len(row) > 2:
        return True
    fractions = any(re.search(r"[.,]\d", str(cell)) for each in below[:1] for cell in each)
    if len(names) > 3 and counts_columns(["0", *names]) and fractions:
        return True
    # Times or parameters above the columns leave the corner empty, or give the index's name there.
    first = [each[0] for each in below]
    is_corner = is_blank(row[0]) or headings.role(str(row[0])) == "indices"
    labelled = len(first) > 1 and not any(map(_is_value, first))
    return is_corner and (counts_columns(first) or labelled)


def _has_error_cell(row: Sequence[Cell]) -> bool:
    return is_spreadsheet_error(row[0]) and any(map(_is_value, row[1:]))


def _delimiter(line: str) -> str:
    for delimiter in DELIMITERS:
        row = trimmed(split(line, delimiter))
        if len(row) > 1 and all(map(_is_value, row[1:])):
            return delimiter
    return next((d for d in DELIMITERS if len(split(line, d)) > 1), UNSPLIT)


@dataclass(frozen=True)
class _Top:
    layout: Layout
    names: list[str]  # one for each column; empty where the file gives none
    markers: list[float]  # of missing values
    left_out: list[str]


def _read_top(top: list[str], name: str) -> _Top:
    lines = {
        index: line
        for index, line in enumerate(top)
        if line.strip(" \t\n,;") and not line.startswith("sep=")
    }
    last = next((line for line in reversed(lines.values()) if not is_comment([line])), "")
    delimiter = _delimiter(last)
    rows = {i: row for i, line in lines.items() if (row := trimmed(split(line, delimiter)))}
    rows = {i: row for i, row in rows.items() if not is_comment(row) or _has_error_cell(row)}
    below = list(rows.values())
    data = [i for k, i in enumerate(rows, 1) if not _is_header(rows[i], below[k:])]
    if tecplot := headings.tecplot_names("".join(top)):
        data = [index for index in data if is_number(rows[index][0])]
    if not data:
        raise FileError(f"{name} has no rows of numbers in its first {_TOP_LINES} lines")
    first, above = data[0], [index for index in rows if index < data[0]]
    header = rows[above[-1]] if above else []
    # An empty cell at the end of a row counts if its column has a name, or values further down.
    widest = max(len(row) for index, row in rows.items() if index >= first or row is header)
    width = min(len(split(top[first], delimiter)), widest)
    if tecplot and len(tecplot) != width:
        raise FileError(f"{name} names {len(tecplot)} variables, but has {width} on a line")
    # pandas leaves the name of its index empty.
    indexed = len(header) == width and is_blank(header[0])
    starts = [row[0] for index, row in rows.items() if index >= first]
    labelled = not any(map(is_number, starts)) and not all(map(_is_missing, starts))
    skipped = int(labelled)
    if indexed:
        skipped = next(index for index, cell in enumerate(header) if not is_blank(cell))
    left_out = [f"line {above[-1] + 1} as the header"] if above else []
    left_out += [f"{_listed('column', map(str, range(1, skipped + 1)))} as labels"] * bool(skipped)
    if len(header) > width and delimiter not in (" ", UNSPLIT) and not tecplot:
        left_out.append(f"{len(header) - width} named column(s) that no row reaches")
    heading = [lines[index] for index in lines if index < first]
    names = headings.column_names(heading, delimiter, width)
    layout = Layout(("",) * width, tuple(range(skipped, width)), first, delimiter, headed=False)
    names += [""] * (width - len(names))
    return _Top(layout, names, headings.missing_values(heading), left_out)


def _listed(noun: str, items: Iterator[str]) -> str:
    words = list(items)
    more = ", ..." * (len(words) > _MOST_LISTED)
    return f"{noun}{'s' * (len(words) > 1)} {', '.join(words[:_MOST_LISTED])}{more}"


def _values(cells: list[Cell], notation: Notation) -> np.ndarray:
    missing = list(map(_is_missing, cells))
    known = ["0" if lacking else cell for cell, lacking in zip(cells, missing, strict=True)]
    return np.where(missing, np.nan, read_numbers(known, notation))


class _Reader:
    """The numbers of a file, with NaN where one is missing, and each row's line and label."""

    def __init__(self, file: IO[bytes], codec: str, name: str, layout: Layout) -> None:
        self.file, self.codec, self.name, self.layout = file, codec, name, layout
        self.lines: list[int] = []
        self.labels: list[Cell] = []
        self.empty: set[int] = set()  # lines with all their cells, and nothing in them

    def _chunks(self, text: IO[str]) -> Iterator[Chunk]:
        width = len(self.layout.names)
        for numbers, rows in chunks(text, self.name, self.layout.delimiter, self.layout.skip):
            pairs = zip(numbers, rows, strict=True)
            self.empty.update(n for n, row in pairs if len(row) >= width > 1 and not trimmed(row))
            yield numbers, rows

    def _blocks(self) -> Iterator[tuple[Block, list[Cell]]]:
        """Each block with its cells in one list, row by row, since a row may be very long."""
        first = self.layout.positions[0]
        with open_text(self.file, self.codec) as text:
            for block in to_blocks(self._chunks(text), self.layout, f"{self.name}, line"):
                yield block, [c for row in zip(*block.columns[first:], strict=True) for c in row]

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, line {self.lines[row]}, column {self.layout.positions[column] + 1}"

    def read(self, decimal: str | None) -> np.ndarray:
        notation = notation_for(self.layout.delimiter, decimal)
        for block, cells in self._blocks():
            notation = learn(notation, cells)
            self.lines += block.lines
            self.labels += list(block.columns[0]) if self.layout.positions[0] else []
        table, done = np.empty((len(self.lines), len(self.layout.positions))), 0
        for _, cells in self._blocks():
            try:
                table.ravel()[done : done + len(cells)] = _values(cells, notation)
            except CellFault as fault:
                place = self.place(*divmod(done + fault.index, table.shape[1]))
                raise InputError(f"{place}: {fault}") from None
            done += len(cells)
        return table


def _roles(table: np.ndarray, names: list[str], rows: bool) -> list[str | None]:
    """What each column holds, or None for data. Across `rows`, x, y and z are states."""
    roles = [headings.role(name) for name in names]
    for index, role in enumerate(roles):
        is_fractional = role == "indices" and not headings.is_whole(table[:, index])
        if is_fractional or (rows and role == "coordinates"):
            roles[index] = None
    stems = [re.sub(r"[\d.]+", "0", name) for name in names[:2]]
    is_sibling = len(stems) > 1 and stems[0] == stems[1] != ""
    if not roles[0] and not is_sibling and headings.numbers_the_rows(table):
        roles[0] = "indices"
    for index in () if rows else _strays(names, roles):
        if headings.may_be_coordinate(names[index]):
            roles[index] = "coordinates"
    return roles


def _strays(names: list[str], roles: list[str | None]) -> list[int]:
    return headings.strays({index: name for index, name in enumerate(names) if not roles[index]})


def _by_role(noun: str, titles: Sequence[object], roles: list[str | None]) -> Iterator[str]:
    for role in dict.fromkeys(filter(None, roles)):
        chosen = (str(title) for title, its in zip(titles, roles, strict=True) if its == role)
        yield f"{_listed(noun, chosen)} as {role}"


def text_matrix(
    file: IO[bytes], name: str, decimal: str | None, encoding: str | None, rows: bool, whole: bool
) -> np.ndarray:
    """The data as the file lays them out, with NaN at points that every snapshot lacks.

    `rows` says that each row is a snapshot, and `whole` that every column of numbers is data.
    """
    codec = find_encoding(file, name, encoding)
    with open_text(file, codec) as text:
        top = _read_top(list(islice(text, _TOP_LINES)), name)
    reader, skipped = _Reader(file, codec, name, top.layout), top.layout.positions[0]
    table, names = reader.read(decimal), top.names[skipped:]
    table[np.isin(table, top.markers)] = np.nan
    if not whole and not skipped and not any(names) and headings.lists_entries(table):
        raise InputError(
            f"{name} seems to list (row, column, value): save it as Matrix Market, or give "
            "--all-columns if these are three snapshots"
        )
    row_roles: list[str | None] = [None] * len(table)
    column_roles: list[str | None] = [None] * len(names)
    if not whole:
        column_roles = _roles(table, names, rows)
        if rows and reader.labels:
            found = map(headings.role, map(str, reader.labels))
            row_roles = [role if role == "coordinates" else None for role in found]

    def kept(roles: list[str | None]) -> np.ndarray:
        return np.flatnonzero([role is None for role in roles])

    lacking = np.isnan(table[np.ix_(kept(row_roles), kept(column_roles))])
    roles = row_roles if rows else column_roles
    for index in kept(roles)[lacking.all(axis=int(rows))]:
        roles[index] = "empty"
    titles = [f"{skipped + i + 1}" + f" ({n})" * bool(n) for i, n in enumerate(names)]
    left_out = [
        *top.left_out,
        *_by_role("column", titles, column_roles),
        *_by_role("line", reader.lines, row_roles),
    ]
    if empty := sorted(line for line in reader.empty if line < reader.lines[-1]):
        left_out.append(f"the empty {_listed('line', map(str, empty))}, which no index counts")
    hint = "; --all-columns keeps indices, times and coordinates" * bool(
        set(column_roles) - {None, "empty"}
    )
    places = kept(row_roles), kept(column_roles)
    matrix = table[np.ix_(*places)]
    if not matrix.size:
        raise InputError(f"{name} has no data, with {' and '.join(left_out)} left out{hint}")
    bad = ~np.isfinite(matrix) & ~np.isnan(matrix).all(axis=int(not rows), keepdims=True)
    for row, column in np.argwhere(bad)[:1]:
        raise InputError(
            f"{reader.place(places[0][row], places[1][column])}: the value is missing or not "
            "finite, and a point is left out only if every snapshot lacks it"
        )
    if left_out:
        message = f"{name}: left out {' and '.join(left_out)}{hint}"
        warnings.warn(message, RbeimWarning, stacklevel=2)
    if not whole and (strays := _strays(names, column_roles)):
        message = (
            f"{name}: took {_listed('column', (titles[index] for index in strays))} as data, "
            "though named unlike the rest. Remove what is not data, or name it x, y, z or t; "
            "--all-columns takes every column without this warning"
        )
        warnings.warn(message, RbeimWarning, stacklevel=2)
    return matrix
