"""An output along one parameter, at points that close in on its peaks."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rbeim.errors import InputError, ParameterError, SolveError, unknown
from rbeim.online.answer import Answers
from rbeim.online.kernels.data.layout import ESTIMATE, Slot
from rbeim.online.pictures.display import chosen_step
from rbeim.online.runtime import Runtime
from rbeim.parameters import Box, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 10_000

_FIRST_POINTS = 257
_OFF_CHORD = 1e-2  # over two intervals, so the line between two points is off by a quarter of it
_CURVATURE_CHANGE = 0.5  # from one point to the next, as a share of the larger curvature
_TURN = 0.3  # radians of phase from one point to the next
_NOISE = 1e-7  # of the output's size: round-off, and what Newton's method leaves
_BURIED = 1e-4  # of the error figure: a bend so deep inside the band means nothing
_NARROWEST = 2.0**-34  # of the range: near enough to a resonance without damping to fail on it
_NARROWEST_EDGE = 2.0**-16  # of the range, between a point that failed and one that did not
_BATCH_NUMBERS = 2**22  # of results held at once, since each row in time is a whole trajectory


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """One `output` along one `parameter`, with an entry for each of the rising `parameter_values`.

    values, errors: the output and its error figure, as `solve` gives them; NaN where `failed`.
    certified: where the figure is a proven bound.
    time: that of the step, or None for a steady model.
    """

    output: str
    parameter: str
    parameter_values: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    certified: np.ndarray
    failed: np.ndarray
    time: float | None
    _units: tuple[str | None, str | None] = field(kw_only=True)  # the parameter's, the output's
    _range: Box = field(kw_only=True)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        part: Literal["modulus", "phase", "real", "imag"] | None = None,
        **style: Any,
    ) -> "Axes":
        """Draw the curve in its error band, with gaps where it failed, and return the axis.

        part: "modulus", "phase", "real" or "imag"; by default the modulus of a complex output.
        style: goes to Matplotlib's `plot`, as `color` and `label`.
        """
        from rbeim.online.pictures.bands import plot_band

        ax = plot_band(
            ax,
            self._range,
            (self.parameter_values, self.values, self.errors),
            (self.parameter, self.output),
            self._units,
            part,
            style,
        )
        if self.time is not None:
            ax.set_title(f"t = {self.time:g}")
        return ax

    def __repr__(self) -> str:
        when = "" if self.time is None else f" at t = {self.time:g}"
        return (
            f"<Curve of {self.output} along {self.parameter}{when}: {len(self.values)} points; "
            f"{self.certified.sum()} certified; {self.failed.sum()} failed>"
        )


def _column(space: Space, parameter: Any) -> int:
    if isinstance(parameter, str) and parameter in space.columns:
        return space.columns.index(parameter)
    if isinstance(parameter, str) and parameter in space:
        first = space.columns[space.slices[parameter].start]
        raise ParameterError(f"parameter {parameter!r} is a vector: name one entry, as {first!r}")
    raise ParameterError(unknown("parameter", parameter, space.columns))


def _held_row(space: Space, mu: Any, column: int) -> np.ndarray:
    """The row of `mu`, with the reference for the `column` and for what a mapping leaves out."""
    mu = {} if mu is None else mu
    if hasattr(mu, "keys"):
        mu = dict(mu)
        for name, entries in space.slices.items():
            if name not in mu:
                mu = dict(zip(space.columns[entries], space.reference[entries], strict=True)) | mu
    row = space.row(mu)
    row[column] = space.reference[column]
    space.check(row)
    return row


def _roughness(places: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each interval, 0 if it is fine, and otherwise how far the curve bends there, relatively.

    `places` run from 0 to 1. A point's bend is its distance from the chord between its neighbours.
    It must be small against the output's size there, and against its spread over the whole curve.
    A peak that lies between two points shows only in its tails, as a bend far smaller than that.
    But its curvature changes from point to point, while that of a resolved curve hardly does.
    A complex output may also pass 0 in a straight line: its phase then turns, and its modulus dips.
    """
    widths, sizes, solved = np.diff(places), np.abs(values), np.isfinite(values)
    curvatures = np.diff(np.diff(values) / widths) / (widths[:-1] + widths[1:])
    bends = np.abs(curvatures) * widths[:-1] * widths[1:]
    local = np.max([sizes[:-2], sizes[1:-1], sizes[2:]], axis=0)
    spread = np.abs(values[solved] - values[solved][0]).max()
    is_rough = bends > _OFF_CHORD * np.minimum(local, spread)
    larger = np.maximum(np.abs(curvatures[:-1]), np.abs(curvatures[1:]))
    changes = np.abs(np.diff(curvatures)) > _CURVATURE_CHANGE * larger
    is_rough[:-1] |= changes
    is_rough[1:] |= changes
    typical = np.median(np.interp(np.linspace(0, 1, _FIRST_POINTS), places[solved], sizes[solved]))
    floors = np.fmax(_NOISE * np.maximum(sizes, typical), _BURIED * errors)
    is_rough &= bends > floors[1:-1]
    at_points = np.pad(np.divide(bends, local, out=np.zeros(len(bends)), where=is_rough), 1)
    found = np.maximum(at_points[:-1], at_points[1:])
    if np.iscomplexobj(values):
        turns = np.abs(np.angle(values[1:] / values[:-1]))
        found[(turns > _TURN) & (np.abs(np.diff(values)) > floors[1:])] = 1.0
    found[(solved[:-1] != solved[1:]) & (widths > _NARROWEST_EDGE)] = 1.0
    return np.where(widths > _NARROWEST, found, 0.0)


