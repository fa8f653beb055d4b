"""Sums of products as if in twice the working precision, on any platform.

Each product and each addition also yields its own rounding error exactly, and those are summed
beside the result (Ogita, Rump and Oishi's Dot2). What is left is one rounding of the result.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from scipy import sparse

from rbeim.compiled import exact_kernel

EPSILON = float(np.finfo(float).eps)  # one rounding changes a number by at most half of this

_LANES = 16  # independent sums, so that a dense product vectorises


@intrinsic
def _accumulate(context: Any, total: Any, errors: Any, left: Any, right: Any) -> Any:
    """(total + left·right as rounded, errors + what the product and the sum lost)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, errors, left, right = arguments
        product = builder.fmul(left, right)
        of_product = builder.fma(left, right, builder.fneg(product))
        result = builder.fadd(total, product)
        part = builder.fsub(result, total)
        of_sum = builder.fadd(
            builder.fsub(total, builder.fsub(result, part)), builder.fsub(product, part)
        )
        errors = builder.fadd(errors, builder.fadd(of_product, of_sum))
        return context.make_tuple(builder, signature.return_type, [result, errors])

    real = numba.types.float64
    return numba.types.UniTuple(real, 2)(real, real, real, real), generate


@exact_kernel
def _add_product(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    factor: float,
    x: np.ndarray,
    sums: np.ndarray,
) -> None:
    for row in range(len(starts) - 1):
        total = errors = magnitude = 0.0
        for k in range(starts[row], starts[row + 1]):
            value = x[np.uint64(columns[k])]
            total, errors = _accumulate(total, errors, entries[k], value)
            magnitude += abs(entries[k] * value)
        errors = sums[1, row] + factor * errors
        sums[0, row], sums[1, row] = _accumulate(sums[0, row], errors, factor, total)
        sums[2, row] += abs(factor) * magnitude


@exact_kernel
def _add_vector(factor: float, vector: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(vector)):
        sums[0, row], sums[1, row] = _accumulate(sums[0, row], sums[1, row], factor, vector[row])
        sums[2, row] += abs(factor * vector[row])


@exact_kernel
def _inner_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    totals, errors, size = np.empty(_LANES), np.empty(_LANES), left.shape[1]
    for i in range(len(left)):
        for j in range(len(right)):
            for lane in range(_LANES):
                totals[lane] = errors[lane] = 0.0
            for start in range(0, size, _LANES):
                a, b = left[i, start : start + _LANES], right[j, start : start + _LANES]
                for lane in range(len(a)):
                    totals[lane], errors[lane] = _accumulate(
                        totals[lane], errors[lane], a[lane], b[lane]
                    )
            total = error = 0.0
            for lane in range(_LANES):
                total, error = _accumulate(total, error + errors[lane], totals[lane], 1.0)
            out[i, j] = total + error


def _plain(array: np.ndarray) -> np.ndarray:
    flags = array.flags
    is_plain = flags.c_contiguous and flags.behaved and array.dtype == float
    return array if is_plain else np.array(array, float, order="C")


class CompensatedSum:
    """A vector Σ factor·vector + Σ factor·(matrix @ x), and its size before anything cancels."""

    def __init__(self, size: int) -> None:
        self._sums = np.zeros((3, size))

    def add(self, factor: float, vector: np.ndarray) -> "CompensatedSum":
        _add_vector(float(factor), _plain(vector), self._sums)
        return self

    def add_product(self, factor: float, matrix: sparse.sparray, x: np.ndarray) -> "CompensatedSum":
        rows = matrix.tocsr()
        _add_product(
            rows.indptr, rows.indices, _plain(rows.data), float(factor), _plain(x), self._sums
        )
        return self

    @property
    def value(self) -> np.ndarray:
        return self._sums[0] + self._sums[1]

    @property
    def magnitude(self) -> np.ndarray:
        """Σ |factor|·|vector| + Σ |factor|·(|matrix| @ |x|)."""
        return self._sums[2]


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T for two sets of rows, with one rounding in each entry."""
    out = np.empty((len(left), len(right)))
    _inner_products(_plain(left), _plain(right), out)
    return out
