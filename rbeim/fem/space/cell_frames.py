"""The functions that give a cell its shape, at some places; and the data of a map that they yield.

Each datum comes with its noise: how far round-off may have moved it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbeim.symbolic.expression import SmoothData

_NOISE = 512 * np.finfo(float).eps  # of a position, which may come from a solve


class Direction(NamedTuple):
    """An axis of the unmoved mesh, or one of the orthonormal tangents of a facet."""

    number: int
    is_tangent: bool = False


@dataclass(frozen=True, eq=False)
class CellFrame:
    """At `reference` coordinates in some `cells`, with the facets' `normals` there, if any."""

    basis: Any
    cells: np.ndarray
    reference: np.ndarray
    normals: np.ndarray | None = None

    @cached_property
    def nodes(self) -> np.ndarray:
        """As (functions, cells)."""
        return np.asarray(self.basis.mesh.dofs.element_dofs[:, self.cells])

    @cached_property
    def _functions(self) -> list[Any]:
        element, mapping = self.basis.mesh.elem(), self.basis.mapping
        indices = range(len(self.nodes))
        return [element.gbasis(mapping, self.reference, i, tind=self.cells)[0] for i in indices]

    @cached_property
    def _tangents(self) -> list[np.ndarray]:
        """With the normal first, they are right-handed."""
        assert self.normals is not None
        n = self.normals
        if len(n) == 2:
            return [np.array([-n[1], n[0]])]
        # The axis that is most across the normal; of equal ones the first, despite round-off.
        first = np.cross(
            np.moveaxis(np.eye(3)[np.abs(n).round(6).argmin(axis=0)], -1, 0), n, axis=0
        )
        first /= np.linalg.norm(first, axis=0)
        return [first, np.cross(n, first, axis=0)]

    def function(self, node: int, direction: Direction | None) -> np.ndarray:
        """One node's function, or its derivative, as (cells, points)."""
        function = self._functions[node]
        if direction is None:
            return np.asarray(function)
        if direction.is_tangent:
            return np.asarray(np.sum(function.grad * self._tangents[direction.number], axis=0))
        return np.asarray(function.grad[direction.number])

    def noise(self, values: np.ndarray, direction: Direction | None) -> np.ndarray:
        """Of a function with these nodal `values`, or of its derivative, as (cells, points)."""
        slopes = np.max([np.abs(each.grad).max(axis=0) for each in self._functions], axis=0)
        shape = self.function(0, None).shape
        return np.broadcast_to(_NOISE * np.abs(values).max() * (slopes if direction else 1), shape)


class MapData(SmoothData):
    """The key of a datum of the map."""

    def read(self, frame: CellFrame) -> np.ndarray:
        """As (cells, points)."""
        raise NotImplementedError

    def noise(self, frame: CellFrame) -> np.ndarray | None:
        """None if the datum is never taken as constant on patches."""
        return None


@dataclass(frozen=True, eq=False)
class Interpolated(MapData):
    """The function with these `values` at the mesh's nodes, or its derivative in a `direction`."""

    values: np.ndarray
    direction: Direction | None

    def read(self, frame: CellFrame) -> np.ndarray:
        local = self.values[frame.nodes]
        # Differences from the first node keep their digits far from the origin.
        parts = [
            (v - local[0])[:, None] * frame.function(i, self.direction) for i, v in enumerate(local)
        ]
        return np.asarray(sum(parts) + (0.0 if self.direction else local[0, :, None]))

    def noise(self, frame: CellFrame) -> np.ndarray:
        return frame.noise(self.values, self.direction)


@dataclass(frozen=True, eq=False)
class ScalarProduct(MapData):
    """Of two vectors. Unlike their entries, it stays the same as a facet turns."""

    left: tuple[Interpolated, ...]
    right: tuple[Interpolated, ...]

    def read(self, frame: CellFrame) -> np.ndarray:
        pairs = zip(self.left, self.right, strict=True)
        return np.asarray(sum(one.read(frame) * other.read(frame) for one, other in pairs))

    def noise(self, frame: CellFrame) -> np.ndarray:
        pairs = zip((*self.left, *self.right), (*self.right, *self.left), strict=True)
        return np.asarray(
            sum(a.noise(frame) * (np.abs(b.read(frame)) + b.noise(frame)) for a, b in pairs)
        )


@dataclass(frozen=True, eq=False)
class AtNode(MapData):
    """One of the `values` at the mesh's nodes: that at each cell's own `node`."""

    values: np.ndarray
    node: int

    def read(self, frame: CellFrame) -> np.ndarray:
        shape = frame.function(0, None).shape
        return np.broadcast_to(self.values[frame.nodes[self.node], None], shape)


@dataclass(frozen=True)
class NodeFunction(MapData):
    """The function of each cell's `node`, or its derivative in a `direction`."""

    node: int
    direction: Direction | None

    def read(self, frame: CellFrame) -> np.ndarray:
        return frame.function(self.node, self.direction)
