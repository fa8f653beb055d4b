"""Determinants and inverses of small matrices by cofactors, which need no choice of pivot."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from rbeim.errors import ProblemError

_MAX_ORDER = 6  # that of an elastic law in Voigt's notation; the work doubles with each row more

_Indices = tuple[int, ...]


def _minors(matrix: np.ndarray) -> Callable[[_Indices, _Indices], Any]:
    """The determinant of any rows and columns."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) > _MAX_ORDER:
        raise ProblemError(
            f"np.linalg can be traced for one square matrix of up to {_MAX_ORDER} rows; "
            "for a tensor at each point, write det or inv from skfem.helpers"
        )

    @cache
    def minor(rows: _Indices, columns: _Indices) -> Any:
        terms = (
            (-1) ** k * matrix[rows[0], column] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            for k, column in enumerate(columns)
        )
        return sum(terms) if rows else 1.0

    return minor


def determinant(matrix: np.ndarray) -> Any:
    every = tuple(range(len(matrix)))
    return _minors(matrix)(every, every)


def inverse(matrix: np.ndarray) -> np.ndarray:
    minor, every = _minors(matrix), tuple(range(len(matrix)))
    without = [every[:k] + every[k + 1 :] for k in every]
    result = matrix.copy()
    for i, j in np.ndindex(matrix.shape):
        result[i, j] = (-1) ** (i + j) * minor(without[j], without[i]) / minor(every, every)
    return result
