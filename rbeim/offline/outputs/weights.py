"""Interpolate the weight of an output that reads the solution, on reduced solutions."""

import numpy as np

from rbeim.fem.system import Group
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.hyperreduction.non_affine import NonAffine
from rbeim.online.kernels.data.layout import Slot


class OutputWeight(NonAffine):
    """With the basis complete, such a weight is a function of (μ, t) like any other."""

    def __init__(self, reducer: Reducer, group: Group, generator: np.random.Generator) -> None:
        self.engine, self.vectors = reducer.engine, reducer.vectors
        super().__init__(reducer.fom, group, reducer.box, reducer.output_level(), generator)

    def _weight(self, point: np.ndarray) -> np.ndarray:
        result, frame = self.engine.many(point[None, :-1], 0)[0], self.engine.reduced.frame
        if result[Slot.STATUS]:  # no answer, and so no output either
            return np.zeros(len(self.measure))
        step = round(point[-1] / frame.step) if frame.steps else 0
        u = self.engine.state(result, 0)[step] @ self.vectors
        return self.system.weight(self.group, point, u)
