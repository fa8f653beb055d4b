"""The terms of degree two, such as convection, from their reduced tensors.

A tensor is symmetric in the two entries of z that it reads, so a solve reads only those with j ≤ i.
Several terms are summed once for each θ, and not in each step of Newton's method.
"""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    address,
    cube,
    cube_at,
    integers,
    matrix,
    matrix_at,
    vector,
)
from rbeim.online.kernels.dense import add, add_rows, assign, clear

Array = np.ndarray


@inner
def _read(cell: Record, work: Record) -> None:
    read, columns = vector(work.read), integers(cell.tensor_columns)
    for i in range(len(columns)):
        read[i] = vector(work.z)[columns[i]]


@inner
def sum_tensors(cell: Record, work: Record) -> None:
    """Put Σ θ · tensors in `work.tensor`, which has room only if there are several."""
    terms, factors, weights = (
        cube(cell.tensors),
        integers(cell.tensor_factors),
        vector(work.gathered),
    )
    for term in range(len(factors)):
        weights[term] = vector(work.theta)[factors[term]]
    for i in range(work.tensor[1]):
        out = matrix(work.tensor)[i, : (i + 1) * cell.size]
        clear(out)
        add_rows(out, weights, matrix_at(address(terms[0, i]), len(terms), terms[0].size), len(out))


@inner
def _summed(cell: Record, work: Record) -> tuple[int, float]:
    """The address of a tensor, and the factor that makes it the sum of all terms."""
    if work.tensor[1]:
        return work.tensor[0], 1.0
    return cell.tensors[0], vector(work.theta)[integers(cell.tensor_factors)[0]]


@inner
def _add_value(cell: Record, work: Record, start: int, factor: float, out: Array) -> None:
    """out += factor · N(z), for the tensor at an address."""
    read, weights = vector(work.read), vector(work.gathered)
    _read(cell, work)
    blocks = cube_at(start, len(read), len(read), cell.size)
    for i in range(len(read)):
        assign(weights, factor * read[i], read[: i + 1])
        weights[i] /= 2
        add_rows(out, weights, blocks[i, : i + 1], len(out))


@inner
def subtract_tensors(cell: Record, work: Record, out: Array, share: float) -> None:
    """out −= share · N(z)."""
    if cell.tensors[1]:
        start, factor = _summed(cell, work)
        _add_value(cell, work, start, -share * factor, out)


@inner
def take_tensor_slopes(cell: Record, work: Record) -> None:
    """Put ∂N/∂z in `work.tensor_slopes`."""
    read, weights, slopes = vector(work.read), vector(work.gathered), matrix(work.tensor_slopes)
    start, factor = _summed(cell, work)
    blocks = cube_at(start, len(read), len(read), cell.size)
    _read(cell, work)
    assign(weights, factor, read)
    clear(vector(work.tensor_slopes))
    for i in range(len(read)):
        add_rows(slopes[i], weights, blocks[i, : i + 1], cell.size)
        add(
            vector(work.tensor_slopes),
            weights[i],
            matrix_at(address(blocks[i]), 1, i * cell.size)[0],
        )


@inner
def subtract_by_slopes(work: Record, out: Array, share: float) -> None:
    """out −= share · N(z), after `take_tensor_slopes`: N is half of its slopes times z."""
    weights = vector(work.gathered)
    assign(weights, -share / 2, vector(work.read))
    add_rows(out, weights, matrix(work.tensor_slopes), len(out))


@inner
def add_tensor_slopes(cell: Record, work: Record, columns: Array, share: float) -> None:
    """After `take_tensor_slopes`, add share · ∂N/∂z to a matrix stored by its `columns`."""
    chosen, slopes = integers(cell.tensor_columns), matrix(work.tensor_slopes)
    for i in range(len(chosen)):
        add(columns[chosen[i]], share, slopes[i])


@inner
def tensor_image(cell: Record, work: Record, term: int, out: Array) -> None:
    """out = one term of N(z), without its factor θ."""
    clear(out)
    _add_value(cell, work, address(cube(cell.tensors)[term]), 1.0, out)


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
