"""Full solutions on disk: one sealed file for each, in a folder named by the fingerprint."""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rbeim import storage
from rbeim.errors import FileError, InputError, RbeimWarning
from rbeim.fem.system import System
from rbeim.offline.running.code_digest import code_digest
from rbeim.offline.running.externals import external_digest
from rbeim.offline.running.fingerprint import fingerprint

_KIND = "snapshot"
_ABANDONED_SECONDS = 3600
_FAULTS = (FileError, KeyError, AttributeError, TypeError, ValueError)


def _warn(message: str) -> None:
    warnings.warn(message, RbeimWarning, stacklevel=2)


@dataclass(frozen=True, eq=False)
class Cache:
    """`solver` stands for the problem's own solver. After a write fails, `failures` says why, and
    the cache is only read. A worker's copy is `quiet`."""

    system: System
    folder: Path
    solver: str = ""
    quiet: bool = False
    failures: list[str] = field(default_factory=list)
    _rows: dict[Path, np.ndarray] = field(default_factory=dict)

    def _path(self, row: np.ndarray, recipe: bytes) -> Path:
        """A `recipe` is the digest of all else that an iterated snapshot depends on."""
        name = hashlib.sha256(row.tobytes() + recipe).hexdigest()[:32]
        return self.folder / f"{name}.{'iterated' if recipe else 'h5'}"

    def _seal(self, row: np.ndarray, u: np.ndarray, recipe: bytes) -> str | None:
        """All that must be as it was for an entry to hold. It also ties the file to its name."""
        found = external_digest(self.system, row, u)
        return found and f"{self.folder.name} {self._path(row, recipe).stem} {self.solver} {found}"

    def read(self, row: np.ndarray, recipe: bytes = b"") -> np.ndarray | None:
        """None if the entry is missing, damaged or out of date."""
        with suppress(*_FAULTS):
            tree = storage.read(self._path(row, recipe), _KIND)
            u = np.array(tree["solution"].read())
            if u.shape[-1:] == (self.system.size,) and tree["seal"] == self._seal(row, u, recipe):
                return u
        return None

    def write(self, row: np.ndarray, u: np.ndarray, recipe: bytes = b"") -> None:
        if self.failures or not (seal := self._seal(row, u, recipe)):
            return
        try:
            tree = {"row": row, "seal": seal, "solution": storage.Bulk.of(u)}
            storage.write(self._path(row, recipe), _KIND, tree)
        except FileError as error:
            self.fail(str(error))

    def fail(self, cause: str) -> None:
        self.failures.append(cause)
        if self.failures[0] is cause and not self.quiet:
            _warn(f"the build goes on, but keeps no more solutions in the cache: {cause}")

    def rows(self) -> Iterator[np.ndarray]:
        """The rows that have an entry, sound or not."""
        for path in sorted(self.folder.glob("*.h5")):
            with suppress(*_FAULTS):
                if path not in self._rows:
                    row = storage.read(path, _KIND)["row"]
                    self._rows[path] = row.reshape(self.system.space.dimension)
                yield self._rows[path]


def cache_folder(given: Any) -> Path | None:
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike) or not str(given) or "\0" in str(given):
        raise InputError(f"cache must be the path of a folder, not {given!r:.80}")
    return Path(os.path.abspath(os.path.expanduser(given)))


def open_cache(
    folder: Path, system: System, solve: Callable[[np.ndarray], np.ndarray]
) -> Cache | None:
    solver = ""
    if system.solver is not None:
        if (code := code_digest(system.solver)) is None:
            _warn(
                "the cache is not used: the problem's solver holds an object that cannot be "
                "pickled, so a change to it could not be seen"
            )
            return None
        # One solve shows what the code does not: a setting in a file, or another library.
        solver = code + hashlib.sha256(solve(system.space.reference).tobytes()).hexdigest()
    cache = Cache(system, folder / fingerprint(system), solver)
    try:
        cache.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cache.fail(f"cannot create {cache.folder}: {error.strerror}")
    with suppress(OSError):
        for partial in cache.folder.glob(".*.partial"):  # what a killed build was writing
            if partial.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                partial.unlink()
    return cache
