"""The terms of degree two, such as convection, from their reduced tensors."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import add, add_rows, assign, clear

Array = np.ndarray


@inner
def _read(cell: Record, work: Record) -> None:
    read, columns = vector(work.read), integers(cell.tensor_columns)
    for i in range(len(columns)):
        read[i] = vector(work.z)[columns[i]]


@inner
def _add_slopes(cell: Record, work: Record, term: int, factor: float) -> None:
    slopes, weights = vector(work.tensor_slopes), vector(work.gathered)
    assign(weights, factor, vector(work.read))
    add_rows(slopes, weights, cube(cell.tensors)[term], len(slopes))


@inner
def _add_value(work: Record, out: Array, share: float) -> None:
    """out += share · N(z). A term of degree two is half of its slopes times z."""
    weights = vector(work.gathered)
    assign(weights, share / 2, vector(work.read))
    add_rows(out, weights, matrix(work.tensor_slopes), len(out))


@inner
def subtract_tensors(cell: Record, work: Record, out: Array, share: float) -> None:
    """out −= share · N(z). It leaves ∂N/∂z in `work.tensor_slopes`."""
    factors = integers(cell.tensor_factors)
    _read(cell, work)
    clear(vector(work.tensor_slopes))
    for term in range(len(factors)):
        _add_slopes(cell, work, term, vector(work.theta)[factors[term]])
    _add_value(work, out, -share)


@inner
def add_tensor_slopes(cell: Record, work: Record, columns: Array, share: float) -> None:
    """After `subtract_tensors`, add share · ∂N/∂z to a matrix that is stored by its `columns`."""
    chosen, slopes = integers(cell.tensor_columns), matrix(work.tensor_slopes)
    for i in range(len(chosen)):
        add(columns[chosen[i]], share, slopes[i])


@inner
def tensor_image(cell: Record, work: Record, term: int, out: Array) -> None:
    """out = one term of N(z), without its factor θ."""
    _read(cell, work)
    clear(vector(work.tensor_slopes))
    clear(out)
    _add_slopes(cell, work, term, 1.0)
    _add_value(work, out, 1.0)


@inner
def subtract_residual_tensors(cell: Record, work: Record, out: Array) -> None:
    """out −= N(z), in the rows that measure the residual."""
    read, weights, factors = vector(work.read), vector(work.gathered), integers(cell.tensor_factors)
    _read(cell, work)
    for term in range(len(factors)):
        pairs, first = cube(cell.residual_tensors)[term], 0
        for i in range(len(read)):
            assign(weights, -vector(work.theta)[factors[term]] * read[i], read[: i + 1])
            add_rows(out, weights, pairs[first : first + i + 1], len(out))
            first += i + 1
