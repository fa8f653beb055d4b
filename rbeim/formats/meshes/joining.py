"""Adding the tags of a second grid or file to a mesh."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from rbeim.formats.meshes.source import Source, merged


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _matching_nodes(mesh: Source, other: Source) -> np.ndarray:
    """The mesh's node at each of the other's nodes, or -1."""
    ours, theirs = _in_space(mesh.points), _in_space(other.points)
    if np.array_equal(ours, theirs):
        return np.arange(len(ours))
    used = np.unique(np.concatenate([block.nodes.ravel() for block in mesh.blocks]))
    distances, nearest = KDTree(ours[used]).query(theirs, k=2)
    # One file may be in single precision, so near means much nearer than the next node.
    return np.where(distances[:, 0] < 1e-2 * distances[:, 1], used[nearest[:, 0]], -1)


def joined(mesh: Source, other: Source) -> Source:
    """Nodes are matched by position, since each file may number them in its own way."""
    for source in (mesh, other):
        source.check()
    nodes = _matching_nodes(mesh, other)
    blocks = []
    for block in other.blocks:
        if (nodes[block.corners] < 0).any():
            point = other.points[block.corners[nodes[block.corners] < 0][0]]
            raise ValueError(
                f"its second grid or file has a node at {tuple(point.tolist())}, "
                "where the mesh has none, or more than one"
            )
        blocks.append(replace(block, nodes=nodes[block.corners]))
    sets = [(name, nodes[ids][nodes[ids] >= 0]) for name, ids in other.node_sets.items()]
    return Source(
        mesh.points,
        mesh.blocks + blocks,
        merged([*mesh.node_sets.items(), *sets]),
        mesh.sides + [replace(sides, cells=nodes[sides.cells]) for sides in other.sides],
        mesh.notes + other.notes,
        mesh.arrays + other.arrays,
    )
