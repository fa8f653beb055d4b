"""Solves with the LU factors of `factoring`, and the norms of blocks of the inverse."""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import (
    QUAD,
    entry,
    joined,
    put,
    quad,
    spread,
    total,
)
from rbeim.online.kernels.dense import assign, norm, scale

Array = np.ndarray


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


@inner_short
def _load_room(factor: Array, x: Array) -> tuple[Array, Array]:
    """The inverse pivots, and the factor's room with x in it, padded with zeros."""
    n = factor.shape[2]
    inverses, room = factor[0, n], factor[1, n]
    for i in range(len(x), n):
        put(room, i, 0.0)
    assign(room, 1.0, x)
    return inverses, room


@inner
def substitute(factor: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻¹x."""
    n, (inverses, room) = factor.shape[2], _load_room(factor, x)
    for i in range(len(x) if entry(pivots, n) else 0):
        put(room, i, entry(x, int(entry(pivots, i))))
    _sweep_down(factor[0], inverses, room, True)
    _sweep_up(factor[1], inverses, room, False)
    assign(x, 1.0, room[: len(x)])


@inner
def substitute_transposed(factor: Array, pivots: Array, x: Array) -> None:
    """x ← A⁻ᵀx."""
    n, (inverses, room) = factor.shape[2], _load_room(factor, x)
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
