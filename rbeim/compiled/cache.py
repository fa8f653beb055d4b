"""Compiled kernels on disk, one file for each kernel, signature and processor.

This takes the place of Numba's own cache, which raises when a file cannot be read or written, runs
damaged machine code, and ignores a folder that is read-only. A file's name is a digest of all that
its code depends on, and the file opens with a checksum.
"""

import hashlib
import inspect
import os
import pickle
import secrets
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from rbeim.errors import RbeimWarning

# The files whose code may end up in a kernel of another file.
_SHARED_SOURCES = (
    "compiled/accumulators.py",
    "compiled/deferred.py",
    "compiled/objects.py",
    "compiled/quads.py",
    "compiled/subroutines.py",
    "parameters/reading.py",
    "tape/*.py",
    "online/kernels/**/*.py",
)
# Numba's settings that change the machine code, beside the processor.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# Why kernels could not be kept, oldest first. Only the first is told.
failures: list[str] = []


class CacheWarning(RbeimWarning):
    """Compiled kernels cannot be kept on disk."""


@cache
def _shared_stamp() -> bytes:
    files = sorted(file for pattern in _SHARED_SOURCES for file in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def folders() -> list[Path]:
    """Where kernels are looked for, in order. A new one goes to the first folder that takes it.

    A NUMBA_CACHE_DIR that can be written replaces the package's folder and the user's, but it does
    not hide the kernels of a read-only installation.
    """
    installed = _PACKAGE / "__pycache__"
    variable = "LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"
    personal = Path(os.environ.get(variable) or os.path.expanduser("~/.cache"), "numba", "rbeim")
    usual = [installed, personal] if personal.is_absolute() else [installed]
    if not numba.config.CACHE_DIR:
        return usual
    given = Path(numba.config.CACHE_DIR, "rbeim")
    if not _is_writable(given):
        return [given, *usual]
    return [given] if _is_writable(installed) else [given, installed]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    with suppress(OSError):
        contents = path.read_bytes()
        if contents[:_CHECKSUM_BYTES] == _checksum(path.name, contents[_CHECKSUM_BYTES:]):
            return contents[_CHECKSUM_BYTES:]
    return None


def _write(path: Path, payload: bytes) -> None:
    """Other processes see the whole file or none of it."""
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_checksum(path.name, payload) + payload)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _fail(cause: str) -> None:
    failures.append(cause)
    if len(failures) > 1:
        return
    message = (
        f"compiled kernels cannot be kept ({cause}), so each process compiles them again. Set "
        "NUMBA_CACHE_DIR to a folder with room, or run `rbeim compile` when installing."
    )
    try:
        warnings.warn(message, CacheWarning, stacklevel=2)
    except CacheWarning:  # a filter that makes warnings errors must not stop the solve
        print(f"warning: {message}", file=sys.stderr)


def is_supported(dispatcher: Any) -> bool:
    """Whether this release of Numba asks of a cache what `KernelCache` offers."""
    try:
        own, result = dispatcher._cache, numba.core.compiler.CompileResult
        asked = {name for name in dir(own) if not name.startswith("_")}
        methods = own.load_overload, own.save_overload
        return (
            asked <= set(dir(KernelCache))
            and all(len(inspect.signature(method).parameters) == 2 for method in methods)
            and all(hasattr(result, name) for name in ("_reduce", "_rebuild"))
        )
    except AttributeError:
        return False


class KernelCache:
    """One kernel's files, behind the methods that Numba's dispatcher calls. They never raise."""

    def __init__(self, function: Callable[..., Any], options: object) -> None:
        self._function, self._enabled = function, True
        code = function.__code__
        # The sources are read as they are imported, since they may be edited while this runs.
        try:
            sources = _shared_stamp() + Path(code.co_filename).read_bytes()
        except OSError:
            sources, self._enabled = b"", False
        which = function.__module__, function.__qualname__, code.co_firstlineno, options
        self.stamp = hashlib.sha256(sources + repr(which).encode()).hexdigest()

    def _name(self, signature: Any, codegen: Any) -> str:
        closure = [cell.cell_contents for cell in self._function.__closure__ or ()]
        parts = (
            self.stamp,
            numba.core.serialize.dumps(closure),
            str(signature),
            codegen.magic_tuple(),  # the system, the processor and its features
            sys.implementation.cache_tag,
            getattr(sys, "abiflags", ""),
            [package.__version__ for package in (numba, llvmlite, np)],
            [getattr(numba.config, name, None) for name in _SETTINGS],
        )
        digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
        return f"{self._function.__name__}-{digest}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None to have it compiled."""
        context.refresh()
        for folder in folders() if self._enabled else ():
            with suppress(Exception):  # whatever is wrong with a file, compiling mends it
                if payload := _read(folder / self._name(signature, context.codegen())):
                    rebuild = numba.core.compiler.CompileResult._rebuild
                    return rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._enabled:
            return
        try:
            if compiled.library.has_dynamic_globals:
                raise ValueError("it holds an address of this process")
            name = self._name(signature, compiled.codegen)
            payload = numba.core.serialize.dumps(compiled._reduce())
        except Exception as error:  # Numba's private methods may fail in any way
            return _fail(f"{self._function.__name__} cannot be stored: {error!r}")
        causes = []
        for folder in folders():
            try:
                return _write(folder / name, payload)
            except OSError as error:
                causes.append(f"{folder}: {error.strerror or error}")
        return _fail("; ".join(causes))

    @property
    def cache_path(self) -> str:
        return str(folders()[0])

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def flush(self) -> None:
        """Nothing goes stale: other code has another name."""
