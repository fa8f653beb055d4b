"""The terms of degree two, such as convection, from their reduced tensors.

A tensor is symmetric in the two entries of z that it reads, so a query reads only the pairs j ≤ i,
and of those only the equations that some term reaches: convection has no part in the constraint.
Several terms are summed once for each θ, and not in each step of Newton's method.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import entry, put
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    cube,
    from_column,
    integers,
    matrix,
    matrix_at,
    vector,
)
from rbeim.online.kernels.dense import add, add_rows, assign, clear

Array = np.ndarray

_RUN = 1024  # numbers that are cleared and summed while they are in the nearest cache


@inner
def _read(cell: Record, work: Record) -> None:
    read, columns = vector(work.read), integers(cell.tensor_columns)
    for i in range(len(columns)):
        read[i] = vector(work.z)[columns[i]]


@inner
def sum_tensors(cell: Record, work: Record) -> None:
    """Put Σ θ · tensors in `work.tensor`, which has room only if there are several."""
    terms, factors = matrix(cell.pairs), integers(cell.tensor_factors)
    weights, length = vector(work.gathered), terms.shape[1]
    for term in range(len(factors)):
        weights[term] = vector(work.theta)[factors[term]]
    for start in range(0, length, _RUN):
        out = vector(work.tensor)[start : min(start + _RUN, length)]
        clear(out)
        add_rows(out, weights, from_column(terms, start), len(out))


@inner
def _summed(cell: Record, work: Record) -> tuple[int, float]:
    """The address of a tensor's pairs, and the factor that makes it the sum of all terms."""
    if work.tensor[1]:
        return work.tensor[0], 1.0
    return cell.pairs[0], vector(work.theta)[integers(cell.tensor_factors)[0]]


@inner_short
def _scatter(out: Array, places: Array, factor: float, values: Array) -> None:
    """out[places] += factor · values."""
    for i in range(len(places)):
        put(out, places[i], entry(out, places[i]) + factor * entry(values, i))


@inner
def _add_value(
    work: Record, pairs: Array, factor: float, diagonal: float, places: Array, out: Array
) -> None:
    """out[places] += factor · Σ y_i y_j pairs[i, j] over j ≤ i, times `diagonal` for j = i."""
    read, weights, first = vector(work.read), vector(work.gathered), 0
    value = vector(work.tensor_value)[: pairs.shape[1]]
    clear(value)
    for i in range(len(read)):
        assign(weights, read[i], read[: i + 1])
        weights[i] *= diagonal
        add_rows(value, weights, pairs[first : first + i + 1], len(value))
        first += i + 1
    _scatter(out, places, factor, value)


@inner
def subtract_tensors(cell: Record, work: Record, out: Array, share: float) -> None:
    """out −= share · N(z)."""
    if cell.tensors[1]:
        start, factor = _summed(cell, work)
        _read(cell, work)
        pairs = matrix_at(start, cell.pairs[2], cell.pairs[3])
        _add_value(work, pairs, -share * factor, 0.5, integers(cell.tested), out)


@inner
def take_tensor_slopes(cell: Record, work: Record) -> None:
    """Put ∂N/∂z in `work.tensor_slopes`, in rows as long as those of the pairs."""
    read, weights, length = vector(work.read), vector(work.gathered), cell.pairs[3]
    slopes = matrix_at(work.tensor_slopes[0], len(read), length)
    start, factor = _summed(cell, work)
    _read(cell, work)
    assign(weights, factor, read)
    for i in range(len(read)):
        clear(slopes[i])
        add_rows(slopes[i], weights, matrix_at(start, i + 1, length), length)
        add(vector(work.tensor_slopes), weights[i], matrix_at(start, 1, i * length)[0])
        start += 8 * (i + 1) * length


@inner
def subtract_by_slopes(cell: Record, work: Record, out: Array, share: float) -> None:
    """out −= share · N(z), after `take_tensor_slopes`: N is half of its slopes times z."""
    read, value = vector(work.read), vector(work.tensor_value)[: cell.pairs[3]]
    clear(value)
    add_rows(value, read, matrix_at(work.tensor_slopes[0], len(read), len(value)), len(value))
    _scatter(out, integers(cell.tested), -share / 2, value)


@inner
def add_tensor_slopes(cell: Record, work: Record, columns: Array, share: float) -> None:
    """After `take_tensor_slopes`, add share · ∂N/∂z to a matrix stored by its `columns`."""
    chosen = integers(cell.tensor_columns)
    slopes = matrix_at(work.tensor_slopes[0], len(chosen), cell.pairs[3])
    for i in range(len(chosen)):
        _scatter(columns[chosen[i]], integers(cell.tested), share, slopes[i])


@inner
def tensor_image(cell: Record, work: Record, term: int, out: Array) -> None:
    """out = one term of N(z), without its factor θ."""
    clear(out)
    _read(cell, work)
    _add_value(work, cube(cell.pairs)[term], 1.0, 0.5, integers(cell.tested), out)


@inner
def subtract_residual_tensors(cell: Record, work: Record, out: Array) -> None:
    """out −= N(z), in the rows that measure the residual."""
    factors, rows = integers(cell.tensor_factors), integers(cell.measured)
    _read(cell, work)
    for term in range(len(factors)):
        factor = -vector(work.theta)[factors[term]]
        _add_value(work, cube(cell.residual_pairs)[term], factor, 1.0, rows, out)
