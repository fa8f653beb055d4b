"""From a trained basis to the cell that is kept: its outputs, its proof and its truncation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rbeim.fem.system import at
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.bases.stopping import Final
from rbeim.offline.certification.enclosures.proven_cell import prove
from rbeim.offline.certification.truncation import is_worth_truncating, truncated
from rbeim.offline.certification.validation import Validation
from rbeim.offline.goal.adjoint import shares_rows
from rbeim.offline.greedy import fresh_figures
from rbeim.offline.outputs.estimates import cell_with_outputs
from rbeim.offline.parameter_space.training import Training, mixture
from rbeim.offline.waves.peaks import rows_at_poles
from rbeim.online.kernels.data.layout import Cell, Dual, Slot

_ROWS, _CLIMBS = 512, 4  # fresh ones, and the rounds that push the worst of them uphill
_RETRAININGS = 3
# Training goes on to this share of what an output's figure asks for, but at once no further than
# to this share of where it stood. It ends unless that has lowered the figure to the third share.
_AIM, _FARTHEST, _GAINED = 0.7, 0.02, 0.8


def _estimated_outputs(
    reducer: Reducer, validation: Validation, reason: str | None, train: Callable[[], str | None]
) -> tuple[Cell, str | None]:
    """Under a goal, train on until the estimates hold `tol` with all that they get at the end."""
    goal, fom, before = reducer.goal, reducer.fom, np.inf
    assert goal
    for attempt in range(_RETRAININGS + 1):
        cell = cell_with_outputs(reducer, validation, reducer.generator)
        engine, tol = fom.engine(cell), fom.options.tol
        results = reducer.results(mixture(reducer.box, _ROWS, reducer.generator), engine)
        figures = np.fmax.reduce(goal.figures(engine, results), axis=0, initial=0.0)
        validation.error = worst = float(figures.max())
        if reason or worst <= tol or worst > _GAINED * before or attempt == _RETRAININGS:
            break
        goal.caution /= max(_AIM * tol / worst, _FARTHEST)
        reason, before = train(), worst
        if reason:
            validation.failing(thorough=True)
        reducer.finish()
    if worst > tol and not reason:
        name = fom.system.outputs[int(np.argmax(goal.owners == figures.argmax()))]
        reason = Final(f"the estimate of the output {name!r} does not fall as the basis grows")
    return cell, reason


def _dual_solutions(cell: Cell, dual: Cell, theta: np.ndarray) -> np.ndarray:
    columns = cell.stiffness[:, cell.known :]
    loads = theta[:, dual.load_factors] @ dual.load
    return np.array(
        [
            np.linalg.solve(np.tensordot(factors, columns, 1), load)
            for factors, load in zip(theta[:, cell.stiffness_factors], loads, strict=True)
        ]
    )


def _with_truncation(
    reducer: Reducer, cell: Cell, duals: tuple[Dual, ...]
) -> tuple[Cell, tuple[Dual, ...], float]:
    """Also gives the factor by which the largest figure has risen."""
    fom, tol = reducer.fom, reducer.fom.options.tol
    reducer.progress("truncating the residual")
    rows, _ = fresh_figures(reducer, reducer.box, _ROWS, reducer.generator, _CLIMBS)
    if fom.frame.resonant or fom.system.halves:
        rows = np.vstack([rows, rows_at_poles(reducer.engine, reducer.box, reducer.generator)])
    rows, engine = np.vstack([rows, reducer.rows]), fom.engine(cell, duals)
    results = reducer.results(rows, engine)
    proven = results[:, Slot.CERTIFIED] == 1
    if not proven.any():
        return cell, duals, 1.0
    rows, theta = rows[proven], np.array([fom.system.theta(at(row)) for row in rows[proven]])
    z = np.hstack([engine.section(results[proven], index)[:, 0] for index in (3, 2)])

    parts = [cell, *(dual.cell for dual in duals)]

    def model(parts: list[Cell]) -> tuple[Cell, tuple[Dual, ...]]:
        pairs = zip(duals, parts[1:], strict=True)
        return parts[0], tuple(replace(dual, cell=part) for dual, part in pairs)

    def figures(group: slice, cells: list[Cell]) -> np.ndarray:
        """With some of the parts replaced."""
        changed = model([*parts[: group.start], *cells, *parts[group.stop :]])
        return reducer.sweep(rows, fom.engine(*changed))[0]

    states = [z, *(_dual_solutions(cell, part, theta) for part in parts[1:])]
    before, count = figures(slice(0, 0), []).max(), len(parts) if shares_rows(fom) else 1
    for group in (slice(first, first + count) for first in range(0, len(parts), count)):
        parts[group] = truncated(parts[group], theta, states[group], partial(figures, group), tol)
    return *model(parts), float(figures(slice(0, 0), []).max() / before) if before else 1.0


class Finished(NamedTuple):
    """A cell with its dual problems and trial vectors, and why `tol` does not hold, if so."""

    cell: Cell
    duals: tuple[Dual, ...]
    vectors: np.ndarray
    reason: str | None


def finished(
    reducer: Reducer,
    validation: Validation,
    training: Training,
    reason: str | None,
    train: Callable[[], str | None],
) -> Finished:
    """`reason` is why training has ended, and `train` takes it up again."""
    reducer.finish()
    if reducer.fom.enclosures:
        cell, vectors, validation.error, reason = prove(
            reducer, training, reason, reducer.generator
        )
        return Finished(cell, (), vectors, reason)
    if reducer.goal and not reducer.fom.frame.exact:
        cell, reason = _estimated_outputs(reducer, validation, reason, train)
        return Finished(cell, (), reducer.vectors, reason)
    cell, duals = reducer.with_duals(cell_with_outputs(reducer, validation, reducer.generator))
    if is_worth_truncating(reducer.fom, cell, len(duals)):
        cell, duals, rise = _with_truncation(reducer, cell, duals)
        validation.error *= rise
    return Finished(cell, duals, reducer.vectors, reason)
