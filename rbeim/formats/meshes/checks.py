"""Faults of geometry under which a solve would run and be wrong."""

import warnings

import numpy as np
import skfem
from skfem.mesh.mesh_dg import MeshDG
from skfem.quadrature import get_quadrature

from rbeim.errors import RbeimWarning
from rbeim.formats.meshes.cells.geometry import Cells
from rbeim.formats.meshes.contact import contacts, place


def _at(mesh: skfem.Mesh, vertices: np.ndarray) -> str:
    points = mesh.p[:, vertices]
    return place(points.mean(axis=1), np.ptp(points, axis=1).max())


def check_cells(mesh: skfem.Mesh) -> None:
    """Either orientation will do, but the Jacobian must keep its sign within a cell."""
    element = mesh.elem()
    nodes = mesh.p[:, mesh.dofs.element_dofs] - mesh.p[:, None, mesh.t[0]]
    samples, _ = get_quadrature(mesh.refdom, 2)
    low, high = np.full(mesh.nelements, np.inf), np.full(mesh.nelements, -np.inf)
    for sample in samples.T[:1] if mesh.affine else samples.T:
        slopes = np.array([element.lbasis(sample[:, None], i)[1] for i in range(nodes.shape[1])])
        jacobians = np.einsum("inc,nj->cij", nodes, slopes[..., 0])
        scale = np.linalg.norm(jacobians, axis=1).prod(axis=1)
        sines = np.linalg.det(jacobians) / np.where(scale > 0, scale, 1)
        low, high = np.minimum(low, sines), np.maximum(high, sines)
    bad = np.flatnonzero((low < 1e-14) & (high > -1e-14))
    if len(bad):
        where = _at(mesh, mesh.t[:, bad[0]])
        raise ValueError(f"{len(bad)} of its cells are flat or folded over, the first at {where}")


def _turns(corners: np.ndarray) -> np.ndarray:
    """±1 for each facet (corner, facet), of a sign that changes if its corners are reversed."""
    if len(corners) == 2:
        return np.sign(corners[1] - corners[0])
    lowest, facets = corners.argmin(axis=0), np.arange(corners.shape[1])
    return np.sign(corners[(lowest + 1) % len(corners), facets] - corners[lowest - 1, facets])


def _folds(cells: Cells) -> list[str]:
    """Two cells at most share a facet, and seen from outside they run round it in opposite ways."""
    mesh, reference, signs = cells.mesh, cells.reference, cells.orientations()
    if isinstance(mesh, MeshDG):  # In a periodic mesh, distinct facets can have the same vertices.
        return []
    turns = []
    for side, normal in zip(reference.facets, reference.normals, strict=True):
        side = list(dict.fromkeys(side))  # A wedge's triangles repeat a corner.
        edges = reference.p.T[side[1 : mesh.dim()]] - reference.p.T[side[0]]
        outward = np.sign(np.linalg.det(np.vstack([normal, edges])))
        turns.append(outward * signs * (_turns(mesh.t[side]) if len(side) > 1 else 1))
    facets = mesh.t2f.ravel()
    bad = (np.bincount(facets) > 2) | (np.abs(np.bincount(facets, np.ravel(turns))) > 1)
    return [f"its cells overlap at {_at(mesh, mesh.facets[:, bad.argmax()])}"] * bool(bad.any())


def misfits(mesh: skfem.Mesh, refuse_folds: bool = False) -> list[str]:
    """Where the cells of a mesh overlap, touch without sharing nodes, or have hanging nodes."""
    if len(mesh.p) != mesh.dim():
        return []
    with np.errstate(all="ignore"):
        cells = Cells(mesh, np.arange(mesh.nelements))
        if (folds := _folds(cells)) and refuse_folds:
            raise ValueError(folds[0])
        return folds or contacts(cells)


def warn_of_misfits(mesh: skfem.Mesh) -> None:
    """For the caller's caller, unless `read_mesh` has warned of this mesh or of its source."""
    for note in [] if getattr(mesh, "_warned", False) else misfits(mesh):
        warnings.warn(f"the mesh: {note}", RbeimWarning, stacklevel=3)
