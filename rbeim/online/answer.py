"""What a query returns. Members are read from the kernel's result when they are asked for."""

from array import array
from collections.abc import Iterator
from operator import index as as_index
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rbeim import memory
from rbeim.errors import InputError, SolveError
from rbeim.online.kernels.data.layout import HEAD, Figure, Slot
from rbeim.online.runtime import ZERO, Runtime
from rbeim.online.text import html_table, norm_name, with_unit
from rbeim.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rbeim.online.pictures.display import Picture

_ERROR, _RELATIVE, _CERTIFIED = int(Slot.ERROR), int(Slot.RELATIVE), int(Slot.CERTIFIED)


class Answer:
    """The reduced solution at one parameter value.

    In a time-dependent model, outputs, coefficients and the field have one entry per step.
    In a complex one they are complex, but for an output that is real by its definition.
    Without an estimate, every error is NaN and `certified` is false.

    error: the distance to the finite element solution, in the problem's norm.
    """

    # It has no `__init__`, whose call would be a thirtieth of a small query: see `answer_in`.
    __slots__ = ("_numbers", "_runtime", "error")
    _numbers: "array[float]"  # the parameter row, and then the result
    _runtime: Runtime
    error: float

    @property
    def _result(self) -> np.ndarray:
        return np.frombuffer(self._numbers)[self._runtime.columns :]

    def _by_output(self, section: int) -> dict[str, Any]:
        runtime = self._runtime
        if runtime.times is not None:
            return runtime.by_output(runtime.engine.section(self._result, section))
        values = self._result[HEAD + section * runtime.engine.outputs :]
        return runtime.by_output(values[: runtime.engine.outputs].tolist(), are_errors=section > 0)

    @property
    def outputs(self) -> dict[str, Any]:
        """The value of each output, by name."""
        # Slicing and zipping would cost a third of a small query, and even this loop a twentieth.
        if len(places := self._runtime.places) == 1:
            name, place = places[0]
            return {name: self._numbers[place]}
        found = {}
        for name, place in places:
            found[name] = self._numbers[place]
        return found or self._by_output(0)

    @property
    def output_errors(self) -> dict[str, Any]:
        """Each output's distance from that of the finite element solution, by name."""
        return self._by_output(1)

    @property
    def field_errors(self) -> dict[str, float]:
        """Each field's own distance, in `problem.norm(v, field)`, by name."""
        figures = self._by_field(Figure.ERROR).tolist()
        return dict(zip(self._runtime.contents.fields, figures, strict=True))

    def _by_field(self, figure: Figure) -> np.ndarray:
        return self._runtime.engine.by_field(self._result, figure)

    @property
    def relative_error(self) -> float:
        """`error` over the norm of the reduced solution."""
        return self._numbers[self._runtime.columns + _RELATIVE]

    @property
    def certified(self) -> bool:
        """Whether the errors are proven upper bounds. Otherwise they are estimates."""
        return self._numbers[self._runtime.columns + _CERTIFIED] == 1

    @property
    def coefficients(self) -> np.ndarray:
        """The coordinates in the cell's orthonormal basis, padded with zeros to `model.size`."""
        values = self._runtime.engine.section(self._result, 2).view(self._runtime.dtype)
        return values[0] if self._runtime.times is None else values

    def field(self) -> np.ndarray:
        """The solution over all dofs. The first call reads the basis from the model's file."""
        runtime, result = self._runtime, self._result
        cell = int(result[Slot.CELL])
        if runtime.times is not None:
            memory.require_trajectories(len(runtime.times) - 1, runtime.contents.report.dofs)
        values = runtime.engine.state(result, cell) @ runtime.contents.bases[cell].read()
        return values[0].view(runtime.dtype) if runtime.times is None else values

    def _field_at(self, step: int) -> np.ndarray:
        """One row of `field()`, without the memory for a whole trajectory."""
        runtime, result = self._runtime, self._result
        cell = int(result[Slot.CELL])
        state = runtime.engine.state(result, cell)[step]
        return np.asarray(state @ runtime.contents.bases[cell].read()).view(runtime.dtype)

    def _picture(self, times: np.ndarray | None = None) -> "Picture":
        """`times` are those of its states, if not the model's own."""
        from rbeim.online.pictures.display import Picture, display_of

        runtime = self._runtime
        display, row = display_of(runtime.contents), np.array(self._numbers[: runtime.columns])
        return Picture(
            display.moved(runtime.moving, row) if runtime.moving else display,
            runtime.times if times is None else times,
            self._field_at,
            row,
            runtime.engine.externals.functions,
        )

    def derived(self, name: str) -> np.ndarray:
        """A derived field at the display's points, as (points, ...) with its own shape last.

        In a time-dependent model there is one such array per step. `points()` gives the points.
        In a complex model it is complex, unless it is real by its definition.
        """
        picture = self._picture()
        if picture.times is None:
            return picture.derived(name, 0)
        first, steps = picture.derived(name, 0), len(picture.times)
        memory.require(steps * first.nbytes, f"{steps:,} steps of the derived field {name!r}")
        values = np.empty((steps, *first.shape))
        for step in range(steps):
            values[step] = picture.derived(name, step) if step else first
        return values

    def points(self) -> np.ndarray:
        """The display's points, as (points, dimension): where plots and exports have values.

        Under `deform` they are those of the moved mesh.
        """
        return self._picture().display.points.copy()

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        component: int | str | None = None,
        part: Literal["modulus", "phase", "real", "imag"] | None = None,
        step: int | None = None,
        colorbar: bool = True,
        **style: Any,
    ) -> "Axes":
        """Draw the field with Matplotlib, on a new figure if there is no `ax`, and return the axis.

        component: a number from 0, or a name such as "u[1]"; by default the magnitude of a vector.
            A derived field goes by its name too, as "stress" or "stress[0,1]".
        part: "modulus", "phase", "real" or "imag"; by default the modulus of a complex field.
        step: the time step; by default the last.
        style: goes to Matplotlib, as `cmap`, `vmin` and `vmax`, or `color` for a curve.
        """
        from rbeim.online.pictures.drawing import plot

        return plot(self._picture(), ax, component, step, colorbar, style, part)

    def export(self, path: PathLike, *, step: int | None = None) -> None:
        """Write the fields, derived ones too, for ParaView, as .vtu, .xdmf or .pvd.

        For a time-dependent model .xdmf and .pvd hold every step, unless `step` names one.
        A complex field is four arrays: NAME_modulus, NAME_phase, NAME_real and NAME_imag.
        """
        from rbeim.online.pictures.export import export

        export(self._picture(), path, step)

    def _rows(self) -> list[tuple[str, str]]:
        errors, rows = self.output_errors, []
        for name, values in self.outputs.items():
            value, error = np.ravel(values)[-1], np.ravel(errors[name])[-1]
            text = f"({value:.8g})" if np.iscomplexobj(value) else f"{value:.8g}"
            text += "" if np.isnan(error) else f" ± {error:.2g}"
            rows.append((name, with_unit(text, self._runtime.contents.units["outputs"].get(name))))
        kind = "certified bound" if self.certified else "estimate"
        norm = norm_name(self._runtime.contents.report.norm)
        figure = (
            f"{self.relative_error:.3g} relative, {self.error:.3g} absolute ({kind}, in {norm})"
        )
        if np.isnan(self.error):
            return [*rows, ("error", "not estimated")]
        rows.append(("error", figure))
        if len(by_field := self.field_errors) > 1:
            rows += [(f"error in {name}", f"{each:.3g}") for name, each in by_field.items()]
        return rows

    def _title(self) -> str:
        times = self._runtime.times
        return "Answer" if times is None else f"Answer at t = {times[-1]:g}"

    def __repr__(self) -> str:
        return f"<{self._title()}: {'; '.join(f'{key} = {text}' for key, text in self._rows())}>"

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._rows())


