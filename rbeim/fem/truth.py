"""The full finite element solution, steady or in time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rbeim import interrupts, memory
from rbeim.errors import SolveError
from rbeim.fem import newton
from rbeim.fem.flows.gauges import Gauges
from rbeim.fem.groups import Group, Role
from rbeim.fem.system import System, Terms, at, matrix_sum
from rbeim.linalg import solvers
from rbeim.linalg.compensated import CompensatedSum
from rbeim.linalg.factor import SingularError
from rbeim.linalg.refinement import refine
from rbeim.linalg.symmetry import row_scales

_LAST_DIGITS = 2e-15
_MANY_USES = 20  # about the solves of a build


def _choose(system: System, gauges: Gauges, matrix: Any, uses: int = 1) -> solvers.Solve:
    sizes, pinned = (system.spatial_dimension, system.components), gauges.pinned(matrix)
    try:
        solve = solvers.choose(pinned, *sizes, system.solver, uses, system.motions.modes)
    except SingularError:
        if not system.multipliers:
            raise
        names = " or ".join(repr(system.fields[each].name) for each in system.multipliers)
        raise SingularError(
            f"the system is singular. Most likely {names} has a mode that no other field sees: "
            "the element pair is not stable on this mesh, as where all the nodes of a cell are "
            "fixed. Else look for a missing Dirichlet condition, or a coefficient that vanishes"
        ) from None
    return gauges.around(solve)


def _require_held(system: System, matrix: Any) -> None:
    if system.solver is None:  # a user's own may take a null space out
        system.motions.require_held(system.gauges.pinned(matrix, whole=True))


class _LinearSolver:
    """Solves with one matrix over all dofs, and refines each solution against its terms."""

    def __init__(self, system: System, point: np.ndarray, matrix: Any, uses: int) -> None:
        _require_held(system, matrix)
        block, self.gauges = system.restrict(matrix), system.gauges_at(point)
        self.free, self.own = system.free, system.solver is not None
        self.solve, self.scales = _choose(system, self.gauges, block, uses), row_scales(block)
        self.matrix = matrix if self.gauges else None

    def __call__(
        self,
        matrices: Terms,
        loads: Terms,
        u: np.ndarray,
        old: Sequence[tuple[float, Any]] = (),
        last: Any = None,
    ) -> np.ndarray:
        """Solve Σ matrices·u = Σ loads + Σ old·last, from u, whose fixed dofs stay."""
        u = u.copy()
        if self.gauges:
            load = sum((f * v for f, v in loads), np.zeros(len(u)))
            load += sum(factor * (matrix @ last) for factor, matrix in old)
            self.gauges.require_balance(self.matrix, u, load, self.matrix @ u - load)

        def residual(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            u[self.free] = unknowns
            total = CompensatedSum(len(u))
            for factor, vector in loads:
                total.add(factor, vector)
            for factor, matrix in old:
                total.add_product(factor, matrix, last)
            for factor, matrix in matrices if u.any() else ():
                total.add_product(-factor, matrix, u)
            return self.gauges.balanced(total.value[self.free]), total.magnitude[self.free]

        u[self.free] = refine(self.solve, residual, u[self.free], self.scales, own=self.own)
        return u


# Beside the system and not in it, since a factorisation cannot go to a worker.
_KEPT: WeakKeyDictionary[System, _LinearSolver] = WeakKeyDictionary()


def _steady_solver(system: System, point: np.ndarray) -> _LinearSolver:
    """Where the parameters are only in the data, one factorisation serves every solve."""
    if not system.fixed_stiffness or system.solver is not None:
        return _LinearSolver(system, point, system.assemble(Role.STIFFNESS, point), 1)
    if system not in _KEPT:
        _KEPT[system] = _LinearSolver(
            system, point, system.assemble(Role.STIFFNESS, point), _MANY_USES
        )
    return _KEPT[system]


def _nonlinear_part(
    system: System, point: np.ndarray, u: np.ndarray, derive: bool, inertia: float = 1.0
) -> tuple[np.ndarray, Any]:
    """The nonlinear terms' share of the left-hand side and, if asked, of its Jacobian.

    The quadratic terms are scaled by `inertia`, which for a flow scales its Reynolds number.
    """
    value, jacobian = np.zeros(system.size), 0
    for group in system.groups:
        if group.nonlinear:
            force, tangent = group.force(point, system.externals, u, derive)
            value, jacobian = value + force, tangent + jacobian
    for each in system.trilinears if inertia else ():
        force, tangent = each.force(inertia * system.theta(point), u, derive)
        value, jacobian = value + force, tangent + jacobian
    return value, jacobian


def with_last_digits_changed(group: Group) -> Group:
    """Its constants are changed a little, which shows how much its tape cancels.

    F − F⁻ᵀ at a tiny strain has such noise. In a step a tie could flip, which is none.
    """
    tape = replace(group.tape, constants=group.tape.constants * (1 + _LAST_DIGITS))
    return group if group.jumps else replace(group, tape=tape)


class _Equation:
    """matrix·u + share·(the nonlinear part) − load, on the free dofs. `u` has the fixed ones."""

    def __init__(
        self,
        system: System,
        point: np.ndarray,
        matrix: Any,
        load: np.ndarray,
        u: np.ndarray,
        share: float,
    ) -> None:
        self.system, self.point, self.matrix, self.load = system, point, matrix, load
        self.u, self.share, self.free = u.copy(), share, system.free
        fields = [np.flatnonzero(system.labels[self.free] == f) for f in range(len(system.fields))]
        self.gauges, self.inertia = system.gauges_at(point), 1.0
        self.method = newton.Newton(partial(_choose, system, self.gauges), fields, self._noise)
        if self.gauges:
            with np.errstate(all="ignore"):
                net, tangent = self.whole(system.has_laws)
            self.gauges.require_balance(tangent if system.has_laws else matrix, u, load, net)

    def whole(self, derive: bool) -> tuple[np.ndarray, Any]:
        """At `u`, over all dofs."""
        value, jacobian = _nonlinear_part(self.system, self.point, self.u, derive, self.inertia)
        residual = self.matrix @ self.u + self.share * value - self.load
        return residual, self.matrix + self.share * jacobian if derive else None

    def __call__(self, unknowns: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
        self.u[self.free] = unknowns
        residual, jacobian = self.whole(derive)
        return self.gauges.balanced(residual[self.free]), self.system.restrict(
            jacobian
        ) if derive else None

    def _noise(self, unknowns: np.ndarray) -> np.ndarray:
        self.u[self.free] = unknowns
        groups = tuple(map(with_last_digits_changed, self.system.groups))
        systems = self.system, replace(self.system, groups=groups)
        values = [_nonlinear_part(each, self.point, self.u, False)[0] for each in systems]
        changes = np.nan_to_num(values[1] - values[0], posinf=0, neginf=0)
        return np.asarray((np.abs(changes) + _LAST_DIGITS * np.abs(self.load))[self.free])

    def at_start(self, start: np.ndarray) -> np.ndarray:
        self.u[:] = start
        with np.errstate(all="ignore"):
            return self.whole(False)[0]

    def solved(self, start: np.ndarray) -> np.ndarray:
        """The root over all dofs, from a `start` whose fixed dofs stay."""
        self.u[:] = start
        gram = self.system.restrict(self.system.h1)
        self.u[self.free] = self.method.solve(self, self.gauges.centred(start[self.free]), gram)
        return self.u

    def from_nearby(self, start: np.ndarray) -> np.ndarray | None:
        """The root over all dofs, if Newton's method goes straight to it."""
        self.u[:] = start
        if (found := self.method.nearby(self, self.gauges.centred(start[self.free]))) is None:
            return None
        self.u[self.free] = found
        return self.u

    def from_creeping(self, start: np.ndarray) -> np.ndarray | None:
        """The root that a flow reaches from Stokes flow, as its quadratic terms grow."""
        self.u[:] = start

        def family(s: float, unknowns: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
            self.inertia = s
            return self(unknowns, derive)

        if any(group.nonlinear for group in self.system.groups):
            creeping = self.method.nearby(
                partial(family, 0.0), self.gauges.centred(start[self.free])
            )
        else:
            solver = _LinearSolver(self.system, self.point, self.matrix, 1)
            creeping = solver([(1.0, self.matrix)], [(1.0, self.load)], start)[self.free]
        found = None if creeping is None else self.method.ramp(family, creeping)
        self.inertia = 1.0
        if found is None:
            return None
        self.u[self.free] = found
        return self.u

    def loaded(self, start: np.ndarray) -> np.ndarray | None:
        """The root that a solid reaches from rest, as all its loads and displacements grow.

        Fields that are no displacement begin as in `start`, and no residual is left at rest.
        """
        rest, free = start.copy(), self.free
        for field in self.system.motions.fields:
            rest[field.dofs] *= not field.moves
        self.u[:] = rest
        with np.errstate(all="ignore"):
            first, tangent = self.whole(self.system.motions.may_be_free(levels=False))
        if tangent is not None and np.isfinite(tangent.data).all() and self.system.solver is None:
            self.system.motions.require_held(tangent, levels=False)

        def family(s: float, unknowns: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
            self.u[:] = start if s == 1 else rest + s * (start - rest)
            residual, jacobian = self(unknowns, derive)
            return residual - (1 - s) * first[free], jacobian

        found = self.method.follow(family, rest[free], (start - rest)[free])
        if found is None:
            return None
        self.u[:] = start
        self.u[free] = found
        return self.u


def _newton(
    system: System, point: np.ndarray, matrix: Any, load: np.ndarray, u: np.ndarray, share: float
) -> np.ndarray:
    return _Equation(system, point, matrix, load, u, share).solved(u)


def _steady_linear(system: System, row: np.ndarray) -> np.ndarray:
    point = at(row)
    matrices, loads = (system.terms_at(role, point) for role in (Role.STIFFNESS, Role.LOAD))
    return _steady_solver(system, point)(matrices, loads, system.assemble(Role.BOUNDARY, point))


def _steady_nonlinear(
    system: System, row: np.ndarray, start: np.ndarray | None, *, is_hint: bool
) -> np.ndarray:
    point, free = at(row), system.free
    matrix, load = system.assemble(Role.STIFFNESS, point), system.assemble(Role.LOAD, point)
    u = system.assemble(Role.BOUNDARY, point)
    if system.is_flow:
        equation = _Equation(system, point, matrix, load, u, 1.0)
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
        smoother = _choose(system, Gauges(), system.restrict(system.h1))
        u[free] -= smoother((system.h1 @ (u - level))[free])
    equation = _Equation(system, point, matrix, load, u, 1.0)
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
            solver = _LinearSolver(system, at(row), matrix, 1 if changing else evolution.steps)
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
        slope = _nonlinear_part(system, point, last, True)[1]
    tangent, change, u = matrix + system.evolution.implicitness * slope, u - last, u.copy()
    if not np.isfinite(tangent.data).all():
        raise SolveError("the tangent is not finite")
    solve = _choose(system, system.gauges_at(point), system.restrict(tangent))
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
            old = _nonlinear_part(system, at(row, (step - 1) * length), last, False)[0]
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
        _require_held(system, system.assemble(Role.STIFFNESS, at(row)))
    except SolveError as error:
        raise SolveError(f"at {system.space.describe(row)}, {error}") from None


def residual(system: System, point: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The left side less the right, of the steady part of the equation, over all dofs."""
    linear = sum(factor * (matrix @ u) for factor, matrix in system.terms_at(Role.STIFFNESS, point))
    value = _nonlinear_part(system, point, u, False)[0]
    return np.asarray(linear + value - system.assemble(Role.LOAD, point))


def jacobian(system: System, point: np.ndarray, u: np.ndarray) -> Any:
    """The derivative of the steady part of the equation at u, over all dofs."""
    return system.assemble(Role.STIFFNESS, point) + _nonlinear_part(system, point, u, True)[1]


def solve(
    system: System, row: np.ndarray, start: np.ndarray | None = None, *, is_hint: bool = False
) -> np.ndarray:
    """A vector over all dofs, or one per time step. It depends on the system and the row alone,
    unless `start` gives Newton's method for a steady problem another first guess. For a flow it
    may be only a hint, which is dropped unless it leads straight to a root."""
    try:
        if system.shape and (fold := system.shape.fold(row)):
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
        where = system.space.describe(row)
        raise SolveError(f"the full solve failed at {where}: {error}") from error
    return u
