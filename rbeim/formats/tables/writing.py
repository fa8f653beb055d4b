"""Cells of the result, as CSV that a spreadsheet neither runs nor rewrites."""

import re
from collections.abc import Sequence

import numpy as np

from rbeim.formats.tables.records import Cell

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec|march|april|june|july)"
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|[+-]?inf|-", re.IGNORECASE)
_FORMULA = re.compile("[=+\\-@＝＋－＠]")
_REWRITTEN = re.compile(
    r"0\d+"  # 007 loses its zeros,
    r"|\d{16,}"  # a serial number its last digits,
    r"|\d+e\d+"  # the well 1E5 becomes 100000,
    rf"|\d{{1,2}}[-/:]\d{{1,2}}|{_MONTH}[- ]?\d{{1,4}}|\d{{1,2}}[- ]?{_MONTH}",  # and 1-2 a date.
    re.IGNORECASE,
)
_QUOTED = re.compile(r'[,";\t\r\n]')


def label(cell: Cell) -> str:
    """Text as one cell, behind an apostrophe if a spreadsheet would not keep it is."""
    if not isinstance(cell, str):
        return repr(cell)
    text = cell.strip()
    if _REWRITTEN.fullmatch(text) or (_FORMULA.match(text) and not _NUMBER.fullmatch(text)):
        text = "'" + text
    if _QUOTED.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def labels(cells: Sequence[Cell] | np.ndarray) -> list[str]:
    return numbers(cells) if isinstance(cells, np.ndarray) else list(map(label, cells))


def numbers(values: np.ndarray) -> list[str]:
    """The shortest text that reads back as the same value."""
    return list(map(repr, np.asarray(values).tolist()))


def lines(columns: Sequence[Sequence[str]]) -> str:
    return "\n".join([*map(",".join, zip(*columns, strict=True)), ""])
