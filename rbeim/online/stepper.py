"""A time-dependent model, advanced one step at a time for a control loop."""

import warnings
from collections import Counter

import numpy as np

from rbeim.errors import RbeimWarning
from rbeim.online.answer import Answer, answer_in
from rbeim.online.contents import Contents
from rbeim.online.kernels import entries
from rbeim.online.kernels.data.layout import (
    ESTIMATE,
    EXTRAPOLATE,
    HEAD,
    TOTALS,
    Cell,
    Frame,
    Slot,
    Total,
)
from rbeim.online.runtime import Runtime
from rbeim.parameters.space import Point
from rbeim.tape import Op


class Step:
    """The members of `Answer` at the end of one step. `error` covers the whole run so far.

    time: that at the end of the step.
    """

    __slots__ = ("_both", "time")

    def __init__(self, both: Answer, time: float) -> None:
        self._both, self.time = both, time

    @property
    def outputs(self) -> dict[str, float]:
        """The value of each output, by name."""
        return {name: float(values[1]) for name, values in self._both.outputs.items()}

    @property
    def output_errors(self) -> dict[str, float]:
        """The error figure of each output, by name."""
        return {name: float(values[1]) for name, values in self._both.output_errors.items()}

    @property
    def error(self) -> float:
        """The distance of the run so far from the finite element one, in the problem's norm."""
        return self._both.error

    @property
    def field_errors(self) -> dict[str, float]:
        """That distance for each field, by name."""
        return self._both.field_errors

    @property
    def relative_error(self) -> float:
        """`error` over the norm of the reduced run so far."""
        return self._both.relative_error

    @property
    def certified(self) -> bool:
        """Whether the errors are proven upper bounds. Otherwise they are estimates."""
        return self._both.certified

    @property
    def coefficients(self) -> np.ndarray:
        """The coordinates in the cell's orthonormal basis."""
        return self._both.coefficients[1]

    def field(self) -> np.ndarray:
        """The solution over all dofs."""
        return self._both.field()[1]

    def derived(self, name: str) -> np.ndarray:
        """A derived field at the display's points."""
        return self._both._picture(np.full(2, self.time)).derived(name, 1)

    def points(self) -> np.ndarray:
        """The display's points, as (points, dimension)."""
        return self._both.points()

    def __repr__(self) -> str:
        return f"<Step to t = {self.time:g}: {self.outputs}, error = {self.error:.3g}>"


def _is_trained_in_time(frame: Frame) -> bool:
    """Whether an interpolated weight reads the time or the solution."""
    code = frame.code[frame.tapes[0, 1] :]
    reads_time = (code[:, 0] == Op.PARAMETER) & (code[:, 1] == len(frame.low))
    return bool(frame.stateful or reads_time.any())


def _is_gauged(cell: Cell) -> bool:
    """Whether it is an enclosed flow: the equation of the mean is the one term with no residual."""
    return bool(Counter(cell.stiffness_factors) - Counter(cell.residual_stiffness_factors))


def risks_past_the_end(frame: Frame, cell: Cell) -> list[str]:
    """What the build has made sure of only up to the end time, and no error figure shows."""
    risks = []
    if _is_trained_in_time(frame):
        risks.append(
            "the model's interpolations were not trained, so its errors may be far over their "
            "estimates"
        )
    if frame.timed and _is_gauged(cell):
        risks.append(
            "the boundary values and sources of the enclosed flow were not checked for a net "
            "flux, so it may answer where the problem has no solution"
        )
    return risks


