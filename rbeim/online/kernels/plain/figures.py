"""The outputs and the bounds of a plain model. The formulas are those of `errors.figures`.

They serve a batch and a single query alike. In a batch each row of θ and of z has one number a
lane, and a value is the wide vector from a `lane` on. In a single query θ and z are vectors, the
lane is 0, and a value is one number.
"""

from typing import Any

import numpy as np

from rbeim.compiled import inner_short
from rbeim.compiled.quads import entry, magnitudes, put, roots, where_above, wide, widened
from rbeim.online.kernels.data.layout import HEAD, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import LANES, absolute_dot, absolute_sum, dot
from rbeim.online.kernels.errors.figures import NEGLIGIBLE
from rbeim.online.kernels.errors.round_off import LEAST_NOISE
from rbeim.online.kernels.outputs import DATA_ROUNDING

Array = np.ndarray
Value = Any

_STATUS, _ERROR, _RELATIVE = int(Slot.STATUS), int(Slot.ERROR), int(Slot.RELATIVE)
_CERTIFIED, _FLOOR = int(Slot.CERTIFIED), int(Slot.FLOOR)


@inner_short
def _constant(number: float, rows: Array) -> Value:
    return number if rows.ndim == 1 else widened(number)


@inner_short
def _at(rows: Array, row: int, lane: int) -> Value:
    return entry(rows, row) if rows.ndim == 1 else wide(rows, row * LANES + lane)


@inner_short
def _set(rows: Array, row: int, lane: int, value: Value) -> None:
    put(rows, row if rows.ndim == 1 else row * LANES + lane, value)


@inner_short
def _dot(weights: Array, rows: Array, lane: int) -> Value:
    """Σ weights[i] · rows[i]."""
    if rows.ndim == 1:
        return dot(weights, rows)
    found = widened(0.0)
    for i in range(len(weights)):
        found = found + entry(weights, i) * _at(rows, i, lane)
    return found


@inner_short
def size_of(weights: Array, rows: Array, lane: int) -> Value:
    """Σ weights[i] · |rows[i]|."""
    if rows.ndim == 1:
        return absolute_dot(weights, rows)
    found = widened(0.0)
    for i in range(len(weights)):
        found = found + entry(weights, i) * magnitudes(_at(rows, i, lane))
    return found


@inner_short
def _sum_of_products(left: Array, right: Array, lane: int) -> Value:
    """Σ left[i] · right[i]."""
    if left.ndim == 1:
        return dot(left, right)
    found = widened(0.0)
    for i in range(len(left)):
        found = found + _at(left, i, lane) * _at(right, i, lane)
    return found


@inner_short
def _extent(rows: Array, lane: int) -> Value:
    """Σ |rows[i]|."""
    if rows.ndim == 1:
        return absolute_sum(rows)
    found = widened(0.0)
    for i in range(len(rows)):
        found = found + magnitudes(_at(rows, i, lane))
    return found


@inner_short
def weighted_size(theta: Array, factors: Array, sizes: Array, lane: int) -> Value:
    """Σ_q |θ[factors[q]]| · sizes[q]."""
    chosen, found = integers(factors), _constant(0.0, theta)
    for term in range(len(chosen)):
        found = found + magnitudes(_at(theta, chosen[term], lane)) * entry(sizes, term)
    return found


@inner_short
def squared_norm(cell: Record, z: Array, lane: int) -> Value:
    """‖u‖², from the liftings and the orthonormal basis."""
    found = _sum_of_products(z[cell.known :], z[cell.known :], lane)
    for row in range(cell.lifts):
        part = _dot(cube(cell.lift_norms)[0, row], z, lane)
        found = found + part * part
    return found


@inner_short
def gain_of(frame: Record, theta: Array, bound: Value, lane: int) -> Value:
    """1/α, from the `bound` on the symmetric part. It is NaN where α is not positive."""
    least = bound - weighted_size(theta, frame.coupling_factors, vector(frame.couplings), lane)
    return where_above(least, 0.0, 1.0 / least, np.nan)