def answer_in(runtime: Runtime, result: np.ndarray, row: np.ndarray | None = None) -> Answer:
    """From a copy of a result. Only derived fields and a moving mesh need its parameter `row`."""
    answer, start = Answer(), ZERO * runtime.columns if row is None else array("d", row.tobytes())
    answer._runtime, answer._numbers = runtime, start + array("d", result.tobytes())
    answer.error = float(result[_ERROR])
    return answer


class Answers:
    """The members of `Answer` as arrays with one leading entry per row.

    A row that could not be solved is marked in `failed`, and all its numbers are NaN.
    """

    def __init__(self, runtime: Runtime, results: np.ndarray, rows: np.ndarray | None) -> None:
        """The parameter `rows` are needed only for derived fields and a moving mesh."""
        self._runtime, self._results, self._parameters = runtime, results, rows

    def _section(self, index: int) -> np.ndarray:
        values = self._runtime.engine.section(self._results, index)
        return values if self._runtime.times is not None else values.squeeze(2 if index < 2 else 1)

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """The values of each output, by name."""
        return self._runtime.by_output(self._section(0).swapaxes(0, 1))

    @property
    def output_errors(self) -> dict[str, np.ndarray]:
        """The error figures of each output, by name."""
        return self._runtime.by_output(self._section(1).swapaxes(0, 1), are_errors=True)

    @property
    def error(self) -> np.ndarray:
        """Each row's distance to the finite element solution, in the problem's norm."""
        return self._results[:, _ERROR]

    @property
    def field_errors(self) -> dict[str, np.ndarray]:
        """The error figures of each field, by name."""
        figures = self._runtime.engine.by_field(self._results, Figure.ERROR)
        return dict(zip(self._runtime.contents.fields, figures.T, strict=True))

    @property
    def relative_error(self) -> np.ndarray:
        """`error` over the norm of each row's reduced solution."""
        return self._results[:, _RELATIVE]

    @property
    def certified(self) -> np.ndarray:
        """True for each row whose errors are proven upper bounds."""
        return np.equal(self._results[:, _CERTIFIED], 1)

    @property
    def failed(self) -> np.ndarray:
        """True for each row that could not be solved."""
        return np.not_equal(self._results[:, Slot.STATUS], 0)

    @property
    def coefficients(self) -> np.ndarray:
        """Each row's coordinates in the basis of its cell."""
        return self._section(2).view(self._runtime.dtype)

    def field(self, row: int) -> np.ndarray:
        """One row's solution over all dofs."""
        if not isinstance(row, int | np.integer) or not -len(self) <= row < len(self):
            raise InputError(f"there is no row {row!r} among these {len(self)}")
        return self[row].field()

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, row: int) -> Answer:
        result = self._results[as_index(row)]
        if result[Slot.STATUS]:
            raise SolveError(f"row {row} could not be solved; see `failed`")
        given = None if self._parameters is None else self._parameters[row]
        return answer_in(self._runtime, result, given)

    def __iter__(self) -> Iterator[Answer]:
        return (self[row] for row in range(len(self)))

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("rows", str(len(self))),
            ("outputs", ", ".join(self._runtime.outputs)),
            ("certified", str(self.certified.sum())),
            ("failed", str(self.failed.sum())),
        ]

    def __repr__(self) -> str:
        return f"<Answers: {'; '.join(f'{key} = {text}' for key, text in self._rows())}>"

    def _repr_html_(self) -> str:
        return html_table("Answers", self._rows())
