"""A model made ready for the kernels. Queries, their answers and steppers all work through it."""

from array import array
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numba
import numpy as np

from rbeim.compiled.objects import NUMBERS, OBJECT, POINTER
from rbeim.errors import InputError, SolveError
from rbeim.online.contents import Contents
from rbeim.online.engine import Engine, Kernel
from rbeim.online.kernels import entries
from rbeim.online.kernels.data.layout import HEAD, Slot, Status
from rbeim.online.kernels.entries import UNREAD
from rbeim.online.moving import MovingMesh
from rbeim.parameters.reading import reading_plan
from rbeim.tape import Externals

Functions = Mapping[str, Callable[..., Any]]

# An `array` is made and read in half the time of one of NumPy's.
ZERO = array("d", [0.0])
_OBJECTS = POINTER, OBJECT, NUMBERS, numba.boolean

_CAUSES = {
    Status.NOT_FINITE: "a coefficient is not finite",
    Status.SINGULAR: "the reduced system is singular",
    Status.DIVERGED: "Newton's method did not converge (residual {residual:.3g})",
    Status.RESONANT: "a resonance without damping is too near for any answer",
}


@cache
def _reader() -> Kernel:
    return entries.read_one.compile(_OBJECTS)


class Runtime:
    """A query takes microseconds, so all that it can look up beforehand is looked up here.

    `places` holds each output's name and its index in a buffer; it is empty in time, and if an
    output is complex. `columns` is the length of the parameter row with which every buffer starts.
    """

    def __init__(self, contents: Contents, functions: Functions) -> None:
        if missing := [name for name in contents.functions if not callable(functions.get(name))]:
            wanted = ", ".join(f"{name!r}: ..." for name in missing)
            raise InputError(
                f"this model calls external functions: load it with functions={{{wanted}}}"
            )
        frame, space = contents.reduced.frame, contents.space
        externals = Externals({name: functions[name] for name in contents.functions})
        self.contents, self.engine = contents, Engine(contents.reduced, externals)
        self.parameters, self.outputs = space, contents.outputs
        self.times = np.arange(frame.steps + 1) * frame.step if frame.steps else None
        self.moving = (
            MovingMesh(contents, externals.functions) if "shape" in contents.mesh else None
        )
        self._addresses = np.append(self.engine.address, reading_plan(space))
        self.handle, self.columns = self._addresses.ctypes.data, space.dimension
        self.error_place = self.columns + Slot.ERROR
        self.dtype = complex if frame.parts == 2 else float
        self._firsts = np.flatnonzero(frame.imaginary == 0).tolist()
        self._are_complex = np.append(frame.imaginary, 0)[1:][self._firsts].tolist()
        is_plain = not (frame.steps or frame.imaginary.any())
        self.places = [
            (name, i) for i, name in enumerate(self.outputs, self.columns + HEAD) if is_plain
        ]

    def first_kernel(self) -> Kernel:
        """The machine code with which a query begins. It takes the `handle` first."""
        return entries.plain_one.compile(_OBJECTS) if self.engine.packed.is_small else _reader()

    def buffer(self, mu: Any, length: int) -> np.ndarray:
        """For a kernel: a new array that starts with the row of a parameter value."""
        numbers = ZERO * length
        if _reader()(self.handle, mu, numbers, False) == UNREAD:
            numbers[: self.columns] = array("d", self.parameters.row(mu))
        return np.frombuffer(numbers)

    def by_output(self, values: Any, *, are_errors: bool = False) -> dict[str, Any]:
        """By name, from values that have each real and each imaginary part along their first axis.

        The error figure of a complex output is that of the distance in the complex plane.
        """
        found = {}
        for name, i, is_complex in zip(self.outputs, self._firsts, self._are_complex, strict=True):
            found[name] = values[i]
            if is_complex and are_errors:
                found[name] = (values[i] ** 2 + values[i + 1] ** 2) ** 0.5
            elif is_complex:
                found[name] = values[i] + 1j * values[i + 1]
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Runtime, (self.contents, self.engine.externals.functions)

    def raise_for(self, status: int, buffer: np.ndarray, extrapolate: bool) -> None:
        """Raise for a kernel's status, an exception in an external function, or a folded mesh."""
        self.engine.externals.raise_failure()
        row = buffer[: self.columns]
        if status:
            self.parameters.check(row, extrapolate=extrapolate)
        if extrapolate and self.moving and self.moving.fold(row):
            status = Status.FOLDED
        if status:
            raise SolveError(self.failure(status, row, buffer[self.columns + Slot.FLOOR]))

    def mark_folds(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Fail the results of the finite rows at which the mesh is folded."""
        for row, result in zip(rows, results, strict=True) if self.moving else ():
            if self.moving and np.isfinite(row).all() and self.moving.fold(row):
                result[Slot.ERROR :] = np.nan
                result[Slot.STATUS], result[Slot.CERTIFIED] = Status.FOLDED, 0.0

    def failure(self, status: int, row: np.ndarray, residual: float) -> str:
        if status == Status.FOLDED and self.moving:
            return f"at {self.parameters.describe(row)}, {self.moving.fold(row)}"
        cause = _CAUSES[Status(status)].format(residual=residual)
        return f"{cause} at {self.parameters.describe(row)}"
