"""θ, the outputs and the bounds of a plain model, a wide vector of lanes at a time.

A plain model is certified, and has one field, affine terms and linear outputs. If it is small,
these steps would take a third of a batch's time row by row. The formulas are in `errors.figures`.
"""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import (
    WIDE,
    Wide,
    entry,
    magnitudes,
    put,
    roots,
    where_above,
    wide,
    widened,
)
from rbeim.online.kernels.coefficients import is_inside, tape_of
from rbeim.online.kernels.data.layout import HEAD, Method, Slot, Status
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, table_at, vector
from rbeim.online.kernels.dense import LANES, assign
from rbeim.online.kernels.errors.figures import NEGLIGIBLE
from rbeim.online.kernels.errors.round_off import LEAST_NOISE
from rbeim.online.kernels.errors.stability import lower_bound
from rbeim.online.kernels.lanes.sums import ESTIMATED, LEFT, PROVEN, fetch, keep
from rbeim.online.kernels.outputs import DATA_ROUNDING
from rbeim.tape.evaluator import forward

Array = np.ndarray

_STATUS, _ERROR, _RELATIVE = int(Slot.STATUS), int(Slot.ERROR), int(Slot.RELATIVE)
_CERTIFIED, _FLOOR = int(Slot.CERTIFIED), int(Slot.FLOOR)


@inner_short
def _at(rows: Array, row: int, lane: int) -> Wide:
    return wide(rows, row * LANES + lane)


@inner_short
def lane_dot(weights: Array, rows: Array, lane: int) -> Wide:
    """Σ weights[i] · rows[i], in the wide vector from a lane on."""
    found = widened(0.0)
    for i in range(len(weights)):
        found = found + widened(entry(weights, i)) * _at(rows, i, lane)
    return found


@inner_short
def lane_size(weights: Array, rows: Array, lane: int) -> Wide:
    """Σ weights[i] · |rows[i]|."""
    found = widened(0.0)
    for i in range(len(weights)):
        found = found + widened(entry(weights, i)) * magnitudes(_at(rows, i, lane))
    return found


@inner_short
def weighted_size(theta: Array, factors: Array, sizes: Array, lane: int) -> Wide:
    """Σ_q |θ[factors[q]]| · sizes[q]."""
    chosen, found = integers(factors), widened(0.0)
    for term in range(len(chosen)):
        found = found + magnitudes(_at(theta, chosen[term], lane)) * widened(entry(sizes, term))
    return found


@inner_short
def squared_norm(cell: Record, z: Array, lane: int) -> Wide:
    """‖u‖², from the liftings and the orthonormal basis."""
    found = widened(0.0)
    for i in range(cell.known, len(z)):
        found = found + _at(z, i, lane) * _at(z, i, lane)
    for row in range(cell.lifts):
        part = lane_dot(cube(cell.lift_norms)[0, row], z, lane)
        found = found + part * part
    return found


@inner
def _take_gains(frame: Record, work: Record, theta: Array, gains: Array) -> None:
    """1/α in each lane. It is NaN where the coercivity bound α is not positive."""
    stability, zero = stability_of(frame, 0), widened(0.0)
    factors, is_by_ratios = integers(stability.factors), stability.method == Method.MIN_THETA
    for lane in range(0 if is_by_ratios else LANES):
        fetch(theta, lane, vector(work.theta))
        put(gains, lane, lower_bound(stability, work))
    for lane in range(0, LANES, WIDE):
        bound = widened(np.inf) if is_by_ratios else wide(gains, lane)
        for term in range(len(factors) if is_by_ratios else 0):
            ratio = _at(theta, factors[term], lane) / widened(vector(stability.anchors)[term])
            bound = where_above(bound, ratio, ratio, bound)
        if is_by_ratios:
            bound = bound * widened(vector(stability.values)[0])
        bound = bound - weighted_size(theta, frame.coupling_factors, vector(frame.couplings), lane)
        put(gains, lane, where_above(bound, zero, widened(1.0) / bound, widened(np.nan)))


@inner
def prepare_plainly(
    frame: Record,
    cell: Record,
    work: Record,
    rows: Array,
    chosen: Array,
    estimates: int,
    parts: tuple[Array, ...],
) -> None:
    """θ, the liftings and the gains. Spare lanes repeat the last row."""
    theta, _, z, _, gains, kinds, room = parts
    points, registers = room[: work.point[1]], room[work.point[1] :]
    for lane in range(LANES):
        row = rows[chosen[min(lane, len(chosen) - 1)]]
        keep(points, lane, row)
        points[len(row), lane] = 0.0  # the time
        kinds[0, lane] = ESTIMATED if not estimates else PROVEN if is_inside(frame, row) else LEFT
    code, constants = tape_of(frame, 0)
    forward(
        table_at(frame.lane_code, len(code), code.shape[1]), constants, vector(work.point), points,
        points, np.int64(0), np.int64(LANES), registers, frame.callback,
    )  # fmt: skip
    for index in range(len(theta)):
        assign(theta[index], 1.0, registers[integers(frame.factors)[index]])
    for index in range(cell.lifts):
        assign(z[index], 1.0, theta[integers(cell.known_factors)[index]])
    if estimates:
        _take_gains(frame, work, theta, gains)


