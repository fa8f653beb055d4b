"""The inner product that errors are measured in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.errors import InputError, ProblemError
from rbeim.fem import truth
from rbeim.fem.assembly import constant_matrix, h1_matrix
from rbeim.fem.definition import Definition
from rbeim.fem.system import Piece, Role, System, at, matrix_sum
from rbeim.linalg.solvers import Factor, is_round_off, is_symmetric, positive_factor, symmetric_part


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """`matrix` is over all dofs. `kind` is "energy", "H1" or "given". `step` is dt, if any."""

    matrix: Any
    free: np.ndarray
    kind: str
    step: float | None

    @cached_property
    def restricted(self) -> Any:
        return self.matrix[self.free][:, self.free]

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.restricted, pivoting=False)

    def __reduce__(self) -> tuple[Any, ...]:  # a factor cannot be pickled
        return InnerProduct, (self.matrix, self.free, self.kind, self.step)

    def is_positive(self, *, semidefinite: bool = False) -> bool:
        """Whether it is definite on the free dofs. The factor that shows it is kept."""
        factor = positive_factor(self.restricted, semidefinite=semidefinite)
        if factor is not None:
            self.__dict__["factor"] = factor
        return factor is not None

    def is_semidefinite(self) -> bool:
        """Over all dofs, which matters once a vector has boundary values."""
        diagonal = self.matrix.diagonal()
        shift = sparse.diags_array(np.where(diagonal == 0, 1.0, 1e-11 * diagonal))
        return positive_factor(self.matrix + shift) is not None

    @cached_property
    def _ignores_constants(self) -> bool:
        return bool((np.abs(self.matrix.sum(axis=1)) <= 1e-14 * abs(self.matrix).sum(axis=1)).all())

    def centred(self, rows: np.ndarray) -> np.ndarray:
        """Without a level that the product ignores, whose round-off would swamp the rest."""
        return rows - rows[..., self.free[:1]] if self._ignores_constants else rows

    def norm(self, v: Any) -> float:
        v, size = np.asarray(v), self.matrix.shape[0]
        if v.dtype.kind not in "fiu" or v.shape[-1:] != (size,) or v.ndim > (2 if self.step else 1):
            raise InputError(f"norm needs {size} real dof values, not {v.dtype} of shape {v.shape}")
        columns = self.centred(v[1:] if v.ndim == 2 else v).T
        square = np.sum(columns * (self.matrix @ columns)) * (self.step if v.ndim == 2 else 1.0)
        return float(np.sqrt(np.maximum(square, 0.0)))


def is_skew(system: System, piece: Piece) -> bool:
    """Whether a matrix adds nothing to the energy of the free dofs, as convection often does."""
    if piece.sign:
        return False
    block = system.restrict(piece.value)
    return is_round_off(block + block.T, block, 1e-13)


def _energy(system: System) -> tuple[Any, bool]:
    """The symmetric part of the operator at the reference, and whether it is known semidefinite.

    Nonlinear conductivities are frozen at the reference solution.
    """
    row = system.space.reference
    point = at(row, system.evolution.end if system.evolution else 0.0)
    theta = system.theta(point)
    pieces = [piece for piece in system.of(Role.STIFFNESS) if not is_skew(system, piece)]
    parts = [theta[piece.factor] * piece.value for piece in pieces]
    groups = [group for group in system.groups if group.role is Role.STIFFNESS]
    frozen = any(group.nonlinear for group in groups)
    u = np.atleast_2d(truth.solve(system, row))[-1] if frozen else None
    parts += [group.integrand.assemble(system.weight(group, point, u)) for group in groups]
    known = all(piece.sign and piece.sign * theta[piece.factor] >= 0 for piece in pieces)
    return symmetric_part(matrix_sum(parts, system.size)), known and not groups


def _given(definition: Definition) -> Any:
    given, size = definition.inner_product, definition.size
    if isinstance(given, skfem.BilinearForm):
        matrix = constant_matrix(given, definition.basis, "the inner product")
    else:
        matrix = given if sparse.issparse(given) else np.asarray(given)
        if matrix.shape != (size, size) or matrix.dtype.kind not in "fiu":
            raise ProblemError(
                f"inner_product must be a BilinearForm or a real {size} x {size} matrix, over all "
                f"dofs; this has the shape {matrix.shape}"
            )
        matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-10 * matrix.max():
        raise ProblemError("inner_product must be finite, symmetric and positive definite")
    return symmetric_part(matrix) if not is_symmetric(matrix) else matrix


def inner_product(definition: Definition, system: System) -> InnerProduct:
    step = system.evolution.step if system.evolution else None
    given = definition.inner_product is not None
    matrix, known = (_given(definition), False) if given else _energy(system)
    product = InnerProduct(matrix, system.free, "given" if given else "energy", step)
    if product.is_positive(semidefinite=known) and (
        known or not system.has(Role.BOUNDARY) or product.is_semidefinite()
    ):
        return product
    if given:
        raise ProblemError("inner_product is not positive definite on the unconstrained dofs")
    h1 = h1_matrix(definition.basis) if system.h1 is None else system.h1
    return InnerProduct(h1, system.free, "H1", step)
