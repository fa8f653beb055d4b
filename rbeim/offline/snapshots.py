"""Full solutions by parameter row: each is solved once while memory allows."""

from collections.abc import Iterator

import numpy as np

from rbeim.fem import truth
from rbeim.offline.context import Context

_MEMORY_BYTES = 2**28


class Snapshots:
    """`known` maps the bytes of a row to its solution, oldest first. `solves` counts full solves."""

    def __init__(self, context: Context, known: dict[bytes, np.ndarray] | None = None) -> None:
        self.context = context
        self.known = dict(known or {})
        self.solves = 0

    def keep(self, key: bytes, u: np.ndarray) -> None:
        self.known[key] = u
        while len(self.known) > 1 and len(self.known) * u.nbytes > _MEMORY_BYTES:
            del self.known[next(iter(self.known))]

    def each(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The solutions in order, one at a time, so that the caller can drop each."""
        for row in rows:
            if (u := self.known.get(row.tobytes())) is None:
                u = truth.solve(self.context.system, row)
                self.solves += 1
                self.keep(row.tobytes(), u)
            yield u

    def one(self, row: np.ndarray) -> np.ndarray:
        return next(self.each(row[None]))
