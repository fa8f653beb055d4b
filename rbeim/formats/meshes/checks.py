"""Faults of geometry under which a solve would run and be wrong."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from skfem.quadrature import get_quadrature


def _at(mesh: Any, vertices: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in mesh.p[:, vertices].mean(axis=1)) + ")"


def check_cells(mesh: Any) -> None:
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


def check_neighbours(mesh: Any) -> None:
    """Two cells at most share a facet, and they lie on opposite sides of it."""
    bad = np.flatnonzero(np.bincount(mesh.t2f.ravel()) > 2)
    if not len(bad) and mesh.affine:
        inner = np.flatnonzero(mesh.f2t[1] >= 0)
        corners = mesh.p.T[mesh.facets.T[inner]]
        centres = mesh.p[:, mesh.t].mean(axis=1).T
        first, second = (np.linalg.det(corners - centres[cells[inner], None]) for cells in mesh.f2t)
        bad = inner[np.sign(first) == np.sign(second)]
    if len(bad):
        raise ValueError(f"its cells overlap at {_at(mesh, mesh.facets[:, bad[0]])}")


def unjoined_nodes(mesh: Any) -> list[str]:
    """Parts that were meshed apart look like one body, but nothing flows between them."""
    nodes = mesh.boundary_nodes()
    points = mesh.p.T[nodes]
    distances, _ = KDTree(points).query(points, k=2)
    twins = nodes[distances[:, 1] <= 1e-12 * np.ptp(points, axis=0).max()]
    if not len(twins):
        return []
    return [
        f"{len(twins)} nodes share their place with another, the first at {_at(mesh, twins[:1])}; "
        "they were kept apart, so the mesh has a crack there"
    ]
