"""Progress on standard error: a live line in a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LOG_SECONDS = 2.0


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    from numba.core import event
    from rich.console import Console
    from rich.text import Text

    console, start = Console(stderr=True), time.monotonic()
    logged = -_LOG_SECONDS

    class Compiling(event.Listener):
        told = False

        def on_start(self, _: Any) -> None:
            if not self.told:
                console.print("compiling the kernels; later runs find them in the cache")
                self.told = True

        def on_end(self, _: Any) -> None:
            pass

    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", Compiling()))
        status = stack.enter_context(console.status("starting")) if sys.stderr.isatty() else None

        def tell(line: str) -> None:
            nonlocal logged
            elapsed = time.monotonic() - start
            if status is not None:
                status.update(Text(f"{elapsed:.0f} s  {line}"))
            elif elapsed - logged >= _LOG_SECONDS:
                print(f"{elapsed:5.0f} s  {line}", file=sys.stderr, flush=True)
                logged = elapsed

        yield tell
