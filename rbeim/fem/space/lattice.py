"""A reference cell cut into equal smaller ones of its own shape."""

from itertools import permutations, product
from typing import Any

import numpy as np


def _simplices(dimension: int, divisions: int) -> np.ndarray:
    """Freudenthal's cut: of the monotone paths through the grid, those with x ≥ y ≥ z."""
    steps = np.eye(dimension, dtype=int)
    paths = np.array(
        [
            np.cumsum([origin, *steps[list(order)]], axis=0)
            for origin in product(range(divisions), repeat=dimension)
            for order in permutations(range(dimension))
        ]
    )
    corners = -np.diff(paths, axis=2, append=0)
    return np.asarray(corners[(corners >= 0).all(axis=(1, 2))])


def _corners(reference: Any, divisions: int) -> np.ndarray:
    """Whole-number coordinates, as (cells, corners, dimension)."""
    dimension = reference.dim()
    if reference.nnodes == dimension + 1:
        return _simplices(dimension, divisions)
    if reference.nnodes == 2**dimension:
        origins = np.array(list(product(range(divisions), repeat=dimension)))
        return np.asarray(origins[:, None] + reference.p.T.astype(int))
    return np.array(
        [
            [[*corner, level + top] for top in (0, 1) for corner in triangle]
            for triangle in _simplices(2, divisions)
            for level in range(divisions)
        ]
    )


def lattice(reference: Any, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, as (dimension, points), and the small cells that join them."""
    corners = _corners(reference, divisions)
    points, cells = np.unique(corners.reshape(-1, reference.dim()), axis=0, return_inverse=True)
    return np.ascontiguousarray(points.T) / divisions, cells.reshape(corners.shape[:2])
