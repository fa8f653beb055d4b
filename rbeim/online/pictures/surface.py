"""What can be seen of a mesh: all of it in one or two dimensions, and its skin in three."""

import numpy as np

from rbeim.online.pictures.display import Display

# The corners of each face in turn. A triangle among quadrilaterals repeats its last one.
FACES = {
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


def on_real_border(display: Display, corners: np.ndarray) -> np.ndarray:
    """Whether edges or faces of a display cell lie on edges or faces of the user's own cell.

    They are given by their `corners`, as (..., corners of one), and the result is (pieces, ...):
    every cell is cut alike. They do if no other piece of the same cell has them.
    """
    pieces = display.cells[: display.pieces]
    holds = (pieces[:, corners, None, None] == pieces).any(axis=-1).all(axis=-2)
    return np.asarray(holds.sum(axis=-1) == 1)


def skin_with_cells(display: Display) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The visible segments or polygons as rows of nodes, which sides are real, and their cells.

    Side i leads from corner i to the next. It is real if it lies on an edge of the user's mesh.
    """
    corners = np.array(FACES.get(display.shape, [range(display.cells.shape[1])]))
    faces = display.cells[:, corners].reshape(-1, corners.shape[1])
    seen = unshared(_places(display)[faces]) if display.dimension == 3 else np.arange(len(faces))
    ends = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
    real = on_real_border(display, ends) & (ends[..., 0] != ends[..., 1])
    real = real.reshape(-1, corners.shape[1])[seen % (display.pieces * len(corners))]
    return faces[seen], real, seen // len(corners)


def skin(display: Display) -> tuple[np.ndarray, np.ndarray]:
    """The visible segments or polygons, and which of their sides are real edges."""
    return skin_with_cells(display)[:2]


def visible(display: Display) -> np.ndarray:
    """Segments or polygons, as rows of nodes."""
    return skin(display)[0]


def outline(display: Display) -> np.ndarray:
    """The segments that bound a mesh in two dimensions."""
    sides = np.stack([display.cells, np.roll(display.cells, 1, axis=1)], axis=2).reshape(-1, 2)
    return np.asarray(sides[unshared(_places(display)[sides])])


def triangles(polygons: np.ndarray) -> np.ndarray:
    if polygons.shape[1] == 3:
        return polygons
    return np.vstack([polygons[:, :3], polygons[polygons[:, 2] != polygons[:, 3]][:, [0, 2, 3]]])
