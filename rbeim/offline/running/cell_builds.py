"""Build the cells of one round of hp, side by side where there are workers.

A cell starts from what was known before its round, and never sees what its neighbours solve. So
its work is the same wherever and whenever it runs.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rbeim.offline.cell_model import CellModel, CellTask, Progress, build_cell
from rbeim.offline.running.snapshot_store import SnapshotStore
from rbeim.offline.running.snapshots import MEMORY_BYTES, Snapshots, Solutions, WorkerData
from rbeim.offline.running.workers import Call


@dataclass(frozen=True, eq=False)
class _Outcome:
    """`lines` are progress that is yet to be told. `uncached` solutions are in `known` alone."""

    fit: CellModel
    solves: int
    known: Solutions
    lines: tuple[str, ...] = ()
    uncached: bool = False


def _fit(snapshots: Snapshots, task: CellTask, progress: Progress) -> _Outcome:
    found = build_cell(snapshots.fom, task, snapshots, progress)
    return _Outcome(found, snapshots.solves, snapshots.known)


def _fit_in_worker(
    shared: WorkerData, task: CellTask, known: Solutions, supplied: bool
) -> _Outcome | None:
    """None asks to be `supplied` with the cell's entries of a cache that is out of sight."""
    cache = shared.cache and replace(shared.cache, quiet=True, failures=[])
    hidden = cache is not None and not cache.folder.is_dir()
    if hidden and not supplied:
        return None
    lines: list[str] = []
    outcome = _fit(Snapshots(shared.fom, known, None if hidden else cache), task, lines.append)
    uncached = hidden or bool(cache and cache.failures)
    wanted = uncached or _will_split(outcome.fit)
    new = {key: u for key, u in outcome.known.items() if wanted and key not in known}
    return replace(outcome, known=new, lines=tuple(lines), uncached=uncached)


def _will_split(found: CellModel) -> bool:
    return found.wants_split and not found.task.final


def _gather(
    keys: Iterable[bytes], read: Callable[[bytes], np.ndarray | None], known: Solutions
) -> Solutions:
    """`known` and as many more as memory allows. The first come last, to be dropped last."""
    more: Solutions = {}
    for key in keys:
        if key not in known and (u := read(key)) is not None:
            if (len(known) + len(more) + 1) * u.nbytes > MEMORY_BYTES:
                break
            more[key] = u
    return dict(reversed(more.items())) | known


class CellBuilds:
    """`snapshots` gives the cache and the workers, and counts the solves of all cells."""

    def __init__(self, snapshots: Snapshots, progress: Progress) -> None:
        self.snapshots, self.progress, self.parents = snapshots, progress, SnapshotStore()

    def _of_use(self, task: CellTask, keys: list[bytes]) -> list[bytes]:
        """The keys that a cell may ask for, with its inherited rows first."""
        reference = self.snapshots.fom.system.space.reference
        inside = task.box.contains(np.frombuffer(b"".join(keys)).reshape(-1, len(reference)))
        first = {row.tobytes() for row in (*task.inherited, reference)}
        wanted = [key for key, within in zip(keys, inside, strict=True) if within or key in first]
        return sorted(wanted, key=lambda key: key not in first)

    def _obtain(self, keys: list[bytes], task: CellTask, call: Call | None) -> _Outcome:
        whole, cache = self.snapshots, self.snapshots.cache
        known = _gather(self._of_use(task, keys), self.parents.read, {})
        if call is None:
            return _fit(Snapshots(whole.fom, known, cache, whole.workers), task, self.progress)
        outcome: _Outcome | None = call(_fit_in_worker, task, known, False)
        if outcome is None and cache:
            stored = self._of_use(task, [row.tobytes() for row in cache.rows()])
            more = _gather(stored, lambda key: cache.read(np.frombuffer(key)), known)
            outcome = call(_fit_in_worker, task, more, True)
        assert outcome is not None
        if outcome.uncached and cache:
            for key, u in outcome.known.items():
                cache.write(np.frombuffer(key), u)
        return outcome

    def fit_all(self, tasks: list[CellTask]) -> Iterator[CellModel]:
        self.parents.add(self.snapshots.known)  # from the screening
        self.snapshots.known.clear()
        obtain = partial(self._obtain, self.parents.keys())
        for outcome in self.snapshots.workers.stream(obtain, tasks):
            for line in outcome.lines:
                self.progress(line)
            self.snapshots.solves += outcome.solves
            if _will_split(outcome.fit):
                self.parents.add(outcome.known)
            yield outcome.fit

    def close(self) -> None:
        self.parents.close()
