"""The surface that is drawn of a mesh, whole or with all on one side of a plane cut away."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rbeim.online.pictures.display import Display
from rbeim.online.pictures.surface import FACES, on_real_border, skin

# A cut lies this share of the mesh's extent inside the part that is kept. So one along the faces of
# cells shows the values of the cells that stay, whatever the round-off in their corners.
_INSET = 1e-9


class Plane(NamedTuple):
    """Where the coordinate `axis` is `at` a value. What lies below is kept, or else `above`."""

    axis: int
    at: float
    above: bool = False


@dataclass(frozen=True, eq=False)
class Surface:
    """Segments or polygons, as rows of its own nodes.

    `sampling` takes positions or values from the display's nodes to those. `edges` tells for each
    side of each of the `cells` whether it is drawn as a line: an edge of the user's mesh, the trace
    of one of its faces on the cut, or the rim of the cut. The last `section` nodes lie on the cut.
    """

    sampling: sparse.csr_array
    cells: np.ndarray
    edges: np.ndarray
    section: int = 0


def _rows(nodes: np.ndarray, weights: np.ndarray, columns: int) -> sparse.csr_array:
    """The matrix with one row for each row of `nodes` and `weights`."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), columns))


def _picked(nodes: np.ndarray, columns: int) -> sparse.csr_array:
    return _rows(nodes[:, None], np.ones(len(nodes)), columns)


def whole_surface(display: Display) -> Surface:
    faces, edges = skin(display)
    nodes, cells = np.unique(faces, return_inverse=True)
    return Surface(_picked(nodes, len(display.points)), cells.reshape(faces.shape), edges)


def _crossings(ends: np.ndarray, heights: np.ndarray) -> sparse.csr_array:
    """The points of height zero on the segments between pairs of nodes, as their weights."""
    first, second = heights[ends].T
    share = first / (first - second)
    return _rows(ends, np.column_stack([1 - share, share]), len(heights))


def _triangles(whole: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The polygons and their edges; the diagonal of a quadrilateral is none."""
    cells, edges = whole.cells, whole.edges
    if cells.shape[1] == 3:
        return cells, edges
    four = cells[:, 2] != cells[:, 3]
    first = np.column_stack([edges[:, :2], edges[:, 3] & ~four])
    second = np.column_stack([np.zeros_like(four), edges[:, 2:]])
    return np.vstack([cells[:, :3], cells[four][:, [0, 2, 3]]]), np.vstack([first, second[four]])


def _clipped_skin(whole: Surface, heights: np.ndarray) -> Surface:
    """What remains of the outer surface where the heights are negative."""
    (cells, edges), heights = _triangles(whole), whole.sampling @ heights
    kept = heights[cells] < 0
    intact, crossed = kept.all(axis=1), kept.any(axis=1) & ~kept.all(axis=1)
    # Turn each crossed triangle so that a is alone on its side. The plane meets ab in p, ac in q.
    is_tip = kept[crossed].sum(axis=1) == 1
    turn = ((kept[crossed] == is_tip[:, None]).argmax(axis=1)[:, None] + np.arange(3)) % 3
    a, b, c = np.take_along_axis(cells[crossed], turn, axis=1).T
    ab, bc, ca = np.take_along_axis(edges[crossed], turn, axis=1).T
    p, q = len(heights) + np.arange(2 * len(a)).reshape(2, -1)
    rim = np.ones_like(is_tip)
    parts = [
        (is_tip, (a, p, q), (ab, rim, ca)),
        (~is_tip, (p, b, c), (ab, bc, ~rim)),
        (~is_tip, (p, c, q), (~rim, ca, rim)),
    ]
    cells = np.vstack([cells[intact], *(np.transpose(each)[some] for some, each, _ in parts)])
    edges = np.vstack([edges[intact], *(np.transpose(each)[some] for some, _, each in parts)])
    new = _crossings(np.column_stack([np.tile(a, 2), np.append(b, c)]), heights) @ whole.sampling
    nodes, renumbered = np.unique(cells, return_inverse=True)
    sampling = sparse.vstack([whole.sampling, new], format="csr")[nodes]
    return Surface(sampling, renumbered.reshape(cells.shape), edges)


def _section(display: Display, heights: np.ndarray) -> Surface:
    """Where the heights are zero. Each face that is crossed gives a segment, and each segment a
    triangle with the middle of its cell's section."""
    kept, corners = (heights < 0)[display.cells], np.array(FACES[display.shape])
    crossed = np.flatnonzero(kept.any(axis=1) & ~kept.all(axis=1))
    sides = display.cells[crossed][:, np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)]
    cell, face, side = np.nonzero((heights[sides[..., 0]] < 0) != (heights[sides[..., 1]] < 0))
    ends = np.sort(sides[cell, face, side], axis=1)
    keys = ends[:, 0].astype(np.int64) * len(heights) + ends[:, 1]
    _, first, point = np.unique(keys, return_index=True, return_inverse=True)
    points = _crossings(ends[first], heights)
    shares = 1 / np.bincount(cell)[cell]
    middles = sparse.csr_array((shares, (cell, point)), (len(crossed), len(first))) @ points
    # A face is crossed on an even number of sides, so its points follow each other in pairs.
    cells = np.column_stack([point.reshape(-1, 2), len(first) + cell[::2]])
    edges = np.zeros(cells.shape, dtype=bool)
    edges[:, 0] = on_real_border(display, corners)[crossed[cell[::2]] % display.pieces, face[::2]]
    return Surface(sparse.vstack([points, middles], format="csr"), cells, edges)


def cut_surface(display: Display, whole: Surface, plane: Plane) -> Surface:
    """Triangles around the part of a solid that a plane leaves. `whole` is its uncut surface."""
    along = display.points[:, plane.axis]
    heights = (plane.at - along if plane.above else along - plane.at) + _INSET * np.ptp(along)
    outside, section = _clipped_skin(whole, heights), _section(display, heights)
    return Surface(
        sparse.vstack([outside.sampling, section.sampling], format="csr"),
        np.vstack([outside.cells, section.cells + outside.sampling.shape[0]]),
        np.vstack([outside.edges, section.edges]),
        section.sampling.shape[0],
    )
