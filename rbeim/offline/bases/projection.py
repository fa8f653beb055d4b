"""Project the full system onto a basis that may grow."""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.system import MATRIX_ROLES, Role, at
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.offline.bases.blocks import Block, blocks_of
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.hyperreduction.interpolation import Interpolation

_ROUNDING = np.finfo(float).eps / 4  # about the root mean square of one rounding error
KNOWN_ROLES = (Role.BOUNDARY, Role.INITIAL)


def _root(vectors: np.ndarray, product: Any) -> np.ndarray:
    """F with FᵀF the Gram matrix of the rows."""
    values, directions = np.linalg.eigh(vectors @ (product @ vectors.T))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * directions.T


class Projection:
    """Every block against the trial vectors: the known ones, and then the basis.

    For a matrix block, `tested` is (terms, trial vectors, basis) and `residual` holds, for each
    trial vector, (terms, rows). The rows are the orthonormalised Riesz representers of all that a
    residual can hold, so that its norm is a sum of squares with no cancellation; or, for a model
    that is not certified, a random sketch of them.

    Each basis vector comes with its share: about how much of a solution lies along it.
    """

    def __init__(
        self,
        fom: FullOrderModel,
        interpolations: list[Interpolation],
        basis: np.ndarray,
        shares: Any,
    ) -> None:
        self.fom, self.interpolations = fom, interpolations
        system, product = fom.system, fom.product
        self.free, self.blocks = system.free, blocks_of(system, interpolations)
        self.riesz = OrthonormalRows(product.restricted) if fom.frame.exact else None
        self.scales = np.sqrt(np.abs(product.matrix.diagonal()))
        lifts, initial = (self._known_vectors(role) for role in KNOWN_ROLES)
        lifts = fom.lifted(lifts)
        self.lifts, self.known = len(lifts), len(lifts) + len(initial)
        self.lift_norms = self.initial_norms = _root(product.centred(lifts), product.matrix)
        if system.evolution:
            mass = system.assemble(Role.MASS, at(system.space.reference))
            self.initial_norms = _root(initial, mass)
        self.noise = {block: self._noise(block) for block in self.of(*MATRIX_ROLES, Role.LOAD)}
        self.load_residual: dict[Block, np.ndarray] = {}
        for block in self.of(Role.LOAD):
            self.load_residual[block], dropped = self._measured(block.vectors, 1.0)
            self.noise[block] = self.noise[block] + dropped
        self.output_duals = {b: self._dual_gram(b) for b in self.of(Role.OUTPUT)}
        self.trial = np.empty((0, system.size))
        self.sizes: list[float] = []
        self.tested = {block: np.empty((block.count, 0, 0)) for block in self.of(*MATRIX_ROLES)}
        self.residual: dict[Block, list[np.ndarray]] = {block: [] for block in self.tested}
        self._add(np.vstack([lifts, initial, self._full(basis)]), [1.0] * self.known + list(shares))

    def of(self, *roles: Role) -> list[Block]:
        return [block for block in self.blocks if block.role in roles]

    @property
    def size(self) -> int:
        return len(self.trial) - self.known

    @property
    def basis(self) -> np.ndarray:
        """Rows over all dofs."""
        return self.trial[self.known :]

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

    def _noise(self, block: Block) -> np.ndarray:
        """The dual norm of one rounding error, of random sign, in each entry of each term."""
        inverse = sparse.diags_array(1 / np.where(self.scales > 0, self.scales, np.inf))
        sizes = [
            (inverse @ abs(term) @ inverse).sum(axis=1).max()
            if sparse.issparse(term)
            else np.linalg.norm((inverse @ term)[self.free])
            for term in block.typical()
        ]
        return _ROUNDING * np.sqrt(self.fom.product.factor.mean_inverse) * np.array(sizes)

    def _size(self, vector: np.ndarray) -> float:
        """What a matrix's noise is multiplied by. On a regular mesh the rounding errors are not
        random but alike in every row, and then they add up as a load would."""
        factor, scaled = self.fom.product.factor, self.scales * vector
        load = (self.scales * scaled)[self.free]
        alike = np.sqrt(abs(load @ factor.solve(load)) / factor.mean_inverse)
        return float(np.linalg.norm(scaled) + alike / 4)

    def _dual_gram(self, block: Block) -> np.ndarray:
        vectors = block.vectors[self.free]
        return vectors.T @ self.fom.product.factor.solve(vectors) if block.count else vectors[:0]

    def _measured(self, columns: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Parts of the residual in the measuring rows, as (terms, rows), and what those miss.

        A vector with a small share is a small difference of snapshots, so their round-off looms
        large in it. Rows for that would only slow each query.
        """
        columns, dropped = columns[self.free], np.zeros(columns.shape[1])
        if self.riesz is None:
            return (self.fom.sketch @ columns).T, dropped
        if len(dropped):
            representers = np.ascontiguousarray(self.fom.product.factor.solve(columns).T)
            dependent = np.clip(1e-7 * self.fom.options.tol, 1e-15, 1e-13)
            least = dependent / max(share, 1e-7) * self.riesz.lengths(representers)
            _, dropped = self.riesz.extend(representers, least)
        return self.riesz.apply(columns).T, dropped

    def _add(self, vectors: np.ndarray, shares: Any) -> None:
        old, tests = self.trial, max(len(self.trial) - self.known, 0)
        self.trial = np.vstack([old, vectors])
        basis = self.basis
        for block, before in self.tested.items():
            after = np.zeros((block.count, len(self.trial), len(basis)))
            after[:, : len(old), :tests] = before
            for test in range(tests, len(basis) if len(old) and block.count else 0):
                after[:, : len(old), test] = (old @ block.apply(basis[test], transposed=True)).T
            self.tested[block] = after
        for column, (vector, share) in enumerate(zip(vectors, shares, strict=True), len(old)):
            extra = 0.0
            for block, tested in self.tested.items():
                images = block.apply(vector)
                tested[:, column] = (basis @ images).T
                rows, dropped = self._measured(images, share)
                self.residual[block].append(rows)
                if dropped.any():  # it joins the round-off, so that the bound still holds
                    extra = max(extra, (dropped / np.maximum(self.noise[block], 1e-300)).max())
            self.sizes.append(self._size(vector) + extra)

    def extend(self, rows: np.ndarray, shares: Any) -> None:
        """Add orthonormal basis vectors, given on the free dofs."""
        self._add(self._full(rows), shares)
