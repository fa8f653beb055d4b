"""Interpolate the weight of an output that reads the solution, on reduced solutions."""

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.system import Group
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.hyperreduction.extremes import Extremes
from rbeim.offline.hyperreduction.non_affine import NonAffine
from rbeim.offline.running.snapshots import Snapshots
from rbeim.online.kernels.data.layout import Slot

_SUSPECTS = 256


def check_weights(snapshots: Snapshots) -> None:
    """These weights are trained last. Raise before the basis is paid for, if one is not finite."""
    system, frame = snapshots.fom.system, snapshots.fom.frame
    if frame.stateful > frame.nonlinear:
        system.output_series(system.space.reference, snapshots.one(system.space.reference))


class OutputWeight(NonAffine):
    """With the basis complete, such a weight is a function of (μ, t) like any other."""

    def __init__(self, reducer: Reducer, group: Group, generator: np.random.Generator) -> None:
        self.engine, self.vectors = reducer.engine, reducer.vectors
        self.extremes = Extremes(group, self.engine, self.vectors, reducer.box, generator)
        super().__init__(reducer.fom, group, reducer.box, reducer.output_level(), generator)

    def _suspects(self) -> np.ndarray:
        return self.extremes.points(_SUSPECTS)

    def _weight(self, point: np.ndarray) -> np.ndarray:
        result, frame = self.engine.many(point[None, :-1], 0)[0], self.engine.reduced.frame
        if result[Slot.STATUS]:  # no answer, and so no output either
            return np.zeros(len(self.measure))
        step = round(point[-1] / frame.step) if frame.steps else 0
        u = self.engine.state(result, 0)[step] @ self.vectors
        try:
            return self.system.weight(self.group, point, u)
        except ProblemError as error:
            raise ProblemError(
                f"{error}. A reduced solution may stray a little outside the range of the full "
                "one, so guard the argument of a root or a logarithm with np.maximum"
            ) from None
