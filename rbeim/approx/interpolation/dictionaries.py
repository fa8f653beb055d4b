"""Ready dictionaries of functionals for gEIM: sparse matrices with one functional a row."""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.approx.common import checks, norms
from rbeim.errors import InputError

_GAUSSIAN_REACH = 8.5  # widths at which the weight falls under round-off


def point_functionals(size: int, sites: Any = None) -> sparse.csr_array:
    """The values at `sites` (indices or a mask; all by default) of vectors of that size."""
    size = checks.whole(size, "size", 1)
    chosen = np.arange(size) if sites is None else checks.indices(sites, size, "sites")
    return sparse.eye_array(size, format="csr")[chosen]


def average_functionals(
    points: Any, centers: Any, radius: float, *, weights: Any = None
) -> sparse.csr_array:
    """Σ wᵢvᵢ / Σ wᵢ over the points within `radius` of each centre, for quadrature weights w."""
    # A little more, so that round-off does not decide about grid points on the circle.
    reach = checks.positive(radius, "radius") * (1 + 1e-12)
    return _means(points, centers, reach, np.inf, weights)


def gaussian_functionals(
    points: Any, centers: Any, width: float, *, weights: Any = None
) -> sparse.csr_array:
    """Σ gᵢwᵢvᵢ / Σ gᵢwᵢ with gᵢ = exp(−|xᵢ − centre|² / (2 width²)), for quadrature weights w."""
    width = checks.positive(width, "width")
    return _means(points, centers, _GAUSSIAN_REACH * width, width, weights)


def _means(points: Any, centers: Any, reach: float, width: float, weights: Any) -> Any:
    from scipy.spatial import KDTree  # slow to import, and little else needs it

    points, centers = checks.coordinates(points, "points"), checks.coordinates(centers, "centers")
    if points.shape[1] != centers.shape[1]:
        raise InputError(
            f"points and centers must be rows in one space, not the shapes {points.shape} and "
            f"{centers.shape}"
        )
    weights = norms.quadrature_weights(weights, len(points))
    pairs = KDTree(centers).sparse_distance_matrix(KDTree(points), reach, output_type="ndarray")
    values = np.exp(-((pairs["v"] / width) ** 2) / 2)
    values *= 1.0 if weights is None else weights[pairs["j"]]
    sums = np.bincount(pairs["i"], values, len(centers))
    for empty in np.flatnonzero(sums == 0)[:1]:
        raise InputError(f"no point lies within {reach:.3g} of centre {empty}, {centers[empty]}")
    entries = (values / sums[pairs["i"]], (pairs["i"], pairs["j"]))
    return sparse.csr_array(entries, (len(centers), len(points)))
