"""Solve one small symmetric positive definite system by UDUᵀ, from its last column to its first.

At this size the time goes on pivots that wait for each other, so the steps between them are few:
there are no exchanges, and the load is eliminated with the matrix. The matrix is padded with the
identity to a whole number n of quads. It lies in strips of WIDE rows, each with the columns from
its own first row on, and then the load as column n. So an entry of a strip is one wide vector.
"""

import numpy as np

from rbeim.compiled import inner_short
from rbeim.compiled.quads import QUAD, WIDE, Wide, entry, joined, put, quad, spread, total, wide
from rbeim.online.kernels.dense import padded

Array = np.ndarray

_BLOCK = 3 * QUAD  # room for what a panel keeps of its diagonal block


@inner_short
def place(n: int, row: int, column: int) -> int:
    """Where an entry lies in the strips. Python may call it too."""
    top = row & -WIDE
    return top * (n + 1) - (top * (top + WIDE) >> 1) + column * WIDE + row - top


def strips_length(size: int) -> int:
    n = padded(size)
    return int(place(n, (n - 1) & -WIDE, n + 1))


def room_length(size: int) -> int:
    """Of the scratch: one panel before it is divided by its pivots, and the blocks of all."""
    return int(QUAD * (padded(size) + WIDE) + _BLOCK * padded(size) // QUAD)


@inner_short
def _put_four(out: Array, at: int, gap: int, a: Wide, b: Wide, c: Wide, d: Wide) -> None:
    put(out, at, a)
    put(out, at + gap, b)
    put(out, at + 2 * gap, c)
    put(out, at + 3 * gap, d)


@inner_short
def _four(values: Array, at: int, gap: int) -> tuple[float, float, float, float]:
    a, b = entry(values, at), entry(values, at + gap)
    return a, b, entry(values, at + 2 * gap), entry(values, at + 3 * gap)


@inner_short
def _eliminate_panel(strips: Array, n: int, first: int, panel: Array, block: Array) -> float:
    """Take the columns a, b, c and d from `first` on out of those before them and out of the load.

    They are left as columns of U. Their `block` gets its six entries of U, and then its four
    unknowns as they would be if all earlier ones were zero. Gives the least pivot.
    """
    corner = place(n, first, first)
    d0, d1, d2, d3 = _four(strips, corner + 3 * WIDE, 1)
    c0, c1, c2, _ = _four(strips, corner + 2 * WIDE, 1)
    b0, b1, _, _ = _four(strips, corner + WIDE, 1)
    f0, f1, f2, f3 = _four(strips, place(n, first, n), 1)
    v = 1 / d3
    ad, bd, cd = d0 * v, d1 * v, d2 * v
    c0, c1, c2, f2 = c0 - ad * d2, c1 - bd * d2, c2 - cd * d2, f2 - cd * f3
    t = 1 / c2
    ac, bc = c0 * t, c1 * t
    b0, b1, f1 = b0 - ad * d1 - ac * c1, b1 - bd * d1 - bc * c1, f1 - bd * f3 - bc * f2
    s = 1 / b1
    ab = b0 * s
    a0 = entry(strips, corner) - ad * d0 - ac * c0 - ab * b0
    r, f0 = 1 / a0, f0 - ad * f3 - ac * f2 - ab * f1
    for top in range((first - 1) & -WIDE, -1, -WIDE):  # the next panel's own strip comes first
        strip = place(n, top, 0)
        at, load = strip + first * WIDE, strip + n * WIDE
        d = wide(strips, at + 3 * WIDE)
        c = wide(strips, at + 2 * WIDE) - d * cd
        b = wide(strips, at + WIDE) - d * bd - c * bc
        a = wide(strips, at) - d * ad - c * ac - b * ab
        _put_four(panel, QUAD * top, WIDE, a, b, c, d)
        a, b, c, d = a * r, b * s, c * t, d * v
        for columns in range(first - QUAD, top - 1, -QUAD):
            source = QUAD * (columns & -WIDE) + (columns & (WIDE - 1))
            for k in range(QUAD - 1, -1, -1):
                w, x, y, z = _four(panel, source + k, WIDE)
                target = strip + (columns + k) * WIDE
                put(strips, target, wide(strips, target) - d * z - c * y - b * x - a * w)
        put(strips, load, wide(strips, load) - d * f3 - c * f2 - b * f1 - a * f0)
        _put_four(strips, at, WIDE, a, b, c, d)
    _put_four(block, 0, 1, ab, ac, bc, ad)
    _put_four(block, QUAD, 1, bd, cd, 0.0, 0.0)
    _put_four(block, 2 * QUAD, 1, f0 * r, f1 * s, f2 * t, f3 * v)
    return min(a0, b1, c2, d3)


@inner_short
def _substitute(strips: Array, n: int, blocks: Array, x: Array) -> None:
    """Four unknowns at a time. The last four are still in registers when the next need them."""
    a = b = c = d = 0.0
    for first in range(0, n, QUAD):
        block = blocks[_BLOCK * (first >> 2) :]
        p, q, r, s = _four(block, 2 * QUAD, 1)
        if first > QUAD:
            t0 = t1 = t2 = t3 = spread(0.0)
            for row in range(0, first - QUAD, QUAD):
                at, known = place(n, row, first), quad(x, row)
                t0, t1 = t0 + quad(strips, at) * known, t1 + quad(strips, at + WIDE) * known
                t2 = t2 + quad(strips, at + 2 * WIDE) * known
                t3 = t3 + quad(strips, at + 3 * WIDE) * known
            p, q, r, s = p - total(t0), q - total(t1), r - total(t2), s - total(t3)
        if first:
            at = place(n, first - QUAD, first)
            for k, unknown in ((0, a), (1, b), (2, c), (3, d)):
                u0, u1, u2, u3 = _four(strips, at + k, WIDE)
                p, q, r, s = p - u0 * unknown, q - u1 * unknown, r - u2 * unknown, s - u3 * unknown
        (ab, ac, bc, ad), (bd, cd, _, _) = _four(block, 0, 1), _four(block, QUAD, 1)
        a, b = p, q - ab * p
        c = r - ac * a - bc * b
        d = s - ad * a - bd * b - cd * c
        put(x, first, joined(a, b, c, d))


@inner_short
def solve_in_strips(strips: Array, size: int, x: Array, room: Array) -> bool:
    """In place of the load x, which has room for whole quads. False unless it is definite."""
    n, least = padded(size), np.inf
    for row in range(size, n):
        put(strips, place(n, row, row), 1.0)
        put(x, row, 0.0)
    for row in range(0, n, QUAD):
        put(strips, place(n, row, n), quad(x, row))
    blocks = room[QUAD * (n + WIDE) :]
    for first in range(n - QUAD, -1, -QUAD):
        least = min(
            least, _eliminate_panel(strips, n, first, room, blocks[_BLOCK * (first >> 2) :])
        )
    _substitute(strips, n, blocks, x)
    return bool(least > 0)
