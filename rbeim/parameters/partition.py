"""A binary tree that gives every point of a box exactly one cell."""

from dataclasses import dataclass, field

import numpy as np

from rbeim.parameters.box import Box

LEAF = -1


@dataclass(frozen=True, eq=False)
class Partition:
    """A row of `nodes` is (column, lower child, upper child) or (LEAF, cell, 0). 0 is the root.

    A value under its node's threshold goes to the lower child, any other to the upper one.
    Children come after their parent. The default has one cell.
    """

    nodes: np.ndarray = field(default_factory=lambda: np.array([[LEAF, 0, 0]], dtype=np.int64))
    thresholds: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @property
    def cells(self) -> int:
        return int((self.nodes[:, 0] == LEAF).sum())

    def split(self, cell: int, column: int, threshold: float) -> "Partition":
        """Cut a cell in two. Its lower part keeps the number; the upper part takes the next."""
        node = np.flatnonzero((self.nodes[:, 0] == LEAF) & (self.nodes[:, 1] == cell))[0]
        nodes = np.vstack([self.nodes, [[LEAF, cell, 0], [LEAF, self.cells, 0]]])
        thresholds = np.append(self.thresholds, [0.0, 0.0])
        nodes[node] = column, len(self.nodes), len(self.nodes) + 1
        thresholds[node] = threshold
        return Partition(nodes, thresholds)

    def locate(self, rows: np.ndarray) -> np.ndarray:
        """The cell of each row."""
        at = np.zeros(len(rows), dtype=np.int64)
        while len(moving := np.flatnonzero(self.nodes[at, 0] != LEAF)):
            column, lower, upper = self.nodes[at[moving]].T
            at[moving] = np.where(rows[moving, column] < self.thresholds[at[moving]], lower, upper)
        return self.nodes[at, 1]

    def boxes(self, whole: Box) -> list[Box]:
        """The box of each cell."""
        by_node, by_cell = {0: whole}, {}
        for node, (column, lower, upper) in enumerate(self.nodes):
            box = by_node.pop(node)
            if column == LEAF:
                by_cell[lower] = box
                continue
            low, high = box.low.copy(), box.high.copy()
            low[column] = high[column] = self.thresholds[node]
            by_node[lower] = Box(box.low, high, box.logarithmic)
            by_node[upper] = Box(low, box.high, box.logarithmic)
        return [by_cell[cell] for cell in range(len(by_cell))]

    def is_sound(self, dimension: int) -> bool:
        """Whether the arrays form a tree over that many columns, with cells numbered from 0."""
        nodes = self.nodes
        if self.thresholds.ndim != 1 or nodes.shape != (len(self.thresholds), 3) or not len(nodes):
            return False
        inner = np.flatnonzero(nodes[:, 0] != LEAF)
        return bool(
            np.isfinite(self.thresholds).all()
            and ((nodes[:, 0] >= LEAF) & (nodes[:, 0] < dimension)).all()
            and (nodes[inner, 1:] > inner[:, None]).all()
            and np.array_equal(np.sort(nodes[inner, 1:].ravel()), np.arange(1, len(nodes)))
            and np.array_equal(np.sort(nodes[nodes[:, 0] == LEAF, 1]), np.arange(self.cells))
        )
