"""Numbers as people spell them. Where a spelling has two readings, the file must settle it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.errors import InputError
from rbeim.formats.tables.records import Cell

_OTHER = {".": ",", ",": "."}
_SPELLING = str.maketrans(
    "dD\u2212\u2013\u00a0\u202f\u2009\u2019０１２３４５６７８９．，＋－", "ee--   '0123456789.,+-"
)
_PLAIN = {mark: re.compile(rf"[0-9eEdD+\-{mark} \n]*") for mark in ".,"}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[ '{_OTHER[mark]}])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark in ".,"
}
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)
# Spreadsheets' ways to keep a number as text.
_WRAPPED = re.compile(r"=\"(.*)\"|'(.*?)'?")


class CellFault(ValueError):
    """A cell that is no number, with its place in the sequence that was read."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Notation:
    """What is known of a file's decimal mark."""

    stated: str | None = None  # by the user
    usual: str | None = "."  # in a file of this kind, where no cell shows it
    seen: frozenset[str] = frozenset()  # in cells that have one reading
    grouped: bool = False  # some such cell has the other mark between its thousands

    def __post_init__(self) -> None:
        if self.stated not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.stated!r}")


def _readings(cell: str) -> dict[str, float]:
    """The value under each decimal mark that gives one."""
    text = cell.strip()
    if wrapped := _WRAPPED.fullmatch(text):
        text = wrapped[1] or wrapped[2] or ""
    if _NOT_FINITE.fullmatch(text):
        return dict.fromkeys(".,", float(text))
    text = text.translate(_SPELLING)
    readings = {}
    for mark, form in _FORMS.items():
        match = form.fullmatch(text)
        # Nobody groups thousands in front of an exponent.
        if match and not (match["group"] and "e" in text.lower()):
            digits = text.replace(match["group"], "") if match["group"] else text
            readings[mark] = float(digits.replace(",", "."))
    return readings


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_readings(cell))


def learn(notation: Notation, cells: Sequence[Cell]) -> Notation:
    """The notation, with what these cells show of it."""
    texts: Sequence[Any] = cells
    if set(map(type, cells)) != {str}:
        texts = [cell for cell in cells if isinstance(cell, str)]
    joined = "".join(texts)
    present = {mark for mark in ".," if mark in joined}
    seen, grouped = set(notation.seen), notation.grouped
    for cell in texts:
        if present <= seen and (grouped or len(present) < 2):
            break
        if ("." in cell or "," in cell) and len(readings := _readings(cell)) == 1:
            (mark,) = readings
            seen.add(mark)
            grouped |= _OTHER[mark] in cell
    return Notation(notation.stated, notation.usual, frozenset(seen), grouped)


def _sole_mark(notation: Notation) -> str | None:
    if notation.stated or len(notation.seen) > 1:
        return notation.stated
    return next(iter(notation.seen), notation.usual)


def _read(cell: Cell, notation: Notation) -> float:
    if not isinstance(cell, str):
        return cell
    readings = _readings(cell)
    shown = repr(cell.strip()[:40])
    if not readings:
        raise ValueError(f"{shown} is not a number" if cell.strip() else "the cell is empty")
    if notation.stated:
        if notation.stated not in readings:
            raise ValueError(f"{shown} is not a number with the decimal mark {notation.stated!r}")
        return readings[notation.stated]
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    mark = _sole_mark(notation)
    if mark and (mark in cell or notation.grouped):
        return readings[mark]
    raise ValueError(
        f"{shown} is ambiguous: it is {readings['.']:g} with --decimal . "
        f"and {readings[',']:g} with --decimal ,"
    )


def read_numbers(cells: Sequence[Cell], notation: Notation) -> np.ndarray:
    """The values of the cells, or a CellFault for the first that has none."""
    mark = _sole_mark(notation)
    try:
        text = "\n".join(cells)  # type: ignore[arg-type]
        # On these characters alone, `float` takes just what `_read` takes.
        if mark and _PLAIN[mark].fullmatch(text):
            parts = text.replace(",", ".").replace("d", "e").replace("D", "e").split("\n")
            if len(parts) == len(cells):
                return np.fromiter(map(float, parts), float, len(parts))
    except (TypeError, ValueError):
        pass
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = _read(cell, notation)
        except ValueError as error:
            raise CellFault(index, str(error)) from None
    return values
