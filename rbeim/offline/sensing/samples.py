"""A model's fields over its whole box, as coordinates in one orthonormal basis for all cells."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim import approx
from rbeim.errors import InputError, RbeimWarning, SolveError
from rbeim.offline.parameter_space.training import mixture
from rbeim.online.kernels.data.layout import ESTIMATE, HEAD, Slot
from rbeim.online.model import Model
from rbeim.parameters import Box
from rbeim.tape import Op
from rbeim.tape.operands import operands

CHECKED_STATES = 512  # that an observer keeps, to work out its figures as sensors die
_STATES_OF_A_TRAJECTORY = 8
_ERROR_ROWS = 64  # at which the model's own error is read
_DECADES = 6  # how near to the end of a range, as a share of it, `near_ends` goes


@dataclass(frozen=True, eq=False)
class Span:
    """`basis` is (dofs, rank). `cells` holds each cell's own vectors in it, as (width, rank)."""

    basis: np.ndarray
    cells: list[np.ndarray]


def common_span(model: Model, product: Any) -> Span:
    bases = [each.read() for each in model._contents.bases]
    columns = np.vstack(bases).T
    lengths = np.sqrt(np.sum(columns * (product @ columns), axis=0))
    basis = columns[:, lengths > 0] / lengths[lengths > 0]
    if basis.size:
        basis = approx.pod(basis, inner_product=product, method="exact").basis
    dual = product @ basis
    return Span(basis, [each @ dual for each in bases])


@dataclass(frozen=True, eq=False)
class States:
    """One a column: their coordinates in a `Span`, outputs, and parameters in unit coordinates."""

    coordinates: np.ndarray
    outputs: np.ndarray
    parameters: np.ndarray


def joined(parts: list[States]) -> States:
    return States(*map(np.hstack, zip(*(vars(each).values() for each in parts), strict=True)))


def _steps(steps: int, even: bool, generator: np.random.Generator) -> np.ndarray:
    """Some steps of a trajectory. Unless `even`, half are early ones, where it changes fastest."""
    if steps < _STATES_OF_A_TRAJECTORY:
        return np.arange(steps + 1)
    if even:
        return generator.integers(steps + 1, size=_STATES_OF_A_TRAJECTORY)
    half = _STATES_OF_A_TRAJECTORY // 2
    early = ((steps + 2.0) ** generator.random(half)).astype(int) - 1
    return np.concatenate([early, generator.integers(steps + 1, size=half)])


def _states(
    model: Model, span: Span, rows: np.ndarray, even: bool, generator: np.random.Generator
) -> States:
    """Of the rows that can be solved."""
    engine, reduced = model._engine, model._contents.reduced
    results = engine.many(rows, 0)
    solved = np.flatnonzero(results[:, Slot.STATUS] == 0)
    steps = [_steps(reduced.frame.steps, even, generator) for _ in solved]
    row = np.repeat(solved, [len(each) for each in steps])
    step = np.concatenate([np.empty(0, int), *steps])
    known, unknowns = (engine.section(results, index)[row, step] for index in (3, 2))
    cells = results[row, Slot.CELL].astype(int)
    coordinates = np.empty((len(row), span.basis.shape[1]))
    for index in np.unique(cells):
        cell, here = reduced.cells[index], cells == index
        state = np.hstack([known[here, : cell.known], unknowns[here, : cell.size]])
        coordinates[here] = state @ span.cells[index]
    outputs = engine.section(results, 0)[row, :, step]
    return States(coordinates.T, outputs.T, model.parameters.box.to_unit(rows[row]).T)


def uniform(box: Box, count: int, generator: np.random.Generator) -> np.ndarray:
    """Rows that are uniform in each range's own scale."""
    return box.spread(count, generator)


