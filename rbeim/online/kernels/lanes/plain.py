"""The first and the last steps of a plain model's batch, a wide vector of lanes at a time."""

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import WIDE, entry, put, where_above, wide, widened
from rbeim.online.kernels.coefficients import is_inside, tape_of
from rbeim.online.kernels.data.layout import HEAD, Method, Slot, Status
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import integers, table_at, vector
from rbeim.online.kernels.dense import LANES, assign
from rbeim.online.kernels.errors.stability import lower_bound
from rbeim.online.kernels.lanes.sums import ESTIMATED, LEFT, PROVEN, fetch, keep
from rbeim.online.kernels.plain.figures import fill_head, gain_of
from rbeim.tape.evaluator import forward

Array = np.ndarray

_STATUS, _ERROR = int(Slot.STATUS), int(Slot.ERROR)


@inner
def _take_gains(frame: Record, work: Record, theta: Array, gains: Array) -> None:
    """1/α in each lane. It is NaN where the coercivity bound α is not positive."""
    stability = stability_of(frame, 0)
    factors, is_by_ratios = integers(stability.factors), stability.method == Method.MIN_THETA
    for lane in range(0 if is_by_ratios else LANES):
        fetch(theta, lane, vector(work.theta))
        put(gains, lane, lower_bound(stability, work))
    for lane in range(0, LANES, WIDE):
        bound = widened(np.inf) if is_by_ratios else wide(gains, lane)
        for term in range(len(factors) if is_by_ratios else 0):
            ratio = wide(theta[factors[term]], lane) / vector(stability.anchors)[term]
            bound = where_above(bound, ratio, ratio, bound)
        if is_by_ratios:
            bound = bound * vector(stability.values)[0]
        put(gains, lane, gain_of(frame, theta, bound, lane))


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
    theta, _, z, load, gains, kinds, room = parts
    heads = room[1 : 1 + HEAD + 2 * frame.compliant[1]]
    for lane in range(0, LANES, WIDE):
        gain, square = wide(gains, lane), wide(room, lane)
        fill_head(frame, cell, estimates, (theta, z, load), gain, square, heads, lane)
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
