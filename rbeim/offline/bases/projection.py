"""Project the full system onto a basis that may grow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rbeim.fem.groups import MATRIX_ROLES, Role
from rbeim.fem.system import at
from rbeim.linalg.compensated import inner_products
from rbeim.linalg.refinement import OWN_BACKWARD_ERROR
from rbeim.offline.bases.blocks import Block, blocks_of
from rbeim.offline.bases.residual_norm import Measured, ResidualNorm
from rbeim.offline.certification.round_off import ENTRIES, ROUNDING
from rbeim.offline.flows.tensors import Tensors, reduced_tensors
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.online.kernels.data.layout import no_low_modes

KNOWN_ROLES = (Role.BOUNDARY, Role.INITIAL)

_GRAM_ROUNDING = 1e-8  # on a diagonal, this outweighs the round-off in a Gram matrix and its use


def _roots(vectors: np.ndarray, product: sparse.sparray, labels: np.ndarray) -> np.ndarray:
    """For each field, F with FᵀF the Gram matrix of the rows' parts in that field."""
    roots = []
    for field in range(labels.max() + 1):
        parts = vectors * (labels == field)
        gram = parts @ (product @ parts.T)
        lengths = np.sqrt(np.abs(gram.diagonal()))  # so that a short vector keeps its digits
        scales = np.where(lengths > 0, lengths, 1.0)
        values, directions = np.linalg.eigh(gram / scales / scales[:, None])
        roots.append(np.sqrt(np.maximum(values, 0.0))[:, None] * directions.T * lengths)
    return np.array(roots)


class Hierarchy(NamedTuple):
    """For the estimate under a quadrature: which modes are a `tail`, and the laws' `noise`.

    `orientation` is that of a `Cell`.
    """

    tail: np.ndarray
    noise: np.ndarray
    orientation: int


