"""Assemble and solve symmetric positive definite systems by LDLᵀ, several lanes at a time.

An entry is one wide vector. Row i of the scratch holds row i of L·D. The matrix is padded with
the identity to a whole number n of quads. Row n is the load, so that the factorisation does the
forward substitution too, and row n + 1 only pairs with it. The next rows are for one panel of four
columns, −L beside it, and the last is for the inverse pivots.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import QUAD, WIDE, Wide, entry, put, where_above, wide, widened
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, matrix_at
from rbeim.online.kernels.dense import LANES, padded

Array = np.ndarray


@inner
def definite_room(size: int) -> int:
    """The numbers of scratch that `solve_definite` needs."""
    n = padded(size)
    return (n + QUAD + 3) * n * WIDE


@inner_short
def _term(cell: Record, terms: Array, lane: int, term: int) -> tuple[Wide, Array]:
    """The factor and the columns of a term. One past the last has the factor zero."""
    is_there = term < cell.stiffness[1]
    factor = wide(terms, term * LANES + lane) if is_there else widened(0.0)
    return factor, cube(cell.stiffness)[term if is_there else 0, cell.known :]


@inner_short
def _add_four_terms(cell: Record, terms: Array, lane: int, first: int, rows: Array) -> None:
    """Those from `first` on, whose factors stay in registers. The first four start the sums."""
    (p, a), (q, b) = _term(cell, terms, lane, first), _term(cell, terms, lane, first + 1)
    (r, c), (s, d) = _term(cell, terms, lane, first + 2), _term(cell, terms, lane, first + 3)
    for i in range(cell.size):
        source, target = i * cell.size, i * rows.shape[1]
        for j in range(min((i | (QUAD - 1)) + 1, cell.size)):
            at = source + j
            value = p * widened(entry(a, at)) + q * widened(entry(b, at))
            value = value + r * widened(entry(c, at)) + s * widened(entry(d, at))
            put(rows, target + j * WIDE, value + wide(rows, target + j * WIDE) if first else value)


@inner
def _assemble(cell: Record, terms: Array, lane: int, rows: Array) -> None:
    """Each row of the matrix, up to the end of its diagonal quad."""
    stiffness, size, n = cube(cell.stiffness), cell.size, rows.shape[1] // WIDE
    zero = widened(0.0)
    for i in range(n - QUAD, n + 2):
        for j in range(0 if i >= size else size, n):
            put(rows, (i * n + j) * WIDE, widened(1.0) if i == j else zero)
    for first in range(0, len(stiffness), QUAD):
        _add_four_terms(cell, terms, lane, first, rows)


@inner_short
def _put_four(rows: Array, at: int, a: Wide, b: Wide, c: Wide, d: Wide) -> None:
    put(rows, at, a)
    put(rows, at + WIDE, b)
    put(rows, at + 2 * WIDE, c)
    put(rows, at + 3 * WIDE, d)


@inner_short
def _four(rows: Array, at: int, gap: int) -> tuple[Wide, Wide, Wide, Wide]:
    return wide(rows, at), wide(rows, at + gap), wide(rows, at + 2 * gap), wide(rows, at + 3 * gap)


@inner
def _update(rows: Array, panel: Array, first: int, start: int, end: int) -> None:
    """Take the columns before `first` out of the panel's entries in the rows from start to end.

    Below the diagonal block, also take each of the panel's columns out of those after it.
    """
    gap, here = rows.shape[1], first * WIDE
    for i in range(start * gap, end * gap, 2 * gap):
        a, b, c, d = _four(rows, i + here, WIDE)
        e, f, g, h = _four(rows, i + gap + here, WIDE)
        for k in range(0, here, WIDE):
            upper, lower = wide(rows, i + k), wide(rows, i + gap + k)
            p, q, r, s = _four(panel, k, gap)
            a, b, c, d = a + upper * p, b + upper * q, c + upper * r, d + upper * s
            e, f, g, h = e + lower * p, f + lower * q, g + lower * r, h + lower * s
        if start > first:
            _, q, r, s = _four(panel, here, gap)
            b, c, d, f, g, h = b + a * q, c + a * r, d + a * s, f + e * q, g + e * r, h + e * s
            _, _, r, s = _four(panel, here + WIDE, gap)
            c, d, g, h = c + b * r, d + b * s, g + f * r, h + f * s
            s = wide(panel, 3 * gap + here + 2 * WIDE)
            d, h = d + c * s, h + g * s
        _put_four(rows, i + here, a, b, c, d)
        _put_four(rows, i + gap + here, e, f, g, h)


@inner
def _factorise(rows: Array) -> None:
    """A pivot that is not positive leaves NaN in its lane."""
    gap, zero = rows.shape[1], widened(0.0)
    n = gap // WIDE
    panel, inverses = rows[n + 2 :], rows[n + 2 + QUAD]
    for first in range(0, n, QUAD):
        for k in range(0, first * WIDE, WIDE):
            inverse = zero - wide(inverses, k)
            for c in range(QUAD):
                put(panel, c * gap + k, wide(rows, (first + c) * gap + k) * inverse)
        _update(rows, panel, first, first, first + QUAD)
        for c in range(QUAD):
            at = (first + c) * WIDE
            pivot = wide(rows, (first + c) * gap + at)
            inverse = where_above(pivot, zero, widened(1.0) / pivot, widened(np.nan))
            put(inverses, at, inverse)
            for r in range(c + 1, QUAD):
                row = (first + r) * gap
                below = wide(rows, row + at)
                put(panel, r * gap + at, zero - below * inverse)
                for k in range(c + 1, r + 1):
                    place = row + (first + k) * WIDE
                    put(rows, place, wide(rows, place) + below * wide(panel, k * gap + at))
        _update(rows, panel, first, first + QUAD, n + 2)


@inner
def solve_definite(cell: Record, terms: Array, room: Array, x: Array) -> None:
    """In place of the loads `x`, for the factors of the stiffness in `terms`."""
    size, n = cell.size, padded(cell.size)
    rows = matrix_at(address(room), n + QUAD + 3, n * WIDE)
    for lane in range(0, LANES if size else 0, WIDE):
        load, inverses = rows[n], rows[n + 2 + QUAD]
        _assemble(cell, terms, lane, rows)
        for i in range(size):
            put(load, i * WIDE, wide(x, i * LANES + lane))
        _factorise(rows)
        for i in range(size - 1, -1, -1):
            value = wide(load, i * WIDE) * wide(inverses, i * WIDE)
            put(x, i * LANES + lane, value)
            for k in range((i - 1) * WIDE, -1, -WIDE):
                put(load, k, wide(load, k) - wide(rows, i * n * WIDE + k) * value)
