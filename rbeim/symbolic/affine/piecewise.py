"""Find the data in an expression that take few distinct values over the mesh."""

import numpy as np

from rbeim.symbolic.expression import Node, constant, is_continuous, is_mixed, node, walk
from rbeim.symbolic.points import Points
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op

MAX_LEVELS = 128  # each becomes an affine term, and a query's cost grows with their square
# Past a handful, values count as levels only if cells share them: else they sample a function.
_HANDFUL, _CELLS_PER_LEVEL = 8, 4


def _labels(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct values, and the place of each value among them; None if there are too many."""
    distinct = np.unique(values[:: 1 + len(values) // 4096])  # spares sorting them all
    while len(distinct) <= most and np.isfinite(distinct).all():
        labels = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
        missed = values[distinct[labels] != values]
        if not len(missed):
            return distinct, labels
        distinct = np.union1d(distinct, missed)
    return None


def most_levels(points: Points) -> int:
    return int(np.clip(points.shape[0] // _CELLS_PER_LEVEL, _HANDFUL, MAX_LEVELS))


def levels(root: Node, points: Points) -> list[tuple[Node, dict[Node, Node]]]:
    """The parts of the mesh on which the root's piecewise data are constant.

    Each comes as its indicator function, and the constant that stands for each datum there.
    The list is empty if there are no such data, or too many parts.
    """
    most = most_levels(points)
    part, table = np.zeros(points.count, dtype=np.int64), [dict[Node, Node]()]
    for datum in walk([root], is_mixed):
        if datum.uses != {"x"} or is_continuous(datum):
            continue
        if (found := _labels(points.values([datum])[0], most)) is None:
            continue
        distinct, labels = found
        joint = part * len(distinct) + labels
        occurs = np.bincount(joint) > 0
        if occurs.sum() > most:
            return []
        part = (np.cumsum(occurs) - 1)[joint]
        pairs = zip(*np.divmod(np.flatnonzero(occurs), len(distinct)), strict=True)
        table = [table[old] | {datum: constant(distinct[new])} for old, new in pairs]
    if not table[0]:
        return []
    number = node(Op.DATA, payload=Sampled.of(part.reshape(points.shape)))
    return [(node(Op.EQUAL, number, constant(i)), values) for i, values in enumerate(table)]