class Projection:
    """Every block against the `trial` vectors: the liftings, the initial states, and the basis.

    For a matrix block, `tested` is (terms, trial vectors, basis), and `residual` holds what each
    trial vector adds to the residual. `load_residual` is that of the loads. `sizes` bounds the norm
    of each trial vector's absolute values, field by field.

    Each basis vector lies in one of the `fields`, and comes with its share: about how much of a
    solution lies along it.

    A `sharp` projection lowers the floor, at some cost in the build and in each query. It refines
    the representers, and bounds the round-off in each affine term of the stiffness by a weighted
    norm of the solution, from `noise_grams`, and not vector by vector.

    With a `hierarchy` the residual is tested with the basis itself, which then cannot grow. Nor
    can one with the `tensors` of terms of degree two, which may be given from a projection onto the
    same trial vectors.

    The bounds hold for all systems whose entries are within the share `entries` of this one's.
    `faint` is that of `ResidualNorm`. Another projection's `residual_norm` may serve this one too.
    """

    def __init__(
        self,
        fom: FullOrderModel,
        interpolations: list[Interpolation],
        basis: np.ndarray,
        shares: Sequence[float] | np.ndarray,
        *,
        sharp: bool,
        hierarchy: Hierarchy | None = None,
        tensors: Tensors | None = None,
        entries: float = ENTRIES,
        faint: float | None = None,
        residual_norm: ResidualNorm | None = None,
    ) -> None:
        self.fom, self.interpolations = fom, interpolations
        system, product = fom.system, fom.product
        self.free, self.blocks = system.free, blocks_of(system, interpolations)
        self.hierarchy = hierarchy
        self.residual_norm = residual_norm or ResidualNorm(
            fom, refined=sharp, basis=basis if hierarchy else None, faint=faint
        )
        self._entries = entries if system.solver is None else max(entries, OWN_BACKWARD_ERROR)
        lifts, initial = (self._known_vectors(role) for role in KNOWN_ROLES)
        lifts = product.lifted(lifts)
        self.lifts, self.known = len(lifts), len(lifts) + len(initial)
        self.lift_norms = _roots(product.centred(lifts), product.matrix, product.labels)
        mass = system.assemble(Role.MASS, at(system.space.reference))
        self.initial_norms = _roots(initial, mass, product.labels)
        self.load_residual = {
            block: self.residual_norm.measure(
                block.vectors.T, self._entries * block.magnitudes, 1.0
            )
            for block in self.of(Role.LOAD)
        }
        self.trial, self.fields = np.empty((0, system.size)), fom.fields_of(basis)
        sharpened = system.of(Role.STIFFNESS) if sharp else []
        weights = [fom.round_off.weights(piece.value) for piece in sharpened]
        self._noise_weights = [
            fom.excesses[field] ** 2 * each[field]
            for field in range(product.fields)
            for each in weights
        ]
        self.noise_grams = np.empty((len(self._noise_weights), 0, 0))
        self.sizes: list[np.ndarray] = []
        self.tested = {block: np.empty((block.count, 0, 0)) for block in self.of(*MATRIX_ROLES)}
        self.residual: dict[Block, list[Measured]] = {block: [] for block in self.tested}
        self.low_modes = fom.natural.low_modes if fom.natural else None
        self._mode_terms = [
            self.low_modes.tested(block.vectors.T, block.magnitudes)
            for block in self.of(Role.LOAD)
            if self.low_modes
        ]
        self._add(np.vstack([lifts, initial, self._full(basis)]), [1.0] * self.known + list(shares))
        tests = fom.tests(self.basis)[:, self.free]
        sketch = self.residual_norm.sketch if system.trilinears else tests[:0]
        self.tensors = tensors or reduced_tensors(system, self.trial, tests, sketch)

    def sketched_by(self, fom: FullOrderModel) -> "Projection":
        """The same, with its residual in the sketch of `fom`."""
        basis, sharp = self.basis[:, self.free], self.residual_norm.refined
        return Projection(fom, self.interpolations, basis, np.ones(self.size), sharp=sharp)

    def of(self, *roles: Role) -> list[Block]:
        return [block for block in self.blocks if block.role in roles]

    @property
    def size(self) -> int:
        return len(self.trial) - self.known

    @property
    def basis(self) -> np.ndarray:
        """Rows over all dofs."""
        return self.trial[self.known :]

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left @ right.T; to one rounding in a certified model, whose outputs' bounds need that."""
        return inner_products(left, right) if self.fom.has_whole_residual else left @ right.T

    def _full(self, rows: np.ndarray) -> np.ndarray:
        full = np.zeros((len(rows), self.fom.system.size))
        full[:, self.free] = rows
        return full

    def _known_vectors(self, role: Role) -> np.ndarray:
        """Those of a group are cardinal: each goes with one reading."""
        parts = []
        for block in self.of(role):
            vectors = block.vectors
            if block.index is not None:
                each = self.interpolations[block.index]
                vectors = vectors[:, : each.fine] @ each.fit(each.fine, each.fine)
            parts.append(vectors.T)
        return np.vstack(parts)

    def _add(self, vectors: np.ndarray, shares: Sequence[float] | np.ndarray) -> None:
        old, tests = self.trial, max(len(self.trial) - self.known, 0)
        self.trial = np.vstack([old, vectors])
        basis = self.fom.tests(self.basis)
        for block, before in self.tested.items():
            after = np.zeros((block.count, len(self.trial), len(basis)))
            after[:, : len(old), :tests] = before
            for test in range(tests, len(basis) if len(old) and block.count else 0):
                after[:, : len(old), test] = self.products(
                    block.transposed_images(basis[test]), old
                )
            self.tested[block] = after
        self._extend_noise_grams(vectors)
        for column, (vector, share) in enumerate(zip(vectors, shares, strict=True), len(old)):
            # A full solve also rounds the sum of its boundary or initial values.
            of_data = self.known * ROUNDING if column < self.known and self.fom.frame.exact else 0.0
            for block, tested in self.tested.items():
                images, magnitudes = block.images(vector)
                tested[:, column] = self.products(images, basis)
                if self.low_modes and block.role is Role.STIFFNESS:
                    self._mode_terms.append(self.low_modes.tested(images, magnitudes))
                in_grams = (
                    self._noise_weights and block.role is Role.STIFFNESS and block.index is None
                )
                uncertainty = (of_data + (0.0 if in_grams else self._entries)) * magnitudes
                self.residual[block].append(self.residual_norm.measure(images, uncertainty, share))
            self.sizes.append(self.fom.round_off.norms(np.abs(vector)))

    def _extend_noise_grams(self, vectors: np.ndarray) -> None:
        old, count = len(self.trial) - len(vectors), len(vectors)
        self.noise_grams = np.pad(self.noise_grams, [(0, 0), (0, count), (0, count)])
        for gram, weights in zip(self.noise_grams, self._noise_weights, strict=True):
            gram[old:] = self._entries**2 * (vectors * weights) @ self.trial.T
            gram[:old, old:] = gram[old:, :old].T
            gram[old:, old:][np.diag_indices(count)] *= 1 + _GRAM_ROUNDING

    def mode_members(self, width: int, loads: np.ndarray, stiffness: np.ndarray) -> dict[str, Any]:
        """Those of the cell of the first `width` trial vectors, whose terms have these factors."""
        if self.low_modes is None:
            return no_low_modes()
        factors = [loads, *[stiffness] * width]
        return self.low_modes.of_cell(self._mode_terms[: width + 1], factors, self._entries)

    def extend(self, rows: np.ndarray, shares: Sequence[float] | np.ndarray) -> None:
        """Add orthonormal basis vectors, given on the free dofs."""
        self.fields = np.append(self.fields, self.fom.fields_of(rows))
        self._add(self._full(rows), shares)
