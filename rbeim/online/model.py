"""`Model`: a reduced model to query, save and load."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from operator import mul
from typing import Any

import numpy as np

from rbeim import storage
from rbeim.errors import InputError, RbeimWarning
from rbeim.online.answer import Answer, Answers
from rbeim.online.contents import Contents, from_tree, to_tree
from rbeim.online.curves import MAX_POINTS, Curve, follow
from rbeim.online.engine import Kernel
from rbeim.online.kernels.data.layout import ESTIMATE, EXTRAPOLATE, Slot
from rbeim.online.kernels.entries import UNREAD
from rbeim.online.runtime import ZERO, Functions, Runtime
from rbeim.online.stepper import Stepper
from rbeim.online.text import Rows, describe_range, html_table, labelled, plain_table
from rbeim.parameters.space import Point


class Model:
    """A reduced model, from `build` or `load`. Any number of threads may query it at once.

    size, eim_size: the most basis functions, and points at which one term is read, in any cell.
    cells: the number of hp cells.
    parameters: the ranges by name; `parameters.columns` names the entries of a flat row.
    outputs, fields, derived: the names of the outputs, the unknown fields and the derived ones.
    units: those that were given, by name, under "outputs" and under "fields".
    times: the time of each step, or None for a steady model.
    report: what its build did.
    """

    def __init__(self, contents: Contents, functions: Functions | None = None) -> None:
        self._runtime = runtime = Runtime(contents, functions or {})
        self._contents, self._engine = contents, runtime.engine
        reduced, space = contents.reduced, contents.space
        self.parameters, self.outputs, self.report = space, contents.outputs, contents.report
        self.fields, self.derived = contents.fields, tuple(contents.derived)
        self.units = {kind: dict(units) for kind, units in contents.units.items()}
        self.size = self._engine.size // reduced.frame.parts
        self.cells, self.times = len(reduced.cells), runtime.times
        self.eim_size = reduced.most_points
        self._length = space.dimension + self._engine.width
        states = () if self.times is None else self.times.shape
        self._gradient_shape = self._engine.outputs, *states, space.dimension
        self._address = self._engine.address
        # A copy is quickest, but a trajectory may be too long to keep a blank one.
        self._blank = partial(mul, ZERO, self._length) if states else (ZERO * self._length).__copy__
        self._begin: Kernel = self._first_query
        self._has_externals = bool(contents.functions)

    def solve(self, mu: Point, *, estimate: bool = True, extrapolate: bool = False) -> Answer:
        """The answer at one parameter value: a mapping by name, or a flat row.

        `estimate=False` skips the error figures. `extrapolate=True` admits values outside the
        ranges; such an answer is never certified.
        """
        answer, begin, blank = Answer(), self._begin, self._blank
        answer._runtime = runtime = self._runtime
        answer._numbers = numbers = blank()
        progress = begin(runtime.handle, mu, numbers, estimate)
        if progress or extrapolate:
            if progress == UNREAD:
                progress = begin(runtime.handle, self.parameters.row(mu), numbers, estimate)
            options = (ESTIMATE if estimate else 0) | (EXTRAPOLATE if extrapolate else 0)
            status = progress and self._rest(self._address, numbers, options)
            if status or extrapolate or self._has_externals:
                runtime.raise_for(status, np.frombuffer(numbers), extrapolate)
        answer.error = numbers[runtime.error_place]
        return answer

    def _first_query(self, *arguments: Any) -> int:
        """Compile the first kernel, which then takes this method's place. Compile the second too,
        so that no later query waits for it."""
        self._rest = self._engine.one
        self._begin = self._runtime.first_kernel()
        return self._begin(*arguments)

    def solve_many(self, rows: Any, *, estimate: bool = True, extrapolate: bool = False) -> Answers:
        """The answers for an (n, p) array, or for columns by name.

        A bad parameter value raises. A row that cannot be solved is marked in `failed`, with a
        warning, and the others are kept.
        """
        rows = self.parameters.rows(rows)
        options = (ESTIMATE if estimate else 0) | (EXTRAPOLATE if extrapolate else 0)
        results = self._engine.many(rows, options)
        if extrapolate:
            self._runtime.mark_folds(rows, results)
        if len(failed := np.flatnonzero(results[:, Slot.STATUS])):
            self.parameters.check(rows, extrapolate=extrapolate)
            first = results[failed[0]]
            cause = self._runtime.failure(
                int(first[Slot.STATUS]), rows[failed[0]], first[Slot.FLOOR]
            )
            warnings.warn(
                f"{len(failed)} of {len(rows)} rows failed; in row {failed[0]}, {cause}",
                RbeimWarning,
                stacklevel=2,
            )
        return Answers(
            self._runtime, results, rows.copy() if self.derived or self._runtime.moving else None
        )

    def gradient(self, mu: Point, *, extrapolate: bool = False) -> dict[str, np.ndarray]:
        """Each output's derivatives in the parameter columns; in time, one row of them per step."""
        buffer = self._runtime.buffer(mu, self._length)
        gradients = np.empty(self._gradient_shape)
        options = EXTRAPOLATE if extrapolate else 0
        status = self._engine.derive(self._address, buffer, options, gradients)
        if status or extrapolate or self._has_externals:
            self._runtime.raise_for(status, buffer, extrapolate)
        return self._runtime.by_output(gradients)

    def curve(
        self,
        output: str,
        parameter: str,
        mu: Point | None = None,
        *,
        step: int | None = None,
        max_points: int = MAX_POINTS,
    ) -> Curve:
        """An output and its error figure over the whole range of one parameter.

        The points start evenly spaced in the parameter's scale, and close in on peaks and bends.

        parameter: its name; for a vector, that of one entry, as "k[2]".
        mu: the other parameters, as for `solve`. Those that it leaves out are at their reference.
        step: the time step; by default the last.
        max_points: the limit on queries. A curve that needs more comes with a warning.
        """
        curve, is_resolved = follow(self._runtime, output, parameter, mu, step, max_points)
        if not is_resolved:
            warnings.warn(
                f"the curve of {output!r} is still rough at {len(curve.values):,} points, so a "
                "peak may be cut off: raise max_points",
                RbeimWarning,
                stacklevel=2,
            )
        return curve

    def stepper(self) -> Stepper:
        """For a time-dependent model: a state to advance one step at a time."""
        if self.times is None:
            raise InputError("only a time-dependent model has a stepper, and this one is steady")
        return Stepper(self._runtime)

    def save(self, path: storage.PathLike) -> None:
        """Write one HDF5 file. An earlier file stays whole until the new one is complete."""
        storage.write(path, "model", to_tree(self._contents))

    def export(
        self,
        path: storage.PathLike,
        *,
        field: bool = False,
        platforms: str | Sequence[str] | None = None,
    ) -> None:
        """Write the model as plain C, to NAME.c and NAME.h, or as an FMU, to NAME.fmu.

        field: whether the C also holds the basis, and so gives the solution over all dofs.
        platforms: those for which an FMU has a binary, among "linux64", "win64" and "darwin64";
            by default this machine's.
        """
        from rbeim.online.export.files import export_model

        export_model(self._contents, summary(self._contents), path, field, platforms)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._contents, self._engine.externals.functions)

    def __repr__(self) -> str:
        return "Model\n  " + plain_table(summary(self._contents)).replace("\n", "\n  ")

    def _repr_html_(self) -> str:
        return html_table("Model", summary(self._contents))


