"""LU factors of the reduced matrix.

A factor is (2, size, size + PADDING). Row k of the first half is column k of −L, with the inverse
pivot on the diagonal, and row k of the second half is row k of U. So both grow along memory.
"""

import numpy as np

from rbeim.compiled import inner, inner_loop
from rbeim.online.kernels.data.views import address
from rbeim.online.kernels.dense import add_strips, norm, scale

Array = np.ndarray

PADDING = 3  # lets a strip run on to a multiple of four


@inner
def _exchange(factor: Array, first: int, second: int) -> None:
    for k in range(factor.shape[1]):
        factor[0, k, first], factor[0, k, second] = factor[0, k, second], factor[0, k, first]
        factor[1, first, k], factor[1, second, k] = factor[1, second, k], factor[1, first, k]


@inner_loop
def factorise(
    columns: Array, symmetric: bool, threshold: float, factor: Array, pivots: Array
) -> bool:
    """Crout's method, from the matrix's columns. False if singular.

    Rows are exchanged where an entry is `threshold` times as large as the pivot.
    """
    size, lower, upper = len(columns), factor[0], factor[1]
    stride, left, right = 8 * factor.shape[2], address(lower), address(upper)
    for j in range(size):
        for i in range(size):
            lower[j, i] = columns[j, i]
        for i in range(PADDING):
            lower[j, size + i] = upper[j, size + i] = 0.0
    for j in range(size):
        for i in range(size):
            upper[i, j] = columns[j, i]
    for j in range(size):
        here, length = j * stride + 8 * j, (size - j + 3) & ~3
        add_strips(left + here, right + 8 * j, stride, left + 8 * j, stride, j, length)
        column, row = lower[j, j:size], upper[j, j:size]
        best, largest = 0, threshold * abs(column[0])
        for i in range(len(column)):
            if abs(column[i]) > largest:
                best, largest = i, abs(column[i])
        if not 0 < largest < np.inf:
            return False
        pivots[j] = j + best
        if best:
            _exchange(factor, j, j + best)
            symmetric = False
        if not symmetric:
            add_strips(right + here, left + 8 * j, stride, right + 8 * j, stride, j, length)
        inverse = 1 / column[0]
        for i in range(len(column)):
            row[i] = column[i] if symmetric else row[i]
            column[i] *= -inverse
        column[0] = inverse
    return True


@inner
def has_negative_determinant(factor: Array, pivots: Array) -> bool:
    is_negative = False
    for k in range(len(pivots)):
        is_negative ^= (factor[0, k, k] < 0) != (pivots[k] != k)
    return is_negative


@inner_loop
def _sweep_down(half: Array, lower: Array, x: Array, unit: bool) -> None:
    """Forward substitution by the columns of −L (`unit`), or by the rows of U."""
    for k in range(len(x)):
        x[k] *= 1.0 if unit else lower[k, k]
        rest, entries, weight = x[k + 1 :], half[k, k + 1 :], x[k] if unit else -x[k]
        for i in range(len(rest)):
            rest[i] += weight * entries[i]


@inner_loop
def _sweep_up(half: Array, lower: Array, x: Array, unit: bool) -> None:
    for k in range(len(x) - 1, -1, -1):
        rest, entries, total = x[k + 1 :], half[k, k + 1 :], 0.0
        for i in range(len(rest)):
            total += rest[i] * entries[i]
        x[k] = x[k] + total if unit else (x[k] - total) * lower[k, k]


@inner
def substitute(factor: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻¹x."""
    for k in range(len(x)):
        other = int(pivots[k])
        x[k], x[other] = x[other], x[k]
    _sweep_down(factor[0], factor[0], x, True)
    _sweep_up(factor[1], factor[0], x, False)


@inner
def substitute_transposed(factor: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻ᵀx."""
    _sweep_down(factor[1], factor[0], x, False)
    _sweep_up(factor[0], factor[0], x, True)
    for k in range(len(x) - 1, -1, -1):
        other = int(pivots[k])
        x[k], x[other] = x[other], x[k]


@inner
def _normalise_within(x: Array, fields: Array, field: int) -> float:
    """Zero x outside a field, and scale the rest to length 1. Returns the length that it had."""
    for i in range(len(x)):
        x[i] = x[i] if fields[i] == field else 0.0
    length = norm(x)
    scale(x, 1 / length if length > 0 else 0.0)
    return length


@inner
def inverse_block_norm(
    factor: Array, pivots: Array, fields: Array, row: int, column: int, x: Array
) -> float:
    """An estimate, by power iteration, of the norm of the block of A⁻¹ between two fields."""
    for i in range(len(x)):
        x[i] = 1.0 / (1 + i % 3) if fields[i] == column else 0.0
    substitute(factor, pivots, x)
    _normalise_within(x, fields, row)
    substitute_transposed(factor, pivots, x)
    _normalise_within(x, fields, column)
    substitute(factor, pivots, x)
    return _normalise_within(x, fields, row)
