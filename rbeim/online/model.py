"""`Model`: a reduced model to query, save and load."""

import struct
import warnings
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from rbeim import storage
from rbeim.errors import InputError, RbeimWarning, SolveError
from rbeim.online.answer import Answer, Answers
from rbeim.online.contents import Contents, from_tree, to_tree
from rbeim.online.engine import Engine
from rbeim.online.kernels.layout import ESTIMATE, EXTRAPOLATE, HEAD, Slot, Status
from rbeim.online.stepper import Stepper
from rbeim.online.text import Rows, describe_range, html_table, plain_table
from rbeim.parameters import Space
from rbeim.tape import Externals

Functions = Mapping[str, Callable[..., Any]]

_CAUSES = {
    Status.NOT_FINITE: "a coefficient is not finite",
    Status.SINGULAR: "the reduced system is singular",
    Status.DIVERGED: "Newton's method did not converge (residual {residual:.3g})",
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


class Model:
    """A reduced model, from `build` or `load`. Any number of threads may query it at once.

    size, eim_size: the most basis functions, and interpolation points of one term, in any cell.
    cells: the number of hp cells.
    parameters: the ranges by name; `parameters.columns` names the entries of a flat row.
    outputs: the names of the outputs.
    times: the time of each step, or None for a steady model.
    """

    def __init__(self, contents: Contents, functions: Functions | None = None) -> None:
        functions = functions or {}
        if missing := [name for name in contents.functions if not callable(functions.get(name))]:
            wanted = ", ".join(f"{name!r}: ..." for name in missing)
            raise InputError(
                f"this model calls external functions: load it with functions={{{wanted}}}"
            )
        reduced, space = contents.reduced, contents.space
        self._contents = contents
        self._engine = Engine(reduced, Externals({n: functions[n] for n in contents.functions}))
        self.parameters, self.outputs, self.report = space, contents.outputs, contents.report
        self.size, self.cells = self._engine.size, len(reduced.cells)
        self.eim_size = max(
            int((cell.groups[:, 1] - cell.groups[:, 0]).max(initial=0)) for cell in reduced.cells
        )
        steps = reduced.frame.steps
        self.times = np.arange(steps + 1) * reduced.frame.step if steps else None
        # A query takes microseconds, so all that it can look up beforehand is looked up here.
        self._read = _quick_reader(space)
        self._pack: Callable[..., None] = struct.Struct(f"{space.dimension}d").pack_into
        self._names, self._columns = len(space), space.dimension
        self._length = space.dimension + self._engine.width
        states = (steps + 1,) if steps else ()
        self._gradient_shape = len(self.outputs), *states, space.dimension
        self._places = [
            [(name, HEAD + first + index) for index, name in enumerate(self.outputs)]
            for first in (0, len(self.outputs))
        ]
        self._one, self._address = self._engine.one, self._engine.address

    def _buffer(self, mu: Any, length: int) -> np.ndarray:
        """A buffer for a kernel that starts with the parameter row."""
        buffer, kind = np.empty(length), type(mu)
        try:
            if kind is dict and len(mu) == self._names:
                self._pack(buffer, 0, *self._read(mu))
                return buffer
            if kind is np.ndarray or kind is list or kind is tuple:
                self._pack(buffer, 0, *(mu.tolist() if kind is np.ndarray else mu))
                return buffer
        except (KeyError, TypeError, struct.error):
            pass  # the careful reader accepts it, or says what is wrong
        buffer[: self._columns] = self.parameters.row(mu)
        return buffer

    def _raise(self, status: int, buffer: np.ndarray, extrapolate: bool) -> None:
        """Raise for a kernel's status, or for an exception in an external function."""
        self._engine.externals.raise_failure()
        if status:
            row = buffer[: self._columns]
            self.parameters.check(row, extrapolate=extrapolate)
            raise SolveError(self._failure(status, row, buffer[self._columns + Slot.FLOOR]))

    def _failure(self, status: int, row: np.ndarray, residual: float) -> str:
        cause = _CAUSES[Status(status)].format(residual=residual)
        return f"{cause} at {self.parameters.describe(row)}"

    def solve(self, mu: Any, *, estimate: bool = True, extrapolate: bool = False) -> Answer:
        """The answer at one parameter value: a mapping by name, or a flat row.

        `estimate=False` skips the error figures. `extrapolate=True` admits values outside the
        ranges; such an answer is never certified.
        """
        buffer = self._buffer(mu, self._length)
        options = (ESTIMATE if estimate else 0) | (EXTRAPOLATE if extrapolate else 0)
        status = self._one(self._address, buffer, options)
        if status or self._contents.functions:
            self._raise(status, buffer, extrapolate)
        return Answer(self, buffer, self._columns)

    def solve_many(self, rows: Any, *, estimate: bool = True, extrapolate: bool = False) -> Answers:
        """The answers for an (n, p) array, or for columns by name.

        A bad parameter value raises. A row that cannot be solved is marked in `failed`, with a
        warning, and the others are kept.
        """
        rows = self.parameters.rows(rows)
        options = (ESTIMATE if estimate else 0) | (EXTRAPOLATE if extrapolate else 0)
        results = self._engine.many(rows, options)
        if len(failed := np.flatnonzero(results[:, Slot.STATUS])):
            self.parameters.check(rows, extrapolate=extrapolate)
            first = results[failed[0]]
            cause = self._failure(int(first[Slot.STATUS]), rows[failed[0]], first[Slot.FLOOR])
            warnings.warn(
                f"{len(failed)} of {len(rows)} rows failed; in row {failed[0]}, {cause}",
                RbeimWarning,
                stacklevel=2,
            )
        return Answers(self, results)

    def gradient(self, mu: Any, *, extrapolate: bool = False) -> dict[str, np.ndarray]:
        """Each output's derivatives in the parameter columns; in time, one row of them per step."""
        buffer = self._buffer(mu, self._length)
        gradients = np.empty(self._gradient_shape)
        options = EXTRAPOLATE if extrapolate else 0
        status = self._engine.derive(self._address, buffer, options, gradients)
        if status or self._contents.functions:
            self._raise(status, buffer, extrapolate)
        return dict(zip(self.outputs, gradients, strict=False))

    def stepper(self) -> Stepper:
        """For a time-dependent model: a state to advance one step at a time."""
        if self.times is None:
            raise InputError("only a time-dependent model has a stepper, and this one is steady")
        return Stepper(self)

    def save(self, path: storage.PathLike) -> None:
        """Write one HDF5 file. An earlier file stays whole until the new one is complete."""
        storage.write(path, "model", to_tree(self._contents))

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._contents, self._engine.externals.functions)

    def __repr__(self) -> str:
        return "Model\n  " + plain_table(summary(self._contents)).replace("\n", "\n  ")

    def _repr_html_(self) -> str:
        return html_table("Model", summary(self._contents))