def summary(contents: Contents) -> Rows:
    def listed(names: Iterable[str], kind: str) -> str:
        return ", ".join(labelled(name, contents.units[kind].get(name)) for name in names)

    report, frame, cells = contents.report, contents.reduced.frame, contents.reduced.cells
    kind = "nonlinear" if frame.newton else "linear"
    if frame.parts == 2:
        kind += ", complex"
    if frame.steps:
        kind += f", {frame.steps} steps to t = {frame.steps * frame.step:g}"
    size = (
        f"{max(cell.size for cell in cells) // frame.parts} basis functions for {report.dofs} dofs"
    )
    if points := contents.reduced.most_points:
        kind_of_points = "quadrature" if report.interpolation == "quadrature" else "interpolation"
        size += f", {points} {kind_of_points} points"
    if len(cells) > 1:
        size += f", in each of {len(cells)} cells at most"
    figure = f"certified bound, by {report.coercivity}" if frame.exact else "estimate"
    if report.no_proof:
        figure = f"estimate, since {report.no_proof}"
    elif not frame.exact and len(frame.tapes) == 1 and frame.implicitness == 1 and not frame.newton:
        figure += ", since no coercivity bound was found"
    scale = "relative" if report.relative else "absolute"
    scale += ", of the outputs" if report.goal == "outputs" else ""
    rows = [("kind", kind), ("size", size)]
    if report.cell_quality is not None:
        rows.append(("moving mesh", f"worst cell quality {report.cell_quality:.3g} over the box"))
    rows += [(f"parameter {name}", describe_range(r)) for name, r in contents.space.items()]
    rows += [
        ("outputs", listed(contents.outputs, "outputs") or "none"),
        ("error figure", f"{figure}; in the {report.norm} norm"),
        (
            "tolerance",
            f"{report.tol:g} ({scale}); {report.validation_error:.3g} at fresh parameters",
        ),
        ("converged" if report.converged else "NOT converged", report.stop_reason),
    ]
    if contents.derived:
        rows.insert(2, ("derived fields", listed(contents.derived, "fields")))
    if (fields := listed(contents.fields, "fields")) != "u":
        rows.insert(2, ("fields", fields))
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
