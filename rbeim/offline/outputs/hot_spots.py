"""Find the nodes at which a field may be largest, so that a query need read no others."""

from dataclasses import replace

import numpy as np

from rbeim.fem.groups import Peak
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.certification.symmetric_parts import timed_box
from rbeim.offline.greedy import fresh_figures, greedy
from rbeim.offline.hyperreduction.extremes import Extremes
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.outputs.weights import reduced_weight
from rbeim.offline.parameter_space.training import Training, mixture

MAX_NODES = 2000
_TRAINING_POINTS, _CLIMBS = 128, 2
# Another spot may lead in a small part of the box. A check takes as many fresh points as this many
# multiplications allow, within these limits.
_CHECK_WORK, _FRESH_POINTS = 2**30, (512, 2048)
_FLAT = 1e-6  # a field that varies by less than this share of its size is taken as constant


class HotSpots:
    """A surrogate whose figure at a point (μ, t) is how far the largest value over its `nodes`
    falls short of that over all, beside the field's own spread or size.

    A node is added only if that is more than `level`. So their number follows how far the peak
    travels, and stops growing as the mesh is refined.
    """

    def __init__(self, reducer: Reducer, peak: Peak, generator: np.random.Generator) -> None:
        self.reducer, self.peak, self.level = reducer, peak, reducer.output_level()
        self.extremes = Extremes(peak, reducer.engine, reducer.vectors, reducer.box, generator)
        self.nodes: list[int] = []
        # For each point seen: the nodes within `level` of its largest value, the best first.
        self._leaders: dict[bytes, np.ndarray] = {}
        box = timed_box(reducer.fom.system, reducer.box)
        points = np.vstack([self.extremes.points(0), mixture(box, _TRAINING_POINTS, generator)])

        work = (
            peak.jets.nnz
            + reducer.vectors.size
            + reducer.cell.stiffness.size * (1 + reducer.fom.frame.steps)
        )
        count = int(np.clip(_CHECK_WORK // work, *_FRESH_POINTS))

        def failing() -> np.ndarray:
            points, figures = fresh_figures(self, box, count, generator, _CLIMBS)
            return points[figures > self.level]

        greedy(self, Training(box, points, count, generator), self.level, failing)
        functionals, count = peak.means[self.nodes or [0]], max(len(self.nodes), 1)
        empty = Interpolation.empty(peak)
        self.interpolation = replace(empty, functionals=functionals, readings=count, fine=count)

    def _shortfalls(self, point: np.ndarray) -> np.ndarray:
        values = self.peak.means @ reduced_weight(self.reducer, self.peak, point)
        size = np.abs(values).max()
        scale = np.clip(np.ptp(values), _FLAT * size, size) or 1.0
        shortfalls = (values.max() - values) / scale
        near = np.flatnonzero(shortfalls <= self.level)
        self._leaders[point.tobytes()] = near[np.argsort(shortfalls[near], kind="stable")][
            :MAX_NODES
        ]
        return np.asarray(shortfalls)

    def _is_served(self, point: np.ndarray) -> bool:
        return bool(np.isin(self._leaders.get(point.tobytes(), ()), self.nodes).any())

    def figures(self, rows: np.ndarray) -> np.ndarray:
        return np.array(
            [
                0.0 if self._is_served(p) else self._shortfalls(p)[self.nodes].min(initial=1.0)
                for p in rows
            ]
        )

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        before = len(self.nodes)
        for point in rows:
            if len(self.nodes) < MAX_NODES and not self._is_served(point):
                self.nodes.append(int(self._leaders[point.tobytes()][0]))
        return "limit" if len(self.nodes) == MAX_NODES == before else None
