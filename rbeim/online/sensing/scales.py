"""The scale in which a parameter is Gaussian: its value, its logarithm or its reciprocal.

Readings are about linear in a source and in the reciprocal of a conductivity, whatever scale the
range was declared in. An exponent of 1, 0 or −1 names each of the three.
"""

import numpy as np

from rbeim.parameters import Box

EXPONENTS = (1, 0, -1)


def scaled(rows: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Parameter rows in their scales. Only the exponent 1 admits values of 0 or below."""
    values = rows * np.ones(exponents.shape)
    np.log(values, out=values, where=exponents == 0)
    return np.reciprocal(values, out=values, where=exponents < 0)


class Scales:
    """Takes scaled parameters back to a box's unit coordinates. The last axis is the box's."""

    def __init__(self, box: Box, exponents: np.ndarray) -> None:
        ends = scaled(box.low, exponents), scaled(box.high, exponents)
        self._least, self._most = np.minimum(*ends), np.maximum(*ends)
        self._logarithms, self._reciprocals, self._box = exponents == 0, exponents < 0, box

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(np.maximum(values, self._least), self._most))

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """A value outside its range counts as the nearest end."""
        values = self.clipped(values)
        np.exp(values, out=values, where=self._logarithms)
        np.reciprocal(values, out=values, where=self._reciprocals)
        return self._box.to_unit(values)
