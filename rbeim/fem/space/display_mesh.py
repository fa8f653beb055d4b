"""A mesh of straight cells to draw on, and the sparse map from dofs to the values at its nodes."""

import math
from collections.abc import Iterator
from copy import copy, deepcopy
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.fem.space import catalogue
from rbeim.fem.space.lattice import lattice
from rbeim.storage import Bulk

# By reference cell: the name of the shape, and the element with one function at each corner.
_SHAPES = {
    "RefLine": ("line", skfem.ElementLineP1),
    "RefTri": ("triangle", skfem.ElementTriP1),
    "RefQuad": ("quad", skfem.ElementQuad1),
    "RefTet": ("tetra", skfem.ElementTetP1),
    "RefHex": ("hexahedron", skfem.ElementHex1),
    "RefWedge": ("wedge", skfem.ElementWedge1),
}
_MAX_DIVISIONS = {1: 16, 2: 6, 3: 3}


def _is_nodal(basis: Any, linear: type, components: int) -> bool:
    """Whether the dofs already are the values at the mesh's points, as for P1 and Q1."""
    mesh, element = basis.mesh, basis.elem
    scalar = element.elem if type(element) is skfem.ElementVector else element
    return bool(
        type(scalar) is linear
        and mesh.elem is linear
        and basis.tind is None
        and components * mesh.p.shape[1] == basis.N
        and np.array_equal(basis.dofs.element_dofs[::components], mesh.t * components)
        and np.bincount(mesh.t.ravel()).all()
        and not catalogue.has_own_mapping(basis)
    )


def _divisions(basis: Any) -> int:
    """Enough for a cell to have as many points as the element, or its geometry, has functions."""
    reference = basis.mesh.refdom
    elements = [*catalogue.leaves(basis.elem), basis.mesh.elem()]
    functions = max(int(element._bfun_counts().sum()) for element in elements)
    most = _MAX_DIVISIONS[reference.dim()]
    if reference.dim() == 1:  # a kink shows in a curve, and points on a line cost little
        return 1 if functions <= 2 else min(4 * (functions - 1), most)
    enough = (n for n in range(1, most) if lattice(reference, n)[0].shape[1] >= functions)
    return next(enough, most)


def _functions(basis: Any, places: np.ndarray, cells: np.ndarray) -> Iterator[np.ndarray]:
    """The values of each local function, as (cells, places, components)."""
    # Both keep what they last computed, which must not change under the problem or stay in memory.
    element, mapping = deepcopy(basis.elem), copy(basis.mapping)
    vars(mapping).pop("_cache", None)
    leaves = catalogue.leaves(element)
    catalogue.forget_points(element)
    alike = all(type(leaf).gbasis is skfem.ElementH1.gbasis for leaf in leaves)
    some = cells[:1] if alike else cells
    for function in range(basis.Nbfun):
        fields = element.gbasis(mapping, places, function, tind=some)
        values = np.vstack([np.reshape(each, (-1, len(some), places.shape[1])) for each in fields])
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ValueError("its functions are not finite at the corners of a cell")
        yield np.broadcast_to(values.transpose(1, 2, 0), (len(cells), *values.shape[:-4:-2]))


def _representatives(
    basis: Any, linear: type, places: np.ndarray, cells: np.ndarray, points: np.ndarray, scale: int
) -> np.ndarray:
    """For each place of each cell, the first with the same position and the same values.

    So a continuous field gets a connected mesh, and a discontinuous one keeps its jumps.
    """
    generator, corners = np.random.default_rng(0), basis.mesh.t[:, cells].T
    # Neighbours give a shared place the same whole-number weights on the same vertices.
    weights = np.array([linear().lbasis(places, i)[0] for i in range(corners.shape[1])])
    labels = generator.integers(2**64, size=basis.mesh.nvertices, dtype=np.uint64)
    keys = labels[corners] @ np.rint(weights * scale).astype(np.uint64)
    _, first, group = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    first, trial = first[group], generator.uniform(1, 2, basis.N)
    pairs = zip(_functions(basis, places, cells), basis.element_dofs, strict=True)
    sample: Any = sum(values * trial[dofs, None, None] for values, dofs in pairs)
    same = np.ones(len(first), dtype=bool)
    for column in (*points.T, *sample.reshape(len(first), -1).T):
        allowed = 1e-11 * np.ptp(column) + 1e-14 * np.abs(column).max()
        same &= np.abs(column - column[first]) <= allowed
    return np.where(same, first, np.arange(len(first)))


