"""Which points lie near which cells or facets."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree


def near_pairs(
    points: np.ndarray, nodes: np.ndarray, margin: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The indices (point, cell) of each point in the ball around a cell, widened by `margin`.

    `points` has the shape (point, axis), and `nodes` the shape (cell, node, axis).
    """
    centres = nodes.mean(axis=1)
    radii = np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1) + margin
    tree = KDTree(points)
    cells = np.flatnonzero(tree.query_ball_point(centres, radii, return_length=True))
    found = tree.query_ball_point(centres[cells], radii[cells], return_sorted=False)
    counts = np.fromiter(map(len, found), dtype=int)
    return np.fromiter(chain.from_iterable(found), dtype=int), np.repeat(cells, counts)
