"""Leja-type points: those at which polynomials of rising degree interpolate well."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, count

import numpy as np

from rbeim.approx.common.stopping import first_largest
from rbeim.approx.common.svd import thin_svd

_DEPENDENT = 1e-9


def leja_rows(coordinates: np.ndarray) -> Iterator[int]:
    """Each next row is where the next polynomial differs most from its interpolant so far.

    On a line that maximises ∏ |x − x_q|. Polynomials that vanish on all the points are skipped.
    """
    centred = coordinates - coordinates.mean(axis=0)
    _, spreads, axes = thin_svd(centred)
    flat = spreads <= _DEPENDENT * spreads[0]
    if flat.any():  # the points lie in a plane or on a line
        centred = centred @ axes[~flat].T
    low, high = centred.min(axis=0), centred.max(axis=0)
    angles = np.arccos(np.clip((2 * centred - low - high) / (high - low), -1, 1)).T
    functions: list[np.ndarray] = []
    rows: list[int] = []
    for degree in count():
        before = len(rows)
        for term in combinations_with_replacement(range(len(angles)), degree):
            remainder = np.ones(len(centred))
            for axis in set(term):  # Chebyshev's polynomials stay well scaled
                remainder *= np.cos(term.count(axis) * angles[axis])
            for row, function in zip(rows, functions, strict=True):
                remainder -= remainder[row] * function
            row = first_largest(np.abs(remainder), 100.0)
            if abs(remainder[row]) > _DEPENDENT:
                rows.append(row)
                functions.append(remainder / remainder[row])
                yield row
        if len(rows) == before:
            return
