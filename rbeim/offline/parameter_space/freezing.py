"""Hold unimportant parameters fixed in training, and let them go as the tolerance demands."""

import numpy as np

from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.parameter_space.training import Training
from rbeim.parameters import Box


class Freezing:
    """`frozen` lists columns, the most important first."""

    def __init__(self, whole: Box, frozen: tuple[int, ...], reference: np.ndarray) -> None:
        self.whole, self.frozen, self.reference = whole, frozen, reference

    @property
    def box(self) -> Box:
        return self.whole.frozen(np.isin(range(self.whole.dimension), self.frozen), self.reference)

    def _pinned(self, rows: np.ndarray) -> np.ndarray:
        box = self.box
        return np.clip(rows, box.low, box.high)

    def admit(self, failing: np.ndarray, reducer: Reducer, training: Training) -> np.ndarray:
        """Rows that failed over the whole box, moved into the training box.

        Training goes down to half the tolerance at most. So columns thaw until the worst row is
        above that in the training box, since only then can training mend it.
        """
        tol = reducer.fom.options.tol / 2
        while self.frozen and len(failing) and reducer.figures(self._pinned(failing[:1]))[0] <= tol:
            varied = self.whole.dimension - len(self.frozen)
            self.frozen = self.frozen[1 + varied // 2 :]
            training.box = self.box
        return self._pinned(failing)
