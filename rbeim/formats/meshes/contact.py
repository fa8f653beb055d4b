"""Bodies that overlap, that touch without sharing nodes, or that meet at hanging nodes.

Each of these leaves outer facets, those of one cell alone, with a cell in front of them. So every
outer facet is moved out by a hair, and its rim is tested against the cells near the surface.
"""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rbeim.formats.meshes.cells.boxes import boxes_around, meeting
from rbeim.formats.meshes.cells.geometry import Cells

# A gap is no gap if it is under both the round-off of single precision, as a share of the mesh's
# extent, and a share of the cell's width.
_GAP_IN_MESH, _GAP_IN_CELL = 2e-7, 1e-5
# A rim is drawn in by this share, which keeps it clear of its neighbours at a re-entrant edge.
_INSET = 0.02
# Facets face each other if the cosine between their normals is under this: within 25 degrees.
_FACING = -0.9


def place(point: np.ndarray, size: float) -> str:
    """Coordinates with enough digits to find a cell of that size."""
    digits = int(np.clip(np.log10(np.abs(point).max() / size + 1) + 3, 6, 17)) if size else 6
    return "(" + ", ".join(f"{x:.{digits}g}" for x in point) + ")"


class _Surface:
    """The outer facets, each as a side of its cell."""

    def __init__(self, mesh: skfem.Mesh, sides: np.ndarray, owners: np.ndarray) -> None:
        self.mesh, self.sides, self.cells = mesh, sides, Cells(mesh, owners)
        self.local = np.array(mesh.refdom.facets)[sides].T  # (corner, facet)
        self.vertices = mesh.t[self.local, owners]
        self.corners = self.cells.corners[:, self.local, np.arange(len(owners))]
        self.centres = self.cells.points(self.cells.side_centres[:, sides])
        normals, levels = self.cells.hulls
        self.normals = normals[sides, :, np.arange(len(owners))].T
        depths = levels - (normals * self.cells.corners.mean(axis=1)).sum(axis=1)
        self.widths = depths.min(axis=0) - self.cells.bulges
        self.extent = np.ptp(self.corners, axis=(1, 2)).max()
        self.gaps = np.minimum(_GAP_IN_MESH * self.extent, _GAP_IN_CELL * self.widths)
        self.gaps += 16 * np.finfo(float).eps * np.abs(self.corners).max()
        facets = np.tile(np.arange(len(owners)), len(self.local))
        incidence = sparse.csr_array((np.ones(len(facets)), (facets, self.vertices.ravel())))
        self.neighbours = (incidence @ incidence.T).tocoo()

    def first_of(self, facets: np.ndarray) -> str:
        return place(self.centres[:, facets.min()], self.widths[facets.min()])

    def _reference_rims(self, facets: np.ndarray, toward: np.ndarray) -> np.ndarray:
        corners = self.mesh.refdom.p[:, self.local[:, facets]]
        return corners + _INSET * (toward[:, None] - corners)

    def in_front(self) -> np.ndarray:
        """The facets with a cell just outside them, among the cells at the surface."""
        facets = np.arange(len(self.sides))
        rims = self._reference_rims(facets, self.cells.side_centres[:, self.sides])
        outer = np.zeros(self.mesh.nvertices, dtype=bool)
        outer[self.vertices] = True
        near = np.flatnonzero(outer[self.mesh.t].any(axis=0))
        return self._entering(facets, rims, self.gaps * self.normals, Cells(self.mesh, near))

    def behind(self, facets: np.ndarray, everything: Cells) -> np.ndarray:
        """Those of the facets that have a second cell just inside them."""
        rims = self._reference_rims(facets, self.cells.centre)
        return self._entering(facets, rims, np.zeros((len(rims), len(facets))), everything)

    def _entering(
        self, facets: np.ndarray, rims: np.ndarray, shifts: np.ndarray, others: Cells
    ) -> np.ndarray:
        """The facets whose rim, with its reference corners `rims` and then shifted, enters a cell.

        Each edge of a rim is clipped to the hull of each cell near it. For straight cells that is
        exact. For the rest it is too generous, so points of what remains are then located.
        """
        mesh, owners, size = self.mesh, self.cells.numbers[facets], rims.shape[1]
        own = Cells(mesh, owners)
        ends = np.stack([own.points(rims[:, k]) + shifts for k in range(size)], axis=1)
        slack, found = 2 * own.bulges, np.zeros(len(facets), dtype=bool)
        boxes = boxes_around(ends, slack), boxes_around(others.corners, others.bulges)
        for rim, cell in meeting(*boxes):
            wanted = (owners[rim] != others.numbers[cell]) & ~found[rim]
            rim, cell = rim[wanted], others.numbers[cell[wanted]]
            distinct, which = np.unique(cell, return_inverse=True)
            normals, levels = (part[..., which] for part in Cells(mesh, distinct).hulls)
            heights = np.einsum("sap,akp->ksp", normals, ends[:, :, rim]) - levels - slack[rim]
            close = (heights.min(axis=0) <= 0).all(axis=0)
            rim, cell, heights = rim[close], cell[close], heights[..., close]
            for k in range(size if size > 2 else 1):
                low, high = _clipped(heights[k - 1], heights[k])
                pairs = np.repeat(np.flatnonzero(low <= high), 3)
                shares = low[pairs] + (high - low)[pairs] * np.resize([0, 0.5, 1], len(pairs))
                at = rim[pairs]
                reference = (1 - shares) * rims[:, k - 1, at] + shares * rims[:, k, at]
                # A cusp closes towards its tip, so beside a shared vertex only the centre counts.
                joined = self.vertices[:, None, facets[at]] == mesh.t[:, cell[pairs]]
                reference = np.where(joined.any(axis=(0, 1)), rims.mean(axis=1)[:, at], reference)
                points = Cells(mesh, owners[at]).points(reference) + shifts[:, at]
                found[at[Cells(mesh, cell[pairs]).hold(points)]] = True
        return facets[found]

    def spanning_slivers(self) -> np.ndarray:
        """The facets that are faced at every corner, across a sliver of void.

        Hanging nodes that were moved onto a curved interface leave these.
        """
        first, second = self.neighbours.coords
        facing = sum(axis[first] * axis[second] for axis in self.normals) < _FACING
        first, second = first[facing], second[facing]
        apart = self.centres[:, second] - self.centres[:, first]
        void = (apart * self.normals[:, first]).sum(axis=0) > 0
        first, second = first[void], second[void]
        corners, pairs = np.nonzero(
            (self.vertices[:, None, first] == self.vertices[:, second]).any(axis=1)
        )
        faced = np.zeros(self.vertices.shape, dtype=bool)
        faced[corners, first[pairs]] = True
        return np.flatnonzero(faced.all(axis=0))

    def twins(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices that share their place with another, and their places (vertex, axis)."""
        vertices, first = np.unique(self.vertices, return_index=True)
        points = self.corners.reshape(len(self.corners), -1).T[first]
        distances, _ = KDTree(points).query(points, k=2)
        same = distances[:, 1] <= np.minimum(1e-12 * self.extent, self.gaps[first % len(self.gaps)])
        return vertices[same], points[same]


def _clipped(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of s in [0, 1] where (1 − s) start + s end ≤ 0 in every row; low > high if none."""
    crossing = start / (start - end)
    low = np.where(start > 0, np.where(end > 0, np.inf, crossing), 0.0)
    return low.max(axis=0), np.where((start <= 0) & (end > 0), crossing, 1.0).min(axis=0)


def contacts(everything: Cells) -> list[str]:
    """A sentence for each kind of contact that the mesh of these cells has, with its place."""
    mesh = everything.mesh
    sides, owners = np.nonzero(np.bincount(mesh.t2f.ravel())[mesh.t2f] == 1)
    if not len(owners):
        return []
    surface = _Surface(mesh, sides, owners)
    touching = np.union1d(surface.in_front(), surface.spanning_slivers())
    # A body wholly inside another meets no cell at that one's surface, but any facet of it shows.
    _, pieces = connected_components(surface.neighbours, directed=False)
    suspects = np.union1d(touching, np.unique(pieces, return_index=True)[1])
    overlapping = surface.behind(suspects, everything)
    twins, points = surface.twins()
    touching = touching[~np.isin(surface.vertices[:, touching], twins).any(axis=0)]
    touching = touching[~np.isin(pieces[touching], pieces[overlapping])]
    notes = []
    if len(overlapping):
        notes.append(
            f"its bodies overlap at {surface.first_of(overlapping)} and are not joined there, so "
            "nothing flows between them; fuse or fragment them in the mesher"
        )
    if len(touching):
        notes.append(
            f"{len(touching)} facets touch a cell without sharing its nodes, the first at "
            f"{surface.first_of(touching)}: bodies were meshed apart or there are hanging nodes, "
            "so the mesh has a crack there"
        )
    if len(twins):
        notes.append(
            f"{len(twins)} nodes share their place with another, the first at "
            f"{place(points[0], surface.widths.min())}; they were kept apart, so the mesh has a "
            "crack there"
        )
    return notes
