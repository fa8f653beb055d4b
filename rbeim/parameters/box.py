"""An axis-aligned box of parameter values, and the ways to sample it."""

from dataclasses import dataclass, replace

import numpy as np

_DECADE = 10.0
_DEPTH = 6  # decades by which `near_ends` closes in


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

    @property
    def wide(self) -> np.ndarray:
        """The columns that keep one sign and span a decade or more."""
        least, most = np.sort(np.abs([self.low, self.high]), axis=0)
        return np.asarray((np.sign(self.low) * np.sign(self.high) > 0) & (most >= _DECADE * least))

    def _on_either_scale(self, unit: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """As `from_unit`, but half the entries of a wide column take the scale that it has not."""
        unit, wide = np.clip(unit, 0.0, 1.0), self.wide
        ratio = np.divide(self.high, self.low, out=np.ones(self.dimension), where=wide)
        linear, geometric = self.low + unit * (self.high - self.low), self.low * ratio**unit
        other = np.clip(np.where(self.logarithmic, linear, geometric), self.low, self.high)
        swapped = wide & (generator.random(unit.shape) < 0.5) & (unit > 0) & (unit < 1)
        return np.where(swapped, other, self.from_unit(unit))

    def inside(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent rows. A range over decades is drawn on the linear and the log scale alike."""
        return self._on_either_scale(generator.random((count, self.dimension)), generator)

    def outskirts(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Rows on the faces and edges, where errors peak and uniform rows never fall."""
        unit = generator.uniform(-0.5, 1.5, (count, self.dimension))
        return self._on_either_scale(unit, generator)

    def near_ends(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Rows that have half their entries close to an end of the range, or to a zero inside it.

        The distance is uniform in its logarithm, down to a millionth of the range.
        """
        shape, width = (count, self.dimension), self.high - self.low
        targets = np.array([self.low, self.high, np.clip(0.0, self.low, self.high)])
        target = targets[generator.integers(len(targets), size=shape), np.arange(self.dimension)]
        side = np.select(
            [target == self.low, target == self.high], [1, -1], generator.choice([-1, 1], shape)
        )
        near = target + side * width * _DECADE ** -generator.uniform(0, _DEPTH, shape)
        rows = np.where(generator.random(shape) < 0.5, near, self.outskirts(count, generator))
        return np.clip(rows, self.low, self.high)

    def snapped(self, rows: np.ndarray) -> np.ndarray:
        """With 0 for each entry that is closer to a zero in its range than `near_ends` goes."""
        close = np.abs(rows) < (self.high - self.low) * _DECADE**-_DEPTH
        return np.where(close & (self.low <= 0) & (self.high >= 0), 0.0, rows)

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
