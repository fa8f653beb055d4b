"""Find where a weight that reads the solution is pushed furthest.

A law may change only past a threshold, as a table does, and the solution may pass it only near
one corner of the box. An interpolation that never met that weight is wrong there, and its estimate
cannot tell. So the build looks where the reduced solution, and each switch of a law, is extreme.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rbeim.errors import SolveError
from rbeim.fem.groups import Group
from rbeim.fem.system import at
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.parameter_space.training import mixture
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import Slot
from rbeim.parameters import Box
from rbeim.tape import Op, Tape
from rbeim.tape.operands import operands

_POINTS, _STEPS, _ROWS = 256, 6, 128  # the samples of the mesh, of time and of the box
_ROUNDS = 8  # of moving single parameters to the ends of their ranges
_DECADES = 2.5  # by which nearby rows close in on an extreme one
_COMPARING = (Op.MINIMUM, Op.MAXIMUM, Op.LESS, Op.LESS_EQUAL)
_SWITCHING = (Op.INTERPOLATE, Op.SIGN, Op.FLOOR, Op.RINT, Op.TANH, Op.ERF, Op.ERFC)


def _gauges(tape: Tape) -> tuple[Tape, np.ndarray]:
    """A tape and a matrix that, times its results, gives each state and what each switch reads."""
    reads_state: list[bool] = []
    gauges: list[dict[int, float]] = []
    for register, (op, a, b, c) in enumerate(tape.code.tolist()):
        read = operands(op, a, b, c)
        reads_state.append(op == Op.STATE or any(reads_state[each] for each in read))
        if op == Op.STATE:
            gauges.append({register: 1.0})
        elif reads_state[-1] and op in _COMPARING:
            gauges.append({a: 1.0, b: -1.0})
        elif reads_state[-1] and (op in _SWITCHING or op == Op.EXTERNAL):
            gauges += [{each: 1.0} for each in read]
    results = sorted({register for gauge in gauges for register in gauge})
    matrix = [[gauge.get(register, 0.0) for register in results] for gauge in gauges]
    return replace(tape, results=np.array(results, dtype=np.int64)), np.array(matrix)


class Extremes:
    """`rows` are where some gauge of the group is largest or least, over the mesh and over time.

    `vectors` are the rows over all dofs that the engine's coefficients multiply.
    """

    def __init__(
        self,
        group: Group,
        engine: Engine,
        vectors: np.ndarray,
        box: Box,
        generator: np.random.Generator,
    ) -> None:
        self.engine, self.vectors, self.box, self.generator = engine, vectors, box, generator
        self.group, self.frame = group, engine.reduced.frame
        chosen = generator.permutation(len(group.measure))[:_POINTS]
        self.data = np.ascontiguousarray(group.data[:, chosen])
        self.states = np.ascontiguousarray(group.state_at(chosen, vectors.T).swapaxes(0, 1))
        self.tape, self.matrix = _gauges(group.tape)
        steps = np.linspace(min(1, self.frame.steps), self.frame.steps, _STEPS)
        self.steps = np.unique(np.rint(steps).astype(int))
        self.rows = self._search()

    def _values(
        self, tape: Tape, point: np.ndarray, data: np.ndarray, state: np.ndarray
    ) -> np.ndarray:
        """NaN where an external function refuses a reduced solution that strays from its domain."""
        try:
            return tape.values(point, self.engine.externals, data, state)
        except SolveError:
            return np.full((len(tape.results), state.shape[1]), np.nan)

    def _heights(self, rows: np.ndarray) -> np.ndarray:
        """The largest of each gauge and of its negative, as (rows, 2 · gauges)."""
        heights = np.full((len(rows), 2 * len(self.matrix)), -np.inf)
        for row, result, height in zip(rows, self.engine.many(rows, 0), heights, strict=True):
            for step in () if result[Slot.STATUS] else self.steps:
                state = self.states @ self.engine.state(result, 0)[step]
                point = at(row, step * self.frame.step)
                values = self._values(self.tape, point, self.data, state)
                gauges = self.matrix @ np.nan_to_num(values, posinf=0.0, neginf=0.0)
                np.fmax(height, np.append(gauges.max(axis=1), -gauges.min(axis=1)), out=height)
        return heights

    def _search(self) -> np.ndarray:
        box = self.box
        rows = mixture(box, _ROWS, self.generator)
        heights, tried = self._heights(rows), set[int]()
        moves = np.vstack([np.eye(box.dimension, dtype=bool)] * 2)
        ends = np.repeat([box.low, box.high], box.dimension, axis=0)
        for _ in range(_ROUNDS):
            if not (leaders := sorted(set(heights.argmax(axis=0).tolist()) - tried)):
                break
            tried.update(leaders)
            moved = np.vstack([np.where(moves, ends, rows[leader]) for leader in leaders])
            moved = self.generator.permutation(np.unique(moved, axis=0))[: 2 * _ROWS]
            rows, heights = np.vstack([rows, moved]), np.vstack([heights, self._heights(moved)])
        return np.unique(rows[heights.argmax(axis=0)], axis=0)

    def points(self, count: int) -> np.ndarray:
        """Points (μ, t): the extreme rows, and `count` fresh ones on the way to them.

        Half of them are at the end time.
        """
        box, generator = self.box, self.generator
        targets = box.to_unit(self.rows)[generator.integers(len(self.rows), size=count)]
        shares = 10 ** -generator.uniform(0, _DECADES, (count, 1))
        rows = box.from_unit(targets + shares * (generator.random(targets.shape) - targets))
        rows, last = np.vstack([self.rows, box.snapped(rows)]), self.frame.steps
        steps = np.minimum(generator.integers(1, 2 * last + 2, len(rows)), last)
        return np.column_stack([rows, steps * self.frame.step])

    def solutions(self, points: np.ndarray) -> Iterator[np.ndarray | None]:
        """The reduced solution over all dofs at each point (μ, t), if there is one."""
        for point, result in zip(points, self.engine.many(points[:, :-1], 0), strict=True):
            step = round(point[-1] / (self.frame.step or 1.0))
            yield None if result[Slot.STATUS] else self.engine.state(result, 0)[step] @ self.vectors

    def misses(self, points: np.ndarray, interpolation: Interpolation) -> np.ndarray:
        """The L² norms of the weight of the reduced solution, and of what the whole interpolation
        leaves of it, as (2, points). Both are zero where there is no finite weight."""
        group, norms = self.group, np.zeros((len(points), 2))
        for point, u, norm in zip(points, self.solutions(points), norms, strict=True):
            if u is None:
                continue
            weight = self._values(group.tape, point, group.data, group.state(u))[0]
            if np.isfinite(weight).all():
                both = np.array([weight, interpolation.remainders(weight)])
                norm[:] = np.sqrt(both**2 @ np.abs(group.measure))
        return norms.T
