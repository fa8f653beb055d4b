"""From a path or standard input to bytes that can be read twice, and from bytes to text."""

import codecs
import gzip
import io
import shutil
import sys
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from rbeim.errors import FileError, InputError, RbeimWarning

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@contextmanager
def open_bytes(path: str, name: str) -> Iterator[IO[bytes]]:
    """A seekable file. Pipes and gzip files are first copied to a temporary one."""
    with ExitStack() as stack:

        def copied(source: IO[bytes] | gzip.GzipFile) -> IO[bytes]:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, copy)
            return copy

        try:
            file = (
                copied(sys.stdin.buffer) if path == "-" else stack.enter_context(open(path, "rb"))
            )
            if not file.seekable():
                file = copied(file)
            if first_bytes(file).startswith(b"\x1f\x8b"):
                file = copied(gzip.GzipFile(fileobj=file, mode="rb"))
        except (OSError, EOFError, zlib.error) as error:
            cause = getattr(error, "strerror", None) or error
            raise FileError(f"cannot read {name}: {cause}") from None
        yield file


def first_bytes(file: IO[bytes]) -> bytes:
    """The start of the file, which is left rewound."""
    file.seek(0)
    start = file.read(1024)
    file.seek(0)
    return start


def _undecodable_line(file: IO[bytes], name: str, encoding: str) -> int | None:
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    while True:
        data = file.read(2**16)
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError as error:
            return line + data[: getattr(error, "start", 0)].count(b"\n")
        if "\0" in text:
            line += text[: text.index("\0")].count("\n")
            raise FileError(f"{name}, line {line}: a zero byte; it is damaged, or is not a table")
        if not data:
            return None
        line += text.count("\n")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def find_encoding(file: IO[bytes], name: str, given: str | None) -> str:
    """An encoding in which the whole file can be read. The file's own mark outranks `given`."""
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {given!r}; try utf-8, cp1252 or cp1251") from None
    stated = _marked_encoding(first_bytes(file)) or given
    line = _undecodable_line(file, name, stated or "utf-8")
    if line is None:
        return stated or "utf-8"
    if stated:
        raise FileError(f"{name}, line {line}: the text is not valid {stated}")
    # Digits are the same in every code page, so only names and labels hang on this choice.
    fallback = "latin-1" if _undecodable_line(file, name, "cp1252") else "cp1252"
    warnings.warn(
        f"{name}, line {line}: the text is not UTF-8 and was read as {fallback}; "
        "if names or labels look wrong, give the code page with --encoding",
        RbeimWarning,
        stacklevel=2,
    )
    return fallback


@contextmanager
def open_text(file: IO[bytes], encoding: str) -> Iterator[IO[str]]:
    """The file from its start, with every kind of line ending as a newline."""
    file.seek(0)
    text = io.TextIOWrapper(file, encoding)  # type: ignore[type-var]
    try:
        yield text
    finally:
        if not file.closed:
            text.detach()
