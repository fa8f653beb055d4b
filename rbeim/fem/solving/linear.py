"""Solve one full linear system, to round-off."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbeim.fem.flows.gauges import Gauges
from rbeim.fem.system import System, Terms
from rbeim.linalg import solvers
from rbeim.linalg.compensated import CompensatedSum
from rbeim.linalg.factor import SingularError
from rbeim.linalg.refinement import refine
from rbeim.linalg.symmetry import row_scales


def choose(system: System, gauges: Gauges, matrix: Any, uses: int = 1) -> solvers.Solve:
    sizes, pinned = (system.spatial_dimension, system.components), gauges.pinned(matrix)
    try:
        solve = solvers.choose(
            pinned, *sizes, system.solver, uses, system.motions.modes, is_complex=system.parts == 2
        )
    except SingularError:
        if not system.multipliers:
            raise
        names = " or ".join(repr(system.fields[each].name) for each in system.multipliers)
        raise SingularError(
            f"the system is singular. Most likely {names} has a mode that no other field sees: "
            "the element pair is not stable on this mesh, as where all the nodes of a cell are "
            "fixed. Else it may be free by a constant that its mean cannot fix, as with a "
            "hierarchical element or a third field that reads it: hold it with "
            "problem.dirichlet(point=...). Or look for a coefficient that vanishes"
        ) from None
    return gauges.around(solve)


def require_matrix_held(system: System, matrix: Any) -> None:
    if system.solver is None:  # a user's own may take a null space out
        system.motions.require_held(system.gauges.needed_by(matrix).pinned(matrix, whole=True))


class LinearSolver:
    """Solves with one matrix over all dofs, and refines each solution against its terms."""

    def __init__(self, system: System, point: np.ndarray, matrix: Any, uses: int) -> None:
        require_matrix_held(system, matrix)
        block, self.gauges = system.restrict(matrix), system.gauges_at(point, matrix)
        self.gauges.require_enclosed(block)
        self.free, self.own = system.free, system.solver is not None
        self.solve, self.scales = choose(system, self.gauges, block, uses), row_scales(block)
        self.matrix = matrix if self.gauges.encloses else None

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
        if self.gauges.encloses:
            u[self.free] = self.gauges.centred(u[self.free])
            load = sum((f * v for f, v in loads), np.zeros(len(u)))
            load += sum(factor * (matrix @ last) for factor, matrix in old)
            self.gauges.require_balance(self.matrix, u, load, self.matrix @ u - load, self.free)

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