def near_ends(box: Box, count: int, generator: np.random.Generator) -> np.ndarray:
    """Rows in which most parameters lie near an end, at distances spread over decades.

    In a linear range from 0.001 to 100, the fields at the low end are unlike any in a uniform
    sample.
    """
    shape = count, box.dimension
    distances = 10.0 ** generator.uniform(-_DECADES, 0, shape)
    choices = [distances, 1 - distances, generator.random(shape)]
    return box.from_unit(np.choose(generator.integers(len(choices), size=shape), choices))


def sample(
    model: Model,
    span: Span,
    count: int,
    generator: np.random.Generator,
    draw: Callable[[Box, int, np.random.Generator], np.ndarray] = mixture,
) -> States:
    """About `count` states, at the rows that `draw` gives. With `uniform` rows, time is uniform
    too; otherwise it leans to the start."""
    even = draw is uniform
    each = len(_steps(model._contents.reduced.frame.steps, even, generator))
    rows = draw(model.parameters.box, count // each, generator)
    chunk = max(1, 2**23 // model._engine.width)
    pieces = [rows[start : start + chunk] for start in range(0, len(rows), chunk)]
    states = joined([_states(model, span, piece, even, generator) for piece in pieces])
    if not states.coordinates.shape[1]:
        raise SolveError("the model could not be solved at any parameter of its box")
    if failed := len(rows) - states.coordinates.shape[1] // each:
        message = f"the model failed at {failed} of {len(rows)} parameters; the observer omits them"
        warnings.warn(message, RbeimWarning, stacklevel=4)
    if not states.coordinates.any():
        raise InputError("the model's field is zero at every parameter")
    return states


def reading_errors(model: Model, sensors: Any, generator: np.random.Generator) -> float:
    """About how far the model's readings are from those of the full solution: a root mean square.

    The model's error has the size of its figure over the effectivity seen in the build. Its shape
    is taken from the last basis function, which has unit norm and is the most like those left out.
    """
    contents, report = model._contents, model.report
    rows = model.parameters.box.random(_ERROR_ROWS, generator)
    chunk = max(1, 2**23 // model._engine.width)
    results = np.vstack(
        [
            model._engine.many(rows[start : start + chunk], ESTIMATE)[:, :HEAD].copy()
            for start in range(0, len(rows), chunk)
        ]
    )
    results = results[np.isfinite(results[:, Slot.ERROR])]
    shapes = [
        np.sqrt(np.mean(np.square(sensors @ basis.read()[-1]))) if cell.size else 0.0
        for cell, basis in zip(contents.reduced.cells, contents.bases, strict=True)
    ]
    errors = results[:, Slot.ERROR] * np.take(shapes, results[:, Slot.CELL].astype(int))
    telling = report.checked_errors > 0
    ratios = report.checked_figures[telling] / report.checked_errors[telling]
    effectivity = max(np.median(ratios), 1.0) if len(ratios) else 1.0
    duration = 1.0 if model.times is None else model.times[-1]  # the figure is an integral in time
    return float(np.sqrt(np.sum(errors**2) / max(len(errors), 1) / duration) / effectivity)


def fixed_outputs(model: Model) -> np.ndarray:
    """Which outputs are one linear functional of the field, at all parameters and times."""
    reduced = model._contents.reduced
    frame = reduced.frame
    varies: list[bool] = []
    for op, a, b, c in frame.code[slice(*frame.tapes[0, :2])].tolist():
        varies.append(op == Op.PARAMETER or any(varies[each] for each in operands(op, a, b, c)))
    # A factor past the affine ones is the reading of an interpolated weight, which varies too.
    constant = np.flatnonzero(~np.array(varies)[frame.factors])
    fixed = np.ones(len(model.outputs), bool)
    for cell in reduced.cells:
        linear = (cell.output_constants == 0) & (cell.output_rates == 0)
        fixed[cell.output_targets[~(linear & np.isin(cell.output_factors, constant))]] = False
        fixed[cell.quadratic_targets] = False
    return fixed
