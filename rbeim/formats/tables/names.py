"""Matching the names in a header to those of the parameters."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches

from rbeim.errors import ParameterError
from rbeim.formats.tables.records import Cell

# "k [W/mK]" or "k (m)", but not the index in "k[2]".
_UNIT = re.compile(r"(?<=.)(\[(?!\d+\])[^\[\]]*\]|\((?!\d+\)).*\))$")


def _plain(name: Cell) -> str:
    return "".join(unicodedata.normalize("NFKC", str(name)).split()).strip("'\"")


def matching(names: Sequence[Cell], wanted: Sequence[str]) -> list[list[int]]:
    """The columns that bear each wanted name: exactly, or else in any case and with any unit."""
    have, want = [_plain(name) for name in names], [_plain(name) for name in wanted]
    folded = [name.casefold() for name in want]
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(have):
        exact.setdefault(name, []).append(index)
        if name not in want:
            for key in {name.casefold(), _UNIT.sub("", name).casefold()}:
                loose.setdefault(key, []).append(index)
    return [
        exact.get(name) or (loose.get(fold, []) if folded.count(fold) == 1 else [])
        for name, fold in zip(want, folded, strict=True)
    ]


def locate(names: Sequence[Cell], wanted: Sequence[str], where: str) -> tuple[int, ...]:
    """The position of each wanted name, which must be there once."""
    matches = matching(names, wanted)
    for name, found in zip(wanted, matches, strict=True):
        if not found:
            given = [str(cell).strip()[:40] for cell in names]
            close = get_close_matches(name, [text for text in given if text not in wanted], n=1)
            raise ParameterError(
                f"{where}: no column is named {name!r}"
                + (f" (is it {close[0]!r}?)" if close else "")
                + f"; the header needs {', '.join(wanted)} and has {str(given[:20])[1:-1]}"
            )
        if len(found) > 1:
            raise ParameterError(
                f"{where}: columns {found[0] + 1} and {found[1] + 1} are both named {name!r}"
            )
    return tuple(found[0] for found in matches)
