"""Notice that jobs wait on a Dask cluster without workers, as Dask lets them do for ever."""

import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rbeim.errors import RbeimWarning

_POLL_SECONDS = 1.0
_QUIET_SECONDS = 10.0  # a worker that is being restarted is back by then
_PATIENCE_SECONDS = 30.0
_SCALING_SECONDS = 3600.0  # workers that have been asked for may stand in a batch queue
_SETTING = "distributed.scheduler.no-workers-timeout"


def patience(client: Any) -> float:
    """How many seconds jobs may wait without a worker."""
    import dask

    if (given := dask.config.get(_SETTING, None)) is not None:
        return float(dask.utils.parse_timedelta(given))
    adaptive = getattr(client.cluster, "_adaptive", None)
    adapting = getattr(adaptive, "periodic_callback", None) is not None
    scaling = adapting or getattr(client.cluster, "requested", None)
    return _SCALING_SECONDS if scaling else _PATIENCE_SECONDS


class ClusterWatch:
    """A thread that calls `give_up` when jobs are `waiting` too long. `failure` then says why."""

    def __init__(
        self, client: Any, waiting: Callable[[], bool], give_up: Callable[[], None]
    ) -> None:
        self.client, self.waiting, self.give_up = client, waiting, give_up
        self.failure: str | None = None
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, name="rbeim", daemon=True).start()

    def _is_stuck(self) -> bool:
        try:
            return self.waiting() and not self.client.nthreads()
        except Exception:  # the scheduler is gone too, which Dask reports in many ways
            return True

    def _watch(self) -> None:
        since, told = time.monotonic(), False
        while not self._stopped.wait(_POLL_SECONDS):
            if not self._is_stuck():
                since = time.monotonic()
                continue
            waited, most = time.monotonic() - since, patience(self.client)
            if waited >= most:
                self.failure = (
                    f"the Dask cluster has had no workers for {waited:.0f} s. Start some and build "
                    f"again, or set Dask's {_SETTING} to wait longer."
                )
                with suppress(Exception):
                    self.give_up()
            elif waited >= _QUIET_SECONDS and not told:
                told = True
                message = f"the Dask cluster has no workers; waiting up to {most:.0f} s for one"
                with suppress(RbeimWarning):  # as an error it would only end this thread
                    warnings.warn(message, RbeimWarning, stacklevel=1)

    def stop(self) -> None:
        self._stopped.set()
