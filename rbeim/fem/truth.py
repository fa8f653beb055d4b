"""The full finite element solution, steady or in time."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rbeim import interrupts, memory
from rbeim.errors import SolveError
from rbeim.fem import newton
from rbeim.fem.system import Role, System, at
from rbeim.linalg import solvers

# Beside the system and not in it, since a factorisation cannot go to a worker.
_KEPT: WeakKeyDictionary[System, solvers.Solve] = WeakKeyDictionary()


def _choose(system: System, matrix: Any, uses: int = 1) -> solvers.Solve:
    return solvers.choose(matrix, system.spatial_dimension, system.components, system.solver, uses)


def _steady_solver(system: System, matrix: Any) -> solvers.Solve:
    """Where the parameters are only in the data, one factorisation serves every solve."""
    if not system.fixed_stiffness:
        return _choose(system, system.restrict(matrix))
    if system not in _KEPT:
        _KEPT[system] = _choose(system, system.restrict(matrix), uses=20)
    return _KEPT[system]


def _nonlinear_part(
    system: System, point: np.ndarray, u: np.ndarray, derive: bool
) -> tuple[np.ndarray, Any]:
    """The nonlinear groups' share of the left-hand side and, if asked, of its Jacobian."""
    value, jacobian = np.zeros(system.size), 0
    for group in system.groups:
        if group.shapes is None:
            continue
        integrand, arguments = group.integrand, (point, system.externals, group.data)
        form = integrand.applied(u) if integrand.bilinear else integrand
        sign = 1.0 if integrand.bilinear else -1.0  # a linear form is kept as a load
        if derive:
            weight, slopes = group.tape.linearised(*arguments, group.state(u))
            slopes = slopes.reshape(-1, *group.shapes.shape[2:])
            change = np.einsum("seq,sjeq->jeq", slopes, group.shapes)
            blocks = np.einsum("ieq,jeq->ije", form.local, change)
            blocks = blocks + integrand.cellwise(weight) if integrand.bilinear else -blocks
            jacobian = integrand.gathered(blocks) + jacobian
        else:
            weight = group.tape.values(*arguments, group.state(u))[0]
        value += sign * form.assemble(weight)
    return value, jacobian


def _newton(
    system: System, point: np.ndarray, matrix: Any, load: np.ndarray, u: np.ndarray, share: float
) -> np.ndarray:
    """Solve matrix·u + share·(the nonlinear part) = load, from u, whose fixed dofs stay."""
    free, u = system.free, u.copy()

    def equation(unknowns: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
        u[free] = unknowns
        value, jacobian = _nonlinear_part(system, point, u, derive)
        residual = (matrix @ u + share * value - load)[free]
        return residual, system.restrict(matrix + share * jacobian) if derive else None

    u[free] = newton.solve(equation, u[free], system.restrict(system.h1), partial(_choose, system))
    return u


def _steady(system: System, row: np.ndarray) -> np.ndarray:
    point, free = at(row), system.free
    matrix, load = system.assemble(Role.STIFFNESS, point), system.assemble(Role.LOAD, point)
    u = system.assemble(Role.BOUNDARY, point)
    if not system.nonlinear:
        u[free] = _steady_solver(system, matrix)((load - matrix @ u)[free])
        return u
    if u.any():
        # Start from a smooth extension of the boundary values, about their mean.
        level = u[u != 0].mean()
        u[free] = level
        u[free] -= _choose(system, system.restrict(system.h1))((system.h1 @ (u - level))[free])
    return _newton(system, point, matrix, load, u, 1.0)


def _trajectory(system: System, row: np.ndarray) -> np.ndarray:
    assert system.evolution is not None
    evolution, free = system.evolution, system.free
    share, point = evolution.implicitness, at(row)
    memory.require_trajectories(evolution.steps, system.size)
    states = np.empty((evolution.steps + 1, system.size))
    states[0] = system.assemble(Role.INITIAL, point)
    inertia = system.assemble(Role.MASS, point) / evolution.step
    changing = Role.STIFFNESS in system.timed
    roles = (Role.STIFFNESS, Role.LOAD, Role.BOUNDARY)
    now: dict[Role, Any] = {}
    for step in range(int(share == 1), evolution.steps + 1):
        interrupts.check()
        before, earlier, point = now, point, at(row, step * evolution.step)
        now = {
            role: before[role]
            if before and role not in system.timed
            else system.assemble(role, point)
            for role in roles
        }
        if step == 0:
            continue
        last, u = states[step - 1], now[Role.BOUNDARY].copy()
        load = inertia @ last + share * now[Role.LOAD]
        if share < 1:
            old = before[Role.STIFFNESS] @ last + _nonlinear_part(system, earlier, last, False)[0]
            load += (1 - share) * (before[Role.LOAD] - old)
        if step == 1 or changing:
            matrix = inertia + share * now[Role.STIFFNESS]
            if not system.nonlinear:
                solver = _choose(
                    system, system.restrict(matrix), 1 if changing else evolution.steps
                )
        if system.nonlinear:
            u[free] = last[free]
            u = _newton(system, point, matrix, load, u, share)
        else:
            u[free] = solver((load - matrix @ u)[free])
        states[step] = u
    return states


def solve(system: System, row: np.ndarray) -> np.ndarray:
    """A vector over all dofs, or one per time step. It depends on the system and the row alone."""
    try:
        u = _trajectory(system, row) if system.evolution else _steady(system, row)
        if not np.isfinite(u).all():
            raise SolveError("the solution is not finite")
    except SolveError as error:
        where = system.space.describe(row)
        raise SolveError(f"the full solve failed at {where}: {error}") from error
    return u
