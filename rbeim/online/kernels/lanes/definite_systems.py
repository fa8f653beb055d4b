"""Assemble and solve symmetric positive definite systems by LDLᵀ, several lanes at a time.

An entry is one wide vector. The matrix is padded with the identity to a whole number n of quads,
and is factorised in panels of four columns. Each block is summed from its terms just when it is
needed, in the order of `orders.in_panels`.

Row i of the scratch holds row i of L·D. Row n has the load after forward substitution, and row
n + 1 the inverse pivots. The last four rows have one panel's rows of L, column by column.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import QUAD, WIDE, Wide, entry, put, where_above, wide, widened
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, matrix_at, vector
from rbeim.online.kernels.dense import LANES, Band, band_at, padded, plus_term, put_band

Array = np.ndarray

_CORNER, _PAIR = 10, 2 * QUAD  # the entries of a diagonal block, and those of two rows below it


@inner
def definite_room(size: int) -> int:
    """The numbers of scratch that `solve_definite` needs."""
    n = padded(size)
    return (n + QUAD + 2) * n * WIDE


@inner_short
def _less(sums: Band, factor: Wide, others: Band) -> Band:
    (a, b, c, d), (p, q, r, s) = sums, others
    return a - factor * p, b - factor * q, c - factor * r, d - factor * s


@inner_short
def _padding(cell: Record, row: int) -> Wide:
    """What the identity adds to a diagonal entry."""
    return widened(1.0 if row >= cell.size else 0.0)


@inner_short
def _inverse(pivot: Wide) -> Wide:
    return where_above(pivot, 0.0, 1.0 / pivot, np.nan)


@inner_short
def _eliminate_panel(
    cell: Record, terms: Array, lane: int, rows: Array, first: int, source: int
) -> int:
    """From the entry `source` of the panels on. Gives the one at which the next panel starts."""
    entries, count, gap = vector(cell.panels), cell.stiffness[1], rows.shape[1]
    n, here, zero = len(rows) - QUAD - 2, first * WIDE, widened(0.0)
    load, inverses, panel = rows[n], rows[n + 1], rows[n + 2]
    # The diagonal block, with the columns a, b, c and d, and its rows of the load.
    a, b2, b3, c3 = (zero, zero, zero, zero), zero, zero, zero
    b1, c2, d3 = _padding(cell, first + 1), _padding(cell, first + 2), _padding(cell, first + 3)
    for term in range(count):
        factor = wide(terms, term * LANES + lane)
        a = plus_term(a, factor, entries, source)
        b1, b2, b3, c2 = plus_term((b1, b2, b3, c2), factor, entries, source + QUAD)
        c3, d3 = c3 + factor * entry(entries, source + 8), d3 + factor * entry(entries, source + 9)
        source += _CORNER
    f = band_at(load, here)
    for k in range(0, here, WIDE):
        at, inverse = first * gap + k, wide(inverses, k)
        u0, u1 = wide(rows, at), wide(rows, at + gap)
        u2, u3 = wide(rows, at + 2 * gap), wide(rows, at + 3 * gap)
        l0, l1, l2, l3 = u0 * inverse, u1 * inverse, u2 * inverse, u3 * inverse
        put_band(panel, QUAD * k, (l0, l1, l2, l3))
        a, f = _less(a, u0, (l0, l1, l2, l3)), _less(f, wide(load, k), (l0, l1, l2, l3))
        b1, b2, b3 = b1 - u1 * l1, b2 - u1 * l2, b3 - u1 * l3
        c2, c3, d3 = c2 - u2 * l2, c3 - u2 * l3, d3 - u3 * l3
    (a0, a1, a2, a3), (f0, f1, f2, f3) = a, f
    r = _inverse(a0)
    ba, ca, da = a1 * r, a2 * r, a3 * r
    b1, b2, b3, f1 = _less((b1, b2, b3, f1), ba, (a1, a2, a3, f0))
    s = _inverse(b1)
    cb, db = b2 * s, b3 * s
    c2, c3, f2 = c2 - ca * a2 - cb * b2, c3 - ca * a3 - cb * b3, f2 - ca * f0 - cb * f1
    t = _inverse(c2)
    dc = c3 * t
    put_band(inverses, here, (r, s, t, _inverse(d3 - da * a3 - db * b3 - dc * c3)))
    put_band(load, here, (f0, f1, f2, f3 - da * f0 - db * f1 - dc * f2))
    put(rows, (first + 1) * gap + here, a1)
    put_band(rows, (first + 2) * gap + here, (a2, b2, zero, zero))
    put_band(rows, (first + 3) * gap + here, (a3, b3, c3, zero))
    for i in range(first + QUAD, n, 2):
        upper = lower = zero, zero, zero, zero
        for term in range(count):
            factor = wide(terms, term * LANES + lane)
            upper = plus_term(upper, factor, entries, source)
            lower = plus_term(lower, factor, entries, source + QUAD)
            source += _PAIR
        for k in range(0, here, WIDE):
            column = band_at(panel, QUAD * k)
            upper = _less(upper, wide(rows, i * gap + k), column)
            lower = _less(lower, wide(rows, (i + 1) * gap + k), column)
        for row, (w, x, y, z) in ((i, upper), (i + 1, lower)):
            x = x - w * ba
            y = y - w * ca - x * cb
            put_band(rows, row * gap + here, (w, x, y, z - w * da - x * db - y * dc))
    return source


@inner_short
def _substitute_panel(rows: Array, first: int) -> None:
    """Put four unknowns in place of their load, from those after them."""
    n, gap, here = len(rows) - QUAD - 2, rows.shape[1], first * WIDE
    load, corner = rows[n], first * gap + here
    sums = band_at(load, here)
    for i in range(n - 1, first + QUAD - 1, -1):
        sums = _less(sums, wide(load, i * WIDE), band_at(rows, i * gap + here))
    r, s, t, v = band_at(rows[n + 1], here)
    d = sums[3] * v
    sums = _less(sums, d, band_at(rows, corner + 3 * gap))
    c = sums[2] * t
    a, b, _, _ = _less(sums, c, band_at(rows, corner + 2 * gap))
    b = b * s
    put_band(load, here, ((a - b * wide(rows, corner + gap)) * r, b, c, d))


@inner
def solve_definite(cell: Record, terms: Array, room: Array, x: Array) -> None:
    """In place of the loads `x`, for the factors of the stiffness in `terms`.

    A pivot that is not positive leaves NaN in its lane.
    """
    size, n = cell.size, padded(cell.size)
    rows = matrix_at(address(room), n + QUAD + 2, n * WIDE)
    for lane in range(0, LANES if size else 0, WIDE):
        for i in range(n):
            put(rows[n], i * WIDE, wide(x, i * LANES + lane) if i < size else widened(0.0))
        source = 0
        for first in range(0, n, QUAD):
            source = _eliminate_panel(cell, terms, lane, rows, first, source)
        for first in range(n - QUAD, -1, -QUAD):
            _substitute_panel(rows, first)
        for i in range(size):
            put(x, i * LANES + lane, wide(rows[n], i * WIDE))
