"""Ctrl-C for a command that may be in a long call into C, such as a sparse factorisation."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_GRACE_SECONDS = 3.0  # enough to stop in good order wherever Python gets a turn
_INTERRUPTED = 128 + signal.SIGINT
_SHOW_CURSOR = b"\x1b[?25h\n"  # the live progress line hides it


@contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """End the process if this block is still running a few seconds after Ctrl-C.

    Nothing is lost: files appear whole or not at all, and workers end with their parent.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    # Python writes each signal's number to this socket at once, whatever the main thread is doing.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    left = threading.Event()

    def watch() -> None:
        with reader:
            while numbers := reader.recv(64):
                if signal.SIGINT in numbers and not left.wait(_GRACE_SECONDS):
                    if sys.stderr.isatty():
                        os.write(2, _SHOW_CURSOR)
                    os._exit(_INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
    before = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        left.set()
        signal.set_wakeup_fd(before)
        writer.close()
