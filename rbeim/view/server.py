"""`serve`: run the viewer on loopback."""

import os
import socket
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from rbeim.errors import InputError, RbeimError
from rbeim.online.model import Model, load
from rbeim.storage import PathLike
from rbeim.view.served import Served

_POLL_SECONDS = 0.2


def _listener(port: int) -> socket.socket:
    if not isinstance(port, int) or not 0 <= port < 2**16:
        raise InputError(f"port must be a whole number from 0 to 65535, not {port!r}")
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot listen on port {port}: {cause}. Choose another port.") from None
    # Otherwise the body of each reply waits some 40 ms for its head to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def running(
    model: Model, name: str, port: int = 0, path: PathLike | None = None
) -> Iterator[tuple[str, threading.Thread]]:
    """The URL, and the thread that serves it until the block ends.

    On a thread of its own the server also works where an event loop already runs, as in a notebook.
    `path` is the file to watch; by default the one that the model was loaded from.
    """
    if missing := [each for each in ("starlette", "uvicorn") if find_spec(each) is None]:
        raise RbeimError(f"the viewer needs rbeim's `view` extra: pip install {' '.join(missing)}")
    import uvicorn

    from rbeim.view.app import application

    with _listener(port) as listener:
        config = uvicorn.Config(
            application(Served(model, name, path)),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2,
        )
        server, url = uvicorn.Server(config), f"http://127.0.0.1:{listener.getsockname()[1]}/"
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield url, thread
        finally:
            server.should_exit = True
            thread.join()


def serve_as(model: Model, path: PathLike | None, port: int, browser: bool) -> None:
    """`path` is the model's file, if the user has named it."""
    name = "model" if path is None else Path(path).name
    with running(model, name, port, path) as (url, thread), suppress(KeyboardInterrupt):
        print(url, flush=True)
        if browser:
            webbrowser.open(url)
        while thread.is_alive():  # an endless wait cannot be interrupted on every system
            thread.join(_POLL_SECONDS)
        raise RbeimError("the viewer's server has stopped")


def serve(model: Model | PathLike, *, port: int = 0, browser: bool = True) -> None:
    """Print the viewer's URL, open it, and serve until interrupted. Port 0 is any free one."""
    if isinstance(model, Model):
        serve_as(model, None, port, browser)
    else:
        serve_as(load(model), model, port, browser)
