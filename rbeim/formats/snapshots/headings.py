"""What the lines above a text matrix say of its columns, and what their values betray."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from rbeim.formats.tables.records import BLANKS, split, trimmed

# "(m)" or "[mm]", but not the number in "x(2)" or the parameter in "x (k=1)".
_UNIT = r"\s*[\[(](?:[^\d=()\[\]][^=()\[\]]*)?[\])]"
_SUFFIX = re.compile(rf"{_UNIT}$|(?<=\w)(\s+in\s+|\s*/\s*|[_ ])([kcmuµμn]?[ms]|deg|rad|in|ft)$")
_PLACE = (
    r"(?:coor(?:d(?:inate)?s?)?|pos(?:ition)?|loc(?:ation)?|points?|nod(?:es?|al)|vert(?:ex|ices)"
    r"|cent(?:er|re|roid)s?|cen|mid|cell|elem(?:ent)?|face|grid|mesh|global|axis)"
)
_COORDINATE = re.compile(
    rf"{_PLACE}{{0,2}}[xyz]{_PLACE}{{0,2}}|[xyz]cc?|cc[xyz]|(?:r|radial|axial){_PLACE}"
    r"|(?:structured)?coord(?:inate)?s?(?:coor)?[0-3]|coor[1-3]|points(?:[0-2]|magnitude)"
    r"|r|radius|lat(?:itude)?|lon(?:gitude)?|easting|northing|arclength|coord(?:inate)?|position"
    r"|chainage|abscissa|absccurv"
)
# Names that a field may have too, as the depth of water has. The other columns must decide.
_PERHAPS_COORDINATE = re.compile(
    r"depth|height|elev(?:ation)?|alt(?:itude)?|dist(?:ance)?|length|station|offset|span|angle"
    rf"|s|theta|phi|[xyz][0-3pn]|[cp][xyz]|{_PLACE}{{1,2}}[0-3]?|direction[-\d,]*"
)
_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?")
_MOST_STRAYS = 3  # as many as a point has coordinates
_TIME = re.compile(r"(?:flow|solution)?time")
_INDEX = re.compile(
    r"(?:node|point|cell|elem(?:ent)?|vertex|dof|row|col(?:umn)?|(?:time)?step)?"
    r"(?:ids?|index|idx|number|num|no|nr|label|type)?|unnamed\d+|level0|vtk\w+"
)
_MISSING_VALUE = re.compile(
    r"(?i)(?:(?:fill|missing)[ _-]?value|no[_-]?data(?:[ _]value)?)"
    r"[\s\"':=,;]+([+-]?\d+\.?\d*(?:e[+-]?\d+)?)"
)
_COMMENT_SIGN = re.compile(r"^\s*[#%]+[ \t]*")
_PROSE = {"is", "are", "the", "of", "and", "from", "for", "with"}
# With fewer rows than these, whole numbers are too often consecutive, or distinct, by chance.
_FEWEST_COUNTED, _FEWEST_DISTINCT = 4, 10


def _bare(name: str) -> str:
    return _SUFFIX.sub("", name.strip(" \t\"'"))


def _word(name: str) -> str:
    """The name without its unit, punctuation and case."""
    return re.sub(r"[\s_:.#()\[\]-]", "", _bare(name)).casefold()


def role(name: str) -> str | None:
    """Whether a name is that of "coordinates", "times" or "indices"; None for any other."""
    bare, word = _bare(name), _word(name)
    if _COORDINATE.fullmatch(word):
        return "coordinates"
    if bare == "t" or _TIME.fullmatch(word):  # "T" is a temperature.
        return "times"
    is_letter = bare in ("i", "j", "k", "n", "I", "#")  # "J", "K" and "N" are units.
    return "indices" if is_letter or (word and _INDEX.fullmatch(word)) else None


def may_be_coordinate(name: str) -> bool:
    return bool(_PERHAPS_COORDINATE.fullmatch(_word(name)))


def strays(names: Mapping[int, str]) -> list[int]:
    """The few columns that differ in name or unit from a series such as T0, T1, T2, ..."""
    stems = {index: _NUMBER.sub("0", name) for index, name in names.items()}
    counts = Counter(stems.values())
    longest = max(counts.values(), default=0)
    found = [index for index, stem in stems.items() if counts[stem] < longest]
    return found if "" not in counts and len(found) <= min(_MOST_STRAYS, longest) else []


def missing_values(above: Sequence[str]) -> list[float]:
    """The markers that lines such as "# missing_value = -999" declare."""
    return [float(value) for value in _MISSING_VALUE.findall("".join(above))]


def tecplot_names(text: str) -> list[str] | None:
    """The variables in the header of a Tecplot file, or None for any other text."""
    listed = re.search(r"(?ims)^\s*variables\s*=(.*?)(?=^\s*(?:zone|\w*auxdata|[-+.\d])|\Z)", text)
    if not listed:
        return None
    if re.search(r"(?i)\b(?:f|datapacking|zonetype)\s*=\s*(?:block|fe)", text):
        raise ValueError("of Tecplot's files, only one ordered zone in POINT format can be read")
    return [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"]+)', listed[1])]


def column_names(above: Sequence[str], delimiter: str, width: int) -> list[str]:
    """The names of the first columns, or of all, from the lines above the numbers."""
    text = "".join(above)
    if names := tecplot_names(text):
        return names
    # COMSOL's names hold the delimiter, but it says how many coordinates come first.
    if comsol := re.search(r"(?ms)^%\s*Dimension\W+([123])\b.*^%\s*Expressions", text):
        return list("xyz"[: int(comsol[1])])
    candidates = []
    for line in reversed(above):
        plain = _COMMENT_SIGN.sub("", line)
        cells = split(re.sub(_UNIT, "", plain) if delimiter == BLANKS else plain, delimiter)
        names = [str(cell).strip() for cell in trimmed(cells)]
        leading = next((i for i, name in enumerate(names) if not role(name)), len(names))
        is_spaced, is_comment = delimiter == BLANKS, plain != line
        if is_spaced and is_comment and _PROSE & set(names):
            continue
        is_series = bool(strays(dict(enumerate(names))))
        if len(names) == width and (leading or is_series or not (is_spaced and is_comment)):
            candidates.append(names)
        elif leading > 1 or leading == len(names) > 0:
            candidates.append(names[: min(leading, width)])
        elif len(names) == width - 1 and line.startswith('"'):  # R names no row numbers.
            candidates.append(["", *names])
    # A row of units, or a title, names no coordinate.
    return max(candidates, key=lambda names: sum(bool(role(n)) for n in names), default=[])


def is_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def numbers_the_rows(table: np.ndarray) -> bool:
    """Whether the first column has distinct whole numbers, beside unrelated fractions."""
    first, rest = table[:, 0], table[:, 1:][np.isfinite(table[:, 1:]).all(axis=1)]
    fewest = _FEWEST_COUNTED if (np.diff(first) == 1).all() else _FEWEST_DISTINCT
    if len(first) < fewest or not is_whole(first) or first.min() < 0:
        return False
    if len(np.unique(first)) < len(first) or is_whole(rest):
        return False
    return not np.allclose(table[:, -1] * first[-1], first * table[-1, -1], rtol=1e-6, atol=0)


def lists_entries(table: np.ndarray) -> bool:
    """Whether the rows are (row, column, value), as a sparse matrix is often written."""
    if table.shape[1] != 3 or len(table) < _FEWEST_COUNTED or is_whole(table[:, 2]):
        return False
    places = table[:, :2]
    repeats = all(1 < len(np.unique(column)) < len(column) for column in places.T)
    return is_whole(places) and repeats and len(np.unique(places, axis=0)) == len(places)
