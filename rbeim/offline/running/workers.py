"""Run a build's jobs here or elsewhere, and take their results in order."""

import pickle
import secrets
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import cloudpickle

from rbeim.errors import InputError
from rbeim.offline.running import executors, jobs

Item = TypeVar("Item")
Result = TypeVar("Result")

# call(function, *arguments) gives function(shared, *arguments), from wherever it ran.
Call = Callable[..., Any]

_MOST_AHEAD = 512


class Workers:
    """Local processes start at once, run `warm_up`, and get what `share` was given with a job."""

    def __init__(
        self, count: int = 1, executor: Any = None, warm_up: Callable[[], None] = lambda: None
    ) -> None:
        self._token = secrets.token_hex(16)
        self._channel = executors.connect(count, executor, self._token, warm_up)
        self._parcel: bytes | None = None
        self._packing = threading.Lock()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._channel is not None:
                self._channel.close()
        finally:
            jobs.forget(self._token)

    def share(self, shared: Any, agreement_check: Callable[[], Callable[[], None]]) -> None:
        """`agreement_check()` makes the check that another process runs on its copy of `shared`."""
        jobs.own[self._token], self._agreement_check = shared, agreement_check

    def _pack(self) -> bytes:
        with self._packing:
            if self._parcel is None:
                contents = jobs.own[self._token], self._agreement_check()
                try:
                    self._parcel = cloudpickle.dumps(contents)
                except Exception as error:
                    raise InputError(
                        f"the problem cannot be sent to other processes: {error}. An external "
                        "function or the solver holds that object; create it inside the function, "
                        "or pass a ThreadPoolExecutor as the executor."
                    ) from error
            return self._parcel

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        assert self._channel is not None
        outcome = self._channel.send(pickle.dumps((function, arguments)), self._pack)
        if isinstance(outcome, jobs.Failure):
            raise outcome.error()
        return outcome

    def stream(
        self, obtain: Callable[[Item, Call | None], Result], items: Sequence[Item]
    ) -> Generator[Result, None, None]:
        """`obtain` of each item, in order, and at most two for each worker ahead of the reader.

        Where no worker would gain anything, `obtain` gets None and does the work itself. Otherwise
        each runs on a thread of its own, which waits for a worker and may then store the result.
        """
        if self._channel is None or len(items) < 2:
            yield from (obtain(item, None) for item in items)
            return
        ahead = min(2 * self._channel.width(), _MOST_AHEAD)
        threads = ThreadPoolExecutor(ahead, "rbeim")
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                if len(pending) == ahead:
                    yield pending.popleft().result()
                pending.append(threads.submit(obtain, item, self._call))
            while pending:
                yield pending.popleft().result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