def transfers(contents: Contents, old: int, new: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each field, the matrices from z in the hp cell `old` to the field's least-squares fit in
    the cell `new`, and to what that fit loses."""
    cell, fields, pairs = contents.reduced.cells[new], contents.reduced.frame.fields, []
    whole, target = (contents.bases[index].read() for index in (old, new))
    for field in range(fields):
        own = cell.known + np.flatnonzero(cell.basis_fields == field)
        used = np.r_[np.flatnonzero(cell.sizes[field, : cell.lifts]), own]
        source = whole * target[used].any(axis=0) if fields > 1 else whole
        fit = np.zeros((len(target), len(source)))
        fit[used] = np.linalg.lstsq(target[used].T, source.T)[0]
        # The loss is Euclidean; the basis's own vectors say how that compares with the norm.
        scale = np.linalg.norm(target[own], axis=1).min(initial=np.inf)
        pairs.append((fit, np.linalg.qr(source.T - target.T @ fit, "r") / scale))
    return pairs


class Stepper:
    """Keeps the reduced state between steps. The first step's parameters set the initial state.

    It may run past the model's end time, with a warning if that leaves what the build has trained
    on or checked. One stepper serves one thread.

    steps, time: the number of steps since the last reset, and the time that they have reached.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, engine = runtime, runtime.engine
        self._length = runtime.columns + HEAD + 2 * engine.per_state + engine.tail
        # Where the first and the second state of a result lie in a buffer.
        places = np.arange(self._length)[runtime.columns :]
        self._first, self._second = np.hstack([engine.section(places, i) for i in (2, 3)])
        self._fields = engine.reduced.frame.fields
        self._transfers: dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]] = {}
        self._end = engine.reduced.frame.steps
        self._risks = risks_past_the_end(engine.reduced.frame, engine.reduced.cells[0])
        self.reset()

    def reset(self) -> None:
        """Go back to t = 0."""
        self.steps, self.time = 0, 0.0
        self._last = np.zeros(self._length)
        masses = max(len(cell.mass) for cell in self._runtime.engine.reduced.cells)
        self._totals = np.zeros(TOTALS * self._fields**2 + masses)
        self._estimated = True

    def step(self, mu: Point, *, estimate: bool = True, extrapolate: bool = False) -> Step:
        """Advance by the model's time step, with these parameter values throughout it.

        A step that raises leaves the state as it was. Once a step has gone without an estimate,
        the errors are NaN until `reset`.
        """
        runtime = self._runtime
        buffer, totals = runtime.buffer(mu, self._length), self._totals.copy()
        buffer[self._first] = self._last[self._second]
        if self.steps and len(runtime.engine.reduced.cells) > 1:
            self._follow(buffer, totals)
        estimate = estimate and self._estimated
        options = (ESTIMATE if estimate else 0) | (EXTRAPOLATE if extrapolate else 0)
        advance = runtime.engine.externals.guarded(entries.one_step)
        status = advance(runtime.engine.address, buffer, options, self.steps, totals)
        runtime.raise_for(status, buffer, extrapolate)
        if self.steps == self._end and self._risks:
            warnings.warn(
                f"the stepper passes the end time {self.time:g}, beyond which "
                f"{', and '.join(self._risks)}; build with a later end time",
                RbeimWarning,
                stacklevel=2,
            )
        self._last, self._totals, self._estimated = buffer, totals, estimate
        self.steps += 1
        self.time = self.steps * runtime.engine.reduced.frame.step
        row, result = buffer[: runtime.columns], buffer[runtime.columns :]
        return Step(answer_in(runtime, result, row), self.time)

    def _follow(self, buffer: np.ndarray, totals: np.ndarray) -> None:
        """When the parameters cross into another hp cell, fit the state to that cell's basis."""
        runtime, engine = self._runtime, self._runtime.engine
        old = int(self._last[runtime.columns + Slot.CELL])
        new = int(engine.partition.locate(buffer[None, : runtime.columns])[0])
        if old == new:
            return
        cell = engine.reduced.cells[new]
        if (old, new) not in self._transfers:
            self._transfers[old, new] = transfers(runtime.contents, old, new)
        before = engine.state(self._last[runtime.columns :], old)[1]
        after = np.zeros(cell.known + cell.size)
        sums = totals[: TOTALS * self._fields**2].reshape(TOTALS, self._fields, self._fields)
        end = engine.reduced.frame.steps * engine.reduced.frame.step
        for field, (fit, loss) in enumerate(self._transfers[old, new]):
            after += fit @ before
            sums[Total.KNOWN, field, 0] += end * np.sum((loss @ before) ** 2)
        sums[Total.UNPROVEN, 0, 0] = 1
        buffer[self._first] = 0.0
        buffer[self._first[: cell.size]] = after[cell.known :]
        buffer[self._first[engine.size :][: cell.known]] = after[: cell.known]