def _sampling(basis: Any, places: np.ndarray, cells: np.ndarray, kept: np.ndarray) -> Any:
    cell, place = np.divmod(kept, places.shape[1])
    entries = []
    for values, dofs in zip(_functions(basis, places, cells), basis.element_dofs, strict=True):
        weights = values[cell, place].ravel()
        rows = np.flatnonzero(np.abs(weights) > 1e-14 * np.abs(weights).max())
        entries.append((weights[rows], rows, dofs[cell[rows // values.shape[2]]]))
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((data, (rows, columns)), shape=(len(weights), basis.N))


def _cut(basis: Any, linear: type) -> tuple[np.ndarray, ...]:
    """The places in a reference cell, the pieces that join them, and the cells. Then for each place
    of each cell: its position, its node, and whether it is the first place of that node."""
    cells = np.arange(basis.mesh.nelements) if basis.tind is None else np.asarray(basis.tind)
    divisions = _divisions(basis)
    places, pieces = lattice(basis.mesh.refdom, divisions)
    points = basis.mapping.F(places, tind=cells).reshape(len(places), -1).T
    chosen = _representatives(basis, linear, places, cells, points, divisions ** len(places))
    own = chosen == np.arange(len(chosen))
    nodes = (np.cumsum(own, dtype=np.int32) - 1)[chosen].reshape(len(cells), -1)
    return places, pieces, cells, points, nodes, own


def _sampled(basis: Any, linear: type) -> dict[str, Bulk]:
    places, pieces, cells, points, nodes, own = _cut(basis, linear)
    matrix = _sampling(basis, places, cells, np.flatnonzero(own))
    arrays = {
        "points": points[own],
        "cells": nodes[:, pieces].reshape(-1, pieces.shape[1]),
        "starts": matrix.indptr.astype(np.int64),
        "columns": matrix.indices.astype(np.int32),
        "weights": matrix.data,
    }
    return {name: Bulk.of(np.ascontiguousarray(array)) for name, array in arrays.items()}


def _layout(basis: Any) -> tuple[str, type, list[int]]:
    """The cells' shape, their linear element, and the number of components of each field."""
    if any("Skeleton" in type(leaf).__name__ for leaf in catalogue.leaves(basis.elem)):
        raise ValueError("it has values on facets only")
    shape, linear = _SHAPES[basis.mesh.refdom.__name__]
    return shape, linear, [math.prod(field.shape[:-2]) for field in basis.basis[0]]


def display_places(basis: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reference coordinates, cells, and the display's node at each, as (cells, places)."""
    _, linear, fields = _layout(basis)
    if _is_nodal(basis, linear, sum(fields)):
        return linear().doflocs.T, np.arange(basis.mesh.nelements), basis.mesh.t.T
    places, _, cells, _, nodes, _ = _cut(basis, linear)
    return places, cells, nodes


def display_tree(basis: Any) -> dict[str, Any]:
    """The arrays to draw with, or only a `refusal` that says why there are none."""
    try:
        shape, linear, fields = _layout(basis)
        tree = {"shape": shape, "fields": np.array(fields, dtype=np.int64)}
        return tree if _is_nodal(basis, linear, sum(fields)) else tree | _sampled(basis, linear)
    except Exception as error:  # a user's element may raise anything, and must not cost the build
        return {"refusal": f"{type(basis.elem).__name__}: {str(error) or type(error).__name__}"}
