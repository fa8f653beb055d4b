"""Splitting lines of text into cells, a chunk at a time."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO

from rbeim.errors import FileError

# A workbook gives numbers, and text for the rest.
Cell = str | float
Chunk = tuple[Sequence[int], Sequence[Sequence[Cell]]]  # line numbers, and the row on each

BLANKS = " "  # any run of spaces and tabs
UNSPLIT = "\x1f"  # for a table of one column
DELIMITERS = (";", "\t", "|", ",", BLANKS)

_CHUNK_CHARACTERS = 2**18
# Byte-order marks in joined files, zero-width spaces, and the end-of-file mark of DOS.
_INVISIBLE = "\ufeff\u200b\x1a"


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == BLANKS:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # Without `strict`, a stray quote would swallow the rows after it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _visible(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _unpadded(line: str, delimiter: str) -> str:
    """Without spaces after a closing quote, which a strict reader refuses."""
    if delimiter == BLANKS or '" ' not in line:
        return line
    return re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line; the line whole if its quotes do not close."""
    line = _unpadded(_visible(line), delimiter)
    try:
        return next(_reader([line], delimiter), [])
    except csv.Error:
        return [line]


def _one_by_one(lines: list[str], more: IO[str], first: int, delimiter: str, name: str) -> tuple:
    """Rows that may span lines, even past the end of the chunk; and the next line's number."""
    numbers, rows = [], []
    number = first
    source = chain(lines, iter(more.readline, ""))
    while number < first + len(lines):
        line = next(source)
        numbers.append(number)
        if line.startswith("#"):
            rows.append(split(line, delimiter))
            number += 1
            continue
        reader = _reader(chain([_unpadded(line, delimiter)], source), delimiter)
        try:
            rows.append(next(reader))
        except csv.Error as error:
            raise FileError(
                f"{name}, line {number}: a quote does not close at the end of its cell ({error})"
            ) from None
        number += reader.line_num  # type: ignore[attr-defined]
    return numbers, rows, number


def chunks(text: IO[str], name: str, delimiter: str, skip: int) -> Iterator[Chunk]:
    """The rows below the first `skip` lines."""
    number = 1 + sum(1 for _ in islice(iter(text.readline, ""), skip))
    while lines := text.readlines(_CHUNK_CHARACTERS):
        if any(map("".join(lines).__contains__, _INVISIBLE)):
            lines = list(map(_visible, lines))
        try:
            rows = list(_reader(lines, delimiter))
        except csv.Error:
            rows = []
        if len(rows) == len(lines):
            yield range(number, number + len(rows)), rows
            number += len(rows)
        else:
            numbers, rows, number = _one_by_one(lines, text, number, delimiter, name)
            yield numbers, rows


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def trimmed(row: Sequence[Cell]) -> Sequence[Cell]:
    """A row without the empty cells at its end."""
    end = len(row)
    while end and is_blank(row[end - 1]):
        end -= 1
    return row[:end]
