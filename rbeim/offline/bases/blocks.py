"""The full-size terms of one role, as a block: the affine pieces, or one group's basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Integrand
from rbeim.fem.system import Group, Piece, Role, System
from rbeim.offline.hyperreduction.interpolation import Interpolation


def _assembled(integrand: Integrand, weights: np.ndarray) -> np.ndarray:
    """A linear form with each column of `weights`."""
    functions, cells, points = integrand.local.shape
    rows = np.repeat(integrand.dofs.T, points, axis=0).ravel()
    starts = np.arange(cells * points + 1) * functions
    values = integrand.local.reshape(functions, -1).T.ravel()
    return (
        sparse.csc_array((values, rows, starts), shape=(integrand.size, cells * points)) @ weights
    )


@dataclass(frozen=True, eq=False)
class AffineBlock:
    role: Role
    pieces: list[Piece]
    size: int
    index = None

    @property
    def count(self) -> int:
        return len(self.pieces)

    @property
    def outputs(self) -> list[int]:
        return [piece.output for piece in self.pieces]

    def _columns(self, columns: list[Any]) -> np.ndarray:
        return np.array(columns).reshape(self.count, self.size).T

    @property
    def vectors(self) -> np.ndarray:
        return self._columns([piece.value for piece in self.pieces])

    def apply(self, w: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """One column per term."""
        matrices = (piece.value.T if transposed else piece.value for piece in self.pieces)
        return self._columns([matrix @ w for matrix in matrices])

    def typical(self) -> list[Any]:
        """Each term at about the size that its factor in θ multiplies."""
        return [piece.value for piece in self.pieces]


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

    @property
    def outputs(self) -> list[int]:
        return [self.group.output] * self.count

    @cached_property
    def vectors(self) -> np.ndarray:
        return _assembled(self.group.integrand, self.basis)

    def apply(self, w: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        whole = self.group.integrand
        if transposed:
            whole = Integrand(whole.local.swapaxes(0, 1), whole.dofs, whole.size)
        return _assembled(whole.applied(w), self.basis)

    def typical(self) -> list[Any]:
        return [self.group.integrand.assemble(np.ones(len(self.basis)))]


Block = AffineBlock | GroupBlock


def blocks_of(system: System, interpolations: list[Interpolation]) -> list[Block]:
    blocks: list[Block] = [AffineBlock(role, system.of(role), system.size) for role in Role]
    for index, (group, each) in enumerate(zip(system.groups, interpolations, strict=True)):
        blocks.append(GroupBlock(group.role, group, np.ascontiguousarray(each.basis), index))
    return blocks
