"""The interpolation of a weight that reads the solution, from its values at the snapshots."""

from dataclasses import replace

import numpy as np

from rbeim.fem.groups import Group
from rbeim.offline.bases.incremental_pod import IncrementalPod
from rbeim.offline.hyperreduction.interpolation import MAX_POINTS, Interpolation, extended

# The estimate interpolates this many times more accurately than the solve, with at least this share
# more functions, and at least this many more than the solve has readings.
_FINER, _SPARE_SHARE, _SPARE_COUNT = 20, 0.25, 2

_OVERSAMPLING = 1.5  # readings for each function, in a fit by least squares

# A rank is taken as found once the snapshots outnumber it by this factor and this count.
_SATURATION, _SATURATION_COUNT = 1.3, 4


def is_rank_found(columns: int, rank: int) -> bool:
    return columns >= _SATURATION * rank + _SATURATION_COUNT


class NonlinearWeight:
    """`whole` holds every function that the snapshots give, and `errors` what remains before each.

    The solve may use the first `usable`. Until the rank is found the last are held back, since
    without them the estimate could not see the interpolation error.
    """

    def __init__(self, group: Group, kind: str, tol: float) -> None:
        self.group, self.kind = group, kind
        self.pod = IncrementalPod(np.abs(group.measure), tol)
        self.whole, self.errors, self.usable = Interpolation.empty(group), np.zeros(1), 0

    def decompose(self) -> None:
        """Choose the functions and their readings anew, after `pod` has taken more weights."""
        modes, values = self.pod.modes()
        empty = Interpolation.empty(self.group)
        self.whole, self.errors = extended(empty, self.group, modes * values, 0.0, self.kind)
        count = self.whole.count
        found = count < MAX_POINTS and is_rank_found(self.pod.columns, count)
        self.usable = count if found else int(count / (1 + _SPARE_SHARE))

    def at_level(self, level: float, *, oversampled: bool) -> Interpolation:
        """With the fewest functions that leave an error of `level` in the normalised weights."""
        modes, fine = (int((self.errors[:-1] > each).sum()) for each in (level, level / _FINER))
        modes, count = min(max(modes, 1), self.usable), self.whole.count
        readings = min(int(_OVERSAMPLING * modes) + 1, count) if oversampled else modes
        fine = min(max(fine, readings + _SPARE_COUNT, int((1 + _SPARE_SHARE) * modes)), count)
        return replace(self.whole, modes=modes, readings=readings, fine=fine)
