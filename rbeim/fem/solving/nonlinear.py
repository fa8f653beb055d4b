"""One full nonlinear equation, and the ways to its root."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rbeim.fem.groups import Group
from rbeim.fem.solving import newton
from rbeim.fem.solving.arclength import Branch
from rbeim.fem.solving.linear import LinearSolver, choose
from rbeim.fem.system import System

_LAST_DIGITS = 2e-15


def nonlinear_part(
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


class Equation:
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
        self.inertia, self.gauges = 1.0, system.gauges_at(point, matrix)
        if self.gauges and not system.has_laws:
            self.gauges.require_enclosed(system.restrict(matrix))
        self.method = newton.Newton(partial(choose, system, self.gauges), fields, self._noise)
        if self.gauges.encloses:
            with np.errstate(all="ignore"):
                net, tangent = self.whole(system.has_laws)
            self.gauges.require_balance(
                tangent if system.has_laws else matrix, u, load, net, self.free
            )

    def whole(self, derive: bool) -> tuple[np.ndarray, Any]:
        """At `u`, over all dofs."""
        value, jacobian = nonlinear_part(self.system, self.point, self.u, derive, self.inertia)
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
        values = [nonlinear_part(each, self.point, self.u, False)[0] for each in systems]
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
            solver = LinearSolver(self.system, self.point, self.matrix, 1)
            creeping = solver([(1.0, self.matrix)], [(1.0, self.load)], start)[self.free]
        reached, found = (0.0, None) if creeping is None else self.method.ramp(family, creeping)
        if found is not None and reached < 1:
            fields = enumerate(self.method.fields)
            measured = [each for number, each in fields if number not in self.system.multipliers]
            found = (
                Branch(self.method, family, measured).follow(reached, found) if reached else None
            )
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
