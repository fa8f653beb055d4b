"""The text of a mesh file, and the numbers in it."""

import codecs
import gzip
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from rbeim.formats.meshes.source import decoded


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{path.name} is a gzip file that is cut short or damaged") from error


def read_lines(path: Path) -> list[str]:
    """With any kind of line ending. `str.splitlines` would also split at a Latin-1 letter."""
    data = read_bytes(path)
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16") if is_wide else decoded(data)
    if "\0" in text:
        raise ValueError(f"{path.name} has a zero byte, so it is damaged or is not text")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def parsed_xml(data: bytes, name: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data.lstrip())
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"{name} is cut short, damaged or not XML: {error}") from None


def read_xml(path: Path) -> ElementTree.Element:
    return parsed_xml(read_bytes(path), path.name)


def referred_file(folder: Path, name: str) -> Path:
    """A file that another one names, perhaps as Windows does."""
    path = folder / name.strip().replace("\\", "/")
    if not path.is_file():
        raise ValueError(f"it refers to the file {name.strip()!r}, but there is no {path}")
    return path


def numbers(words: Sequence[str], kind: type, where: str) -> np.ndarray:
    """An array of `int` or of `float`. `where` names the part of the file in a message."""
    try:
        return np.array(words, dtype=np.int64 if kind is int else float)
    except (ValueError, OverflowError) as error:
        word = str(error).rpartition(": ")[2]
        what = "whole number" if kind is int else "number"
        raise ValueError(f"{word:.40} in {where} is not a {what}") from None


def joined_rows(rows: Iterable[Iterable[object]]) -> str:
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)
