"""The allowance for round-off in a residual, from the tables that the build has made."""

import math

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import entry, put
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import absolute, add_rows, assign, dot
from rbeim.online.kernels.outputs import (
    quadratic_form,
)

Array = np.ndarray

# Of an allowance that is not zero. It outweighs what a norm loses where its squares underflow.
LEAST_NOISE = 1e-140


@inner_short
def add_noise(out: Array, work: Record, factors: Array, table: Array, share: float) -> None:
    """out += share · Σ_q |θ[factors[q]]| · table[q]."""
    theta, chosen, weights = vector(work.theta), integers(factors), vector(work.gathered)
    for term in range(len(chosen)):
        put(weights, term, share * abs(entry(theta, chosen[term])))
    add_rows(out, weights, table, table.shape[1])


@inner_short
def weighted_size(work: Record, factors: Array, sizes: Array) -> float:
    """Σ_q |θ[factors[q]]| · sizes[q]."""
    theta, chosen, total = vector(work.theta), integers(factors), 0.0
    for term in range(len(chosen)):
        total += abs(entry(theta, chosen[term])) * entry(sizes, term)
    return total


@inner
def assemble_noise(cell: Record, work: Record) -> None:
    """Put in `work.state_noise` what each entry of |z| may add to each field's residual.

    The rounding of the field itself is an error and no residual, so it enters over the gain.
    """
    rows = matrix(work.state_noise)
    for field in range(len(rows)):
        direct = cell.rounding / matrix(work.gains)[field, field]
        assign(rows[field], direct, matrix(cell.sizes)[field])
        terms = cube(cell.stiffness_noise)[field]
        add_noise(rows[field], work, cell.residual_stiffness_factors, terms, 1.0)


@inner
def bound_round_off(cell: Record, work: Record) -> None:
    """Put in `work.noise` what rounding may add to each residual, after `assemble_noise`."""
    noise, magnitudes = vector(work.noise), vector(work.magnitudes)
    absolute(magnitudes, vector(work.z))
    for field in range(len(noise)):
        noise[field] = dot(matrix(work.state_noise)[field], magnitudes)
        if cell.tail[1]:
            noise[field] += vector(cell.law_noise)[field] / matrix(work.gains)[field, field]
        noise[field] += weighted_size(
            work, cell.residual_load_factors, matrix(cell.load_noise)[field]
        )
        count = cell.noise_grams[1] // len(noise) if cell.noise_grams[1] else 0
        for term in range(count):
            square = quadratic_form(cube(cell.noise_grams)[field * count + term], vector(work.z))
            factor = vector(work.theta)[integers(cell.residual_stiffness_factors)[term]]
            noise[field] += abs(factor) * math.sqrt(abs(square))
        if 0 < noise[field] < LEAST_NOISE:
            noise[field] = LEAST_NOISE
