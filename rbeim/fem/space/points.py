"""Find points in a mesh, and evaluate the finite element functions there."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rbeim.errors import ProblemError
from rbeim.fem.space.catalogue import forget_points

_NEWTON_STEPS = 12


def _outside(mesh: Any, reference: np.ndarray) -> np.ndarray:
    """How far reference coordinates lie outside the reference cell."""
    kind = mesh.refdom.__name__
    distance = np.maximum(-reference, reference - 1).max(axis=0)
    if kind in ("RefTri", "RefTet", "RefWedge"):
        simplex = reference[:2] if kind == "RefWedge" else reference
        distance = np.maximum(distance, simplex.sum(axis=0) - 1)
    return np.nan_to_num(distance, nan=np.inf)


def _holders(basis: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column of `points` with each cell that holds it, and its reference coordinates there.

    The cell that holds a point best comes last.

    scikit-fem's own finder allows no round-off, and so loses vertices of a shifted mesh.
    """
    mesh, mapping = basis.mesh, basis.mapping
    cells = np.arange(mesh.nelements) if basis.tind is None else basis.tind
    corners = mapping.F(mesh.refdom.p, tind=cells)
    centres = corners.mean(axis=2)
    radii = np.linalg.norm(corners - centres[:, :, None], axis=0).max(axis=1)
    # Half as much again leaves room for curved sides.
    near = KDTree(points.T).query_ball_point(centres.T, 1.5 * radii)
    candidate = np.repeat(np.arange(len(cells)), [len(each) for each in near])
    if not len(candidate):
        return candidate, candidate, points[:, :0]
    point = np.concatenate(near).astype(int)
    tried, target = cells[candidate], points[:, point, None]
    reference = np.broadcast_to(mesh.refdom.p.mean(axis=1)[:, None, None], target.shape).copy()
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            gap = target - mapping.F(reference, tind=tried)
            step = np.einsum("ijkl,jkl->ikl", mapping.invDF(reference, tind=tried), gap)
            before, reference = reference, np.clip(reference + step, -0.2, 1.2)
            if np.abs(reference - before).max() < 1e-10:
                break
    miss = np.maximum(_outside(mesh, reference[..., 0]), np.abs(step).max(axis=(0, 2)))
    allowed = 1e-8 + 1e-13 * np.abs(corners).max() / radii[candidate]
    order = np.argsort(-miss, kind="stable")
    order = order[miss[order] <= allowed[order]]
    return point[order], tried[order], reference[:, order, 0]


def locate(basis: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each column of `points`, or -1, and its reference coordinates there."""
    found, coordinates = np.full(points.shape[1], -1), np.zeros(points.shape)
    point, cells, reference = _holders(basis, points)
    found[point], coordinates[:, point] = cells, reference
    return found, coordinates


def evaluation(
    basis: Any, cells: np.ndarray, reference: np.ndarray, component: int, field: int = 0
) -> Any:
    """The sparse matrix from a dof vector to one component of one field at located points."""
    forget_points(basis.elem)
    values = [
        np.reshape(
            basis.elem.gbasis(basis.mapping, reference[:, :, None], function, tind=cells)[field],
            (-1, len(cells)),
        )[component]
        for function in range(basis.Nbfun)
    ]
    rows = np.tile(np.arange(len(cells)), basis.Nbfun)
    columns = basis.dofs.element_dofs[:, cells].ravel()
    return sparse.csr_array((np.ravel(values), (rows, columns)), shape=(len(cells), basis.N))


def coordinates(basis: Any, point: Any, label: str) -> np.ndarray:
    """A point that the user gave, as one column."""
    dimension = basis.mesh.p.shape[0]
    try:
        x = np.array(point, dtype=float).reshape(dimension, 1)
    except (TypeError, ValueError):
        x = np.array([np.nan])
    if not np.isfinite(x).all():
        raise ProblemError(f"{label} needs {dimension} finite coordinate(s), not {point!r}")
    return x


def cells_at(basis: Any, name: str, point: Any) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold a probe's point, the best last, and its reference coordinates in each."""
    x = coordinates(basis, point, f"probe {name!r}")
    _, cells, reference = _holders(basis, x)
    if not len(cells):
        raise ProblemError(f"probe {name!r} at {x.ravel().tolist()} is outside the mesh")
    return cells, reference
