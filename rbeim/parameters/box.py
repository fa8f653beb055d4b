"""An axis-aligned box of parameter values, and the ways to sample it."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds by column. Unit coordinates run from 0 to 1, in the logarithm on a log scale."""

    low: np.ndarray
    high: np.ndarray
    logarithmic: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.low)

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        return np.log(rows, out=np.array(rows, dtype=float), where=self.logarithmic)

    def to_unit(self, rows: np.ndarray) -> np.ndarray:
        low, high = self._scaled(self.low), self._scaled(self.high)
        return (self._scaled(rows) - low) / np.where(high > low, high - low, 1.0)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Rows at unit coordinates, which are clipped to the box; 0 and 1 give its exact ends."""
        unit = np.clip(unit, 0.0, 1.0)
        rows = self._scaled(self.low) * (1 - unit) + self._scaled(self.high) * unit
        np.exp(rows, out=rows, where=self.logarithmic)
        rows = np.where(unit == 0, self.low, np.where(unit == 1, self.high, rows))
        return np.clip(rows, self.low, self.high)

    def contains(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(((rows >= self.low) & (rows <= self.high)).all(axis=-1))

    def random(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent rows, uniform in unit coordinates."""
        return self.from_unit(generator.random((count, self.dimension)))

    def spread(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Evenly spread rows: the start of a scrambled Sobol sequence."""
        from scipy.stats import qmc  # slow to import, and a query never needs it

        if self.dimension > qmc.Sobol.MAXDIM:  # its tables end there
            return self.random(count, generator)
        power = max(count - 1, 0).bit_length()
        return self.from_unit(qmc.Sobol(self.dimension, rng=generator).random_base2(power)[:count])

    def corners(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Every corner if there are at most `count`, or else that many drawn at random."""
        if 2**self.dimension <= count:
            unit = (np.arange(2**self.dimension)[:, None] >> np.arange(self.dimension)) & 1
        else:
            unit = generator.integers(0, 2, (count, self.dimension))
        return self.from_unit(unit.astype(float))

    def outskirts(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Rows on the faces and edges, where errors peak and uniform rows never fall."""
        return self.from_unit(generator.uniform(-0.5, 1.5, (count, self.dimension)))

    def middle(self, column: int) -> float:
        return float(self.from_unit(np.full(self.dimension, 0.5))[column])

    def halves(self, column: int) -> tuple["Box", "Box"]:
        """The lower and the upper half along a column, in its own scale."""
        here = np.arange(self.dimension) == column
        middle = self.middle(column)
        return (
            replace(self, high=np.where(here, middle, self.high)),
            replace(self, low=np.where(here, middle, self.low)),
        )

    def frozen(self, columns: np.ndarray, row: np.ndarray) -> "Box":
        """The box with the columns of a mask pinned to their values in `row`."""
        pinned = np.clip(row, self.low, self.high)
        return replace(
            self, low=np.where(columns, pinned, self.low), high=np.where(columns, pinned, self.high)
        )
