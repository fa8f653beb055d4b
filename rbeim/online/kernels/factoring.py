"""LU factors of the reduced matrix, four columns at a time.

A matrix is padded with the identity to a whole number n of quads, and its factor is (2, n + 1, n).
Row k of the first half is column k of −L, and row k of the second half is row k of U, both from the
quad of the diagonal on, and with zeros up to the diagonal itself. So both grow along memory. The
last row of the first half holds the inverse pivots, and that of the second is room for a solve.
`pivots[i]` is the row of the matrix that has become row i, and `pivots[n]` counts the exchanges.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import (
    QUAD,
    Quad,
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
from rbeim.online.kernels.dense import add_panel

Array = np.ndarray


# What is stored of a matrix: all of it; each column from its diagonal quad down, of a symmetric
# one; or those same entries, end to end.
GENERAL, SYMMETRIC, PACKED = 0, 1, 2


@inner_short
def column_start(size: int, form: int, column: int) -> int:
    """Where row 0 of a column is, or would be."""
    skipped = (column & -QUAD) * (2 * (column >> 2) + (column & (QUAD - 1)) - 1)
    return column * size - (skipped if form == PACKED else 0)


@inner_short
def _matrix_entry(columns: Array, form: int, row: int, column: int) -> float:
    if form != GENERAL and row < column:
        row, column = column, row
    return entry(columns, column_start(len(columns), form, column) + row)


@inner
def subtract_packed_product(out: Array, entries: Array, x: Array) -> None:
    """out −= Ax, for a PACKED matrix. Its diagonal quads are read as they stand."""
    size = len(x)
    whole = size & -QUAD
    for first in range(0, whole, QUAD):
        at, gap = column_start(size, np.int64(PACKED), first), size - first
        p, q, r, s = (
            spread(x[first]),
            spread(x[first + 1]),
            spread(x[first + 2]),
            spread(x[first + 3]),
        )
        t0 = t1 = t2 = t3 = spread(0.0)
        for i in range(first, whole, QUAD):
            a, b = quad(entries, at + i), quad(entries, at + gap + i)
            c, d = quad(entries, at + 2 * gap + i), quad(entries, at + 3 * gap + i)
            put(out, i, quad(out, i) - (a * p + b * q + c * r + d * s))
            known = quad(x, i) if i > first else spread(0.0)
            t0, t1, t2, t3 = t0 + a * known, t1 + b * known, t2 + c * known, t3 + d * known
        put(out, first, quad(out, first) - joined(total(t0), total(t1), total(t2), total(t3)))
    for i in range(whole, size):
        found, known = 0.0, entry(x, i)
        for j in range(0, whole, QUAD):
            at, gap = column_start(size, np.int64(PACKED), j) + i, size - j
            a, b = entry(entries, at), entry(entries, at + gap)
            row = joined(a, b, entry(entries, at + 2 * gap), entry(entries, at + 3 * gap))
            put(out, j, quad(out, j) - known * row)
            found += total(row * quad(x, j))
        for j in range(whole, size):
            found += entry(entries, column_start(size, np.int64(PACKED), j) + i) * entry(x, j)
        out[i] -= found


@inner_short
def _load_panel(columns: Array, form: int, pivots: Array, lower: Array, first: int) -> None:
    """Copy four columns of the matrix, from their diagonal quad down, in the order of the rows."""
    size, n = len(columns), lower.shape[1]
    if first + QUAD <= size and not entry(pivots, n):
        source, gap = column_start(size, form, first), size - (first if form == PACKED else 0)
        for i in range(first, n - QUAD, QUAD):
            for j in range(QUAD):
                put(lower, (first + j) * n + i, quad(columns, source + j * gap + i))
        for j in range(QUAD):  # the last quad may reach past the column
            last = between(quad(columns, source + j * gap + n - QUAD), 0, size - n + QUAD)
            put(lower, (first + j) * n + n - QUAD, last)
        return
    if first + QUAD <= size and form == GENERAL:
        zero, at, source = spread(0.0), first * n, first * size
        _put_rows(lower, at + n - QUAD, zero, zero, zero, zero)
        for i in range(first, size):
            row = source + int(entry(pivots, i))
            for j in range(QUAD):
                put(lower, at + j * n + i, entry(columns, row + j * size))
        return
    for j in range(first, first + QUAD):
        put(lower, j * n + n - QUAD, between(spread(1.0), j - n + QUAD, j - n + QUAD + (j >= size)))
        for i in range(first, size if j < size else 0):
            put(lower, j * n + i, _matrix_entry(columns, form, int(entry(pivots, i)), j))


@inner_short
def _eliminate_panel(lower: Array, upper: Array, first: int, threshold: float) -> bool:
    """Eliminate four columns in one pass, as if no rows were to be exchanged. U gets a symmetric
    matrix's rows. True if the entries of L are so small that this was right."""
    n = lower.shape[1]
    a = first * n + first
    b, c, d = a + n, a + 2 * n, a + 3 * n  # the four columns, at the row of the first
    a0, b0, c0, d0 = entry(lower, a), entry(lower, b), entry(lower, c), entry(lower, d)
    r = -1 / a0
    a1, a2, a3 = r * entry(lower, a + 1), r * entry(lower, a + 2), r * entry(lower, a + 3)
    b1, c1 = entry(lower, b + 1) + a1 * b0, entry(lower, c + 1) + a1 * c0
    s, d1 = -1 / b1, entry(lower, d + 1) + a1 * d0
    b2, b3 = s * (entry(lower, b + 2) + a2 * b0), s * (entry(lower, b + 3) + a3 * b0)
    c2, d2 = entry(lower, c + 2) + a2 * c0 + b2 * c1, entry(lower, d + 2) + a2 * d0 + b2 * d1
    t = -1 / c2
    c3 = t * (entry(lower, c + 3) + a3 * c0 + b3 * c1)
    d3 = entry(lower, d + 3) + a3 * d0 + b3 * d1 + c3 * d2
    v = -1 / d3
    w, x, y = joined(0.0, a1, a2, a3), joined(0.0, 0.0, b2, b3), joined(0.0, 0.0, 0.0, c3)
    _put_rows(lower, a, w, x, y, spread(0.0))
    _put_rows(
        upper, a, joined(0.0, b0, c0, d0), joined(0.0, 0.0, c1, d1), joined(0.0, 0.0, 0.0, d2),
        spread(0.0),
    )  # fmt: skip
    inverses = joined(-r, -s, -t, -v)
    put(lower, n * n + first, inverses)
    # This is NaN if a pivot is zero or not finite.
    squares = inverses * joined(a0, b1, c2, d3) * spread(0.0) + w * w + x * x + y * y
    for i in range(QUAD, n - first, QUAD):
        e = quad(lower, a + i)
        w = spread(r) * e
        f = quad(lower, b + i) + spread(b0) * w
        x = spread(s) * f
        g = quad(lower, c + i) + spread(c0) * w + spread(c1) * x
        y = spread(t) * g
        h = quad(lower, d + i) + spread(d0) * w + spread(d1) * x + spread(d2) * y
        z = spread(v) * h
        _put_rows(upper, a + i, e, f, g, h)
        _put_rows(lower, a + i, w, x, y, z)
        squares = squares + (w * w + x * x + y * y + z * z)
    return total(squares) <= threshold**2


