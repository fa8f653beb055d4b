"""The model that the viewer shows, and whether its file is still the one that was loaded."""

import os
import secrets
from contextlib import suppress
from pathlib import Path

from rbeim.errors import InputError, SolveError
from rbeim.online.model import Model, load
from rbeim.storage import PathLike
from rbeim.view.scene import scene_of


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Served:
    """`edition` is new for each loaded model, so that a page never mixes the answers of two."""

    def __init__(self, model: Model, name: str, path: PathLike | None = None) -> None:
        self.model, self.name, self.edition = model, name, secrets.token_hex(8)
        self._path = model._contents.bases[0].path if path is None else Path(os.path.abspath(path))
        self._stamp = self._path and _stamp(self._path)
        self.scene = scene_of(model)
        with suppress(SolveError):  # loads the kernels now, not under the first slider move
            model.solve(model.parameters.reference)

    def file_state(self) -> str | None:
        """One of "same", "replaced" and "gone"; None for a model that has no file."""
        if self._path is None:
            return None
        stamp = _stamp(self._path)
        return "gone" if stamp is None else "same" if stamp == self._stamp else "replaced"

    def reloaded(self) -> "Served":
        """What the file holds now, with the same external functions."""
        if self._path is None:
            raise InputError("this model was not loaded from a file")
        model = load(self._path, functions=self.model._engine.externals.functions)
        return Served(model, self.name, self._path)
