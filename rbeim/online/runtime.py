"""A model made ready for the kernels. Queries, their answers and steppers all work through it."""

import struct
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from rbeim.errors import InputError, SolveError
from rbeim.online.contents import Contents
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import HEAD, Slot, Status
from rbeim.online.moving import MovingMesh
from rbeim.parameters import Space
from rbeim.tape import Externals

Functions = Mapping[str, Callable[..., Any]]

_CAUSES = {
    Status.NOT_FINITE: "a coefficient is not finite",
    Status.SINGULAR: "the reduced system is singular",
    Status.DIVERGED: "Newton's method did not converge (residual {residual:.3g})",
    Status.RESONANT: "a resonance without damping is too near for any answer",
}


def _quick_reader(space: Space) -> Callable[[dict[str, Any]], Any]:
    """Takes a dict's values in order. Anything unusual makes it, or the packing, raise."""
    names, sizes = list(space), [entry.size for entry in space.values()]
    if len(names) > 1 and not any(sizes):
        return itemgetter(*names)
    pairs = list(zip(names, sizes, strict=True))

    def read(mu: dict[str, Any]) -> list[Any]:
        values = []
        for name, size in pairs:
            value = mu[name]
            if size is None:
                values.append(value)
            elif type(value) is np.ndarray and len(value) == size:
                values += value.tolist()
            elif type(value) in (list, tuple) and len(value) == size:
                values += value
            else:
                raise TypeError
        return values

    return read


class Runtime:
    """A query takes microseconds, so all that it can look up beforehand is looked up here.

    `places` holds, for the outputs and then for their errors, each name and its index in a steady
    result; it is empty if an output is complex. `columns` is the length of a parameter row.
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
        self._read = _quick_reader(space)
        self._pack: Callable[..., None] = struct.Struct(f"{space.dimension}d").pack_into
        self._names, self.columns = len(space), space.dimension
        self.dtype = complex if frame.parts == 2 else float
        self._firsts = np.flatnonzero(frame.imaginary == 0).tolist()
        self._are_complex = np.append(frame.imaginary, 0)[1:][self._firsts].tolist()
        self.places = [
            [(name, HEAD + first + index) for index, name in enumerate(self.outputs)]
            for first in (() if frame.imaginary.any() else (0, len(self.outputs)))
        ]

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

    def buffer(self, mu: Any, length: int) -> np.ndarray:
        """A buffer for a kernel that starts with the parameter row."""
        buffer, kind = np.empty(length), type(mu)
        try:
            values = None
            if kind is dict and len(mu) == self._names:
                values = self._read(mu)
            elif kind is np.ndarray or kind is list or kind is tuple:
                values = mu.tolist() if kind is np.ndarray else mu
            # Packing would take the real part of one of NumPy's complex numbers.
            if values is not None and not sum(values).imag:
                self._pack(buffer, 0, *values)
                return buffer
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError, struct.error):
            pass  # the careful reader accepts it, or says what is wrong
        buffer[: self.columns] = self.parameters.row(mu)
        return buffer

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
