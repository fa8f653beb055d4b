"""Decorators for compiled functions that Python calls."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core import event

from rbeim import interrupts
from rbeim.compiled.cache import KernelCache, is_supported
from rbeim.compiled.subroutines import REORDER, FastMath, Function

# Numba's dispatcher of every kernel that has been imported.
KERNELS: list[Any] = []


class _BetweenPasses(event.Listener):
    """Between two of its passes, Numba's compiler can be left and used again."""

    def on_start(self, _: object) -> None:
        interrupts.check()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())


class _Stopwatch:
    """Runs while at least one block is inside `running`, on any thread and however nested."""

    def __init__(self) -> None:
        self._lock, self._inside, self._since, self._total = threading.Lock(), 0, 0.0, 0.0

    def _advance(self, change: int) -> float:
        with self._lock:
            now = time.perf_counter()
            self._total += now - self._since if self._inside else 0.0
            self._since, self._inside = now, self._inside + change
            return self._total

    @contextmanager
    def running(self) -> Iterator[None]:
        self._advance(1)
        try:
            yield
        finally:
            self._advance(-1)

    def seconds(self) -> float:
        return self._advance(0)


_COMPILING = _Stopwatch()


def compile_seconds() -> float:
    """The time that this process has spent compiling kernels, or loading them from their cache."""
    return _COMPILING.seconds()


def _interruptible(compile_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """LLVM calls back into Python, where a KeyboardInterrupt would be lost."""

    def compile_held(signature: Any) -> Any:
        with interrupts.watched(hold=True), _COMPILING.running():
            return compile_for(signature)

    return compile_held


def _dispatcher(function: Function, fastmath: FastMath, nogil: bool = True) -> Any:
    dispatcher = numba.njit(nogil=nogil, error_model="numpy", fastmath=fastmath)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    cache = KernelCache(function, sorted(fastmath) if isinstance(fastmath, set) else fastmath)
    if is_supported(dispatcher):
        dispatcher._cache = cache
    else:
        # Numba's own cache watches only the function's own file, and not those of its callees.
        function.__qualname__ += f"_{cache.stamp[:10]}"
        with suppress(RuntimeError):  # no folder can be written
            dispatcher.enable_caching()
    dispatcher.compile = _interruptible(dispatcher.compile)
    KERNELS.append(dispatcher)
    return dispatcher


def kernel(function: Function) -> Any:
    """Compile a loop whose sums may be reordered. It releases the GIL and checks no bounds."""
    return _dispatcher(function, REORDER)


def exact_kernel(function: Function) -> Any:
    """Compile a loop that rounds exactly as it is written."""
    return _dispatcher(function, False)


def object_kernel(function: Function) -> Any:
    """A short `kernel` that keeps the GIL, and so may read Python's objects."""
    return _dispatcher(function, REORDER, nogil=False)
