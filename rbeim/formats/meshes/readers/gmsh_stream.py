"""The sections of a Gmsh file, and the numbers in them, as text or in binary."""

import re
from collections.abc import Iterator

import numpy as np

_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")


def sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = data.find(b"$")
    while start := _START.match(data, max(position, 0)):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"it is cut short: ${name} has no $End{name}")
        yield name, data[start.end() : end]
        position = end + len(f"$End{name}")
    if data[position:].strip(b" \t\r\n\x1a"):
        raise ValueError("it is cut short, or has text outside any section")


class Stream:
    """Reads the numbers of one section in order. `order` is "<" or ">", or None for text."""

    def __init__(self, name: str, body: bytes, order: str | None, size_bytes: int) -> None:
        self.name, self.body, self.order, self.size_bytes = name, body, order, size_bytes
        self.position = 0
        self.values: np.ndarray | None = None

    def line(self) -> bytes:
        """A line of text. These come before the numbers, in binary files too."""
        end = self.body.index(b"\n", self.position) + 1
        text, self.position = self.body[self.position : end], end
        return text.strip()

    def _parsed(self) -> np.ndarray:
        if self.values is None:
            try:
                self.values = np.fromstring(self.body[self.position :], sep=" ")
            except (ValueError, DeprecationWarning):
                raise ValueError(f"${self.name} holds text that is not a number") from None
            self.position = 0
        return self.values

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """An array (count, width) for each field (type, width) of `count` records."""
        count = int(count)
        if self.order is None:
            values, step = self._parsed(), sum(width for _, width in fields)
            table = values[self._advance(count * step, len(values)) : self.position]
            splits = np.cumsum([width for _, width in fields])[:-1]
            parts = np.split(table.reshape(count, step), splits, axis=1)
        else:
            dtype = np.dtype([("", self.order + kind, (width,)) for kind, width in fields])
            start = self._advance(count * dtype.itemsize, len(self.body))
            table = np.frombuffer(self.body, dtype, count, start)
            parts = [table[name] for name in dtype.names or ()]
        return [
            part.astype(float) if kind == "f8" else self._whole(part)
            for part, (kind, _) in zip(parts, fields, strict=True)
        ]

    def _whole(self, values: np.ndarray) -> np.ndarray:
        whole = values.astype(np.int64)
        if self.order is None and (whole != values).any():
            raise ValueError(f"${self.name} has a fraction in place of a whole number")
        return whole

    def _advance(self, step: int, limit: int) -> int:
        if not 0 <= step <= limit - self.position:
            raise ValueError(f"${self.name} holds less than its counts announce")
        self.position += step
        return self.position - step

    def integers(self, count: int) -> np.ndarray:
        return self.records(count, ("i4", 1))[0][:, 0]

    def sizes(self, count: int) -> np.ndarray:
        return self.records(count, (f"u{self.size_bytes}", 1))[0][:, 0]

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def reals(self, count: int) -> np.ndarray:
        return self.records(count, ("f8", 1))[0][:, 0]

    def remaining_integers(self) -> np.ndarray:
        if self.order is None:
            return self.integers(len(self._parsed()) - self.position)
        return self.integers((len(self.body.rstrip(b"\r\n")) - self.position + 3) // 4)

    def finish(self) -> None:
        if self.order is None:
            left = len(self._parsed()) > self.position
        else:
            left = bool(self.body[self.position :].strip())
        if left:
            raise ValueError(f"${self.name} holds more than its counts announce")
