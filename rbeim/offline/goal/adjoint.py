"""The dual problems Aᵀψ = l of the linear outputs, in the full space and on a basis."""

from dataclasses import replace

import numpy as np

from rbeim.fem import truth
from rbeim.fem.groups import MATRIX_ROLES, Role
from rbeim.fem.system import Piece, System
from rbeim.linalg.direct.patterns import canonical
from rbeim.offline.bases.gathering import gather
from rbeim.offline.bases.projection import Projection
from rbeim.offline.full_order import FullOrderModel
from rbeim.online.kernels.data.layout import Cell, Dual

_SUMS = 3  # that the reduced defect passes through: the terms, the columns, and its own length


def outputs_with_duals(fom: FullOrderModel) -> list[int]:
    """Those that are linear in the solution of a certified affine problem, and not compliant.

    In time neither the matrices nor the outputs may read t, and no output the rate.
    """
    system, frame = fom.system, fom.frame
    is_affine = frame.exact and not (system.groups or system.gauges or frame.unproven)
    if not is_affine or system.timed & {*MATRIX_ROLES, Role.OUTPUT}:
        return []
    linear = {each.output for each in system.of(Role.OUTPUT) if each.value[system.free].any()}
    others = {each.output for role in (Role.QUADRATIC, Role.RATE) for each in system.of(role)}
    return [each for each in sorted(linear - others) if frame.steps or not frame.compliant[each]]


def shares_rows(fom: FullOrderModel) -> bool:
    """Whether the dual residuals are measured in the primal one's rows, which hold their terms."""
    return bool(fom.frame.symmetric and not (fom.natural or fom.frame.steps))


def _transposed(system: System) -> list[Piece]:
    return [
        replace(piece, value=canonical(piece.value.T.tocsr()))
        for piece in system.pieces
        if piece.role in MATRIX_ROLES
    ]


class Adjoint:
    """The transposed system with zero boundary and initial values, and the `outputs` as loads.

    A complex problem's real form, transposed, is that of its conjugate transpose.
    """

    def __init__(self, fom: FullOrderModel, outputs: list[int]) -> None:
        system, self.outputs = fom.system, outputs
        self.matrices = _transposed(system)
        self.loads = [
            replace(piece, role=Role.LOAD)
            for piece in system.of(Role.OUTPUT)
            if piece.output in outputs
        ]
        pieces, solver = (*self.matrices, *self.loads), None if system.halves else system.solver
        system = replace(system, pieces=pieces, halves=None, solver=solver, timed=frozenset())
        self.fom = replace(fom, system=system, natural=None)

    def solve(self, output: int, row: np.ndarray) -> np.ndarray:
        """Over the free dofs, one row a step. In time the load acts in the first step alone."""
        loads = [piece for piece in self.loads if piece.output == output]
        system = replace(self.fom.system, pieces=(*self.matrices, *loads))
        psi = truth.solve(system, row)
        return (np.diff(psi, axis=0) if system.evolution else psi[None])[:, system.free]

    def projection(self, primal: Projection) -> Projection:
        """On the same basis."""
        basis, norm = primal.basis[:, primal.free], primal.residual_norm
        shared = norm if shares_rows(primal.fom) else None
        return Projection(
            self.fom, [], basis, np.ones(len(basis)), sharp=norm.refined, residual_norm=shared
        )

    def duals(self, projection: Projection, size: int) -> tuple[Dual, ...]:
        """On the first `size` basis vectors."""
        whole = gather(projection, size, [], np.ones(self.fom.frame.fields))
        whole = replace(
            whole,
            stiffness=whole.stiffness[:0],
            stiffness_factors=whole.stiffness_factors[:0],
            stiffness_peaks=whole.stiffness_peaks[:0],
            mass=whole.mass[:0],
            mass_factors=whole.mass_factors[:0],
            sizes=np.zeros(whole.sizes.shape),
            cross_norms=np.zeros((0, 0)),
        )
        owners = np.array([piece.output for piece in self.loads])
        return tuple(Dual(each, _with_loads(whole, owners == each)) for each in self.outputs)


def _with_loads(cell: Cell, chosen: np.ndarray) -> Cell:
    return replace(
        cell,
        load=cell.load[chosen],
        load_factors=cell.load_factors[chosen],
        residual_load=cell.residual_load[chosen],
        residual_load_factors=cell.residual_load_factors[chosen],
        load_noise=np.ascontiguousarray(cell.load_noise[:, chosen]),
    )


def with_defect_noise(cell: Cell, fom: FullOrderModel) -> Cell:
    """A cell whose allowance for round-off also covers the computed defect of its reduced system.

    That defect then bounds the residual on the basis, in the plain dual norm. A query may read a
    symmetric matrix from one triangle, so the other's distance from it counts too.
    """

    def of(terms: np.ndarray) -> np.ndarray:
        sizes = _SUMS * cell.rounding * np.linalg.norm(terms, axis=-1)
        if terms.ndim == 3 and fom.frame.symmetric:
            square = terms[:, cell.known :]
            sizes[:, cell.known :] += np.linalg.norm(square - square.swapaxes(1, 2), axis=2)
        return np.asarray(sizes / fom.frame.fields)

    plain = np.maximum(1 / fom.excesses, 1.0)[:, None, None]
    return replace(
        cell,
        stiffness_noise=plain * cell.stiffness_noise + of(cell.stiffness),
        mass_noise=plain * cell.mass_noise + of(cell.mass),
        load_noise=plain[:, 0] * cell.load_noise + of(cell.load),
        noise_grams=plain.max() ** 2 * cell.noise_grams,
    )
