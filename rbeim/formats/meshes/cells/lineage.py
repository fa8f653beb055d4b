"""Where the cells of a derived mesh lie in those of its source, and what they inherit from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import skfem
from scipy import sparse

from rbeim.formats.meshes.boundaries import OrientedFacets
from rbeim.formats.meshes.cells.boxes import boxes_around, meeting
from rbeim.formats.meshes.source import find_rows

_QUADRATIC = {
    element.refdom: element
    for element in (
        skfem.ElementLineP2,
        skfem.ElementTriP2,
        skfem.ElementQuad2,
        skfem.ElementTetP2,
        skfem.ElementHex2,
    )
}
# Bisection puts nodes at multiples of this in the reference cell; rounding to it removes round-off.
_FINEST = 2.0**-10


def straight_nodes(mesh: skfem.Mesh) -> np.ndarray:
    """Where the nodes of second-order cells would be, were the cells straight: (axis, node)."""
    spans = [mesh.edges] if mesh.dim() == 3 else []
    if mesh.dim() == 2 or mesh.refdom.nnodes == 8:
        spans.append(mesh.facets)
    if mesh.refdom.nnodes == 2 ** mesh.dim():
        spans.append(mesh.t)
    vertices = mesh.p[:, : mesh.nvertices]
    return np.hstack([vertices, *(vertices[:, corners].mean(axis=1) for corners in spans)])


def _incidence(cells: np.ndarray, count: int) -> sparse.csr_array:
    starts = np.arange(0, cells.size + 1, len(cells))
    ones = np.ones(cells.size, dtype=np.int8)
    return sparse.csr_array((ones, cells.T.ravel(), starts), shape=(cells.shape[1], count))


@dataclass(frozen=True)
class Lineage:
    source: skfem.Mesh
    derived: skfem.Mesh  # of first order, and without tags
    parents: np.ndarray  # for each derived cell, the source's cell that holds it
    corners: np.ndarray  # (axis, corner, derived cell), in the parent's reference coordinates

    @cached_property
    def _sides(self) -> np.ndarray:
        """The source's facet that each (side, derived cell) is part of, or -1."""
        reference = self.source.refdom
        found = np.full(self.derived.t2f.shape, -1)
        for side, corners in enumerate(self.derived.refdom.facets):
            heights = reference.normals @ self.corners[:, corners].mean(axis=1)
            for index, facet in enumerate(reference.facets):
                level = reference.normals[index] @ reference.p[:, facet[0]]
                cells = np.flatnonzero(np.abs(heights[index] - level) < _FINEST / 8)
                found[side, cells] = self.source.t2f[index, self.parents[cells]]
        return found

    def cells(self, tagged: np.ndarray) -> np.ndarray:
        inside = np.zeros(self.source.nelements, dtype=bool)
        inside[tagged] = True
        return np.flatnonzero(inside[self.parents]).astype(np.int32)

    def facets(self, tagged: np.ndarray) -> np.ndarray:
        """The parts of the facets. An inner one's normal leaves the same cell as it did before."""
        behind = np.full(self.source.nfacets + 1, -1)  # The last entry serves the sides marked -1.
        behind[tagged] = self.source.f2t[getattr(tagged, "ori", 0), tagged]
        sides, cells = np.nonzero(behind[self._sides] >= 0)
        facets, first = np.unique(self.derived.t2f[sides, cells], return_index=True)
        sides, cells, facets = sides[first], cells[first], facets.astype(np.int32)
        inner = self.derived.f2t[1, facets] >= 0
        if not inner.any():
            return facets
        is_behind = behind[self._sides[sides, cells]] == self.parents[cells]
        return OrientedFacets(facets, inner & (is_behind != (self.derived.f2t[0, facets] == cells)))

    def curved_nodes(self) -> np.ndarray:
        """The second-order nodes (axis, node) of the derived cells, under the parents' mappings."""
        source, derived = self.source, self.derived
        offsets = (source.p - straight_nodes(source))[:, source.dofs.element_dofs]
        element, linear, quadratic = source.elem(), derived.elem(), _QUADRATIC[derived.refdom]()
        weights = [linear.lbasis(quadratic.doflocs.T, i)[0] for i in range(len(derived.t))]
        numbers = skfem.assembly.Dofs(derived, quadratic).element_dofs
        _, first = np.unique(numbers, return_index=True)
        local, cells = np.unravel_index(first, numbers.shape)
        places = (self.corners[:, :, cells] * np.array(weights)[:, local]).sum(axis=1)
        return straight_nodes(derived) + sum(
            element.lbasis(places, i)[0] * offsets[:, i, self.parents[cells]]
            for i in range(offsets.shape[1])
        )


def by_nodes(
    source: skfem.Mesh, derived: skfem.Mesh, nodes: np.ndarray, places: np.ndarray
) -> Lineage:
    """The lineage where every derived vertex is a known node of the source's cells.

    `nodes` (node, source cell) has the derived mesh's number for each, or -1, and `places`
    (axis, node) their reference coordinates.
    """
    count = max(nodes.max() + 1, derived.nvertices) + 1
    shared = (_incidence(derived.t, count) @ _incidence(nodes % count, count).T).tocoo()
    whole = shared.data == len(derived.t)
    parents = np.empty(derived.nelements, dtype=int)
    parents[shared.row[whole]] = shared.col[whole]
    around = nodes[:, parents]
    local = np.array([(around == corner).argmax(axis=0) for corner in derived.t])
    return Lineage(source, derived, parents, places[:, local])


def by_halving(source: skfem.Mesh, derived: skfem.Mesh) -> Lineage:
    """The lineage of a uniform refinement, whose vertices are the nodes of second-order cells."""
    element = _QUADRATIC[source.refdom]()
    nodes = skfem.assembly.Dofs(source, element).element_dofs
    return by_nodes(source, derived, nodes, element.doflocs.T)


def by_position(source: skfem.Mesh, derived: skfem.Mesh) -> Lineage:
    """The lineage of simplices of which some were bisected, found from their coordinates."""
    old, new = source.p.T[source.t.T], derived.p.T[derived.t.T]

    def within(children: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Reference coordinates (pair, axis, corner)."""
        edges, corners = old[cells, 1:] - old[cells, :1], new[children] - old[cells, :1]
        exact = np.linalg.solve(edges.swapaxes(1, 2), corners.swapaxes(1, 2))
        return np.round(exact / _FINEST) * _FINEST

    parents = find_rows(source.t.T, derived.t.T)
    fresh, cut = np.flatnonzero(parents < 0), np.setdiff1d(np.arange(len(old)), parents)
    centres, holders = new[fresh].mean(axis=1, keepdims=True), np.zeros(len(new), dtype=int)
    for cells, children in meeting(boxes_around(old[cut].T), boxes_around(centres.T)):
        cells, children = cut[cells], fresh[children]
        places = within(children, cells)
        inside = (places >= 0).all(axis=(1, 2)) & (places.sum(axis=1) <= 1).all(axis=1)
        parents[children[inside]] = cells[inside]
        np.add.at(holders, children[inside], 1)
    if (holders[fresh] != 1).any():
        raise ValueError("a new cell lies in several old ones, or in none")
    corners = within(np.arange(len(new)), parents).transpose(1, 2, 0)
    return Lineage(source, derived, parents, corners)
