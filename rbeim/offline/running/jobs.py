"""The side of a build that runs in a worker, whatever started that worker."""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rbeim import interrupts, memory
from rbeim.compiled.cache import CacheWarning
from rbeim.errors import InputError, RbeimError, SolveError
from rbeim.linalg.threads import one_blas_thread

_KEPT_BUILDS = 2  # a worker that serves many builds is not always told that one has ended

# What the jobs of a build share, by the build's token: of this process's builds, and of others'.
own: dict[str, Any] = {}
_received: dict[str, Any] = {}
_ended: deque[str] = deque(maxlen=64)  # a cancelled job may still start after its build's end
_receiving = threading.Lock()

if hasattr(os, "register_at_fork"):  # a fork would copy locks that other threads hold
    os.register_at_fork(after_in_child=own.clear)


class Unprepared:
    """The answer of a worker that has not been sent the problem yet."""


@dataclass(frozen=True)
class Failure:
    """An error in parts, since not every error survives pickling."""

    kind: type[RbeimError]
    arguments: tuple[Any, ...]
    trace: str

    def error(self) -> RbeimError:
        error = self.kind.__new__(self.kind, *self.arguments)
        error.args = self.arguments
        error.__cause__ = RuntimeError(f"in a worker:\n{self.trace}")
        return error


def _shared(token: str, parcel: bytes | None) -> Any:
    if (shared := own.get(token)) is not None:
        return shared
    with _receiving:
        if token not in (*_received, *_ended) and parcel is not None:
            try:
                shared, accept = pickle.loads(parcel)
            except Exception as error:
                raise InputError(
                    f"a worker cannot load the problem: {error!r}. It needs the same release of "
                    "rbeim, and every module that an external function or the solver comes from."
                ) from error
            accept()
            _received[token] = shared
            for old in list(_received)[:-_KEPT_BUILDS]:
                del _received[old]
        return _received.get(token)


def run(token: str, job: bytes, parcel: bytes | None) -> Any:
    """Call the job's function with what the build shares, which `parcel` brings the first time.

    A job whose build has ended stops at its next time step or batch of reduced solves.
    """
    try:
        ended = interrupts.abandoned_when(lambda: token in _ended)
        with ended, memory.explained("a worker"), one_blas_thread():
            if (shared := _shared(token, parcel)) is None:
                return Unprepared()
            function, arguments = pickle.loads(job)
            return function(shared, *arguments)
    except RbeimError as error:
        return Failure(type(error), error.args, traceback.format_exc())
    except interrupts.Abandoned:
        return Failure(SolveError, ("the build has ended",), traceback.format_exc())


def forget(token: str) -> None:
    """End a build in this process."""
    _ended.append(token)
    own.pop(token, None)
    with _receiving:
        _received.pop(token, None)


def settle(parent: int, warm_up: Callable[[], None]) -> None:
    """Prepare a local worker process, while its parent is still assembling."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)  # a parent that was killed could not stop its workers

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    warnings.simplefilter("ignore", CacheWarning)  # the parent says it once for all
    # loky would take a large problem for a leak, and replace the process.
    vars(import_module("joblib.externals.loky.process_executor")).update(
        _MAX_MEMORY_LEAK_SIZE=sys.maxsize
    )
    warm_up()
