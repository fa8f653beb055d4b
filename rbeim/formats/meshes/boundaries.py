"""From tagged facets to the facet numbers of a scikit-fem mesh."""

from typing import Any

import numpy as np
from skfem.generic_utils import OrientedBoundary

from rbeim.formats.meshes.source import Block, Groups, find_rows, normals


class OrientedFacets(OrientedBoundary):
    """scikit-fem's class loses its orientations when it is pickled, as for a worker."""

    def __reduce__(self) -> tuple:
        return type(self), (np.array(self), self.ori)


def _oriented(mesh: Any, facets: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Normals point out of the domain, and on inner facets as the order of the corners says.

    Left alone, scikit-fem would pick a side for each inner facet, and a flux would be noise.
    """
    inner = mesh.f2t[1, facets] >= 0
    if not inner.any() or mesh.dim() == 1:
        return facets
    points = mesh.p.T[corners]
    outward = points.mean(axis=1) - mesh.p.T[mesh.t.T[mesh.f2t[0, facets]]].mean(axis=1)
    return OrientedFacets(facets, inner & ((normals(points) * outward).sum(axis=1) < 0))


def find_boundaries(
    mesh: Any, blocks: list[Block], numbers: np.ndarray, notes: list[str]
) -> Groups:
    """`numbers` has the mesh's vertex for each node of the file, or -1."""
    boundaries = {}
    for block in blocks:
        corners = numbers[block.nodes]
        found = np.full(len(corners), -1)
        if block.shape.corners == len(mesh.facets):
            found = find_rows(mesh.facets.T, corners)
        for name, rows in block.groups.items():
            matched = rows[found[rows] >= 0]
            if len(matched) < len(rows):
                notes.append(
                    f"{len(rows) - len(matched)} of the {len(rows)} {block.shape.name} of {name!r} "
                    "are not sides of any cell and were left out"
                )
            if len(matched):
                facets, first = np.unique(found[matched], return_index=True)
                boundaries[name] = _oriented(mesh, facets.astype(np.int32), corners[matched[first]])
        stray = found < 0
        for rows in block.groups.values():
            stray[rows] = False
        if stray.any() and block.shape.dimension:
            notes.append(f"{stray.sum()} {block.shape.name} outside the cells were left out")
    return boundaries
