"""The inner product that errors are measured in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rbeim.errors import InputError
from rbeim.fem.motions import Motions
from rbeim.fem.system import Piece, System, matrix_sum
from rbeim.linalg import solvers
from rbeim.linalg.factor import Factor, SingularError, positive_factor
from rbeim.linalg.symmetry import is_round_off
from rbeim.memory import TooLargeError

_LARGE_FACTOR = 2**28  # bytes, from which a proof is first tried on the torn mesh
_PENALTY = 1e3  # a row this much stiffer than its neighbour holds a penalty
_IGNORED = 1e-14  # a row sum this small beside the row's entries is zero


class Torn(NamedTuple):
    """A matrix on the torn mesh, and the dof that each of its rows is a copy of."""

    matrix: Any
    origins: np.ndarray

    def among(self, dofs: np.ndarray) -> "Torn":
        """On the copies of some dofs, which are in ascending order and are numbered anew."""
        kept = np.flatnonzero(np.isin(self.origins, dofs))
        return Torn(self.matrix[kept][:, kept], np.searchsorted(dofs, self.origins[kept]))


class Unfactorised:
    """Stands for the factor of an inner product that memory cannot hold. It solves by multigrid."""

    bytes, solves = np.inf, 0.0

    def __init__(self, product: "InnerProduct", refusal: TooLargeError) -> None:
        self._product, self.refusal = product, refusal.with_traceback(None)
        modes = product.motions.modes(product.free)
        self.solve = solvers.in_place_of_factor(product.restricted, modes, self.refusal)

    def torn_factor(self) -> tuple[Torn, Factor]:
        """It proves that the product is positive definite. Without one, the refusal stands."""
        torn = self._product.torn(self._product.free)
        if torn is None or (factor := positive_factor(torn.matrix)) is None:
            raise self.refusal
        return torn, factor

    def white_noise(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """X⁻¹g for loads g whose covariance is PᵀX̃P = X."""
        torn, factor = self.torn_factor()
        loads = np.zeros((len(self._product.free), count))
        np.add.at(loads, torn.origins, torn.matrix @ factor.white_noise(count, generator))
        del torn, factor
        return self.solve(loads)


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """`matrix` is over all dofs, and `labels` gives the field of each. `kind` names the product:
    "energy", "H1", "L2", "given", or one of those for each field. `step` is dt, if any.

    `tear` gives the matrix on the torn mesh. It needs the mesh, and so goes to no worker.
    """

    matrix: Any
    free: np.ndarray
    kind: str
    step: float | None
    labels: np.ndarray
    motions: Motions
    tear: Callable[[Any], Torn] | None = None

    @property
    def fields(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def restricted(self) -> Any:
        return self.matrix[self.free][:, self.free]

    @cached_property
    def factor(self) -> Factor | Unfactorised:
        try:
            return Factor(self.restricted, pivoting=False)
        except TooLargeError as refusal:
            return Unfactorised(self, refusal)

    def __reduce__(self) -> tuple[Any, ...]:  # a factor cannot be pickled
        members = self.matrix, self.free, self.kind, self.step, self.labels, self.motions
        return InnerProduct, members

    def torn(self, dofs: np.ndarray) -> Torn | None:
        """The product among some dofs on the torn mesh, if a second factor would be dear."""
        if self.tear is None or self.factor.bytes < _LARGE_FACTOR:
            return None
        return self.tear(self.matrix).among(dofs)

    def is_positive(self, *, semidefinite: bool = False) -> bool:
        """Whether it is definite on the free dofs. The factor that shows it is kept."""
        if not (self.restricted.diagonal() > 0).all():
            return False
        try:
            factor = self.factor
        except SingularError:
            return False
        if isinstance(factor, Unfactorised):
            return semidefinite or bool(factor.torn_factor())
        return semidefinite or factor.is_positive()

    def is_semidefinite(self) -> bool:
        """Over all dofs, which matters once a vector has boundary values."""

        def holds(matrix: Any) -> bool:
            diagonal = matrix.diagonal()
            shift = sparse.diags_array(np.where(diagonal == 0, 1.0, 1e-11 * diagonal))
            return positive_factor(matrix + shift) is not None

        torn = self.torn(np.arange(len(self.labels)))
        return (torn is not None and holds(torn.matrix)) or holds(self.matrix)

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

    def lifted(self, vectors: np.ndarray) -> np.ndarray:
        """The rows of least norm with the same values at the fixed dofs."""
        lifts = vectors.copy()
        lifts[:, self.free] = 0.0
        if len(lifts):
            lifts[:, self.free] = -self.factor.solve((self.matrix @ lifts.T)[self.free]).T
        return lifts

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
