"""The full-size terms of one role, as a block: the affine pieces, or one group's basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbeim.fem.groups import Group, Role
from rbeim.fem.system import Piece, System
from rbeim.linalg.compensated import CompensatedSum
from rbeim.offline.hyperreduction.interpolation import Interpolation


@dataclass(frozen=True, eq=False)
class AffineBlock:
    role: Role
    pieces: list[Piece]
    size: int
    index = None

    @property
    def count(self) -> int:
        return len(self.pieces)

    def _columns(self, columns: list[Any]) -> np.ndarray:
        return np.array(columns).reshape(self.count, self.size).T

    @property
    def vectors(self) -> np.ndarray:
        return self._columns([piece.value for piece in self.pieces])

    def transposed_images(self, w: np.ndarray) -> np.ndarray:
        """Aᵀ·w to one rounding, with one row per term."""
        sums = (CompensatedSum(self.size).add_product(1, each, w) for each in self._transposes)
        return self._columns([each.value for each in sums]).T

    @cached_property
    def _transposes(self) -> list[Any]:
        """A matrix that equals its transpose bit for bit stands for it, which spares the memory."""
        pairs = ((piece.value, piece.value.T.tocsr()) for piece in self.pieces)
        return [other if (matrix != other).nnz else matrix for matrix, other in pairs]

    def images(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A·w to one rounding, and |A|·|w|, with one row per term."""
        sums = [CompensatedSum(self.size).add_product(1, piece.value, w) for piece in self.pieces]
        values, magnitudes = [each.value for each in sums], [each.magnitude for each in sums]
        return self._columns(values).T, self._columns(magnitudes).T

    @property
    def magnitudes(self) -> np.ndarray:
        """|f|, with one row per term."""
        return np.abs(self.vectors.T)


@dataclass(frozen=True, eq=False)
class GroupBlock:
    """No matrix is ever assembled: each product is taken at the quadrature points."""

    role: Role
    group: Group
    basis: np.ndarray
    index: int

    @property
    def count(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def vectors(self) -> np.ndarray:
        return self.group.integrand.vectors(self.basis)

    def transposed_images(self, w: np.ndarray) -> np.ndarray:
        return self.group.integrand.transposed().images(w, self.basis).T

    @cached_property
    def _sizes(self) -> Any:
        """The term with the weight 1 and no cancellation."""
        return self.group.integrand.absolute().assemble(np.ones(len(self.basis)))

    def images(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A·w with one row per function, and one row of |A|·|w| for a weight of size 1."""
        return self.group.integrand.images(w, self.basis).T, (self._sizes @ np.abs(w))[None]

    @property
    def magnitudes(self) -> np.ndarray:
        return np.asarray(self._sizes[None])


Block = AffineBlock | GroupBlock


def blocks_of(system: System, interpolations: list[Interpolation]) -> list[Block]:
    blocks: list[Block] = [AffineBlock(role, system.of(role), system.size) for role in Role]
    for index, (group, each) in enumerate(zip(system.groups, interpolations, strict=True)):
        blocks.append(GroupBlock(group.role, group, np.ascontiguousarray(each.basis), index))
    return blocks