@inner_short
def above_underflow(noise: Value) -> Value:
    """An allowance for round-off, raised to the least one unless it is zero."""
    least = where_above(noise, 0.0, LEAST_NOISE, noise)
    return where_above(noise, least, noise, least)


@inner_short
def _noise(cell: Record, theta: Array, z: Array, gain: Value, lane: int) -> Value:
    """What round-off may add to the residual."""
    factors, terms = integers(cell.residual_stiffness_factors), cube(cell.stiffness_noise)[0]
    found = cell.rounding / gain * size_of(vector(cell.sizes), z, lane)
    for term in range(len(factors)):
        found = found + magnitudes(_at(theta, factors[term], lane)) * size_of(terms[term], z, lane)
    return found + weighted_size(theta, cell.residual_load_factors, vector(cell.load_noise), lane)


@inner_short
def output_of(
    frame: Record, cell: Record, theta: Array, z: Array, rate: Array, output: int, lane: int
) -> tuple[Value, Value, Value]:
    """Its value, the most that a unit error changes it, and what its data's rounding may add."""
    value = norm = data = _constant(0.0, theta)
    for term in range(cell.output_factors[1]):
        if integers(cell.output_targets)[term] == output:
            is_of_rate = integers(cell.output_rates)[term]
            state, passed = rate if is_of_rate else z, vector(cell.output_norms)[term]
            factor = _at(theta, integers(cell.output_factors)[term], lane)
            constant = vector(cell.output_constants)[term]
            value = value + factor * (constant + _dot(matrix(cell.outputs)[term], state, lane))
            size = abs(constant) + size_of(matrix(cell.output_sizes)[term], state, lane)
            norm = norm + magnitudes(factor) * (2 * passed / frame.step if is_of_rate else passed)
            data = data + magnitudes(factor) * size
    return value, norm, DATA_ROUNDING * data


@inner_short
def _energy_error(
    cell: Record, theta: Array, z: Array, load: Array, product: Value, lane: int
) -> Value:
    """The relative error of a compliant output, from the `product` of residual and error."""
    energy, extent = _sum_of_products(load, z[cell.known :], lane), _extent(z[cell.known :], lane)
    peak = weighted_size(theta, cell.stiffness_factors, vector(cell.stiffness_peaks), lane)
    return (3 * cell.rounding * peak * extent * extent + product) / magnitudes(energy)


@inner_short
def fill_head(
    frame: Record,
    cell: Record,
    estimates: int,
    solved: tuple[Array, Array, Array],
    gain: Value,
    square: Value,
    head: Array,
    lane: int,
) -> None:
    """A result up to its unknowns, from θ, z and the load, and the `square` of the residual's norm.

    The status is NaN if the general query must decide.
    """
    theta, z, load = solved
    outputs, size = frame.compliant[1], roots(squared_norm(cell, z, lane))
    error = floor = energy = _constant(np.nan, theta)
    status = 0.0 * (size + _extent(theta, lane))
    if estimates:
        residual, noise = roots(square), above_underflow(_noise(cell, theta, z, gain, lane))
        floor = gain * noise
        error = gain * residual + floor
        energy = _energy_error(cell, theta, z, load, (residual + noise) * error, lane)
        status = where_above(size, NEGLIGIBLE * floor, status + 0.0 * error, np.nan)
    _set(head, _STATUS, lane, status)
    _set(head, _ERROR, lane, error)
    _set(head, _RELATIVE, lane, error / size)
    _set(head, _CERTIFIED, lane, _constant(1.0 if estimates else 0.0, theta))
    _set(head, _FLOOR, lane, floor)
    for output in range(outputs):
        value, norm, data = output_of(frame, cell, theta, z, z, output, lane)
        figure = norm * error + data
        if integers(frame.compliant)[output]:
            quadratic = magnitudes(value) * energy + norm * floor + data
            figure = where_above(figure, quadratic, quadratic, figure)
        _set(head, HEAD + output, lane, value)
        _set(head, HEAD + outputs + output, lane, figure)
