"""Which parameters matter: Sobol indices from the ANOVA expansion."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rbeim.approx.common import checks, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.sampled import Sampled, spread
from rbeim.approx.common.stopping import EPSILON
from rbeim.approx.variance.pick_freeze import Function, sampled_variances
from rbeim.approx.variance.sparse_grid import SparseGrid
from rbeim.errors import InputError, RbeimWarning
from rbeim.parameters import Space

_WARNING_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Sensitivity(Result):
    """Shares of `variance` by column: alone (`first_order`), and with interactions (`total`).

    `uncertainty` estimates the largest absolute error of an index.

    parameters: the ranges by name.
    evaluations: the number of rows given to f.
    stop_reason: why the method ended, such as "tolerance" or "budget".
    """

    first_order: np.ndarray
    total: np.ndarray
    variance: float
    uncertainty: float
    evaluations: int
    parameters: Space
    stop_reason: str

    _kind: ClassVar = "sensitivity analysis"
    _layout: ClassVar = {
        "first_order": "reals p",
        "total": "reals p",
        "variance": "real",
        "uncertainty": "real",
        "evaluations": "whole",
        "parameters": "space",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        return len(self.total) == self.parameters.dimension


def anova(
    f: Callable[[np.ndarray], Any],
    parameters: Any,
    *,
    tol: float = 1e-3,
    max_evaluations: int | None = None,
    seed: int | None = 0,
) -> Sensitivity:
    """Var(E[f|μᵢ]) / Var f and E[Var(f|all but μᵢ)] / Var f, with each μᵢ uniform in its scale.

    `f` maps (n, p) rows to n values or n vectors; the variances of a vector's entries add up. A
    sparse grid grows until it matches f at other points to `tol` times its standard deviation.
    If half of `max_evaluations` (by default 200 p, and at least 8000) is not enough for that,
    the other half corrects the grid's indices by sampling, and the stop reason is "budget".
    """
    sampled, tol = Sampled(f, parameters), checks.positive(tol, "tol", or_zero=True)
    generator, dimension = checks.generator(seed), sampled.space.dimension
    budget = max(8000, 200 * dimension) if max_evaluations is None else max_evaluations
    if checks.whole(budget, "max_evaluations") < (least := 12 * (dimension + 4)):
        raise InputError(f"{dimension} parameters need max_evaluations of at least {least}")
    trial = spread(min(budget // 8, 128), dimension, generator)
    truth = sampled(sampled.space.box.from_unit(trial))
    offset = truth.mean(axis=0)
    scale = float(norms.largest(truth - offset) or norms.largest(offset) or 1.0)

    def standard(values: np.ndarray) -> np.ndarray:
        return np.hstack([(part / scale) for part in _parts(values - offset, truth)])

    def function(unit: np.ndarray) -> np.ndarray:
        return standard(sampled(sampled.space.box.from_unit(unit)))

    expected, noise = standard(truth), 64 * EPSILON * norms.length(offset) / scale
    deviation = _root_mean_square(expected)
    grid, goal = SparseGrid(dimension, generator), max(tol * deviation, noise)
    error = _grow(grid, function, trial, expected, goal, budget // 2 - sampled.evaluations)
    _, variance, alone, shared = grid.moments()
    uncertainty = 2 * error / deviation if deviation > noise else 0.0
    if error > goal:
        rest = budget - sampled.evaluations
        variance, alone, shared, uncertainty = sampled_variances(function, grid, rest, generator)
        if uncertainty > max(2 * tol, _WARNING_LEVEL):
            warnings.warn(
                f"the indices are uncertain by about {uncertainty:.2g} after "
                f"{sampled.evaluations} evaluations: raise max_evaluations",
                RbeimWarning,
                stacklevel=2,
            )
    variance = float(variance) if variance > noise**2 else 0.0
    total = np.clip(shared / (variance or np.inf), 0.0, 1.0)
    return Sensitivity(
        first_order=np.clip(alone / (variance or np.inf), 0.0, total),
        total=total,
        variance=variance * scale * scale,
        uncertainty=float(uncertainty),
        evaluations=sampled.evaluations,
        parameters=sampled.space,
        stop_reason="tolerance" if error <= goal else "budget",
    )


def _parts(values: np.ndarray, first: np.ndarray) -> list[np.ndarray]:
    """Real arrays that hold the values, which must be real if the first ones were."""
    if np.iscomplexobj(first):
        return [values.real, values.imag]
    if np.iscomplexobj(values):
        raise InputError("f gave real values at first and complex ones later: make all complex")
    return [values]


def _root_mean_square(rows: np.ndarray) -> float:
    return norms.length(rows) / len(rows) ** 0.5


def _grow(
    grid: SparseGrid,
    function: Function,
    trial: np.ndarray,
    expected: np.ndarray,
    goal: float,
    budget: int,
) -> float:
    """Add terms until the error at the trial points meets the goal; give that error."""
    error = np.inf
    while (error > goal or len(grid.terms) <= 2 * grid.dimension) and (
        terms := grid.propose(budget - len(grid.terms))
    ):
        grid.add(terms, function(grid.points(terms)))
        error = _root_mean_square(grid(trial) - expected)
    return error
