"""Give a cell its outputs, and fit the estimates of those that are interpolated."""

from dataclasses import replace

import numpy as np

from rbeim.fem.groups import OUTPUT_ROLES, Peak
from rbeim.fem.system import at
from rbeim.offline.bases.gathering import gather
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.certification.calibration import COVER, calibrate
from rbeim.offline.certification.validation import Validation
from rbeim.offline.outputs.hot_spots import HotSpots
from rbeim.offline.outputs.weights import OutputWeight
from rbeim.offline.parameter_space.training import mixture
from rbeim.online.kernels.data.layout import ESTIMATE, Cell, Slot

_SAMPLES = 256
_INTERPOLATION_COVER = 4.0  # more than COVER, since these errors scatter more than a field's


class _Figures:
    """An output's figure is base + safety·passed + margin·Σ |terms|. This takes it apart."""

    def __init__(self, reducer: Reducer, cell: Cell) -> None:
        ones = np.ones(len(cell.output_margins))
        cells = cell, replace(cell, output_safeties=ones), replace(cell, output_margins=ones)
        self.engines = [reducer.fom.engine(each) for each in cells]

    def at(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """z, and the values, base, passed and terms as (4, outputs, states); None if it fails."""
        engine = self.engines[0]
        results = np.vstack([each.many(row[None], ESTIMATE) for each in self.engines])
        if results[0, Slot.STATUS]:
            return None
        base, *raised = engine.section(results, 1)
        with np.errstate(invalid="ignore"):
            parts = [engine.section(results[0], 0), base, *(each - base for each in raised)]
        return engine.state(results[0], 0), np.array(parts)


def _shares(errors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.nan_to_num(errors / np.where(terms > 0, terms, np.inf), posinf=0.0)


def _interpolation_margins(
    reducer: Reducer, figures: _Figures, suspects: list[np.ndarray], generator: np.random.Generator
) -> np.ndarray:
    """For each output, the share of Σ |terms| that covers what its finest interpolation misses.

    The change between two interpolations passes through zero, and so cannot stand for that alone.
    No full solve is needed: the exact weights are applied to reduced solutions, at random points
    (μ, t) and at the `suspects`.
    """
    system, frame = reducer.fom.system, reducer.fom.frame
    margins = np.zeros(len(system.outputs))
    rows = mixture(reducer.box, _SAMPLES, generator)
    times = frame.step * generator.integers(frame.steps + 1, size=len(rows))
    for point in np.vstack([np.column_stack([rows, times]), *suspects]):
        row, step = point[:-1], round(point[-1] / (frame.step or 1.0))
        if (found := figures.at(row)) is None:
            continue
        before, u = found[0][[max(step - 1, 0), step]] @ reducer.vectors
        exact = system.outputs_at(at(row, step * frame.step), u, (u - before) / (frame.step or 1.0))
        values, _, _, terms = found[1][:, :, step]
        margins = np.maximum(margins, _shares(np.abs(exact - values), terms))
    return _INTERPOLATION_COVER * margins


def _passed_errors(reducer: Reducer, figures: _Figures, rows: np.ndarray) -> np.ndarray:
    """The safety and the margin of each output, as (2, outputs), that cover its true errors at the
    full solves of these rows. The margin stands for all that the first-order figure cannot see."""
    system, tol = reducer.fom.system, reducer.relative_tol()
    table = [np.empty((2, len(system.outputs), 0))]
    for row, u in zip(rows, reducer.solutions(rows), strict=True):
        if (found := figures.at(row)) is not None:
            values, base, passed, terms = found[1]
            uncovered = np.abs(system.output_series(row, u) - values) - base / COVER
            table.append(_shares(np.array([np.maximum(uncovered, 0.0), passed]), terms))
    fits = []
    for errors, passed in np.concatenate(table, axis=2).swapaxes(0, 1):
        safety, margin = calibrate(errors, passed, np.ones(len(errors)), passed.max(initial=0), tol)
        fits.append((safety, (COVER * errors - safety * passed).max(initial=margin)))
    return np.transpose(fits)


def cell_with_outputs(
    reducer: Reducer, validation: Validation, generator: np.random.Generator
) -> Cell:
    """The finished cell, with the margins that the final check has found."""
    fom, groups = reducer.fom, reducer.fom.system.groups
    suspects = []
    for index in range(fom.frame.nonlinear, fom.frame.stateful):
        weight: HotSpots | OutputWeight
        if isinstance(group := groups[index], Peak):
            reducer.progress(f"finding the nodes of {group.label}")
            weight = HotSpots(reducer, group, generator)
        else:
            reducer.progress(f"interpolating {group.label}")
            weight = OutputWeight(reducer, group, generator)
        reducer.of_outputs[index - fom.frame.nonlinear] = weight.interpolation
        suspects.append(weight.extremes.points(_SAMPLES // 2))
    parts = reducer.projection, reducer.size, reducer.levels, reducer.safeties, reducer.starts
    cell = replace(gather(*parts, outputs=True), margins=validation.margins)
    interpolated = [group for group in groups if group.role in OUTPUT_ROLES]
    if not interpolated:
        return cell
    figures = _Figures(reducer, cell)
    safeties = cell.output_safeties
    margins = _interpolation_margins(reducer, figures, suspects, generator)
    peaks = [group.output for group in groups if isinstance(group, Peak)]
    margins[peaks] = np.maximum(margins[peaks], reducer.output_level())  # what a hot spot may miss
    if stateful := [group.output for group in interpolated if group.stateful]:
        safeties, extra = _passed_errors(reducer, figures, validation.solved)
        margins[stateful] += extra[stateful]
    return replace(cell, output_safeties=safeties.copy(), output_margins=margins)