@inner_short
def above_underflow(noise: Wide) -> Wide:
    """An allowance for round-off, raised to the least one unless it is zero."""
    least = where_above(noise, widened(0.0), widened(LEAST_NOISE), noise)
    return where_above(noise, least, noise, least)


@inner_short
def _noise(cell: Record, theta: Array, z: Array, gain: Wide, lane: int) -> Wide:
    """What round-off may add to the residual."""
    factors, terms = integers(cell.residual_stiffness_factors), cube(cell.stiffness_noise)[0]
    found = widened(cell.rounding) / gain * lane_size(vector(cell.sizes), z, lane)
    for term in range(len(factors)):
        found = found + magnitudes(_at(theta, factors[term], lane)) * lane_size(
            terms[term], z, lane
        )
    return found + weighted_size(theta, cell.residual_load_factors, vector(cell.load_noise), lane)


@inner_short
def lane_output(
    frame: Record, cell: Record, theta: Array, z: Array, rate: Array, output: int, lane: int
) -> tuple[Wide, Wide, Wide]:
    """Its value, the most that a unit error changes it, and what its data's rounding may add."""
    value = norm = data = widened(0.0)
    for term in range(cell.output_factors[1]):
        if integers(cell.output_targets)[term] == output:
            is_of_rate = integers(cell.output_rates)[term]
            state, passed = rate if is_of_rate else z, vector(cell.output_norms)[term]
            factor = _at(theta, integers(cell.output_factors)[term], lane)
            constant = widened(vector(cell.output_constants)[term])
            value = value + factor * (constant + lane_dot(matrix(cell.outputs)[term], state, lane))
            size = magnitudes(constant) + lane_size(matrix(cell.output_sizes)[term], state, lane)
            norm = norm + magnitudes(factor) * widened(
                2 * passed / frame.step if is_of_rate else passed
            )
            data = data + magnitudes(factor) * size
    return value, norm, widened(DATA_ROUNDING) * data


@inner_short
def _energy_error(
    cell: Record, theta: Array, z: Array, load: Array, product: Wide, lane: int
) -> Wide:
    """The relative error of a compliant output, from the `product` of residual and error."""
    energy = extent = widened(0.0)
    for i in range(cell.size):
        unknown = _at(z, cell.known + i, lane)
        energy, extent = energy + _at(load, i, lane) * unknown, extent + magnitudes(unknown)
    peak = weighted_size(theta, cell.stiffness_factors, vector(cell.stiffness_peaks), lane)
    return (widened(3 * cell.rounding) * peak * extent * extent + product) / magnitudes(energy)


@inner
def _fill_heads(
    frame: Record, cell: Record, estimates: int, parts: tuple[Array, ...], heads: Array
) -> None:
    """Each lane's result up to its unknowns. The status is NaN if the single query must decide."""
    theta, _, z, load, gains, _, room = parts
    outputs, zero, unknown = frame.compliant[1], widened(0.0), widened(np.nan)
    for lane in range(0, LANES, WIDE):
        size, error, floor, energy = roots(squared_norm(cell, z, lane)), unknown, unknown, unknown
        status = zero * size
        for index in range(len(theta)):
            status = status + zero * _at(theta, index, lane)
        if estimates:
            gain, residual = wide(gains, lane), roots(wide(room, lane))
            noise = above_underflow(_noise(cell, theta, z, gain, lane))
            floor = gain * noise
            error = gain * residual + floor
            energy = _energy_error(cell, theta, z, load, (residual + noise) * error, lane)
            status = where_above(size, widened(NEGLIGIBLE) * floor, status + zero * error, unknown)
        put(heads[_STATUS], lane, status)
        put(heads[_ERROR], lane, error)
        put(heads[_RELATIVE], lane, error / size)
        put(heads[_CERTIFIED], lane, widened(1.0 if estimates else 0.0))
        put(heads[_FLOOR], lane, floor)
        for output in range(outputs):
            value, norm, data = lane_output(frame, cell, theta, z, z, output, lane)
            figure = norm * error + data
            if integers(frame.compliant)[output]:
                quadratic = magnitudes(value) * energy + norm * floor + data
                figure = where_above(figure, quadratic, quadratic, figure)
            put(heads[HEAD + output], lane, value)
            put(heads[HEAD + outputs + output], lane, figure)


@inner
def finish_plainly(
    frame: Record,
    cell: Record,
    chosen: Array,
    estimates: int,
    results: Array,
    parts: tuple[Array, ...],
) -> None:
    """Write the results, once the first row of the room has the squared residual norms."""
    _, _, z, _, _, kinds, room = parts
    heads = room[1 : 1 + HEAD + 2 * frame.compliant[1]]
    _fill_heads(frame, cell, estimates, parts, heads)
    for lane in range(len(chosen)):
        result = results[chosen[lane]]
        if not (entry(kinds, lane) and entry(heads[_STATUS], lane) == 0):
            result[_STATUS] = Status.SINGULAR.value
            continue
        result[_STATUS], states = Status.SOLVED.value, result[len(heads) :]
        fetch(heads[_ERROR:], lane, result[_ERROR : len(heads)])
        for i in range(cell.size, len(states)):
            put(states, i, 0.0)
        fetch(z[cell.known :], lane, states[: cell.size])
        fetch(z, lane, states[frame.size : frame.size + cell.known])
