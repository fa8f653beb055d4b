"""The solutions that cells leave to their children."""

import os
import threading
from contextlib import suppress
from tempfile import SpooledTemporaryFile

import numpy as np

from rbeim.offline.running.snapshots import MEMORY_BYTES, Solutions


class SnapshotStore:
    """In memory at first, and then in a temporary file that not even a killed build leaves."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._offsets: dict[bytes, int] = {}
        self._lock = threading.Lock()

    def keys(self) -> list[bytes]:
        return list(self._offsets)

    def add(self, known: Solutions) -> None:
        # What a full disk does not take is solved again.
        with self._lock, suppress(OSError):
            for key, u in known.items():
                if key not in self._offsets:
                    offset = self._file.seek(0, os.SEEK_END)
                    np.lib.format.write_array(self._file, u, allow_pickle=False)
                    self._file.flush()
                    self._offsets[key] = offset

    def read(self, key: bytes) -> np.ndarray | None:
        with self._lock, suppress(OSError, ValueError):
            self._file.seek(self._offsets[key])
            return np.lib.format.read_array(self._file)
        return None

    def close(self) -> None:
        with self._lock, suppress(OSError):
            self._file.close()
