"""Full solutions by parameter row: from memory, else from the cache, else solved."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from rbeim import interrupts
from rbeim.fem import truth
from rbeim.fem.waves.resonance import ResonanceError
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.running.cache import Cache
from rbeim.offline.running.workers import Call, Workers
from rbeim.tape import Externals, Tape

MEMORY_BYTES = 2**28
_DETUNING = 1e-6  # of the way across the box

# Solutions by the bytes of their rows.
Solutions = dict[bytes, np.ndarray]
# Gives Newton's method a first guess at a row, if it has one.
Hint = Callable[[np.ndarray], np.ndarray | None]


def remember(known: Solutions, key: bytes, u: np.ndarray) -> None:
    """Add a solution, and drop the oldest ones that memory does not allow."""
    known[key] = u
    while len(known) > 1 and len(known) * u.nbytes > MEMORY_BYTES:
        del known[next(iter(known))]


@dataclass(frozen=True, eq=False)
class WorkerData:
    """What each worker gets once."""

    fom: FullOrderModel
    cache: Cache | None


def load_evaluator() -> None:
    """Have Numba load the tape evaluator now, and not in the first solve."""
    tape = Tape(np.zeros((1, 4), np.int64), np.zeros(1), np.zeros(1, np.int64))
    tape.values(np.zeros(1), Externals({}))


def _solve(shared: WorkerData, task: tuple[np.ndarray, np.ndarray | None]) -> np.ndarray:
    system, row = shared.fom.system, task[0]
    try:
        return truth.solve(system, *task, is_hint=True)
    except ResonanceError:  # a solution beside it holds the mode, which is what the basis needs
        box = system.space.box
        far = np.where(row - box.low > box.high - row, box.low, box.high)
        return truth.solve(system, row + _DETUNING * (far - row))


class Snapshots:
    """`known` holds solutions while memory allows, oldest first. `solves` counts full solves."""

    def __init__(
        self,
        fom: FullOrderModel,
        known: Solutions | None = None,
        cache: Cache | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.fom, self.cache, self.workers = fom, cache, workers or Workers()
        self.known = dict(known or {})
        self.solves = 0

    def keep(self, key: bytes, u: np.ndarray) -> None:
        remember(self.known, key, u)

    def _obtain(self, hint: Hint | None, key: bytes, call: Call | None) -> tuple[np.ndarray, bool]:
        """The solution, and whether it took a solve."""
        interrupts.check()
        row = np.frombuffer(key).copy()
        start = hint(row) if hint else None
        recipe = b"" if start is None else hashlib.sha256(start.tobytes()).digest()
        if self.cache and (u := self.cache.read(row, recipe)) is not None:
            return u, False
        task = row, start
        solution = call(_solve, task) if call else _solve(WorkerData(self.fom, None), task)
        if self.cache:
            self.cache.write(row, solution, recipe)
        return solution, True

    def each(self, rows: np.ndarray, hint: Hint | None = None) -> Iterator[np.ndarray]:
        """The solutions in order, one at a time, so that the caller can drop each.

        The `hint` must give the same whenever it is asked, since workers run ahead.
        """
        keys = [row.tobytes() for row in np.asarray(rows, dtype=float)]
        uses = Counter(keys)
        # What to solve is settled now, so that it does not depend on how far workers run ahead.
        held = {key: self.known[key] for key in uses if key in self.known}
        missing = [key for key in uses if key not in held]
        with closing(self.workers.stream(partial(self._obtain, hint), missing)) as arrivals:
            for key in keys:
                if key not in held:
                    held[key], solved = next(arrivals)
                    self.solves += solved
                    self.keep(key, held[key])
                uses[key] -= 1
                yield held[key] if uses[key] else held.pop(key)

    def one(self, row: np.ndarray) -> np.ndarray:
        return next(self.each(row[None]))