def summary(contents: Contents) -> Rows:
    report, frame, cells = contents.report, contents.reduced.frame, contents.reduced.cells
    kind = "nonlinear" if frame.nonlinear else "linear"
    if frame.steps:
        kind += f", {frame.steps} steps to t = {frame.steps * frame.step:g}"
    size = f"{max(cell.size for cell in cells)} basis functions for {report.dofs} dofs"
    if points := max((cell.groups[:, 1] - cell.groups[:, 0]).max(initial=0) for cell in cells):
        size += f", {points} interpolation points"
    if len(cells) > 1:
        size += f", in each of {len(cells)} cells at most"
    figure = f"certified bound, by {report.coercivity}" if frame.exact else "estimate"
    if not frame.exact and len(frame.tapes) == 1 and frame.implicitness == 1:
        figure += ", since no coercivity bound was found"
    scale = "relative" if report.relative else "absolute"
    rows = [("kind", kind), ("size", size)]
    rows += [(f"parameter {name}", describe_range(r)) for name, r in contents.space.items()]
    rows += [
        ("outputs", ", ".join(contents.outputs) or "none"),
        ("error figure", f"{figure}; in the {report.norm} norm"),
        (
            "tolerance",
            f"{report.tol:g} ({scale}); {report.validation_error:.3g} at fresh parameters",
        ),
        ("converged" if report.converged else "NOT converged", report.stop_reason),
    ]
    if report.important is not None:
        rows.append(("important", ", ".join(report.important)))
    if contents.functions:
        rows.append(("external functions", ", ".join(contents.functions)))
    return rows


def read_contents(path: storage.PathLike) -> Contents:
    tree = storage.read(path, "model")
    with storage.understanding(path):
        return from_tree(tree)


def load(path: storage.PathLike, *, functions: Functions | None = None) -> Model:
    """Open a saved model. `functions` supplies what it calls through `rbeim.external`."""
    return Model(read_contents(path), functions)
