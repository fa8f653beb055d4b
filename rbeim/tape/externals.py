"""Users' own Python functions, called from compiled code through one C callback."""

import ctypes
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from rbeim import interrupts
from rbeim.compiled import exact_inner
from rbeim.errors import SolveError

_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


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


class Externals:
    """Functions by name, numbered in order. `address` is 0 when there are none."""

    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self.functions = dict(functions)
        self._numbered = list(self.functions.items())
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
            arguments = _doubles(source, rows * stride).reshape(rows, stride)[:, :count].copy()
            with interrupts.watched(), np.errstate(all="ignore"):
                np.copyto(result, function(*arguments), casting="same_kind")
        except BaseException as error:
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
                "length and return a real array of that length."
            ) from error
