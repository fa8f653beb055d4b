"""The residual in the rows that measure it, and proven bounds on what those rows leave out."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import entry, put
from rbeim.online.kernels.coefficients import gather
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    address,
    cube,
    integers,
    matrix,
    matrix_at,
    table,
    vector,
)
from rbeim.online.kernels.dense import (
    STREAMS,
    add_bands,
    add_rows,
    assign,
    clear,
    dot,
    padded,
    weighted_norm,
)
from rbeim.online.kernels.tensors import subtract_residual_tensors

Array = np.ndarray


@inner
def _subtract_whole(cell: Record, work: Record, out: Array) -> None:
    """Of the stiffness, z by z. Columns that have few terms make one sum."""
    z, lengths, blocks = vector(work.z), integers(cell.lengths), cube(cell.residual_stiffness)
    terms, first, count, length = cell.residual_stiffness_factors[1], 0, 0, 0
    gather(work, cell.residual_stiffness_factors, -1.0)
    factors, weights = vector(work.gathered)[:terms], vector(work.gathered)[terms:]
    for column in range(len(z)):
        assign(weights[count:], entry(z, column), factors)
        count, length = count + terms, max(length, lengths[column])
        if count >= STREAMS or column == len(z) - 1:
            rows = matrix_at(address(blocks[first]), count, blocks.shape[2])
            add_rows(out, weights, rows, min(padded(length), len(out)))
            first, count = column + 1, 0


@inner
def mix(cell: Record, work: Record) -> None:
    """Put η = θ · mixing in `work.mixtures`."""
    mixtures = vector(work.mixtures)
    gather(work, cell.residual_stiffness_factors, 1.0)
    clear(mixtures)
    add_rows(mixtures, vector(work.gathered), matrix(cell.mixing), len(mixtures))


@inner
def _subtract_truncated(cell: Record, work: Record, out: Array) -> None:
    amplitudes, terms = vector(work.amplitudes), integers(cell.rank_terms)
    mixtures = vector(work.mixtures)
    mix(cell, work)
    clear(amplitudes)
    add_bands(amplitudes, vector(work.z), vector(cell.right_singles), table(cell.right_bands))
    for rank in range(len(terms)):
        put(amplitudes, rank, -entry(amplitudes, rank) * entry(mixtures, terms[rank]))
    add_bands(out, amplitudes, vector(cell.left_singles), table(cell.left_bands))


@inner
def residual_of(cell: Record, work: Record, out: Array) -> None:
    """out = load − stiffness·z − N(z), in the rows that measure the residual.

    The allowance for round-off counts on this order of the sum: the loads, then z by z.
    """
    clear(out)
    gather(work, cell.residual_load_factors, 1.0)
    add_rows(out, vector(work.gathered), matrix(cell.residual_load), len(out))
    if work.mixtures[1]:
        _subtract_truncated(cell, work, out)
    else:
        _subtract_whole(cell, work, out)
    if cell.tensors[1]:
        subtract_residual_tensors(cell, work, out)


@inner
def add_remainders(cell: Record, work: Record) -> None:
    """Raise `work.residual_norms` by what a truncation and a proven interpolation leave out.

    It needs the `work.mixtures` that the residual was made with.
    """
    factors, norms = integers(cell.remainder_factors), vector(work.residual_norms)
    z = vector(work.z)
    if work.mixtures[1]:
        for field in range(len(norms)):
            size = weighted_norm(matrix(cell.dropped_terms)[field], vector(work.mixtures))
            norms[field] += size * weighted_norm(matrix(cell.dropped_columns)[field], z)
    for term in range(len(factors)):
        for field in range(len(norms)):
            rows, square = cube(cell.remainder_rows)[term, field], 0.0
            for start in range(0, len(rows), max(len(z), 1)):
                square += dot(z, rows[start:]) ** 2
            size = matrix(cell.remainder_loads)[term, field] + math.sqrt(square)
            norms[field] += abs(vector(work.theta)[factors[term]]) * size
