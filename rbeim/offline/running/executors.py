"""Three ways to get a job to a worker: local processes, any executor, and a Dask client."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from rbeim import memory
from rbeim.errors import InputError, SolveError
from rbeim.offline.running import jobs
from rbeim.offline.running.cluster_watch import ClusterWatch

Parcel = Callable[[], bytes]

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_DASK_ATTEMPTS = 3
_LARGE_JOB_BYTES = 2**20
_PROCESS_BYTES = 10**8  # what Python, SciPy and Numba hold before a worker has any problem


class Channel:
    """Jobs on an executor that is the user's. Many threads may be in `send` at once."""

    def __init__(self, executor: Any, token: str, count: int | None) -> None:
        self.executor, self.token, self.count = executor, token, count
        self.closed = False
        self.waiting: set[Any] = set()

    def width(self) -> int:
        """How many jobs can run at once."""
        return self.count or getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def _result(self, executor: Any, job: Any, parcel: Any, **options: Any) -> Any:
        if self.closed:
            raise SolveError("the build has ended")
        try:
            future = executor.submit(jobs.run, self.token, job, parcel, **options)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise InputError(f"the executor takes no work: {error}") from error
        return self._wait(future)

    def _wait(self, future: Any) -> Any:
        self.waiting.add(future)
        try:
            if self.closed:  # `close` may just have missed it
                future.cancel()
            return future.result()
        finally:
            self.waiting.discard(future)

    def _deliver(self, executor: Any, job: bytes, parcel: Parcel) -> Any:
        outcome = self._result(executor, job, None)
        if isinstance(outcome, jobs.Unprepared):
            outcome = self._result(executor, job, parcel())
        return outcome

    def send(self, job: bytes, parcel: Parcel) -> Any:
        try:
            return self._deliver(self.executor, job, parcel)
        except (BrokenExecutor, CancelledError) as error:
            raise SolveError(f"the executor lost a worker or was stopped: {error!r}") from error

    def close(self) -> None:
        self.closed = True
        self._cancel()

    def _cancel(self) -> None:
        for future in list(self.waiting):
            future.cancel()


class LocalChannel(Channel):
    """One pool for each process, so that each gets the problem once, and can be replaced alone."""

    def __init__(self, token: str, count: int, warm_up: Callable[[], None]) -> None:
        super().__init__(None, token, count)
        memory.require(count * _PROCESS_BYTES, f"{count:,} worker processes", one_process=False)
        self.warm_up = warm_up
        self.pools: list[Any] = []
        self.starting = threading.Lock()
        self.idle: SimpleQueue[Any] = SimpleQueue()
        try:
            for _ in range(count):
                self.idle.put(self._start())
        except BaseException:
            self.close()
            raise

    def _start(self) -> Any:
        import numba
        from joblib.externals import loky

        threads = min(loky.cpu_count(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        variables = dict.fromkeys(_THREAD_VARIABLES, "1")
        variables["NUMBA_NUM_THREADS"] = str(max(1, threads // self.width()))
        with self.starting:
            if self.closed:
                raise SolveError("the build has ended")
            pool = loky.ProcessPoolExecutor(
                1, initializer=jobs.settle, initargs=(os.getpid(), self.warm_up), env=variables
            )
            self.pools.append(pool)
            pool.submit(int)  # the process starts with its first job
        return pool

    def send(self, job: bytes, parcel: Parcel) -> Any:
        pool = self.idle.get()
        try:
            with suppress(BrokenExecutor):
                return self._deliver(pool, job, parcel)
            pool = self._start()
            return self._deliver(pool, job, parcel)
        except BrokenExecutor as error:
            raise SolveError(
                "a worker process died twice on one job. It may have run out of memory, which "
                "fewer workers would mend, or the problem's own code may have crashed it."
            ) from error
        finally:
            self.idle.put(pool)

    def close(self) -> None:
        with self.starting:
            self.closed = True
        for pool in self.pools:
            pool.shutdown(kill_workers=True)


class DaskChannel(Channel):
    """The scheduler moves the jobs of a lost worker. Only data that all have lost is sent again."""

    def __init__(self, client: Any, token: str, count: int | None) -> None:
        super().__init__(client, token, count)
        if client.asynchronous or client.status != "running":
            raise InputError("the Dask client must be open, and not asynchronous")
        self.spread: Any = None
        self.spreading = threading.Lock()
        self.watch = ClusterWatch(client, lambda: bool(self.waiting), self._cancel)

    def width(self) -> int:
        return self.count or max(1, sum(self.executor.nthreads().values()))

    def _require_workers(self) -> None:
        if self.closed or self.watch.failure:
            raise SolveError(self.watch.failure or "the build has ended")

    def _spread(self, parcel: Parcel) -> Any:
        with self.spreading:
            if self.spread is None or self.spread.status != "finished":
                self._require_workers()
                # Scattering needs a worker, and only a task makes an adaptive cluster start one.
                self._wait(self.executor.submit(int, pure=False))
                self.spread = self.executor.scatter(parcel(), broadcast=True, hash=False)
            return self.spread

    def send(self, job: bytes, parcel: Parcel) -> Any:
        from distributed import KilledWorker
        from distributed.scheduler import NoWorkerError

        client = self.executor
        for _ in range(_DASK_ATTEMPTS):
            try:
                spread = self._spread(parcel)
                sent = client.scatter(job, hash=False) if len(job) > _LARGE_JOB_BYTES else job
                return self._result(client, sent, spread, pure=False)
            except KilledWorker as error:
                raise SolveError(
                    f"one job ended several Dask workers, which may lack memory: {error}"
                ) from error
            except NoWorkerError as error:  # the scheduler has a timeout of its own
                raise SolveError(f"the Dask cluster has no workers: {error}") from error
            except (CancelledError, OSError) as error:
                self._require_workers()
                last = error
        raise SolveError(f"the Dask cluster has no workers, or was lost: {last!r}") from last

    def close(self) -> None:
        self.watch.stop()
        # The cluster may be gone, and that must not hide the build's own result or error.
        with suppress(Exception):
            super().close()
            if self.spread is not None:
                self.spread = None
                self.executor.run(jobs.forget, self.token, on_error="ignore")


def connect(workers: int, executor: Any, token: str, warm_up: Callable[[], None]) -> Channel | None:
    """None stands for the calling thread."""
    count = workers if workers > 1 else None
    if executor is None:
        return LocalChannel(token, workers, warm_up) if count else None
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed and isinstance(executor, distributed.Client):
        return DaskChannel(executor, token, count)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must be a distributed.Client or a concurrent.futures executor, "
            f"not {executor!r:.80}"
        )
    return Channel(executor, token, count)
