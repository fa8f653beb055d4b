"""Positions on a periodic mesh, whose cells each have their own copies of the vertices.

There `mesh.p` is not indexed by vertex, so scikit-fem's midpoints and its facet mapping are wrong.
"""

from typing import Any

import numpy as np
import skfem
from skfem.element import BOUNDARY_ELEMENT_MAP
from skfem.mesh.mesh_dg import MeshDG

from rbeim.errors import ProblemError
from rbeim.formats.meshes.cells.mapping import RoundOffMapping


def is_periodic(mesh: skfem.Mesh) -> bool:
    return isinstance(mesh, MeshDG)


def cell_corners(mesh: skfem.Mesh) -> np.ndarray:
    """As (axis, corner, cell)."""
    return mesh.p[:, mesh.dofs.element_dofs if is_periodic(mesh) else mesh.t]


def facet_corners(mesh: skfem.Mesh, side: int = 0) -> np.ndarray:
    """As (axis, corner, facet), seen from the cell on one side. The two differ on the seam."""
    if not is_periodic(mesh):
        return mesh.p[:, mesh.facets]
    cells = np.where(mesh.f2t[side] < 0, mesh.f2t[0], mesh.f2t[side])
    corner = (mesh.t[:, None, cells] == mesh.facets).argmax(axis=0)
    return cell_corners(mesh)[:, corner, cells]


def corner_element(mesh: skfem.Mesh) -> type[skfem.Element]:
    """The element with one function at each corner of a mesh's cells, curved or periodic too."""
    straight: Any = next(kind for kind in type(mesh).__mro__ if kind.__name__.endswith("1"))
    return straight.elem


class PeriodicMapping(RoundOffMapping):
    """Maps each facet to where its first cell has it."""

    def __init__(self, mesh: skfem.Mesh) -> None:
        if corner_element(mesh) not in BOUNDARY_ELEMENT_MAP:
            raise ProblemError(f"a term cannot lie on the facets of a {type(mesh).__name__}")
        super().__init__(mesh, mesh.elem(), BOUNDARY_ELEMENT_MAP[corner_element(mesh)]())
        self._corners = facet_corners(mesh)

    def _combined(self, axis: int, shapes: list[Any], find: Any) -> np.ndarray:
        corners = self._corners[axis] if find is None else self._corners[axis][:, find]
        return corners.T @ np.array(shapes)

    def bndmap(self, i: int, X: Any, find: Any = None) -> np.ndarray:
        corners = range(self._corners.shape[1])
        return self._combined(i, [self.bndelem.lbasis(X, k)[0] for k in corners], find)

    def bndJ(self, i: int, j: int, X: Any, find: Any = None) -> np.ndarray:
        corners = range(self._corners.shape[1])
        return self._combined(i, [self.bndelem.lbasis(X, k)[1][j] for k in corners], find)
