"""Evaluate graphs at the points of one term: its quadrature points, or its dofs."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rbeim.symbolic.expression import Inputs, Node, any_complex, parts
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Tape

_SAMPLED_POINTS = 256
_RUN_POINTS = 2**16  # arrays of this length stay in the cache, and still outweigh Python

Selection = slice | np.ndarray


class Points:
    """Points in an array of `shape` = (cells, points in each), numbered cell by cell.

    `data(key)` gives the values of a DATA node at all of them. `rows` is a sample of parameter
    rows, each with a time appended; the first two are the low and the high end of every range.
    """

    def __init__(
        self, shape: tuple[int, int], data: Callable[[Any], np.ndarray], rows: np.ndarray
    ) -> None:
        self.shape, self.count, self.rows = shape, shape[0] * shape[1], rows
        self._data = data
        self._columns: dict[Hashable, np.ndarray] = {}
        self._tapes: dict[tuple[Node, ...], tuple[Inputs, Tape]] = {}

    def column(self, key: Hashable) -> np.ndarray:
        if key not in self._columns:
            if isinstance(key, Sampled):
                self._columns[key] = np.broadcast_to(key.values, self.shape).reshape(-1)
            else:
                self._columns[key] = self._data(key).reshape(-1)
        return self._columns[key]

    def runs(self, most: int = _RUN_POINTS) -> Iterator[tuple[slice, slice]]:
        """All the points in runs of at `most` so many whole cells, as a slice of the cells and one
        of the points."""
        cells, each = self.shape
        step = max(1, min(_RUN_POINTS // each, most))
        for start in range(0, cells, step):
            stop = min(start + step, cells)
            yield slice(start, stop), slice(start * each, stop * each)

    def values(
        self,
        roots: Sequence[Node],
        chosen: Selection = slice(None),
        row: np.ndarray | None = None,
        state: Mapping[Any, np.ndarray] | None = None,
    ) -> np.ndarray:
        """The roots at the `chosen` points, as (roots, points).

        `row` is needed if they read μ or t, and `state`, by payload, if they have STATE nodes.
        """
        if any_complex(roots):
            both = self.values([each for root in roots for each in parts(root)], chosen, row, state)
            return np.asarray(both[::2] + 1j * both[1::2])
        key = tuple(roots)
        if key not in self._tapes:
            inputs = Inputs(roots, self.rows.shape[1] - 1)
            self._tapes[key] = inputs, inputs.tape(list(roots))
        inputs, tape = self._tapes[key]
        count = len(range(self.count)[chosen] if isinstance(chosen, slice) else chosen)
        data = np.array([self.column(each)[chosen] for each in inputs.data])
        states = np.array([(state or {})[each] for each in inputs.states])
        return tape.values(
            self.rows[0] if row is None else row,
            inputs.externals,
            data.reshape(len(inputs.data), count),
            states.reshape(len(inputs.states), count),
        )

    @cached_property
    def sample(self) -> np.ndarray:
        """A few hundred of the points."""
        if self.count <= _SAMPLED_POINTS:
            return np.arange(self.count)
        return np.random.default_rng(0).integers(self.count, size=_SAMPLED_POINTS)

    def sampled(self, roots: Sequence[Node]) -> np.ndarray:
        """The roots at every row and at the sample of points, as (rows, roots, points)."""
        chosen = self.sample if any("x" in root.uses for root in roots) else slice(1)
        return np.array([self.values(roots, chosen, row) for row in self.rows])