@inner_short
def _put_rows(rows: Array, at: int, a: Quad, b: Quad, c: Quad, d: Quad) -> None:
    put(rows, at, a)
    put(rows, at + rows.shape[1], b)
    put(rows, at + 2 * rows.shape[1], c)
    put(rows, at + 3 * rows.shape[1], d)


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


@inner
def _eliminate_by_columns(
    lower: Array, upper: Array, pivots: Array, first: int, threshold: float
) -> bool:
    """A panel, with row exchanges. False if the matrix is singular."""
    for j in range(first, first + QUAD):
        if _needs_exchange(lower, j, first, threshold):
            _exchange(lower, pivots, j)
        if not 0 < abs(entry(lower, j * lower.shape[1] + j)) < np.inf:
            return False
        _eliminate(lower, upper, j, first)
    return True


@inner_short
def _copy_row(out: Array, columns: Array, row: int, start: int) -> None:
    """Of a GENERAL matrix, from the whole quad at column `start` on."""
    size = len(columns)
    for j in range(start, size & -QUAD, QUAD):
        at = j * size + row
        a, b = entry(columns, at), entry(columns, at + size)
        put(out, j, joined(a, b, entry(columns, at + 2 * size), entry(columns, at + 3 * size)))
    for j in range(size & -QUAD, size):
        put(out, j, entry(columns, j * size + row))


@inner
def _finish_rows(columns: Array, form: int, pivots: Array, factor: Array, first: int) -> None:
    """The four rows of U beside a panel, where they are not its columns again."""
    lower, upper, n, start = factor[0], factor[1], factor.shape[2], first + QUAD
    for i in range(first, start):
        put(upper, i * n + n - QUAD, spread(0.0))
        row = int(entry(pivots, i))
        if form == GENERAL:
            _copy_row(upper[i], columns, row, start)
            continue
        for j in range(start, len(columns)):
            put(upper, i * n + j, _matrix_entry(columns, form, row, j))
    add_panel(upper[first:], from_column(lower, first), upper, first, start, n)
    at = first * n + first
    a1, a2, a3 = entry(lower, at + 1), entry(lower, at + 2), entry(lower, at + 3)
    b2, b3, c3 = entry(lower, at + n + 2), entry(lower, at + n + 3), entry(lower, at + 2 * n + 3)
    for j in range(first * n + start, first * n + n, QUAD):
        a = quad(upper, j)
        b = quad(upper, j + n) + spread(a1) * a
        c = quad(upper, j + 2 * n) + spread(a2) * a + spread(b2) * b
        d = quad(upper, j + 3 * n) + spread(a3) * a + spread(b3) * b + spread(c3) * c
        _put_rows(upper, j, a, b, c, d)


@inner
def factorise(columns: Array, form: int, threshold: float, factor: Array, pivots: Array) -> bool:
    """From the matrix's columns, stored in some `form`. False if singular.

    Rows are exchanged where an entry is `threshold` times as large as the pivot. Three numbers past
    the last column must be readable.
    """
    lower, upper, n = factor[0], factor[1], factor.shape[2]
    for i in range(0, n, QUAD):
        put(pivots, i, spread(float(i)) + joined(0.0, 1.0, 2.0, 3.0))
    put(pivots, n, 0.0)
    for first in range(0, n, QUAD):
        # A matrix that has needed one exchange is likely to need more.
        for is_careful in range(1 if entry(pivots, n) else 0, 2):
            _load_panel(columns, form, pivots, lower, first)
            if first:
                add_panel(lower[first:], from_column(upper, first), lower, first, first, n)
            if not is_careful and _eliminate_panel(lower, upper, first, threshold):
                break
            if is_careful and not _eliminate_by_columns(lower, upper, pivots, first, threshold):
                return False
        if (entry(pivots, n) or form == GENERAL) and first + QUAD < n:
            _finish_rows(columns, form, pivots, factor, first)
    return True


@inner
def has_negative_determinant(factor: Array, pivots: Array) -> bool:
    n = factor.shape[2]
    is_negative = pivots[n] % 2 == 1
    for k in range(n):
        is_negative ^= factor[0, n, k] < 0
    return bool(is_negative)
