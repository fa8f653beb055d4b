"""Finding the header of a table, and which of its columns holds which parameter."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from rbeim.errors import ParameterError, RbeimWarning
from rbeim.formats.tables.names import locate, matching
from rbeim.formats.tables.numbers import is_number
from rbeim.formats.tables.records import BLANKS, UNSPLIT, Cell, trimmed

# How many lines at the top of a file are searched for the header.
TOP_LINES = 1000
_SAMPLE_ROWS = 20
# #N/A, #DIV/0!, #WERT!, #### and their like are cells, although they start like a comment.
_SPREADSHEET_ERROR = re.compile(r"\s*#([¡¿]?[^\W\d_][^\sa-z]*|#+)\s*")
_NUMERIC = re.compile(r"[\d\s.,;|eEdD+-]*")
_SYMBOL = r"[kMGcmµμn]?(m|s|g|K|Pa|W|J|N|V|A|Hz|mol|bar|rad|deg|min|h|°C?|%)(\^?-?\d|[²³])?"
_UNIT = re.compile(rf"-|\[.*\]|\(\D.*\)|(1/)?({_SYMBOL}[ */·()]*){{1,5}}")
_COMMENT = re.compile(r"^\s*([#%]+|```)\s*")

# The cells of the line with this index, under this delimiter.
Splitter = Callable[[int, str], Sequence[Cell]]


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]  # of the file's columns
    positions: tuple[int, ...]  # of the parameters' columns among them
    skip: int = 0  # lines above the first row
    delimiter: str = UNSPLIT
    headed: bool = True


def is_comment(row: Sequence[Cell]) -> bool:
    return bool(row) and isinstance(row[0], str) and bool(_COMMENT.match(row[0]))


def is_spreadsheet_error(cell: Cell) -> bool:
    return bool(_SPREADSHEET_ERROR.fullmatch(str(cell)))


def _uncommented(row: Sequence[Cell], delimiter: str) -> list[str]:
    """A header without the comment sign that numpy.savetxt puts in front of it."""
    names = [str(cell).strip() for cell in trimmed(row)]
    if is_comment(names) and (len(names[0]) > 1 or delimiter == BLANKS):
        first = _COMMENT.sub("", names[0])
        return [first, *names[1:]] if first or delimiter != BLANKS else names[1:]
    return names


def _rows_below(cells: Splitter, count: int, layout: Layout) -> Iterator[Sequence[Cell]]:
    rows = (cells(index, layout.delimiter) for index in range(layout.skip, count))
    return (row for row in rows if trimmed(row) and not is_comment(row))


def _fits(row: Sequence[Cell], layout: Layout) -> bool:
    return len(trimmed(row)) <= len(layout.names) <= len(row) and all(
        is_number(row[position]) for position in layout.positions
    )


def _with_row_delimiter(
    cells: Splitter, count: int, layout: Layout, others: Sequence[str]
) -> Layout:
    """The layout under which the first rows all fit, where theirs is not the header's own."""
    options = [layout, *(replace(layout, delimiter=other) for other in others)]
    names = tuple(name for name in layout.names if name)
    if layout.delimiter == "\t" and len(names) == len(layout.positions):
        # Someone may have lined the columns up with several tabs.
        positions = tuple(names.index(layout.names[position]) for position in layout.positions)
        options.append(Layout(names, positions, layout.skip, BLANKS))
    for option in options:
        rows = zip(range(_SAMPLE_ROWS), _rows_below(cells, count, option), strict=False)
        if all(_fits(row, option) for _, row in rows):
            return option
    return layout


def _as_header(
    cells: Splitter, count: int, index: int, delimiters: Sequence[str], wanted: Sequence[str]
) -> Layout | None:
    """The layout that this line would give as the header, if it names every parameter."""
    layout = None
    numeric = all(_NUMERIC.fullmatch(str(cell)) for cell in cells(index, UNSPLIT))
    if numeric and not all(map(_NUMERIC.fullmatch, wanted)):
        return None
    for delimiter in delimiters:
        row = cells(index, delimiter)
        names = _uncommented(row, delimiter)
        if len(names) < len(wanted) or not all(matches := matching(names, wanted)):
            continue
        layout = Layout(tuple(names), tuple(found[0] for found in matches), index + 1)
        if len(row) > 1:
            # numpy.savetxt writes the header as it was given, whatever splits the rows.
            others = delimiters if is_comment(row) and len(names) > 1 else []
            return _with_row_delimiter(cells, count, replace(layout, delimiter=delimiter), others)
    return layout


