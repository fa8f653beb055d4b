"""Interpolate the weight of an output that reads the solution, on reduced solutions."""

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.groups import Group
from rbeim.fem.system import at
from rbeim.offline.bases.iterated import is_iterable
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.hyperreduction.extremes import Extremes
from rbeim.offline.hyperreduction.non_affine import NonAffine
from rbeim.offline.running.snapshots import Snapshots
from rbeim.online.kernels.data.layout import Slot

_SUSPECTS = 256


def check_weights(snapshots: Snapshots) -> None:
    """These weights are trained last. Raise before the basis is paid for, if one is not finite.

    That takes a full solve, so it is left out where snapshots are far cheaper than one.
    """
    system, frame = snapshots.fom.system, snapshots.fom.frame
    if frame.stateful > frame.nonlinear and not is_iterable(snapshots.fom):
        system.output_series(system.space.reference, snapshots.one(system.space.reference))


def reduced_weight(reducer: Reducer, group: Group, point: np.ndarray) -> np.ndarray:
    """A group's weight for the reduced solution at a point (μ, t), at the nearest time step."""
    result, length = reducer.engine.many(point[None, :-1], 0)[0], reducer.fom.frame.step
    if result[Slot.STATUS]:  # no answer, and so no output either
        return np.zeros(len(group.measure))
    step = round(point[-1] / length) if length else 0
    u = reducer.engine.state(result, 0)[step] @ reducer.vectors
    try:
        return reducer.fom.system.weight(group, at(point[:-1], step * length), u)
    except ProblemError as error:
        raise ProblemError(
            f"{error}. A reduced solution may stray a little outside the range of the full "
            "one, so guard the argument of a root or a logarithm with np.maximum"
        ) from None


class OutputWeight(NonAffine):
    """With the basis complete, such a weight is a function of (μ, t) like any other."""

    def __init__(self, reducer: Reducer, group: Group, generator: np.random.Generator) -> None:
        self.reducer = reducer
        self.extremes = Extremes(group, reducer.engine, reducer.vectors, reducer.box, generator)
        super().__init__(reducer.fom, group, reducer.box, reducer.output_level(), generator)

    def _suspects(self) -> np.ndarray:
        return self.extremes.points(_SUSPECTS)

    def _weight(self, point: np.ndarray) -> np.ndarray:
        return reduced_weight(self.reducer, self.group, point)
