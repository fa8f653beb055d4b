"""The inner product that errors are measured in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.errors import InputError, ProblemError
from rbeim.fem import truth
from rbeim.fem.assembly import constant_matrix, h1_matrix
from rbeim.fem.definition import Definition
from rbeim.fem.space.sensing import l2_matrix
from rbeim.fem.system import Piece, Role, System, at, matrix_sum
from rbeim.linalg.factor import Factor, positive_factor
from rbeim.linalg.symmetry import is_round_off, is_symmetric, symmetric_part

_PENALTY = 1e3  # a row this much stiffer than its neighbour holds a penalty
_IGNORED = 1e-14  # a row sum this small beside the row's entries is zero


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """`matrix` is over all dofs, and `labels` gives the field of each. `kind` names the product:
    "energy", "H1", "L2", "given", or one of those for each field. `step` is dt, if any."""

    matrix: Any
    free: np.ndarray
    kind: str
    step: float | None
    labels: np.ndarray

    @property
    def fields(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def restricted(self) -> Any:
        return self.matrix[self.free][:, self.free]

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.restricted, pivoting=False)

    def __reduce__(self) -> tuple[Any, ...]:  # a factor cannot be pickled
        return InnerProduct, (self.matrix, self.free, self.kind, self.step, self.labels)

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
    def decoupled(self) -> "InnerProduct":
        """The product without its entries between different fields."""
        if self.fields == 1:
            return self
        within = within_fields(self.matrix, self.labels)
        return self if within.nnz == self.matrix.nnz else replace(self, matrix=within)

    @cached_property
    def _level_dofs(self) -> list[tuple[np.ndarray, int]]:
        """For each field whose constants the product ignores, its mask and one of its dofs."""
        found, sizes = [], abs(self.matrix)
        for field in range(self.fields):
            mask = self.labels == field
            if (np.abs(self.matrix @ mask) <= _IGNORED * (sizes @ mask)).all():
                free = self.free[mask[self.free]]
                found.append((mask, int(free[0] if len(free) else mask.argmax())))
        return found

    def centred(self, rows: np.ndarray) -> np.ndarray:
        """Without the levels that the product ignores, whose round-off would swamp the rest."""
        for mask, dof in self._level_dofs:
            rows = rows - rows[..., dof, None] * mask
        return rows

    def norm(self, v: Any, field: int | None = None) -> float:
        """Of a vector over all dofs, or of a trajectory from step 1 on; or of one field of it."""
        v, size = np.asarray(v), self.matrix.shape[0]
        if v.dtype.kind not in "fiu" or v.shape[-1:] != (size,) or v.ndim > (2 if self.step else 1):
            raise InputError(f"norm needs {size} real dof values, not {v.dtype} of shape {v.shape}")
        if field is not None and self.fields > 1:
            return self.decoupled.norm(np.where(self.labels == field, v, 0.0))
        columns = self.centred(v[1:] if v.ndim == 2 else v).T
        square = np.sum(columns * (self.matrix @ columns)) * (self.step if v.ndim == 2 else 1.0)
        return float(np.sqrt(np.maximum(square, 0.0)))

    def is_ruled_by_penalty(self, u: np.ndarray) -> bool:
        """Whether nearly all of a field's norm comes from its values at penalised dofs.

        Such a dof has a far larger diagonal than some neighbour, and its row does not cancel on u,
        as that of a stiff material would.
        """
        diagonal, entries = self.matrix.diagonal(), self.decoupled.matrix.tocoo()
        stiff = entries.row[diagonal[entries.row] > _PENALTY * diagonal[entries.col]]
        energies = u * (self.decoupled.matrix @ u)
        ruling = np.isin(np.arange(len(u)), stiff) & (2 * energies > diagonal * u**2)
        parts, whole = (np.bincount(self.labels, each) for each in (ruling * energies, energies))
        return bool(((whole > 0) & (parts > (1 - 1 / _PENALTY) * whole)).any())

    def field_norms(self, v: np.ndarray) -> np.ndarray:
        return np.array([self.norm(v, field) for field in range(self.fields)])


def block(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """The matrix of the same shape that keeps only the rows and columns of two masks."""
    kept = sparse.diags_array(1.0 * rows) @ matrix @ sparse.diags_array(1.0 * columns)
    kept = sparse.csr_array(kept)
    kept.eliminate_zeros()
    return kept


def within_fields(matrix: Any, labels: np.ndarray) -> Any:
    masks = [labels == field for field in range(labels.max() + 1)]
    return matrix_sum([block(matrix, mask, mask) for mask in masks], len(labels))


def is_skew(system: System, piece: Piece) -> bool:
    """Whether a matrix adds nothing to the energy of the free dofs, as convection often does."""
    if piece.sign:
        return False
    matrix = system.restrict(piece.value)
    return is_round_off(matrix + matrix.T, matrix, 1e-13, system.labels[system.free])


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


def _is_usable(product: InnerProduct, system: System, known: bool) -> bool:
    """Whether it is a norm for errors, and at least a seminorm for solutions."""
    return product.is_positive(semidefinite=known) and (
        known or not system.has(Role.BOUNDARY) or product.is_semidefinite()
    )


def _field_by_field(definition: Definition, system: System, energy: InnerProduct) -> InnerProduct:
    """Each field in its own energy if that is positive, in L² if it has none, and else in H¹."""
    parts, kinds = [], []
    for field in range(energy.fields):
        mask = energy.labels == field
        own = replace(
            energy, matrix=block(energy.matrix, mask, mask), free=energy.free[mask[energy.free]]
        )
        if energy.fields > 1 and len(own.free) and _is_usable(own, system, False):
            kind, matrix = "energy", own.matrix
        elif energy.fields > 1 and not own.matrix.nnz and not system.nonlinear:
            kind, matrix = "L2", l2_matrix(definition.basis)
        else:
            kind, matrix = "H1", h1_matrix(definition.basis) if system.h1 is None else system.h1
        parts.append(block(matrix, mask, mask))
        kinds.append(kind)
    kind = kinds[0] if len(set(kinds)) == 1 else " × ".join(kinds)
    return replace(energy, matrix=matrix_sum(parts, system.size), kind=kind)


def inner_product(definition: Definition, system: System) -> InnerProduct:
    step = system.evolution.step if system.evolution else None
    given = definition.inner_product is not None
    matrix, known = (_given(definition), False) if given else _energy(system)
    product = InnerProduct(matrix, system.free, "given" if given else "energy", step, system.labels)
    if _is_usable(product, system, known):
        return product
    if given:
        raise ProblemError("inner_product is not positive definite on the unconstrained dofs")
    return _field_by_field(definition, system, product)
