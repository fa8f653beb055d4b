"""What can be seen of a mesh: all of it in one or two dimensions, and its skin in three."""

import numpy as np

from rbeim.online.pictures.display import Display

# The corners of each face in turn. A triangle among quadrilaterals repeats its last one.
_FACES = {
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [
        [0, 1, 4, 2],
        [0, 2, 6, 3],
        [0, 3, 5, 1],
        [2, 4, 7, 6],
        [1, 5, 7, 4],
        [3, 6, 7, 5],
    ],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 2, 5, 3], [0, 1, 2, 2], [3, 4, 5, 5]],
}


def _places(display: Display) -> np.ndarray:
    """A number for each node, which the nodes on both sides of a jump share."""
    if display.matrix is None:
        return np.arange(len(display.points))
    points = display.points - display.points.min(axis=0)
    # With an irrational spacing, no node of a regular mesh lies between two grid points.
    grid = np.rint(points * (np.pi * 1e8 / points.max(axis=0))).astype(np.int64)
    return np.asarray(np.unique(grid, axis=0, return_inverse=True)[1].ravel())


def unshared(rows: np.ndarray) -> np.ndarray:
    """The indices of the rows whose set of numbers no other row has."""
    keys = np.sort(rows, axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    keys.sort(axis=1)
    order = np.lexsort(keys.T)
    differs = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    return np.sort(order[np.append(True, differs) & np.append(differs, True)])


def visible(display: Display) -> np.ndarray:
    """Segments or polygons, as rows of nodes."""
    if display.dimension < 3:
        return display.cells
    corners = np.array(_FACES[display.shape])
    faces = display.cells[:, corners].reshape(-1, corners.shape[1])
    return np.asarray(faces[unshared(_places(display)[faces])])


def outline(display: Display) -> np.ndarray:
    """The segments that bound a mesh in two dimensions."""
    sides = np.stack([display.cells, np.roll(display.cells, 1, axis=1)], axis=2).reshape(-1, 2)
    return np.asarray(sides[unshared(_places(display)[sides])])


def triangles(polygons: np.ndarray) -> np.ndarray:
    if polygons.shape[1] == 3:
        return polygons
    return np.vstack([polygons[:, :3], polygons[polygons[:, 2] != polygons[:, 3]][:, [0, 2, 3]]])