def _headed(
    cells: Splitter, count: int, delimiters: Sequence[str], wanted: Sequence[str]
) -> Layout | None:
    """A title may name every parameter too, so the header is the one with numbers below it."""
    candidates: list[Layout] = []
    for index in range(count):
        for layout in candidates[:3]:
            row = cells(index, layout.delimiter)
            if _fits(row, layout):
                return layout
        if found := _as_header(cells, count, index, delimiters, wanted):
            candidates.insert(0, found)
    return candidates[0] if candidates else None


def _is_units(row: Sequence[Cell], layout: Layout) -> bool:
    texts = [str(cell).strip() for cell in row]
    return (
        len(texts) >= len(layout.names)
        and all(texts[position] for position in layout.positions)
        and all(_UNIT.fullmatch(text) for text in texts if text)
    )


def _below_units(cells: Splitter, count: int, layout: Layout, where: str) -> Layout:
    if layout.skip >= count or not _is_units(cells(layout.skip, layout.delimiter), layout):
        return layout
    warnings.warn(
        f"{where} {layout.skip + 1} was taken for a row of units and left out; "
        "no value is converted",
        RbeimWarning,
        stacklevel=2,
    )
    return replace(layout, skip=layout.skip + 1)


def _headless(
    cells: Splitter, count: int, delimiters: Sequence[str], wanted: Sequence[str]
) -> Layout | None:
    """Bare numbers in the order of declaration, under nothing that could be a header or a row."""
    size = len(wanted)
    options = (
        Layout(tuple(wanted), tuple(range(size)), index, delimiter, headed=False)
        for index in range(count)
        for delimiter in (delimiters if size > 1 else [UNSPLIT])
    )
    layout = next((o for o in options if _fits(cells(o.skip, o.delimiter), o)), None)
    if layout is None:
        return None
    for index in range(layout.skip):
        row = cells(index, layout.delimiter)
        splits = [_uncommented(cells(index, delimiter), delimiter) for delimiter in delimiters]
        if any(any(matching(names, wanted)) for names in splits):
            return None
        if any(names and names[0].endswith(":") for names in splits):  # as in "# Source: lab"
            continue
        if is_comment(row) and not is_spreadsheet_error(row[0]):
            if any(len(names) == size > 1 and not any(" " in n for n in names) for names in splits):
                return None
        elif trimmed(row) and (
            len(trimmed(row)) == size
            or (layout.delimiter != BLANKS and len(trimmed(row)) > 1)
            or any(names and is_number(names[0]) for names in splits)
        ):
            return None
    return layout


def counts_columns(row: Sequence[Cell]) -> bool:
    """Whether a row is 0, 1, 2, ..., which pandas writes above columns that have no names."""
    return len(row) > 1 and [str(cell).strip() for cell in row] == list(map(str, range(len(row))))


def _refuse(
    cells: Splitter, count: int, delimiters: Sequence[str], wanted: Sequence[str], where: str
) -> NoReturn:
    """Blame the line that is most like a header, down to the first that holds numbers."""
    header, lines = ",".join(wanted), []
    for index in range(count):
        splits = [_uncommented(cells(index, delimiter), delimiter) for delimiter in delimiters]
        for names in filter(None, splits):
            matches = sum(map(bool, matching(names, wanted)))
            lines.append((matches, len(names) == len(wanted), -index, len(names), names))
        if any(names and all(map(is_number, names)) for names in splits):
            break
    if not lines:
        raise ParameterError(f"{where} 1: the table is empty; it needs the header {header}")
    matches, _, index, _, names = max(lines)
    if matches or not any(map(is_number, names)):
        locate(names, wanted, f"{where} {1 - index}")
    raise ParameterError(
        f"{where} {1 - index}: expected the header {header}, or a row of just "
        f"{len(wanted)} number(s) in that order, not {str(names)[1:-1]:.80}"
    )


def find_layout(
    cells: Splitter, count: int, delimiters: Sequence[str], wanted: Sequence[str], where: str
) -> Layout:
    """The layout, from the first `count` lines. `where` and a line's number name that line."""
    layout = _headed(cells, count, delimiters, wanted)
    if layout:
        locate(layout.names, wanted, f"{where} {layout.skip}")
        return _below_units(cells, count, layout, where)
    layout = _headless(cells, count, delimiters, wanted)
    header = ",".join(wanted)
    if layout and counts_columns(trimmed(cells(layout.skip, layout.delimiter))):
        raise ParameterError(
            f"{where} {layout.skip + 1}: this may be a row, or column numbers as pandas writes "
            f"them; start the table with the header {header}"
        )
    if layout is None:
        _refuse(cells, count, delimiters, wanted, where)
    if any(trimmed(cells(index, layout.delimiter)) for index in range(layout.skip)):
        warnings.warn(
            f"{where} {layout.skip + 1}: the columns have no names and were taken as {header}",
            RbeimWarning,
            stacklevel=2,
        )
    return layout
