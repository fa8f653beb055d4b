"""The residual in the rows that measure it, and proven bounds on what those rows leave out."""

import math

import numpy as np

from rbeim.compiled import inner, inner_short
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
    add_bands_twice,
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


@inner_short
def _scale_by_mixtures(cell: Record, work: Record) -> None:
    """Turn each amplitude a into −η·a."""
    amplitudes, terms = vector(work.amplitudes), integers(cell.rank_terms)
    for rank in range(len(terms)):
        put(amplitudes, rank, -entry(amplitudes, rank) * entry(vector(work.mixtures), terms[rank]))


@inner
def _subtract_truncated(cell: Record, work: Record, out: Array) -> None:
    amplitudes = vector(work.amplitudes)
    mix(cell, work)
    clear(amplitudes)
    add_bands(amplitudes, vector(work.z), vector(cell.right_singles), table(cell.right_bands))
    _scale_by_mixtures(cell, work)
    add_bands(out, amplitudes, vector(cell.left_singles), table(cell.left_bands))


@inner
def _take_loads(cell: Record, work: Record, out: Array) -> None:
    clear(out)
    gather(work, cell.residual_load_factors, 1.0)
    add_rows(out, vector(work.gathered), matrix(cell.residual_load), len(out))


@inner
def residuals_of_two(cell: Record, work: Record, dual: Record, own: Record) -> None:
    """Fill the `residual` of a problem and that of a dual one, which share truncated vectors."""
    first, second, z = vector(work.amplitudes), vector(own.amplitudes), vector(work.z)
    _take_loads(cell, work, vector(work.residual))
    _take_loads(dual, own, vector(own.residual))
    mix(cell, work)
    assign(vector(own.mixtures), 1.0, vector(work.mixtures))
    clear(first)
    clear(second)
    if cell.known:
        add_rows(first, z, matrix(cell.right_vectors)[: cell.known], len(first))
    entries, bands = vector(dual.right_singles), table(dual.right_bands)
    add_bands_twice(first, z[cell.known :], second, vector(own.z), entries, bands)
    _scale_by_mixtures(cell, work)
    _scale_by_mixtures(dual, own)
    entries, bands = vector(dual.left_singles), table(dual.left_bands)
    add_bands_twice(vector(work.residual), first, vector(own.residual), second, entries, bands)


@inner
def residual_of(cell: Record, work: Record, out: Array) -> None:
    """out = load − stiffness·z − N(z), in the rows that measure the residual.

    The allowance for round-off counts on this order of the sum: the loads, then z by z.
    """
    _take_loads(cell, work, out)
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
