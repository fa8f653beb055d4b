"""Numbers and users' names, as C that means nothing else."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

_LINE = 100
_LONGEST_STRING = 4095  # that every C99 compiler must take
_PLAIN = re.compile(rb"[A-Za-z0-9 _.,:;+\-=()\[\]{}<>^%&|~!#/']")


def number(value: float) -> str:
    """A constant that reads back as the same number."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if math.isnan(value):
        return "NAN"
    return repr(float(value)).replace("inf", "INFINITY")


def rows(entries: Iterable[str], indent: int) -> str:
    """The entries of an initialiser, in braces, on as many lines as they need."""
    lines: list[list[str]] = []
    room = 0
    for entry in entries:
        if (room := room - len(entry) - 2) < 0:
            lines.append([])
            room = _LINE - indent - len(entry) - 6
        lines[-1].append(entry)
    if len(lines) < 2:
        return "{" + (", ".join(lines[0]) if lines else "0") + "}"
    margin = " " * indent
    return "{\n" + "".join(f"{margin}    {', '.join(line)},\n" for line in lines) + margin + "}"


def numbers(array: np.ndarray, indent: int = 0) -> str:
    return rows((number(value) if value else "0" for value in array.ravel().tolist()), indent)


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def string(text: str) -> str:
    """The text in UTF-8, with every byte escaped that could end it or start a trigraph."""
    data = _bytes(text)
    if len(data) > _LONGEST_STRING:
        return rows((f"'\\{byte:03o}'" for byte in data), 4)
    escaped = (chr(byte) if _PLAIN.match(bytes([byte])) else f"\\{byte:03o}" for byte in data)
    return f'"{"".join(escaped)}"'


def strings(name: str, texts: Sequence[str]) -> tuple[str, str]:
    """The declaration and the definition of a public array of texts."""
    longest = max(len(_bytes(text)) for text in texts)
    head = f"const char {name}[{len(texts)}][{longest + 1}]"
    return f"extern {head};", f"{head} = {rows(map(string, texts), 0)};"


def remark(text: str) -> str:
    """The text as part of one line of a comment, in ASCII."""
    plain = text.encode("unicode_escape").decode()
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda found: f"\\x{ord(found[0]):02x}", plain)


def comment(lines: Iterable[str]) -> str:
    return "/* " + "\n   ".join(map(remark, lines)) + " */"


def identifier(text: str) -> str:
    """Letters, digits and `_` stay. Other ASCII becomes `_`, and the rest its code, as `u03bc`."""
    return re.sub(r"[^A-Za-z0-9_]", lambda c: "_" if c[0].isascii() else f"u{ord(c[0]):04x}", text)
