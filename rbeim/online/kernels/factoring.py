"""LU factors of the reduced matrix, four columns at a time.

A matrix is padded with the identity to a whole number n of quads, and its factor is (2, n + 1, n).
Row k of the first half is column k of −L, and row k of the second half is row k of U, both from the
quad of the diagonal on, and with zeros up to the diagonal itself. So both grow along memory. The
last row of the first half holds the inverse pivots, and that of the second is room for a solve.
`pivots[i]` is the row of the matrix that has become row i, and `pivots[n]` counts the exchanges.
"""

import numpy as np

from rbeim.compiled import inner, inner_loop, inner_short
from rbeim.compiled.quads import (
    QUAD,
    between,
    entry,
    joined,
    magnitudes,
    put,
    quad,
    spread,
    total,
    where_above,
)
from rbeim.online.kernels.data.views import from_column
from rbeim.online.kernels.dense import add, add_panel, assign, norm, scale

Array = np.ndarray


def padded(size: int) -> int:
    """A size, rounded up to whole quads."""
    return -(-size // QUAD) * QUAD


@inner_short
def _matrix_entry(columns: Array, is_triangle: bool, row: int, column: int) -> float:
    if is_triangle and row < column:
        row, column = column, row
    return entry(columns, column * len(columns) + row)


@inner_short
def _load_panel(columns: Array, is_triangle: bool, pivots: Array, lower: Array, first: int) -> None:
    """Copy four columns of the matrix, from their diagonal quad down, in the order of the rows."""
    size, n = len(columns), lower.shape[1]
    for j in range(first, first + QUAD):
        if j < size and not entry(pivots, n):
            for i in range(first, n, QUAD):  # the last quad may reach past the column
                put(lower, j * n + i, between(quad(columns, j * size + i), 0, size - i))
            continue
        put(lower, j * n + n - QUAD, between(spread(1.0), j - n + QUAD, j - n + QUAD + (j >= size)))
        for i in range(first, size if j < size else 0):
            put(lower, j * n + i, _matrix_entry(columns, is_triangle, int(entry(pivots, i)), j))


@inner
def _exchange(lower: Array, pivots: Array, j: int) -> None:
    """Bring the largest entry of column j, from the diagonal down, onto the diagonal."""
    best = j
    for i in range(j, lower.shape[1]):
        best = i if abs(lower[j, i]) > abs(lower[j, best]) else best
    for k in range((j | (QUAD - 1)) + 1):
        lower[k, j], lower[k, best] = lower[k, best], lower[k, j]
    pivots[j], pivots[best] = pivots[best], pivots[j]
    pivots[lower.shape[1]] += 1


@inner_short
def _needs_exchange(lower: Array, j: int, first: int, threshold: float) -> bool:
    n = lower.shape[1]
    limit, zero = spread(threshold * abs(entry(lower, j * n + j))), spread(0.0)
    sizes = magnitudes(between(quad(lower, j * n + first), j - first + 1, QUAD))
    found = where_above(sizes, limit, sizes, zero)
    for i in range(j * n + first + QUAD, j * n + n, QUAD):
        sizes = magnitudes(quad(lower, i))
        found = where_above(sizes, limit, sizes, found)
    return total(found) > 0


@inner_short
def _eliminate(lower: Array, upper: Array, j: int, first: int) -> None:
    """Scale column j, and take it out of the rest of its panel. U gets a symmetric matrix's row."""
    n, here, later = lower.shape[1], j * lower.shape[1], first + QUAD - 1 - j
    inverse = 1 / entry(lower, here + j)
    put(lower, n * n + j, inverse)
    put(upper, here + first, spread(0.0))
    for k in range(1, later + 1):
        put(upper, here + j + k, entry(lower, here + k * n + j))
    a = spread(entry(lower, here + min(1, later) * n + j))
    b = spread(entry(lower, here + min(2, later) * n + j))
    c = spread(entry(lower, here + min(3, later) * n + j))
    column = between(quad(lower, here + first), QUAD - later, QUAD)
    for i in range(here + first, here + n, QUAD):
        if i > here + first:
            column = quad(lower, i)
            put(upper, i, column)
        column = column * spread(-inverse)
        put(lower, i, column)
        if later > 0:
            put(lower, i + n, quad(lower, i + n) + column * a)
        if later > 1:
            put(lower, i + 2 * n, quad(lower, i + 2 * n) + column * b)
        if later > 2:
            put(lower, i + 3 * n, quad(lower, i + 3 * n) + column * c)


@inner_loop
def _finish_rows(
    columns: Array, is_triangle: bool, pivots: Array, factor: Array, first: int
) -> None:
    """The four rows of U beside a panel, where they are not its columns again."""
    lower, upper, n, start = factor[0], factor[1], factor.shape[2], first + QUAD
    for i in range(first, start):
        put(upper, i * n + n - QUAD, spread(0.0))
        row = int(entry(pivots, i))
        for j in range(start, len(columns)):
            put(upper, i * n + j, _matrix_entry(columns, is_triangle, row, j))
    add_panel(upper[first:], from_column(lower, first), upper, first, start, n)
    for i in range(first + 1, start):
        for k in range(first, i):
            add(upper[i, start:], entry(lower, k * n + i), upper[k, start:])


@inner_loop
def factorise(
    columns: Array, symmetric: bool, threshold: float, factor: Array, pivots: Array
) -> bool:
    """From the matrix's columns. False if singular.

    Rows are exchanged where an entry is `threshold` times as large as the pivot. Of a `symmetric`
    matrix, each column is read from its diagonal quad down. Three numbers past the last column must
    be readable.
    """
    lower, upper, n = factor[0], factor[1], factor.shape[2]
    for i in range(n):
        put(pivots, i, float(i))
    put(pivots, n, 0.0)
    for first in range(0, n, QUAD):
        _load_panel(columns, symmetric, pivots, lower, first)
        if first:
            add_panel(lower[first:], from_column(upper, first), lower, first, first, n)
        for j in range(first, first + QUAD):
            if _needs_exchange(lower, j, first, threshold):
                _exchange(lower, pivots, j)
            if not 0 < abs(entry(lower, j * n + j)) < np.inf:
                return False
            _eliminate(lower, upper, j, first)
        if (entry(pivots, n) or not symmetric) and first + QUAD < n:
            _finish_rows(columns, symmetric, pivots, factor, first)
    return True


@inner
def has_negative_determinant(factor: Array, pivots: Array) -> bool:
    n = factor.shape[2]
    is_negative = pivots[n] % 2 == 1
    for k in range(n):
        is_negative ^= factor[0, n, k] < 0
    return bool(is_negative)


@inner_short
def _sweep_down(half: Array, inverses: Array, x: Array, is_unit: bool) -> None:
    """Forward substitution by the columns of −L (`is_unit`), or by the rows of U.

    With U it leaves each unknown times its pivot.
    """
    n = len(x)
    for k in range(0, n, QUAD):
        at = k * n + k
        s0, s1 = (1.0, 1.0) if is_unit else (-entry(inverses, k), -entry(inverses, k + 1))
        s2, s3 = (1.0, 1.0) if is_unit else (-entry(inverses, k + 2), -entry(inverses, k + 3))
        a = s0 * entry(x, k)
        b = s1 * (entry(x, k + 1) + entry(half, at + 1) * a)
        c = s2 * (entry(x, k + 2) + entry(half, at + 2) * a + entry(half, at + n + 2) * b)
        d = entry(x, k + 3) + entry(half, at + 3) * a + entry(half, at + n + 3) * b
        d = s3 * (d + entry(half, at + 2 * n + 3) * c)
        for i in range(k, n, QUAD):
            at = k * n + i
            rest = quad(x, i) + spread(a) * quad(half, at) + spread(b) * quad(half, at + n)
            rest = rest + spread(c) * quad(half, at + 2 * n) + spread(d) * quad(half, at + 3 * n)
            put(x, i, rest)


@inner_short
def _sweep_up(half: Array, inverses: Array, x: Array, is_unit: bool) -> None:
    """Back substitution by the rows of U, or by the columns of −L (`is_unit`)."""
    n, sign = len(x), 1.0 if is_unit else -1.0
    for k in range(n - QUAD, -1, -QUAD):
        t0 = t1 = t2 = t3 = spread(0.0)
        for i in range(n - QUAD, k, -QUAD):
            at, known = k * n + i, quad(x, i)
            t0, t1 = t0 + quad(half, at) * known, t1 + quad(half, at + n) * known
            t2, t3 = t2 + quad(half, at + 2 * n) * known, t3 + quad(half, at + 3 * n) * known
        at = k * n + k
        s0, s1 = (1.0, 1.0) if is_unit else (entry(inverses, k), entry(inverses, k + 1))
        s2, s3 = (1.0, 1.0) if is_unit else (entry(inverses, k + 2), entry(inverses, k + 3))
        d = s3 * (entry(x, k + 3) + sign * total(t3))
        c = s2 * (entry(x, k + 2) + sign * (total(t2) + entry(half, at + 2 * n + 3) * d))
        b = total(t1) + entry(half, at + n + 3) * d + entry(half, at + n + 2) * c
        b = s1 * (entry(x, k + 1) + sign * b)
        a = total(t0) + entry(half, at + 3) * d + entry(half, at + 2) * c + entry(half, at + 1) * b
        put(x, k, joined(s0 * (entry(x, k) + sign * a), b, c, d))


@inner_loop
def substitute(factor: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻¹x."""
    n = factor.shape[2]
    inverses, room = factor[0, n], factor[1, n]
    for i in range(len(x), n):
        put(room, i, 0.0)
    assign(room, 1.0, x)
    for i in range(len(x) if entry(pivots, n) else 0):
        put(room, i, entry(x, int(entry(pivots, i))))
    _sweep_down(factor[0], inverses, room, True)
    _sweep_up(factor[1], inverses, room, False)
    assign(x, 1.0, room[: len(x)])


@inner_loop
def substitute_transposed(factor: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻ᵀx."""
    n = factor.shape[2]
    inverses, room = factor[0, n], factor[1, n]
    for i in range(len(x), n):
        put(room, i, 0.0)
    assign(room, 1.0, x)
    _sweep_down(factor[1], inverses, room, False)
    for i in range(0, n, QUAD):
        put(room, i, quad(room, i) * quad(inverses, i))
    _sweep_up(factor[0], inverses, room, True)
    for i in range(len(x)):
        put(x, int(entry(pivots, i)), entry(room, i))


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
