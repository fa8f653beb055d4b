"""Decorators for functions that only compiled code calls.

A subroutine counts no references, and so may not allocate, nor hand an array back to a `kernel`,
which would release it once too often. Numba is told of the subroutines only when it first has
something to compile, since a trial must show which of two ways this release of Numba allows.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

Function = Callable[..., Any]
FastMath = set[str] | bool
Register = Callable[[Function, FastMath, str], None]

# These let sums vectorise. The flags that assume away NaN and inf stay off: kernels test for them.
REORDER = {"reassoc", "contract"}

_unregistered: list[tuple[Function, FastMath, str]] = []


def register_plainly(function: Function, fastmath: FastMath, attribute: str) -> None:
    """Have plain `njit` compile the function, which is slower but takes only Numba's public API."""
    register_jitable(fastmath=fastmath, error_model="numpy")(function)


def _passes_trial(register: Register) -> bool:
    """Whether a small kernel with two levels of subroutines gives the right numbers."""

    def divide(values: np.ndarray, divisor: float) -> None:
        values[0] /= divisor

    def last(values: np.ndarray) -> float:
        divide(values, 0.0)
        divide(values[1:], 4.0)
        return values[1]

    register(divide, False, "noinline")
    register(last, REORDER, "optsize")
    values = np.array([1.0, 2.0])
    return bool(numba.njit(lambda values: last(values))(values) == 0.5 and values[0] == np.inf)


@cache
def chosen_register() -> Register:
    """The quick way if Numba's private classes are as it expects, and else the plain one."""
    try:
        from rbeim.compiled.deferred import register

        return register if _passes_trial(register) else register_plainly
    except Exception:  # a class that has changed may fail in any way
        return register_plainly


class _Registrar(event.Listener):
    """Numba calls it under its compiler lock, and so from one thread at a time."""

    busy = False  # the trial is a compilation too

    def on_start(self, _: object) -> None:
        if self.busy:
            return
        self.busy = True
        try:
            while _unregistered:
                chosen_register()(*_unregistered.pop())
        finally:
            self.busy = False

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Registrar())


def _subroutine(fastmath: FastMath, attribute: str) -> Callable[[Function], Any]:
    def decorate(function: Function) -> Function:
        _unregistered.append((function, fastmath, attribute))
        return function

    return decorate


# Logic is compiled for size, which is also much quicker. Loops over numbers are vectorised, and
# kept out of line so that this is done once. A short loop over quads costs less than a call, and
# so is put in its caller. "exact" ones round just as they are written.
inner = _subroutine(REORDER, "optsize")
inner_loop = _subroutine(REORDER, "noinline")
inner_short = _subroutine({"contract"}, "alwaysinline")
exact_inner = _subroutine(False, "optsize")
exact_loop = _subroutine(False, "noinline")
