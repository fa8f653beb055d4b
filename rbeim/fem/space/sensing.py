"""Sensors on a mesh, as rows of a sparse matrix over the dofs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import InputError
from rbeim.fem.space.points import evaluation, locate
from rbeim.fem.space.regions import select

_BLOCK_POINTS = 2**16


def component_count(basis: Any) -> int:
    return int(np.prod(basis.basis[0][0].shape[:-2]))


def mesh_sites(basis: Any, subdomain: Any, boundary: Any) -> np.ndarray:
    """The corners and the centres of the cells and facets under some tags, or of all cells."""
    mesh, parts = basis.mesh, []
    if boundary is not None:
        parts.append(mesh.facets[:, np.asarray(select(mesh, "boundary", boundary))])
    if subdomain is not None:
        parts.append(mesh.t[:, select(mesh, "subdomain", subdomain)])
    parts = parts or [mesh.t if basis.tind is None else mesh.t[:, basis.tind]]
    corners = np.unique(np.concatenate([part.ravel() for part in parts]))
    centres = [mesh.p[:, part].mean(axis=1) for part in parts if len(part) > 1]
    return np.hstack([mesh.p[:, corners], *centres]).T


def is_allowed(sites: np.ndarray, allowed: Callable[[np.ndarray], Any]) -> np.ndarray:
    try:
        mask = np.asarray(allowed(sites.T.copy()))
    except Exception as error:
        raise InputError(f"allowed must be a function of x that takes arrays: {error!r}") from error
    if mask.dtype != bool or mask.shape != (len(sites),):
        raise InputError(
            f"allowed must give true or false at each point, not {mask.dtype} of shape {mask.shape}"
        )
    return mask


def is_inside(basis: Any, sites: np.ndarray) -> np.ndarray:
    return locate(basis, sites.T)[0] >= 0


def _ball(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """A product rule on the unit ball, with no point on a coordinate plane, where walls lie."""
    gauss = np.polynomial.legendre.leggauss
    radii, shares = gauss(4 if dimension == 3 else 6)
    radii = (radii + 1) / 2
    turns = 16 if dimension == 2 else 8
    angles = 2 * np.pi * (np.arange(turns) + 0.5) / turns
    directions, weights = np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(turns)
    if dimension == 1:
        directions, weights = np.array([[-1.0], [1.0]]), np.ones(2)
    elif dimension == 3:
        heights, bands = gauss(4)
        rings = np.kron(np.sqrt(1 - heights**2)[:, None], directions)
        directions = np.column_stack([rings, np.repeat(heights, turns)])
        weights = np.repeat(bands, turns)
    return np.kron(radii[:, None], directions), np.kron(shares * radii ** (dimension - 1), weights)


def _means(basis: Any, sites: np.ndarray, rule: Any, components: list[int]) -> Any:
    offsets, weights = rule
    cells, reference = locate(basis, (sites[:, None] + offsets).reshape(-1, sites.shape[1]).T)
    inside = np.flatnonzero(cells >= 0)
    site, point = np.divmod(inside, len(weights))
    totals = np.bincount(site, weights[point], len(sites))
    for empty in sites[totals == 0][:1]:
        raise InputError(f"the radius is too large for the mesh around {empty.tolist()}")
    entries = weights[point] / totals[site], (site, np.arange(len(inside)))
    mean = sparse.csr_array(entries, (len(sites), len(inside)))
    rows = [mean @ evaluation(basis, cells[inside], reference[:, inside], c) for c in components]
    by_site = np.arange(len(sites) * len(components)).reshape(len(components), -1).T.ravel()
    return sparse.vstack(rows, format="csr")[by_site]


def functionals(basis: Any, sites: np.ndarray, radius: float, components: list[int]) -> Any:
    """By site and then by component: the value, or the mean over the mesh within `radius`."""
    offsets, weights = _ball(sites.shape[1]) if radius else (np.zeros_like(sites[:1]), np.ones(1))
    step = _BLOCK_POINTS // len(weights)
    blocks = [
        _means(basis, sites[start : start + step], (radius * offsets, weights), components)
        for start in range(0, len(sites), step)
    ]
    return sparse.vstack(blocks, format="csr")
