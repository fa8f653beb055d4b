"""One block for each shape, each cell once, and as many coordinates as the cells have."""

import numpy as np

from rbeim.formats.meshes.shapes import Shape
from rbeim.formats.meshes.source import Block, Source, merged, row_labels


def stacked(shape: Shape, blocks: list[Block]) -> Block:
    """The corners of the blocks, one below the other."""
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    groups = merged(
        (name, rows + start)
        for block, start in zip(blocks, starts, strict=False)
        for name, rows in block.groups.items()
    )
    return Block(shape, np.vstack([block.corners for block in blocks]), groups)


def without_repeats(block: Block) -> Block:
    """Gmsh 2 lists a cell once for each group that it is in. The first listing keeps its place."""
    labels, first = row_labels(block.nodes)
    kept = np.sort(first)
    places = np.searchsorted(kept, first[labels])
    groups = merged((name, places[rows]) for name, rows in block.groups.items())
    return Block(block.shape, block.nodes[kept], groups)


def by_shape(blocks: list[Block], dimension: int) -> list[Block]:
    alike: dict[Shape, list[Block]] = {}
    for block in blocks:
        if block.shape.dimension == dimension and len(block.nodes):
            alike.setdefault(block.shape, []).append(block)
    return [stacked(shape, parts) for shape, parts in alike.items()]


def flattened(source: Source) -> np.ndarray:
    """The points without the coordinates that are the same at every node of a cell."""
    dimension, points = source.dimension, source.points
    cells = [block for block in source.blocks if block.shape.dimension == dimension]
    used = points[np.concatenate([block.nodes.ravel() for block in cells])]
    extent = np.ptp(used, axis=0)
    precision = np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
    noise = max(1e-9, precision) * extent.max() + 4 * precision * np.abs(used).max(axis=0)
    axes = np.sort(np.argsort(noise - extent, kind="stable")[:dimension])
    if len(axes) < dimension:
        raise ValueError(f"its cells have {dimension} dimensions, but its nodes have {len(axes)}")
    if np.delete(extent > noise, axes).any():
        what, rule = ("a curve", "along an axis") if dimension == 1 else ("a surface", "flat")
        raise ValueError(
            f"its cells form {what} in space, and can be solved on only if {rule}, with the other "
            "coordinates constant. If the interior is missing, note that Gmsh saves only the "
            "cells of physical groups"
        )
    return points[:, axes].astype(float)
