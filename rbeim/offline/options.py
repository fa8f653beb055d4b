"""The keywords of `build`, checked."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from rbeim import memory
from rbeim.errors import InputError, ParameterError, unknown
from rbeim.fem.problem import Problem
from rbeim.parameters import Space

STRATEGIES = ("adaptive", "resample", "optimize")
DEFAULT_MAX_SIZE = 400

# A snapshot, its free dofs, and the working arrays of their POD: the fewest that any method holds.
_TRAJECTORY_COPIES = 4


@dataclass(frozen=True, eq=False)
class Options:
    """`training` is the name of a strategy, a count, or rows."""

    tol: float
    relative: bool
    method: str
    max_size: int
    training: Any
    interpolation: str
    hp: int | None
    max_cells: int
    seed: int


def whole(value: Any, name: str, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def choice(value: Any, name: str, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(unknown(name, value, known))
    return value


def tolerance(value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"tol must be a finite number that is not negative, not {value!r}")
    return float(value)


def room_for_steps(problem: Problem) -> None:
    """Refuse a problem whose trajectories a build could not hold."""
    if evolution := problem._definition.evolution:
        memory.require_trajectories(evolution.steps, problem._definition.size, _TRAJECTORY_COPIES)


def training_plan(value: Any, space: Space) -> Any:
    if isinstance(value, str):
        return choice(value, "training strategy", STRATEGIES)
    if isinstance(value, Real):
        count = whole(value, "a training count", 1)
        space.require_room(count, "training rows")
        return count
    try:
        rows = space.rows(value)
        memory.require(rows.nbytes, f"a copy of {len(rows):,} training rows")
        rows = np.array(rows)
        space.check(rows)
    except ParameterError as error:
        raise ParameterError(f"in the training set, {error}") from None
    if not len(rows):
        raise InputError("the training set has no rows")
    return rows
