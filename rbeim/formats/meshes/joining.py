"""Putting the pieces of a mesh together, and adding the tags of a second grid or file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from rbeim.formats.meshes.source import Source, find_rows, merged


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


def shared_places(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Where the points of several pieces, one below the other, repeat those of an earlier piece.

    Returns the rows that repeat none, and the place of every row among those. Points that
    coincide within one piece, as along a crack, stay apart.
    """
    stacked = np.vstack([_in_space(part) for part in parts]) + 0.0  # This makes -0 into 0.
    places = np.unique(stacked, axis=0, return_inverse=True)[1].ravel()
    keys = places * len(parts) + np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    order = np.argsort(keys, kind="stable")
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    _, first, labels = np.unique(
        places * len(keys) + repeats, return_index=True, return_inverse=True
    )
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first[labels])


def _together(points: np.ndarray, parts: Sequence[tuple[Source, np.ndarray]]) -> Source:
    """From each source with the place of each of its nodes among `points`, or -1."""
    blocks = []
    for source, nodes in parts:
        for block in source.blocks:
            is_whole = (nodes[block.nodes] >= 0).all()
            blocks.append(replace(block, nodes=nodes[block.nodes if is_whole else block.corners]))
    sets = [(name, nodes[ids]) for source, nodes in parts for name, ids in source.node_sets.items()]
    return Source(
        points,
        blocks,
        merged((name, nodes[nodes >= 0]) for name, nodes in sets),
        [
            replace(each, cells=nodes[each.cells])
            for source, nodes in parts
            for each in source.sides
        ],
        [note for source, _ in parts for note in source.notes],
        tuple(dict.fromkeys(name for source, _ in parts for name in source.arrays)),
        all(source.sets_apart for source, _ in parts if source.node_sets),
    )


def assembled(pieces: Sequence[Source]) -> Source:
    """One mesh, in which pieces share the nodes that they have in exactly the same place."""
    if not pieces:
        raise ValueError("it has no cells")
    for piece in pieces:
        piece.check()
    if len(pieces) == 1:
        return pieces[0]
    parts = [piece.points for piece in pieces]
    kept, places = shared_places(parts)
    nodes = np.split(places, np.cumsum([len(part) for part in parts])[:-1])
    points = np.vstack([np.pad(part, [(0, 0), (0, 3 - part.shape[1])]) for part in parts])[kept]
    return _together(points, list(zip(pieces, nodes, strict=True)))


def is_part_of(other: Source, mesh: Source) -> bool:
    """Whether the mesh has all corners of the other, and all cells of its own dimension."""
    nodes = _matching_nodes(mesh, other)
    for block in other.blocks:
        corners = nodes[block.corners]
        if block.shape.dimension > mesh.dimension or (corners < 0).any():
            return False
        if block.shape.dimension == mesh.dimension:
            alike = [each.corners for each in mesh.blocks if each.shape == block.shape]
            if not alike or (find_rows(np.vstack(alike), corners) < 0).any():
                return False
    return True


def joined(mesh: Source, other: Source) -> Source:
    """Nodes are matched by position, since each file may number them in its own way."""
    for source in (mesh, other):
        source.check()
    nodes = _matching_nodes(mesh, other)
    for block in other.blocks:
        if (nodes[block.corners] < 0).any():
            point = other.points[block.corners[nodes[block.corners] < 0][0]]
            raise ValueError(
                f"its second grid or file has a node at {tuple(point.tolist())}, "
                "where the mesh has none, or more than one"
            )
    return _together(mesh.points, [(mesh, np.arange(len(mesh.points))), (other, nodes)])
