"""The bulk data entries of a Nastran deck, in small, large or free fields."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rbeim.formats.meshes.text import read_lines, referred_file

_INCLUDE_DEPTH = 10
_SMALL, _LARGE, _DATA_END, _LINE_END = 8, 16, 72, 80  # in columns
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?")
_INTEGER = re.compile(r"[-+]?\d{1,18}")


@dataclass(frozen=True)
class Entry:
    name: str
    fields: list[str]  # those after the name, without continuation marks
    where: str

    def word(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def fault(self, what: str) -> ValueError:
        return ValueError(f"{self.where}: this {self.name} {what}")

    def integer(self, index: int, default: int | None = None) -> int:
        word = self.word(index)
        if not word and default is not None:
            return default
        if not _INTEGER.fullmatch(word):
            raise self.fault(f"has {repr(word) if word else 'a blank'} in place of a whole number")
        return int(word)

    def real(self, index: int) -> float:
        """A blank is zero, and 1.5-3 is short for 1.5E-3."""
        if not (parts := _REAL.fullmatch(self.word(index) or "0")):
            raise self.fault(f"has {self.word(index)!r} in place of a number")
        return float(f"{parts[1]}e{parts[2] or parts[3] or 0}")


@dataclass(frozen=True)
class _Line:
    head: str  # a name, or the mark that continues an entry
    fields: list[str]
    tail: str  # the label of the line that continues this one
    where: str

    @property
    def continues(self) -> bool:
        return self.head[:1] in ("", "+", "*")


def _lines(path: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Each line with its place, without comments, and with included files in their places."""
    if depth > _INCLUDE_DEPTH:
        raise ValueError(f"{path.name} includes itself")
    lines = enumerate(read_lines(path), 1)
    for number, line in lines:
        where = f"line {number}" + (f" of {path.name}" if depth else "")
        if included := re.match(r"(?i)\s*INCLUDE\b\s*(.*)", line):
            name = included[1].strip()
            while name.count("'") == 1:
                name += next(lines, (0, "'"))[1].strip()
            name = name.split("'")[1] if "'" in name else name.partition("$")[0].strip(' "')
            yield from _lines(referred_file(path.parent, name), depth + 1)
        elif (text := line.partition("$")[0].rstrip()) and not text.startswith(("#", "//")):
            yield text.upper(), where


def _split(text: str, where: str) -> _Line:
    """A line always stands for eight small fields or four large ones, written or not."""
    is_free = "," in text[:_DATA_END]
    text = text if is_free else text.expandtabs(_SMALL)
    head = (text.partition(",")[0] if is_free else text[:_SMALL]).strip()
    width = _LARGE if "*" in (head[:1], head[-1:]) else _SMALL
    count = (_DATA_END - _SMALL) // width
    if not is_free:
        fields = [text[start : start + width].strip() for start in range(_SMALL, _DATA_END, width)]
        return _Line(head, fields, text[_DATA_END:_LINE_END].strip().lstrip("+*"), where)
    fields, tail = [word.strip() for word in text.split(",")[1:]], ""
    is_mark = len(fields) > 0 and re.fullmatch(r"[+*](?![\d.]).*", fields[-1])
    if is_mark or (len(fields) == count + 1 and not fields[-1][:1].isdigit()):
        tail = fields.pop()
    if head[:1].isdigit():  # a line of numbers that goes on without a mark
        head, fields = "", [head, *fields]
    return _Line(head, fields + [""] * (-len(fields) % count), tail.lstrip("+*"), where)


def _bulk(path: Path, notes: list[str]) -> list[_Line]:
    """A file that others include has neither BEGIN BULK nor ENDDATA."""
    lines: list[tuple[str, str]] = []
    has_begun = False
    for text, where in (remaining := _lines(path)):
        if text.lstrip().startswith("ENDDATA"):
            if " of " in where and any(not rest.startswith("ENDDATA") for rest, _ in remaining):
                notes.append(f"the entries after the ENDDATA on {where} were left out")
            break
        if not re.match(r"\s*BEGIN\b", text):
            lines.append((text, where))
        elif not re.fullmatch(r"\s*BEGIN\s*BULK", text):
            raise ValueError(f"{where}: superelements and other separate parts are not read")
        elif not has_begun:
            lines, has_begun = [], True
    else:
        if has_begun:
            raise ValueError("it has BEGIN BULK but no ENDDATA, so it is cut short")
        notes.append("it has no ENDDATA, so nothing shows whether it is whole")
    return [_split(text, where) for text, where in lines]


def read_entries(path: Path, notes: list[str]) -> Iterator[Entry]:
    """A continuation follows its line, unless a label that only they have joins them."""
    lines = _bulk(path, notes)
    tails = Counter(line.tail for line in lines if line.tail)
    heads = Counter(line.head[1:].strip() for line in lines if line.continues)
    labelled = {
        label: index
        for index, line in enumerate(lines)
        if line.continues and tails[label := line.head[1:].strip()] == 1 == heads[label]
    }
    claimed = set(labelled.values())
    for index, line in enumerate(lines):
        repeats = any(word.startswith("=") for word in [line.head, *line.fields])
        if repeats and line.head.startswith(("=", "GRID", "C")):
            raise ValueError(f"{line.where}: entries that repeat others with = are not read")
        if line.continues:
            continue
        fields = list(line.fields)
        while True:
            if lines[index].tail in labelled:
                index = labelled.pop(lines[index].tail)
            elif index + 1 < len(lines) and lines[index + 1].continues and index + 1 not in claimed:
                index += 1
            else:
                break
            fields += lines[index].fields
        yield Entry(line.head.rstrip("* "), fields, line.where)
