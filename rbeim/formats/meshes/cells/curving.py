"""Second-order geometry, kept as each extra node's offset from the middle of its corners.

Offsets are looked up by corners, so they outlast the merging, splitting and reordering of cells.
"""

from typing import Any

import numpy as np

from rbeim.formats.meshes.source import Block, find_rows

Offsets = dict[int, tuple[np.ndarray, np.ndarray]]  # by number of corners: corners and offsets

_DIAGONALS = {4: [[0, 2], [1, 3]], 8: [[0, 6], [1, 7], [2, 4], [3, 5]]}


def _gathered(pairs: list[tuple[np.ndarray, np.ndarray]]) -> Offsets:
    return {
        size: (
            np.vstack([corners for corners, _ in pairs if corners.shape[1] == size]),
            np.vstack([offsets for corners, offsets in pairs if corners.shape[1] == size]),
        )
        for size in {corners.shape[1] for corners, _ in pairs}
    }


def _given(offsets: Offsets, corners: np.ndarray, default: np.ndarray) -> np.ndarray:
    if corners.shape[1] not in offsets:
        return default
    table, values = offsets[corners.shape[1]]
    found = find_rows(table, corners)
    return np.where(found[:, None] >= 0, values[found], default)


def _edge(offsets: Offsets, corners: np.ndarray) -> np.ndarray:
    return _given(offsets, corners, np.zeros_like(offsets[2][1][:1]))


def _face(offsets: Offsets, corners: np.ndarray) -> np.ndarray:
    """An eight-node face has no middle node; this is where its shape functions put the middle."""
    edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2)
    return _given(offsets, corners, _edge(offsets, edges).reshape(len(corners), 4, -1).sum(1) / 2)


def read_offsets(cells: list[Block], points: np.ndarray) -> Offsets:
    """Empty where every cell is of first order."""
    pairs = []
    for block in cells:
        middles = block.middles or block.shape.middles
        for around, nodes in zip(middles, block.nodes.T[block.shape.corners :], strict=False):
            corners = block.nodes[:, list(around)]
            pairs.append((corners, points[nodes] - points[corners].mean(axis=1)))
    return _gathered(pairs)


def _centre(offsets: Offsets, corners: np.ndarray, edges: Any, faces: Any) -> np.ndarray:
    count = len(corners)
    of_faces = _face(offsets, corners[:, faces].reshape(-1, 4)).reshape(count, 6, 3).sum(axis=1)
    of_edges = _edge(offsets, corners[:, edges].reshape(-1, 2)).reshape(count, 12, 3).sum(axis=1)
    return _given(offsets, corners, of_faces / 2 - of_edges / 4)


def with_diagonals(offsets: Offsets, cells: list[Block]) -> Offsets:
    """A diagonal that splitting makes bends as the face or the cell that it crosses does."""
    pairs = list(offsets.values())
    for block in cells:
        shape, nodes = block.shape, block.nodes
        sides = [(0, 1, 2, 3)] if (shape.dimension, shape.corners) == (2, 4) else shape.sides
        crossed = [
            (f, _face(offsets, f)) for s in sides if len(s) == 4 for f in [nodes[:, list(s)]]
        ]
        if shape.corners == 8:
            crossed.append((nodes, _centre(offsets, nodes, shape.middles[:12], shape.sides)))
        for corners, values in crossed:
            pairs += [(corners[:, ends], values) for ends in _DIAGONALS[corners.shape[1]]]
    return _gathered(pairs)


def quadratic_points(mesh: Any, nodes: np.ndarray, offsets: Offsets) -> np.ndarray:
    """The nodes of a second-order mesh in scikit-fem's order: vertices, edges, faces, centres.

    `mesh` is the first-order mesh, and `nodes` has the file's number for each of its vertices.
    """
    edges = mesh.facets if mesh.dim() == 2 else mesh.edges
    parts = [(edges, _edge(offsets, nodes[edges.T]))]
    if mesh.refdom.nnodes == 2 ** mesh.dim():
        faces = mesh.t if mesh.dim() == 2 else mesh.facets
        parts.append((faces, _face(offsets, nodes[faces.T])))
    if mesh.refdom.nnodes == 8:
        centres = _centre(offsets, nodes[mesh.t.T], mesh.refdom.edges, mesh.refdom.facets)
        parts.append((mesh.t, centres))
    return np.hstack([mesh.p, *(mesh.p[:, around].mean(axis=1) + by.T for around, by in parts)])
