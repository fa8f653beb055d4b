"""Which boxes of one set meet which of another. A set has the shape (low or high, axis, box).

SciPy's trees search within balls, and the ball around a thin cell holds thousands of others.
"""

from collections.abc import Iterator

import numpy as np

_BATCH = 2**15  # pairs at a time, which bounds the memory


def boxes_around(points: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
    """From points of the shape (axis, point, box)."""
    return np.array([points.min(axis=1) - margin, points.max(axis=1) + margin])


def _tree(boxes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The box at each leaf, and the bounds at each level. Node k has the children 2k and 2k + 1."""
    count = boxes.shape[2]
    depth = (count - 1).bit_length()
    centres = boxes.sum(axis=0)
    leaves: np.ndarray = np.arange(2**depth)
    for level in range(depth):
        leaves = leaves.reshape(2**level, -1)
        places = centres[:, leaves % count]
        along = places[np.ptp(places, axis=2).argmax(axis=0), np.arange(len(leaves))]
        halves = np.argpartition(along, leaves.shape[1] // 2, axis=1)
        leaves = np.take_along_axis(leaves, halves, axis=1).ravel()
    empty = np.array([np.inf, -np.inf])[:, None, None]
    levels = [np.where(leaves < count, boxes[:, :, leaves % count], empty)]
    for _ in range(depth):
        low, high = levels[-1]
        parents = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
        levels.append(np.array(parents))
    return leaves, levels[::-1]


def meeting(first: np.ndarray, second: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of index pairs of boxes that meet. The first set should be the smaller."""
    if not first.shape[2]:
        return
    leaves, levels = _tree(first)
    waiting = [(0, np.zeros(second.shape[2], dtype=int), np.arange(second.shape[2]))]
    while waiting:
        level, nodes, others = waiting.pop()
        if len(nodes) > _BATCH:
            waiting.append((level, nodes[_BATCH:], others[_BATCH:]))
            nodes, others = nodes[:_BATCH], others[:_BATCH]
        for low, high, other_low, other_high in zip(*levels[level], *second, strict=True):
            meet = (low[nodes] <= other_high[others]) & (high[nodes] >= other_low[others])
            nodes, others = nodes[meet], others[meet]
        if len(nodes) and level + 1 < len(levels):
            waiting.append((level + 1, np.r_[2 * nodes, 2 * nodes + 1], np.tile(others, 2)))
        elif len(nodes):
            yield leaves[nodes], others
