"""One query of a plain model that is steady, symmetric and small."""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import QUAD, WIDE, entry, put, quad, spread, total, wide, widened
from rbeim.online.kernels.coefficients import gather, set_known, take_factors
from rbeim.online.kernels.data.compact import RESIDUAL_BAND, STRIP_BAND
from rbeim.online.kernels.data.layout import Slot
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, table, vector
from rbeim.online.kernels.dense import add, assign, clear, put_band
from rbeim.online.kernels.errors.stability import lower_bound
from rbeim.online.kernels.plain.definite import solve_in_strips
from rbeim.online.kernels.plain.figures import fill_head, gain_of
from rbeim.online.kernels.results import record_state

Array = np.ndarray


@inner_short
def _assemble(cell: Record, work: Record) -> None:
    """The matrix in strips, and the load in place of the unknowns, less what the liftings add."""
    strips, terms, source = vector(work.strips), vector(cell.strips), 0
    theta, z, load = vector(work.theta), vector(work.z), vector(work.load)
    factors, bands, unknowns = (
        integers(cell.stiffness_factors),
        table(cell.strip_bands),
        z[cell.known :],
    )
    clear(load)
    for term in range(cell.load[1]):
        add(load, entry(theta, integers(cell.load_factors)[term]), matrix(cell.load)[term])
    assign(unknowns, 1.0, load)
    for column in range(cell.known):
        for term in range(len(factors)):
            weight = -entry(theta, factors[term]) * entry(z, column)
            add(unknowns, weight, cube(cell.stiffness)[term, column])
    for band in range(len(bands)):
        a = b = c = d = widened(0.0)
        for term in range(bands[band, 0], bands[band, 0] + bands[band, 1]):
            factor = entry(theta, factors[term])
            a, b = a + factor * wide(terms, source), b + factor * wide(terms, source + WIDE)
            c = c + factor * wide(terms, source + 2 * WIDE)
            d = d + factor * wide(terms, source + 3 * WIDE)
            source += STRIP_BAND
        put_band(strips, band * STRIP_BAND, (a, b, c, d))


@inner_short
def _take_weights(cell: Record, work: Record) -> None:
    """Those of the residual's terms: θ of each load, and then −θ·z, z by z."""
    weights, factors, z = vector(work.weights), vector(work.gathered), vector(work.z)
    at, terms = cell.residual_load_factors[1], cell.residual_stiffness_factors[1]
    for term in range(at):
        put(weights, term, entry(vector(work.theta), integers(cell.residual_load_factors)[term]))
    for column in range(len(z)):
        for term in range(0, terms, QUAD):
            put(weights, at + term, entry(z, column) * quad(factors, term))
        at += terms
    put(weights, at, spread(0.0))


@inner_short
def _squared_residual(cell: Record, work: Record) -> float:
    """The terms are summed in fours, and those sums in order. So none passes through more roundings
    than in `residual_of`."""
    weights, rows, bands = (
        vector(work.weights),
        vector(cell.residual_terms),
        table(cell.residual_bands),
    )
    squares, source = widened(0.0), 0
    for band in range(len(bands)):
        a = b = widened(0.0)
        for first in range(bands[band, 0], bands[band, 0] + bands[band, 1], QUAD):
            weight = entry(weights, first)
            c, d = weight * wide(rows, source), weight * wide(rows, source + WIDE)
            for k in range(1, QUAD):
                weight, at = entry(weights, first + k), source + k * RESIDUAL_BAND
                c, d = c + weight * wide(rows, at), d + weight * wide(rows, at + WIDE)
            a, b, source = a + c, b + d, source + QUAD * RESIDUAL_BAND
        squares = squares + a * a + b * b
    return float(total(squares))


@inner
def plain_query(
    frame: Record, cell: Record, work: Record, row: Array, estimates: bool, result: Array
) -> bool:
    """For a row within the ranges. False if the general query must decide."""
    theta, z, gain, square = vector(work.theta), vector(work.z), np.nan, np.nan
    take_factors(frame, work, row, 0.0)
    if cell.known:
        set_known(cell, work, 0, cell.lifts)
    _assemble(cell, work)
    if estimates:
        gain = gain_of(frame, theta, lower_bound(stability_of(frame, 0), work), 0)
        gather(work, cell.residual_stiffness_factors, -1.0)
    if not solve_in_strips(vector(work.strips), cell.size, z[cell.known :], vector(work.panels)):
        return False
    if estimates:
        _take_weights(cell, work)
        square = _squared_residual(cell, work)
    fill_head(frame, cell, estimates, (theta, z, vector(work.load)), gain, square, result, 0)
    record_state(frame, cell, work, result, 0, 1)
    return bool(result[Slot.STATUS] == 0)
