"""Find where a graph's conditions, minima, maxima and tables fall in each way, however rare.

A sample is a parameter row, with its time, and then the number of a point. The search runs on the
tape alone. It draws samples, bisects to where two compared quantities cross, and draws again
around the crossings, several at once, since a narrow window lies next to one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rbeim.errors import SolveError
from rbeim.symbolic.expression import ONE, STEPS, TIME, ZERO, Inputs, Node, constant, node, walk
from rbeim.symbolic.points import Points
from rbeim.tape import Op

_SAMPLES, _SAMPLES_IN_PYTHON = 1024, 128  # in a round; the second with an external function
_ROUNDS, _HALVINGS = 3, 44
_DECADES = 12  # by which samples close in on an end or a crossing; nearer is a matter of round-off
_MOST_KNOTS = 64  # of one table that are closed in on; the samples fall between the others too
_OVERLAYS = 3  # the crossings that one sample can be near
_MOST_OUTCOMES, _MOST_COMBINATIONS = 256, 32
_KNOWN = frozenset(["x", "mu", "t"])
_COMPARING = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.MINIMUM, Op.MAXIMUM, Op.SUBTRACT)


def _outcome(value: Node) -> Node | None:
    """A graph whose value says which way this operation falls, if it has several."""
    if value.op in STEPS:
        return value
    if value.op in (Op.MINIMUM, Op.MAXIMUM):
        return node(Op.LESS, *value.operands)
    if value.op == Op.WHERE and value.operands[0].op not in STEPS:
        return node(Op.EQUAL, value.operands[0], ZERO)
    if value.op == Op.INTERPOLATE:
        count = len(value.payload) // 2
        numbering = (*value.payload[:count], *map(float, range(count)))
        segment = node(Op.FLOOR, node(Op.INTERPOLATE, *value.operands, payload=numbering))
        below = node(Op.LESS, value.operands[0], constant(value.payload[0]))
        return node(Op.SUBTRACT, segment, below)
    return None


def _sides(value: Node) -> Iterator[tuple[Node, Node]]:
    """The pairs of quantities at whose crossing this operation switches, or changes its sign."""
    if value.op in _COMPARING:
        yield value.operands[0], value.operands[1]
    elif value.op == Op.ADD:
        yield value.operands[0], node(Op.NEGATIVE, value.operands[1])
    elif value.op in (Op.ABSOLUTE, Op.SIGN):
        yield value.operands[0], ZERO
    elif value.op == Op.LOG:
        yield value.operands[0], ONE
    elif value.op == Op.INTERPOLATE:
        knots = np.array(value.payload[: len(value.payload) // 2])
        narrowest = np.argsort(np.diff(knots, prepend=knots[0]), kind="stable")[:_MOST_KNOTS]
        yield from ((value.operands[0], constant(knot)) for knot in knots[narrowest])


class _Search:
    def __init__(self, outcomes: list[Node], pairs: list[tuple[Node, Node]], points: Points):
        self.points, self.pairs, self.generator = points, pairs, np.random.default_rng(0)
        self.low, self.high = points.rows[:2]
        roots = [*(side for pair in pairs for side in pair), *outcomes]
        self.inputs = Inputs(roots, len(self.low) - 1)
        # Read as the state, the parameters may differ from one column to the next.
        tape = self.inputs.tape(roots)
        code = tape.code.copy()
        code[code[:, 0] == Op.PARAMETER, 0] = Op.STATE
        self.tape = replace(tape, code=code)
        self.count = _SAMPLES_IN_PYTHON if self.inputs.externals.functions else _SAMPLES
        self.reads = np.zeros((len(pairs), len(self.low) + 1), dtype=bool)
        for reads, pair in zip(self.reads, pairs, strict=True):
            reads[[self._column(each) for each in walk(pair) if each.op == Op.PARAMETER]] = True
            reads[-1] = any("x" in side.uses for side in pair)

    def _column(self, parameter: Node) -> int:
        return len(self.low) - 1 if parameter.payload == TIME else int(parameter.payload)

    def values(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The left sides, the right sides and the outcomes, with a column for each sample."""
        chosen, inputs = samples[:, -1].astype(int), self.inputs
        data = np.array([self.points.column(key)[chosen] for key in inputs.data])
        data = data.reshape(len(inputs.data), len(samples))
        values = self.tape.values(self.low, inputs.externals, data, samples[:, :-1].T)
        end = 2 * len(self.pairs)
        return values[:end:2], values[1:end:2], values[end:]

    def _closeness(self, shape: tuple[int, ...]) -> np.ndarray:
        return 10.0 ** self.generator.uniform(-_DECADES, 0, shape)

    def drawn(self) -> np.ndarray:
        """Each entry is uniform, or so in its logarithm, or near an end, or at one."""
        low, high, shape = self.low, self.high, (self.count, len(self.low))
        share, near = self.generator.random(shape), (high - low) * self._closeness(shape)
        uniform = low + share * (high - low)
        logarithmic = np.where(low * high > 0, low * (high / low) ** share, uniform)
        ways = [uniform, logarithmic, low + near, high - near, low, high]
        way = self.generator.choice(len(ways), shape, p=[0.35, 0.35, 0.1, 0.1, 0.05, 0.05])
        rows = np.clip(np.choose(way, ways), low, high)
        return np.column_stack([rows, self.generator.integers(self.points.count, size=self.count)])

    def crossings(self, samples: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """For each pair, a sample at which its sides cross, or else come closest."""
        sizes, each = np.nan_to_num(np.abs(gaps), nan=np.inf), np.arange(len(gaps))
        near = samples[sizes.argmin(axis=1)]
        above = gaps[each, sizes.argmin(axis=1)] > 0
        across = np.where((gaps > 0) != above[:, None], sizes, np.inf)
        crosses = np.isfinite(across.min(axis=1))
        far = np.where(crosses[:, None], samples[across.argmin(axis=1)], near)
        far[:, -1] = near[:, -1]
        for _ in range(_HALVINGS if crosses.any() else 0):
            geometric = (near * far > 0) & (near != far)
            middle = np.where(geometric, near * np.sqrt(far / near), (near + far) / 2)
            left, right, _ = self.values(middle)
            same = ((left[each, each] > right[each, each]) == above)[:, None]
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        for sample, pair in zip(near, self.pairs, strict=True):
            given, number = sorted(pair, key=lambda side: side.op == Op.CONSTANT)
            if given.op == Op.PARAMETER and number.op == Op.CONSTANT:  # exactly, for "=="
                sample[self._column(given)] = number.payload
        return near

    def around(self, crossings: np.ndarray) -> np.ndarray:
        """New samples, each moved to some distance of a few crossings, in what those read."""
        samples = self.drawn()
        for _ in range(_OVERLAYS):
            chosen = self.generator.integers(len(crossings), size=self.count)
            centres = crossings[chosen]
            # Distances beside the range, or beside the value itself; or none at all.
            reach = np.abs(centres[:, :-1]), self.high - self.low, 0.0
            reaches = np.choose(self.generator.choice(3, (self.count, 1), p=[0.6, 0.3, 0.1]), reach)
            offsets = self.generator.uniform(-1, 1, reaches.shape) * reaches
            centres[:, :-1] += offsets * self._closeness((self.count, 1))
            samples = np.where(self.reads[chosen], centres, samples)
        samples[:, :-1] = np.clip(samples[:, :-1], self.low, self.high)
        return samples

    def run(self) -> np.ndarray:
        samples = self.drawn()
        found = self.values(samples)
        for turn in range(_ROUNDS):
            starts, gaps = samples, found[0] - found[1]
            if turn % 2 and self.reads[:, -1].any():
                # Crossings that read the place combine only at one point: take the likeliest.
                outermost = np.abs(gaps[self.reads[:, -1]][-1])
                starts = self.drawn()
                starts[:, -1] = samples[np.nan_to_num(outermost, nan=np.inf).argmin(), -1]
                gaps = np.subtract(*self.values(starts)[:2])
            more = self.around(self.crossings(starts, gaps))
            left, right, ways = map(np.hstack, zip(found, self.values(more), strict=True))
            samples, found = np.vstack([samples, more]), (left, right, ways)
        margins = np.nan_to_num(np.abs(left - right) / (np.abs(left) + np.abs(right)))
        # An outcome is best seen far from every crossing, where no round-off decides it.
        order = np.argsort(-np.log(margins + np.finfo(float).eps).sum(axis=0), kind="stable")
        order = order[~((margins > 0) & (margins < 10.0**-_DECADES)).any(axis=0)[order]]
        return samples[order[self._covering(np.nan_to_num(ways[:, order], posinf=0, neginf=0))]]

    def _covering(self, ways: np.ndarray) -> list[int]:
        """The first column with each value of each row, and with the rarest combinations."""
        firsts = sorted((np.unique(row, return_index=True)[1] for row in ways), key=len)
        singles = list(dict.fromkeys(np.concatenate(firsts).tolist()))[:_MOST_OUTCOMES]
        keys = (self.generator.random((len(ways), 1)) * ways).sum(axis=0)
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        rarest = first[np.argsort(counts, kind="stable")[:_MOST_COMBINATIONS]]
        return list(dict.fromkeys([*singles, *rarest.tolist()]))


def outcome_rows(roots: Sequence[Node], points: Points) -> list[tuple[np.ndarray, int]]:
    """A row and a point for each outcome of the switches that read μ or t, and not the solution."""
    switches = {
        each: outcome
        for each in walk(roots)
        if (outcome := _outcome(each)) is not None and outcome.uses and outcome.uses <= _KNOWN
    }
    moving = [outcome for outcome in switches.values() if outcome.uses - {"x"}]
    if not moving:
        return []
    pairs = [pair for each in walk(moving) if each.uses - {"x"} for pair in _sides(each)]
    # The edge of the first switch stands in where only floor or rint decides.
    pairs = list(dict.fromkeys(pairs)) or [(moving[0].operands[0], ZERO)]
    try:
        with np.errstate(all="ignore"):
            samples = _Search(list(switches.values()), pairs, points).run()
    except SolveError:  # an external function fails somewhere; a solve there will say so
        return []
    return [(sample[:-1].copy(), int(sample[-1])) for sample in samples]
