"""Points that are missing from every snapshot, such as the land in a field of the sea.

A method works with zeros there, which add to no norm and attract no pivot. Its result has NaN
there, so every index keeps its meaning and no value is made up.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.approx.common import checks
from rbeim.errors import InputError


def missing_rows(array: np.ndarray) -> np.ndarray:
    """The indices of the rows that are NaN throughout, unless all rows are."""
    if not array.size:
        return np.empty(0, dtype=int)
    table = array.reshape(len(array), -1) if array.ndim != 2 else array
    rows = np.flatnonzero(np.isnan(table[:, 0]))
    rows = rows[np.isnan(table[rows]).all(axis=1)]
    return rows[:0] if len(rows) == len(array) else rows


def filled(array: np.ndarray, rows: np.ndarray, value: float = np.nan) -> np.ndarray:
    """A copy with one value in the rows; the array itself if there are none."""
    if len(rows):
        array = np.array(array)
        array[rows] = value
    return array


def matrix(value: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A finite matrix with zeros in its missing rows, and their indices."""
    array, mask = checks.numbers(value, name), Mask(name)
    checks.matrix_shape(array.shape, name)
    return mask.checked(array), mask.rows


def without_columns(functionals: sparse.csr_array, missing: np.ndarray) -> sparse.csr_array:
    """The functionals with no entry at the missing points, so that they read no NaN."""
    if len(missing):
        functionals = functionals.copy()
        functionals.data[np.isin(functionals.indices, missing)] = 0
        functionals.eliminate_zeros()
    return functionals


def refuse_among(points: np.ndarray, missing: np.ndarray, name: str) -> None:
    for point in np.intersect1d(points, missing)[:1]:
        raise InputError(f"{name} has the index {point}, a point that is missing from the basis")


class Mask:
    """Checks blocks of columns in turn. The first tells which `rows` all of them must lack."""

    def __init__(self, name: str) -> None:
        self.name, self.rows, self.count = name, np.empty(0, dtype=int), 0

    def checked(self, block: np.ndarray) -> np.ndarray:
        if not self.count:
            self.rows = missing_rows(block)
        for row in self.rows[~np.isnan(block[self.rows]).all(axis=1)][:1]:
            raise checks.not_finite(self.name, np.nan, f"row {row}, column 0")
        block = checks.finite(filled(block, self.rows, 0.0), self.name, self.count)
        self.count += block.shape[1]
        return block
