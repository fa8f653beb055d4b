"""Users' own Python functions, called from compiled code through one C callback."""

import ctypes
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from rbeim import interrupts
from rbeim.compiled import exact_inner
from rbeim.errors import SolveError

_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)
# A function that iterates until all its entries converge may give each a little more accuracy.
_POINTWISE_TOLERANCE = 1e-6


@intrinsic
def _call(context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 6)
        function = builder.inttoptr(given[0], kind.as_pointer())
        builder.call(function, [builder.extract_value(given[1], i) for i in range(6)])
        return context.get_dummy_value()

    return numba.types.none(address, arguments), generate


@exact_inner
def call_external(
    callback: int, function: int, arguments: np.ndarray, count: int, result: np.ndarray
) -> None:
    source, target = np.int64(arguments.ctypes.data), np.int64(result.ctypes.data)
    rows, stride = arguments.shape
    _call(callback, (function, source, rows, stride, count, target))


def _doubles(address: int, count: int) -> np.ndarray:
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))


def untruncated(function: Callable[..., Any], arguments: np.ndarray) -> Any:
    """The function's values for `arguments` of shape (argument, entry).

    np.vectorize and its like cast all values to the type of the first, so a first 0 truncates the
    rest. They betray themselves by failing without a first entry, and are then called one by one.
    """
    values = function(*arguments.copy())
    kind = np.asarray(values).dtype
    if kind.kind not in "biu" or np.size(values) < 2:
        return values
    with suppress(Exception):
        function(*arguments[:, :0].copy())
        return values
    alone = np.concatenate([np.ravel(function(*entry[:, None].copy())) for entry in arguments.T])
    # If a cast does not explain the difference, the entries are coupled, which is refused.
    return alone if np.array_equal(alone.astype(kind), values) else values


def _check_pointwise(
    function: Callable[..., Any], arguments: np.ndarray, result: np.ndarray
) -> None:
    """Raise ValueError unless some entries, each passed alone, give what they gave together.

    `arguments` is (argument, entry). The extremes are among those tried, since a sum, a sort or
    a scaling by the largest entry shows there.
    """
    count, sizes = len(result), np.abs(result[np.isfinite(result)])
    floor = 1e-12 * sizes.max(initial=0)
    extremes = [pick(row) for row in (*arguments, result) for pick in (np.argmin, np.argmax)]
    for entry in sorted({0, count // 3, count // 2, count - 1, *map(int, extremes)}):
        alone = np.ravel(function(*arguments[:, entry : entry + 1].copy()))
        if not np.allclose(alone, result[entry], _POINTWISE_TOLERANCE, floor, equal_nan=True):
            raise ValueError(
                f"at {arguments[:, entry].tolist()} it gives {alone.squeeze()} alone and "
                f"{result[entry]} among other entries, so it sums, reorders or couples them"
            )


class Externals:
    """Functions by name, numbered in order. `address` is 0 when there are none.

    Each must work entry by entry. That is checked at its 1st, 2nd, 4th, 8th, ... call with entries
    that differ, and whenever it gives one number for many entries.
    """

    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self.functions = dict(functions)
        self._numbered = list(self.functions.items())
        self._calls = [0] * len(functions)
        self._thread = threading.local()
        self._callback = _CALLBACK(self._run) if functions else None
        self.address = ctypes.cast(self._callback or 0, ctypes.c_void_p).value or 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Externals, (self.functions,)

    def _run(
        self, index: int, source: int, rows: int, stride: int, count: int, target: int
    ) -> None:
        name, function = self._numbered[index]
        result = _doubles(target, count)
        result[:] = np.nan
        if getattr(self._thread, "failure", None):
            return
        # An exception cannot cross compiled code: keep it for `raise_failure`.
        try:
            arguments = _doubles(source, rows * stride).reshape(rows, stride)[:, :count]
            with interrupts.watched(), np.errstate(all="ignore"):
                values = untruncated(function, arguments)
                np.copyto(result, values, casting="same_kind")
                if count > 1:
                    calls = self._calls[index]
                    due = calls & (calls + 1) == 0
                    if due or np.size(values) == 1:
                        _check_pointwise(function, arguments, result)
                    self._calls[index] += not due or bool((arguments != arguments[:, :1]).any())
        except BaseException as error:
            result[:] = np.nan
            self._thread.failure = name, error

    def guarded(self, kernel: Callable[..., Any]) -> Callable[..., Any]:
        """The kernel, made to raise what these functions raise in it, and never to lose Ctrl-C."""
        if not self.address:
            return kernel

        def call(*arguments: object) -> Any:
            with interrupts.watched(hold=True):
                try:
                    return kernel(*arguments)
                finally:
                    self.raise_failure()

        return call

    def raise_failure(self) -> None:
        """Raise what a function raised during this thread's last compiled call, if anything."""
        if failure := getattr(self._thread, "failure", None):
            self._thread.failure = None
            name, error = failure
            if not isinstance(error, Exception):
                raise error
            raise SolveError(
                f"the external function {name!r} failed: {error!r}. It must take arrays of one "
                "length and return a real array of that length, entry by entry."
            ) from error
