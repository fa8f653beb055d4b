"""The terms of degree two, such as convection, from their reduced tensors.

A tensor is symmetric in the two entries of z that it reads, so a query reads only the pairs j ≤ i,
and of those only the equations that some term reaches: convection has no part in the constraint.
They are stored `orders.in_blocks`, so that one pass from end to end gives a value or all slopes.
A block is one band: the pairs (i, j), (i, j + 1), (i + 1, j) and (i + 1, j + 1).
Where it pays, several terms are summed once for each θ, and not in each step of Newton's method.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import WIDE, entry, put, wide, widened
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    cube,
    cube_at,
    from_column,
    integers,
    matrix,
    matrix_at,
    vector,
)
from rbeim.online.kernels.dense import add_rows, band_at, clear

Array = np.ndarray

_RUN = 1024  # numbers that are cleared and summed while they are in the nearest cache


@inner
def _read(cell: Record, work: Record) -> None:
    read, columns = vector(work.read), integers(cell.tensor_columns)
    for i in range(len(read)):
        read[i] = vector(work.z)[columns[i]] if i < len(columns) else 0.0


@inner
def sum_tensors(cell: Record, work: Record) -> None:
    """Put Σ θ · tensors in `work.tensor`, which has room only if that pays."""
    terms, factors = matrix(cell.pairs), integers(cell.tensor_factors)
    weights, length = vector(work.gathered), terms.shape[1]
    for term in range(len(factors)):
        weights[term] = vector(work.theta)[factors[term]]
    for start in range(0, length, _RUN):
        out = vector(work.tensor)[start : min(start + _RUN, length)]
        clear(out)
        add_rows(out, weights, from_column(terms, start), len(out))


@inner_short
def _count(cell: Record, work: Record) -> int:
    """The terms of the equation. Their sum, if it has been taken, is the only one."""
    return 1 if work.tensor[1] else int(cell.pairs[1])


@inner_short
def _term(cell: Record, work: Record, term: int) -> tuple[Array, float]:
    """The strips of one of those, and its factor."""
    if work.tensor[1]:
        return matrix_at(work.tensor[0], cell.pairs[2], cell.pairs[3]), 1.0
    return cube(cell.pairs)[term], vector(work.theta)[integers(cell.tensor_factors)[term]]


@inner_short
def _scatter(out: Array, places: Array, factor: float, values: Array) -> None:
    """out[places] += factor · values."""
    for i in range(len(places)):
        put(out, places[i], entry(out, places[i]) + factor * entry(values, i))


@inner
def _add_value(work: Record, strips: Array, factor: float, places: Array, out: Array) -> None:
    """out[places] += factor · Σ y_i y_j pairs[i, j] over j ≤ i."""
    y, value, at = vector(work.read), vector(work.tensor_value), 0
    for strip in range(len(strips)):
        total = widened(0.0)
        for i in range(0, len(y), 2):
            p = q = r = s = widened(0.0)
            for j in range(0, i + 1, 2):
                a, b, c, d = band_at(strips, at)
                u, v = widened(entry(y, j)), widened(entry(y, j + 1))
                p, q, r, s, at = p + u * a, q + v * b, r + u * c, s + v * d, at + 4 * WIDE
            total = total + (widened(entry(y, i)) * (p + q) + widened(entry(y, i + 1)) * (r + s))
        put(value, strip * WIDE, total)
    _scatter(out, places, factor, value)


@inner
def subtract_tensors(cell: Record, work: Record, out: Array, share: float) -> None:
    """out −= share · N(z)."""
    _read(cell, work)
    for term in range(_count(cell, work)):
        strips, factor = _term(cell, work, term)
        _add_value(work, strips, -share * factor, integers(cell.tested), out)


@inner
def _add_strip_slopes(slopes: Array, strip: Array, factor: float, y: Array) -> None:
    at = 0
    for i in range(0, len(y), 2):
        first, second = widened(factor * entry(y, i)), widened(factor * entry(y, i + 1))
        p = q = r = s = widened(0.0)
        for j in range(0, i + 1, 2):
            a, b, c, d = band_at(strip, at)
            u, v = widened(entry(y, j)), widened(entry(y, j + 1))
            p, q, r, s, at = p + u * a, q + v * b, r + u * c, s + v * d, at + 4 * WIDE
            put(slopes, j * WIDE, wide(slopes, j * WIDE) + first * a + second * c)
            put(slopes, (j + 1) * WIDE, wide(slopes, (j + 1) * WIDE) + first * b + second * d)
        put(slopes, i * WIDE, wide(slopes, i * WIDE) + widened(factor) * (p + q))
        put(slopes, (i + 1) * WIDE, wide(slopes, (i + 1) * WIDE) + widened(factor) * (r + s))


@inner
def take_tensor_slopes(cell: Record, work: Record) -> None:
    """Put ∂N/∂z in `work.tensor_slopes`, as (strips, entries that are read, WIDE)."""
    slopes = cube_at(work.tensor_slopes[0], cell.pairs[2], work.read[1], WIDE)
    _read(cell, work)
    clear(vector(work.tensor_slopes)[: slopes.size])
    for term in range(_count(cell, work)):
        strips, factor = _term(cell, work, term)
        for strip in range(len(slopes)):
            _add_strip_slopes(slopes[strip], strips[strip], factor, vector(work.read))


@inner
def subtract_by_slopes(cell: Record, work: Record, out: Array, share: float) -> None:
    """out −= share · N(z), after `take_tensor_slopes`: N is half of its slopes times z."""
    slopes = cube_at(work.tensor_slopes[0], cell.pairs[2], work.read[1], WIDE)
    value = vector(work.tensor_value)
    clear(value)
    for strip in range(len(slopes)):
        add_rows(value[strip * WIDE :], vector(work.read), slopes[strip], np.int64(WIDE))
    _scatter(out, integers(cell.tested), -share / 2, value)


@inner
def add_tensor_slopes(cell: Record, work: Record, columns: Array, share: float) -> None:
    """After `take_tensor_slopes`, add share · ∂N/∂z to a matrix stored by its `columns`."""
    slopes = cube_at(work.tensor_slopes[0], cell.pairs[2], work.read[1], WIDE)
    chosen, row = integers(cell.tensor_columns), vector(work.tensor_value)
    for i in range(len(chosen)):
        for strip in range(len(slopes)):
            put(row, strip * WIDE, wide(slopes[strip], i * WIDE))
        _scatter(columns[chosen[i]], integers(cell.tested), share, row)


@inner
def tensor_image(cell: Record, work: Record, term: int, out: Array) -> None:
    """out = one term of N(z), without its factor θ."""
    clear(out)
    _read(cell, work)
    _add_value(work, cube(cell.pairs)[term], 1.0, integers(cell.tested), out)


@inner
def subtract_residual_tensors(cell: Record, work: Record, out: Array) -> None:
    """out −= N(z), in the rows that measure the residual."""
    factors, rows = integers(cell.tensor_factors), integers(cell.measured)
    _read(cell, work)
    for term in range(len(factors)):
        factor = -vector(work.theta)[factors[term]]
        _add_value(work, cube(cell.residual_pairs)[term], factor, rows, out)
