"""The full finite element solution, steady or in time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rbeim import interrupts, memory
from rbeim.errors import ProblemError, SolveError
from rbeim.fem.flows.enclosure import partly_enclosed
from rbeim.fem.flows.gauges import Gauges
from rbeim.fem.groups import Role
from rbeim.fem.solving.linear import LinearSolver, choose, require_matrix_held
from rbeim.fem.solving.nonlinear import Equation, nonlinear_part
from rbeim.fem.system import System, Terms, at, matrix_sum
from rbeim.fem.waves.resonance import (
    ResonanceError,
    is_resonance,
    require_no_resonance,
)

_MANY_USES = 20  # about the solves of a build


# Beside the system and not in it, since a factorisation cannot go to a worker.
_KEPT: WeakKeyDictionary[System, LinearSolver] = WeakKeyDictionary()


def _steady_solver(system: System, point: np.ndarray) -> LinearSolver:
    """Where the parameters are only in the data, one factorisation serves every solve."""
    if not system.fixed_stiffness or system.solver is not None:
        return LinearSolver(system, point, system.assemble(Role.STIFFNESS, point), 1)
    if system not in _KEPT:
        _KEPT[system] = LinearSolver(
            system, point, system.assemble(Role.STIFFNESS, point), _MANY_USES
        )
    return _KEPT[system]


def _newton(
    system: System, point: np.ndarray, matrix: Any, load: np.ndarray, u: np.ndarray, share: float
) -> np.ndarray:
    return Equation(system, point, matrix, load, u, share).solved(u)


def _steady_linear(system: System, row: np.ndarray) -> np.ndarray:
    point = at(row)
    matrices, loads = (system.terms_at(role, point) for role in (Role.STIFFNESS, Role.LOAD))
    try:
        solver = _steady_solver(system, point)
        u = solver(matrices, loads, system.assemble(Role.BOUNDARY, point))
    except SolveError as error:
        if is_resonance(system, point, error):
            raise ResonanceError from None
        raise
    require_no_resonance(system, point, solver.solve, u)
    return u


def _steady_nonlinear(
    system: System, row: np.ndarray, start: np.ndarray | None, *, is_hint: bool
) -> np.ndarray:
    point, free = at(row), system.free
    matrix, load = system.assemble(Role.STIFFNESS, point), system.assemble(Role.LOAD, point)
    u = system.assemble(Role.BOUNDARY, point)
    if system.is_flow:
        equation = Equation(system, point, matrix, load, u, 1.0)
        if start is not None:
            u[free] = start[free]
            if (found := equation.from_nearby(u)) is not None:
                return found
        if start is None or is_hint:
            u[free], start = 0.0, None
            if (found := equation.from_creeping(u)) is not None:
                return found
    if start is not None:
        u[free] = start[free]
    elif u.any():
        # Start from a smooth extension of the boundary values, about their mean in each field.
        level = np.zeros(system.size)
        for field in system.fields:
            values = u[field.dofs][u[field.dofs] != 0]
            level[field.dofs] = values.mean() if len(values) else 0.0
        u[free] = level[free]
        smoother = choose(system, Gauges(), system.restrict(system.h1))
        u[free] -= smoother((system.h1 @ (u - level))[free])
    equation = Equation(system, point, matrix, load, u, 1.0)
    if system.finite_strain and start is None and (found := equation.loaded(u)) is not None:
        return found
    if system.finite_strain and not np.isfinite(equation.at_start(u)).all():
        raise SolveError(
            "the load steps did not reach the whole displacement; on the way to it a cell may "
            "have to turn inside out"
        )
    u = equation.solved(u)
    if system.motions.may_be_free(levels=False) and system.solver is None:
        with np.errstate(all="ignore"):
            tangent = equation.whole(True)[1]
        if np.isfinite(tangent.data).all():
            system.motions.require_held(tangent, levels=False)
    return u


def _steps(
    system: System, row: np.ndarray, assemble: Callable[[Role, np.ndarray], Any]
) -> Iterator[tuple[int, dict[Role, Any], dict[Role, Any]]]:
    """Each step from 1, with the stiffness, load and boundary values at its start and at its end.

    Only what depends on t is assembled again. Backward Euler needs nothing at t = 0.
    """
    assert system.evolution is not None
    now: dict[Role, Any] = {}
    for step in range(int(system.evolution.implicitness == 1), system.evolution.steps + 1):
        interrupts.check()
        before, point = now, at(row, step * system.evolution.step)
        now = {
            role: before[role] if before and role not in system.timed else assemble(role, point)
            for role in (Role.STIFFNESS, Role.LOAD, Role.BOUNDARY)
        }
        if step:
            yield step, before, now


def _scaled(scale: float, terms: Terms) -> Terms:
    return [(scale * factor, value) for factor, value in terms]


def _linear_steps(system: System, row: np.ndarray, states: np.ndarray) -> None:
    """Fill the states from step 1 on: M (uₖ − uₖ₋₁)/dt = s·rₖ + (1 − s)·rₖ₋₁ for r = f − Au."""
    assert system.evolution is not None
    evolution, share = system.evolution, system.evolution.implicitness
    inertia = _scaled(1 / evolution.step, system.terms_at(Role.MASS, at(row)))
    changing = Role.STIFFNESS in system.timed
    for step, before, now in _steps(system, row, system.terms_at):
        matrices = inertia + _scaled(share, now[Role.STIFFNESS])
        loads, old = _scaled(share, now[Role.LOAD]), inertia
        if share < 1:
            loads += _scaled(1 - share, before[Role.LOAD])
            old = inertia + _scaled(share - 1, before[Role.STIFFNESS])
        if step == 1 or changing:
            matrix = matrix_sum([factor * value for factor, value in matrices], system.size)
            solver = LinearSolver(system, at(row), matrix, 1 if changing else evolution.steps)
        u = sum((factor * value for factor, value in now[Role.BOUNDARY]), np.zeros(system.size))
        u[system.free] = states[step - 1, system.free]
        states[step] = solver(matrices, loads, u, old, states[step - 1])


def _predicted(
    system: System, point: np.ndarray, matrix: Any, last: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """u, the last state with new boundary values, with their change carried in by the tangent.

    A change that stayed in one layer of cells would give Newton's method a start with huge
    gradients, from which it may find a root that the evolution never reaches.
    """
    assert system.evolution is not None
    with np.errstate(all="ignore"):
        slope = nonlinear_part(system, point, last, True)[1]
    tangent, change, u = matrix + system.evolution.implicitness * slope, u - last, u.copy()
    if not np.isfinite(tangent.data).all():
        raise SolveError("the tangent is not finite")
    solve = choose(system, system.gauges_at(point, tangent), system.restrict(tangent))
    u[system.free] -= solve((tangent @ change)[system.free])
    return u


def _nonlinear_steps(system: System, row: np.ndarray, states: np.ndarray) -> None:
    """As `_linear_steps`, with Newton's method from the last state."""
    assert system.evolution is not None
    length, share = system.evolution.step, system.evolution.implicitness
    inertia = system.assemble(Role.MASS, at(row)) / length
    for step, before, now in _steps(system, row, system.assemble):
        last, u = states[step - 1], now[Role.BOUNDARY].copy()
        load = inertia @ last + share * now[Role.LOAD]
        if share < 1:
            old = nonlinear_part(system, at(row, (step - 1) * length), last, False)[0]
            load += (1 - share) * (before[Role.LOAD] - before[Role.STIFFNESS] @ last - old)
        u[system.free] = last[system.free]
        matrix = inertia + share * now[Role.STIFFNESS]
        point = at(row, step * length)
        if (u != last).any():
            with suppress(SolveError):
                start = _predicted(system, point, matrix, last, u)
                states[step] = _newton(system, point, matrix, load, start, share)
                continue
        states[step] = _newton(system, point, matrix, load, u, share)


