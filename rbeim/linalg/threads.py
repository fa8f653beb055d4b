"""BLAS rounds differently on each number of threads, and a model must not depend on that."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits


class _Keeper:
    """Holds the limit from when the first user comes until the last one leaves.

    It has a thread of its own, since only the thread that set a limit may lift it.
    """

    def __init__(self) -> None:
        self.users, self.lock, self.limit = 0, threading.Lock(), ExitStack()

    def _set(self) -> None:
        self.limit.enter_context(threadpool_limits(1, "blas"))

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.thread = ThreadPoolExecutor(1, "rbeim-blas")
                self.thread.submit(self._set).result()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.thread.submit(self.limit.close)
                self.thread.shutdown()


_KEEPER = _Keeper()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Some libraries have one limit for the process, and others one for each thread."""
    with _KEEPER, threadpool_limits(1, "blas"):
        yield
