"""The jets of the basis functions in each cell, and the forms that tensors make of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Integrand

_RUN_NUMBERS = 2**18  # of the jets, at a time
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class CellJets:
    """`values` is (cells, points, jets, functions), `dofs` is (functions, cells) out of `size`, and
    `measure` has the dx of each point."""

    values: np.ndarray
    dofs: np.ndarray
    size: int
    measure: np.ndarray

    def of(self, u: np.ndarray) -> np.ndarray:
        """Those of a dof vector, as (points, jets)."""
        cells, _, jets, functions = self.values.shape
        found = self.values.reshape(cells, -1, functions) @ u[self.dofs.T][:, :, None]
        return np.asarray(found.reshape(-1, jets))

    def at(self, chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Those of each column of `vectors` at some points, as (points, jets, columns)."""
        cell, point = np.divmod(chosen, self.values.shape[1])
        return np.asarray(self.values[cell, point] @ vectors[self.dofs.T[cell]])

    @cached_property
    def _incidence(self) -> sparse.csc_array:
        """From the cells' functions, cell by cell, to the dofs."""
        count = self.dofs.size
        entries = np.ones(count), self.dofs.T.ravel(), np.arange(count + 1)
        return sparse.csc_array(entries, (self.size, count))

    def tested(self, fluxes: np.ndarray) -> np.ndarray:
        """Σ dx · Σ_a flux_a · (jet a) over all dofs, for `fluxes` as (points, jets, columns)."""
        cells, _, _, functions = self.values.shape
        weighted = (self.measure[:, None, None] * fluxes).reshape(cells, -1, fluxes.shape[2])
        local = self.values.reshape(cells, -1, functions).swapaxes(1, 2) @ weighted
        return np.asarray(self._incidence @ local.reshape(cells * functions, -1))

    def blocks(self, tensor: np.ndarray, tests: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Σ dx · (the jets `tests`)ᵀ · tensor · (all jets) in each cell, as (cells, test, trial).

        `tensor` is (points, tests, jets).
        """
        cells, points, _, functions = self.values.shape
        tensor = (self.measure[:, None, None] * tensor).reshape(cells, points, *tensor.shape[1:])
        blocks, step = (
            np.empty((cells, functions, functions)),
            1 + _RUN_NUMBERS // self.values[0].size,
        )
        for run in (slice(start, start + step) for start in range(0, cells, step)):
            jets = self.values[run]
            changes = (np.ascontiguousarray(tensor[run]) @ jets).reshape(len(jets), -1, functions)
            blocks[run] = jets[:, :, tests].reshape(changes.shape).swapaxes(1, 2) @ changes
        return blocks

    @cached_property
    def _pattern(self) -> tuple[sparse.csr_array, np.ndarray]:
        """That of their matrices, and the place in it of each entry of the `blocks`."""
        dofs, size = self.dofs.T.astype(np.int64), self.size
        starts = np.arange(0, dofs.size + 1, dofs.shape[1])
        cells = sparse.csr_array(
            (np.ones(dofs.size, bool), dofs.ravel(), starts), (len(dofs), size)
        )
        pattern = sparse.csr_array(cells.T @ cells).sorted_indices()
        keys = np.repeat(np.arange(size) * size, np.diff(pattern.indptr)) + pattern.indices
        return pattern, np.searchsorted(keys, (dofs[:, :, None] * size + dofs[:, None]).ravel())

    def matrix(self, blocks: np.ndarray) -> sparse.csr_array:
        """It has the same pattern whatever the blocks are."""
        pattern, places = self._pattern
        values = np.bincount(places, blocks.ravel(), pattern.nnz)
        return sparse.csr_array(
            (values, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape
        )

    def integrand(self, blocks: np.ndarray) -> Integrand:
        return Integrand(blocks.transpose(1, 2, 0)[..., None], self.dofs, self.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class TensorIntegrand(Integrand):
    """Σ dx · Σ_e weight_e · Σ_ab entries[e, a, b] · (test jet a) · (trial jet b).

    A weight has one value for each point and each entry e, point by point. `local` is not used.
    """

    jets: CellJets
    entries: np.ndarray

    @classmethod
    def of(cls, jets: CellJets, entries: np.ndarray) -> "TensorIntegrand":
        local = np.empty((len(jets.dofs),) * 2 + (0, 0))
        return cls(local, jets.dofs, jets.size, jets=jets, entries=entries)

    @property
    def shape(self) -> tuple[int, int]:
        """A mean over different entries says nothing, so each value stands by itself."""
        return len(self.jets.measure) * len(self.entries), 1

    def _blocks(self, weight: np.ndarray) -> np.ndarray:
        return self.jets.blocks(
            np.tensordot(weight.reshape(-1, len(self.entries)), self.entries, 1)
        )

    def summed(self, weight: np.ndarray) -> Integrand:
        return self.jets.integrand(self._blocks(weight))

    def assemble(self, weight: np.ndarray) -> Any:
        return self.jets.matrix(self._blocks(weight))

    def transposed(self) -> "TensorIntegrand":
        return replace(self, entries=self.entries.swapaxes(1, 2))

    def absolute(self) -> "TensorIntegrand":
        jets = replace(self.jets, values=np.abs(self.jets.values))
        return replace(self, jets=jets, entries=np.abs(self.entries))

    def images(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        changes = np.einsum("eab,pb->pae", self.entries, self.jets.of(u), optimize=True)
        weights = weights.reshape(len(changes), len(self.entries), weights.shape[1])
        return self.jets.tested(changes @ weights) if weights.size else np.empty((self.size, 0))

    def is_symmetric(self) -> bool:
        gaps = np.abs(self.entries - self.entries.swapaxes(1, 2))
        return bool(
            (gaps <= _ROUND_OFF * np.abs(self.entries).max(axis=(1, 2), keepdims=True)).all()
        )
