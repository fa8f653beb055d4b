"""Cutting cells into triangles or tetrahedra that fit together."""

import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.source import Block


def is_collapsed(nodes: np.ndarray) -> np.ndarray:
    """Which rows name a node twice, as a quadrilateral that stands for a triangle does."""
    ordered = np.sort(nodes, axis=1)
    return (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)


def _halves(quadrilaterals: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Two triangles each, on the diagonal from the corner `start`."""
    turned = np.take_along_axis(quadrilaterals, (start[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _face_triangles(faces: np.ndarray) -> np.ndarray:
    """The diagonal starts at the lowest node, so both cells at a face cut it alike."""
    return faces[:, None] if faces.shape[1] == 3 else _halves(faces, faces.argmin(axis=1))


def _folded(pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which cells have a flat piece, or pieces of both orientations."""
    edges = points[pieces[..., 1:]] - points[pieces[..., :1]]
    real = ~is_collapsed(pieces.reshape(-1, pieces.shape[-1])).reshape(pieces.shape[:2])
    volumes = np.linalg.det(edges) * real
    total = volumes.sum(axis=1, keepdims=True)
    return (real & (volumes * np.sign(total) <= 1e-3 * np.abs(total))).any(axis=1)


def _quadrilateral_pieces(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The shorter diagonal gives the better triangles, unless it lies outside the cell."""
    lengths = np.linalg.norm(points[nodes[:, :2]] - points[nodes[:, 2:]], axis=2)
    start = lengths.argmin(axis=1)
    return _halves(nodes, np.where(_folded(_halves(nodes, start), points), 1 - start, start))


def _cones(block: Block, apex: np.ndarray) -> np.ndarray:
    """A tetrahedron from the apex to each triangle of the cell's surface."""
    faces = [_face_triangles(block.nodes[:, list(side)]) for side in block.shape.sides]
    triangles = np.concatenate(faces, axis=1)
    return np.dstack([np.broadcast_to(apex[:, None], triangles.shape[:2]), triangles])


def _from_pieces(block: Block, pieces: np.ndarray) -> Block:
    nodes = pieces.reshape(-1, pieces.shape[2])
    real = ~is_collapsed(nodes)
    parents = np.repeat(np.arange(len(pieces)), pieces.shape[1])[real]
    groups = {name: np.flatnonzero(np.isin(parents, rows)) for name, rows in block.groups.items()}
    return Block(shapes.SIMPLICES[block.shape.dimension], nodes[real], groups)


def split_facets(block: Block) -> Block:
    if block.shape != shapes.QUADRILATERAL:
        return block
    return _from_pieces(block, _face_triangles(block.nodes))


def split_cells(block: Block, points: np.ndarray) -> tuple[Block, np.ndarray]:
    """The simplices, and the points with any that were added."""
    if block.shape in shapes.SIMPLICES:
        return block, points
    if block.shape == shapes.QUADRILATERAL:
        pieces = _quadrilateral_pieces(block.nodes, points)
    else:
        apex = block.nodes.min(axis=1)
        # A warped cell cannot be seen whole from a corner, so it gets a node at its centre.
        warped = _folded(_cones(block, apex), points)
        apex[warped] = len(points) + np.arange(warped.sum())
        points = np.vstack([points, points[block.nodes[warped]].mean(axis=1)])
        pieces = _cones(block, apex)
    edges = points[pieces[..., 1:]] - points[pieces[..., :1]]
    volumes = np.linalg.det(edges)
    tangled = np.abs(volumes).sum(axis=1) * (1 - 1e-9) >= np.abs(volumes.sum(axis=1))
    if tangled.any():
        centre = points[block.nodes[tangled][0]].mean(axis=0)
        raise ValueError(f"the cell at {tuple(centre.tolist())} is flat or folded over")
    return _from_pieces(block, pieces), points
