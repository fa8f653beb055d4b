"""The keywords of `build`, checked."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from rbeim import memory
from rbeim.errors import InputError, ParameterError, unknown
from rbeim.fem.groups import Role
from rbeim.fem.problem import Problem
from rbeim.fem.system import System
from rbeim.parameters import Space

STRATEGIES = ("adaptive", "resample", "optimize")
DEFAULT_MAX_SIZE = 400

# A snapshot, its free dofs, and the working arrays of their POD: the fewest that any method holds.
_TRAJECTORY_COPIES = 4
# The inner product, its block of free dofs, and its factor or the levels of multigrid.
_MATRIX_COPIES, _ENTRY_BYTES = 6, 12
_VECTORS = 32  # that solvers and checks work in


@dataclass(frozen=True, eq=False)
class Options:
    """`training` is the name of a strategy, a count, or rows. `max_size` counts real vectors."""

    tol: float
    relative: bool
    method: str
    max_size: int
    training: Any
    interpolation: str
    hp: int | None
    max_cells: int
    seed: int
    goal: str = "field"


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


def room_for_matrices(problem: Problem) -> None:
    """Before assembly, refuse a problem whose trajectories or matrices a build could not hold."""
    definition, basis = problem._definition, problem.basis
    if evolution := definition.evolution:
        memory.require_trajectories(evolution.steps, definition.size, _TRAJECTORY_COPIES)
    # A dof is coupled to at least those of one cell in its own field.
    row = 1 if basis is None else basis.Nbfun // len(definition.fields)
    size = definition.size * (_ENTRY_BYTES * _MATRIX_COPIES * row + memory.NUMBER_BYTES * _VECTORS)
    memory.require(int(size), f"a build of {definition.size:,} dofs")


def room_for_basis(system: System, max_size: int) -> None:
    """After assembly, refuse a problem whose solver and first basis functions would not fit.

    Each basis function comes with a copy, and with a Riesz representer for each affine term.
    """
    pieces = system.of(Role.STIFFNESS)
    entries = sum(piece.value.nnz for piece in pieces)
    entries = max(entries / max(len(pieces), 1), *(piece.value.nnz for piece in pieces), 0)
    count = min(max_size, system.space.dimension + len(pieces))
    vectors = _VECTORS + count * (2 + (0 if system.groups else len(pieces)))
    size = _ENTRY_BYTES * _MATRIX_COPIES * entries + memory.NUMBER_BYTES * vectors * system.size
    memory.require(int(size), f"a build of {system.size:,} dofs and {len(pieces)} affine terms")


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