def require_held(system: System) -> None:
    """Raise at once if a steady linear problem leaves a body free at the reference parameter."""
    if system.evolution or system.nonlinear or system.solver or not system.motions.may_be_free():
        return
    row = system.space.reference
    try:
        require_matrix_held(system, system.assemble(Role.STIFFNESS, at(row)))
    except SolveError as error:
        raise SolveError(f"at {system.space.describe(row)}, {error}") from None


def require_balance(system: System, points: np.ndarray) -> None:
    """Raise at once if an enclosed flow has a net flux at one of some points (μ, t).

    No error figure would show it, since the residual of a gauged multiplier leaves it out.
    """
    for point in points if system.gauges.encloses and not system.has_laws else ():
        u, load = system.assemble(Role.BOUNDARY, point), system.assemble(Role.LOAD, point)
        if not (u.any() or load[np.isin(system.labels, list(system.multipliers))].any()):
            continue
        matrix = system.assemble(Role.STIFFNESS, point)
        try:
            system.gauges.require_enclosed(system.restrict(matrix))
            system.gauges.require_balance(matrix, u, load, matrix @ u - load, system.free)
        except SolveError as error:
            raise SolveError(f"at {system.describe(point)}, {error}") from None


def residual(system: System, point: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The left side less the right, of the steady part of the equation, over all dofs."""
    linear = sum(factor * (matrix @ u) for factor, matrix in system.terms_at(Role.STIFFNESS, point))
    value = nonlinear_part(system, point, u, False)[0]
    return np.asarray(linear + value - system.assemble(Role.LOAD, point))


def jacobian(system: System, point: np.ndarray, u: np.ndarray) -> Any:
    """The derivative of the steady part of the equation at u, over all dofs."""
    return system.assemble(Role.STIFFNESS, point) + nonlinear_part(system, point, u, True)[1]


def solve(
    system: System, row: np.ndarray, start: np.ndarray | None = None, *, is_hint: bool = False
) -> np.ndarray:
    """A vector over all dofs, or one per time step. It depends on the system and the row alone,
    unless `start` gives Newton's method for a steady problem another first guess. For a flow it
    may be only a hint, which is dropped unless it leads straight to a root."""
    fold = system.shape.fold(row) if system.shape else None
    try:
        if fold:
            raise SolveError(fold)
        if system.evolution:
            memory.require_trajectories(system.evolution.steps, system.size)
            u = np.empty((system.evolution.steps + 1, system.size))
            u[0] = system.assemble(Role.INITIAL, at(row))
            (_nonlinear_steps if system.nonlinear else _linear_steps)(system, row, u)
        elif system.nonlinear:
            u = _steady_nonlinear(system, row, start, is_hint=is_hint)
        else:
            u = _steady_linear(system, row)
        if not np.isfinite(u).all():
            raise SolveError("the solution is not finite")
    except SolveError as error:
        where, cause = system.space.describe(row), None
        with suppress(ProblemError, SolveError):
            cause = None if fold else partly_enclosed(system, row)
        kind = ResonanceError if isinstance(error, ResonanceError) else SolveError
        raise kind(f"the full solve failed at {where}: {cause or error}") from error
    return u
