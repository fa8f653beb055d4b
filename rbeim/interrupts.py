"""Stopping work: Ctrl-C in the main thread, and work in other threads that nobody waits for.

Python raises KeyboardInterrupt in whichever line runs next. If that line is in a callback from C
or in a finaliser, the exception is printed and dropped. During a long call into C no line runs.
"""

import _signal  # `signal` wraps these calls in enum look-ups that take longer than a query
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS = 0.1  # on Windows a signal does not end a wait


class Abandoned(BaseException):
    """Ends work whose result is no longer wanted. `except Exception` lets it pass."""


class _State(threading.local):
    watching = False
    holding = False
    raised: BaseException | None = None
    unwanted: Callable[[], bool] | None = None


_state = _State()


def check() -> None:
    """A safe place to stop: raise a Ctrl-C that was held or dropped, or else `Abandoned`."""
    if _state.raised is not None:
        raise _state.raised
    if _state.unwanted is not None and _state.unwanted():
        raise Abandoned


@contextmanager
def watched(*, hold: bool = False) -> Iterator[None]:
    """A block that Ctrl-C always ends, at the latest at the next `check` or as the block ends.

    With `hold` it is raised only there, for code that must not be left at an arbitrary line.
    The program's own handler still decides what Ctrl-C raises, if anything.
    """
    first = not _state.watching and threading.current_thread() is threading.main_thread()
    handler = _signal.getsignal(_signal.SIGINT) if first else None

    def record(number: int, frame: FrameType | None) -> None:
        try:
            if callable(handler):
                handler(number, frame)
        except BaseException as error:
            _state.raised = error
            if not _state.holding:
                raise

    before, _state.holding = _state.holding, hold
    try:
        if callable(handler):
            _state.watching = True
            _signal.signal(_signal.SIGINT, record)
        check()
        yield
    finally:
        try:
            if callable(handler):
                _state.holding = True
                _signal.signal(_signal.SIGINT, handler)
        finally:
            raised, _state.holding = _state.raised, before
            if callable(handler):
                _state.watching, _state.raised = False, None
        if raised is not None:
            raise raised


@contextmanager
def abandoned_when(unwanted: Callable[[], bool]) -> Iterator[None]:
    """In this block and thread, `check` raises `Abandoned` once `unwanted()` is true."""
    before, _state.unwanted = _state.unwanted, unwanted
    try:
        yield
    finally:
        _state.unwanted = before


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """The function of each item, computed on other threads while this one can be interrupted.

    After an interrupt or an error no further item starts. A call that is under way runs on
    unheeded, and, unlike one in a ThreadPoolExecutor, does not keep the process from exiting.
    """
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    indices, taking, stopped = iter(range(len(items))), threading.Lock(), threading.Event()
    finished = threading.Semaphore(0)

    def work() -> None:
        try:
            while not stopped.is_set():
                with taking:
                    index = next(indices, None)
                if index is None:
                    break
                results[index] = function(items[index])
        except BaseException as error:
            errors.append(error)
        finished.release()

    try:
        for _ in range(threads):
            threading.Thread(target=work, name="rbeim", daemon=True).start()
        for _ in range(threads):
            while not finished.acquire(timeout=_POLL_SECONDS):
                check()
            if errors:
                raise errors[0]
    finally:
        stopped.set()
    return [results[index] for index in range(len(items))]