def _solved(runtime: Runtime, rows: np.ndarray, output: str, step: int) -> list[np.ndarray]:
    """The values, errors, certified and failed of a `Curve`, at these rows."""
    batches, count = [], max(1, _BATCH_NUMBERS // runtime.engine.width)
    for start in range(0, len(rows), count):
        results = runtime.engine.many(rows[start : start + count], ESTIMATE)
        answers = Answers(runtime, results, None)
        pair = answers.outputs[output], answers.output_errors[output]
        numbers = [each.reshape(len(results), -1)[:, step].copy() for each in pair]
        batches.append([*numbers, answers.certified, answers.failed])
    return [np.concatenate(each) for each in zip(*batches, strict=True)]


def follow(
    runtime: Runtime, output: Any, parameter: Any, mu: Any, step: Any, max_points: Any
) -> tuple[Curve, bool]:
    """The curve, from even points by halving each rough interval, and whether none is left."""
    space, times = runtime.parameters, runtime.times
    if not isinstance(output, str) or output not in runtime.outputs:
        raise InputError(unknown("output", output, runtime.outputs))
    if not isinstance(max_points, int | np.integer) or max_points < 3:
        raise InputError(f"max_points must be a whole number of at least 3, not {max_points!r:.80}")
    column, step = _column(space, parameter), chosen_step(step, times)
    row, box = _held_row(space, mu, column), space.box
    span = Box(box.low[[column]], box.high[[column]], box.logarithmic[[column]])

    def at(points: np.ndarray) -> list[np.ndarray]:
        rows = np.tile(row, (len(points), 1))
        rows[:, column] = points
        return [points, *_solved(runtime, rows, output, step)]

    even = np.linspace(0, 1, min(_FIRST_POINTS, max_points))
    table = at(np.unique(span.from_unit(even[:, None])))
    if table[-1].all():
        result = runtime.engine.many(row[None], ESTIMATE)[0]
        status = int(result[Slot.STATUS])
        cause = f": {runtime.failure(status, row, result[Slot.FLOOR])}" if status else ""
        raise SolveError(f"no point along {parameter!r} could be solved{cause}")
    while True:
        points, values, errors, certified, failed = table
        places = span.to_unit(points[:, None])[:, 0]
        middles = span.from_unit((places[:-1, None] + places[1:, None]) / 2)[:, 0]
        with np.errstate(all="ignore"):  # the points that failed are NaN
            roughness = _roughness(places, values, errors)
        rough = np.flatnonzero((roughness > 0) & (points[:-1] < middles) & (middles < points[1:]))
        halved = rough[np.argsort(-roughness[rough])][: max_points - len(points)]
        if not len(halved):
            break
        added = at(middles[halved])
        table = [np.insert(old, halved + 1, new) for old, new in zip(table, added, strict=True)]
    time = None if times is None else float(times[step])
    units = space.units[column], runtime.contents.units["outputs"].get(output)
    members = points, values, errors, certified, failed, time
    # An output that is zero but for round-off is rough everywhere, and all inside its band.
    is_resolved = bool((np.abs(np.diff(values))[rough] <= errors[rough]).all())
    return Curve(output, parameter, *members, _units=units, _range=span), is_resolved
