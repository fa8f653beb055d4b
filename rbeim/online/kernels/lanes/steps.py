"""The bounds of a plain trajectory, with one time step in each lane.

The steps of a trajectory share their residual's matrices, which the rows of a batch do not. So the
lanes run along time, and a single query gains too. The formulas are in `errors.trajectory`.
"""

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import WIDE, entry, put, roots, wide, widened
from rbeim.online.kernels.data.layout import Total
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import address, cube, integers, matrix, vector
from rbeim.online.kernels.dense import LANES, add_lane_products, add_weighted_lanes
from rbeim.online.kernels.lanes.sums import ROW, fill, gather_lanes, keep
from rbeim.online.kernels.plain.figures import (
    above_underflow,
    output_of,
    size_of,
    squared_norm,
    weighted_size,
)

Array = np.ndarray

_Z, _PREVIOUS, _RATE = 0, 1, 2  # in `work.lane_states`
_ONES, _ROW, _SQUARES, _NOISE, _NORMS, _ERRORS = 0, 1, 2, 3, 4, 5  # in `work.lane_figures`


@inner
def _square_residuals(cell: Record, work: Record) -> None:
    """Row by row, from the first column that reaches each."""
    states, figures, loads = (
        cube(work.lane_states),
        matrix(work.lane_figures),
        matrix(work.lane_loads),
    )
    lengths, out, first = integers(cell.lengths), address(figures[_ROW]), 0
    fill(figures[_ONES : _ONES + 1], 1.0)
    fill(figures[_SQUARES : _SQUARES + 1], 0.0)
    gather_lanes(loads, matrix(work.lane_theta), cell.residual_load_factors, figures[_ONES], -1.0)
    skip = 8 * work.residual[1]
    for row in range(work.residual[1]):
        while first < len(lengths) and lengths[first] <= row:
            first += 1
        fill(figures[_ROW : _ROW + 1], 0.0)
        add_weighted_lanes(
            out, cell.residual_load[0] + 8 * row, skip, address(loads), ROW, len(loads)
        )
        for columns, state in ((work.residual_operator[0], _Z), (work.residual_inertia[0], _RATE)):
            weights, lanes = columns + first * skip + 8 * row, address(states[state]) + first * ROW
            add_weighted_lanes(out, weights, skip, lanes, ROW, len(lengths) - first)
        add_lane_products(address(figures[_SQUARES]), out, ROW, out, ROW, 1)


@inner
def _accumulate(frame: Record, cell: Record, work: Record, count: int, sums: Array) -> None:
    """Add the steps to the totals, and leave the bound on each step's own error."""
    states, figures, theta = (
        cube(work.lane_states),
        matrix(work.lane_figures),
        matrix(work.lane_theta),
    )
    for lane in range(0, count, WIDE):
        noise = size_of(vector(work.state_noise), states[_Z], lane)
        noise = noise + size_of(vector(work.previous_noise), states[_PREVIOUS], lane)
        noise = noise + size_of(vector(work.rate_noise), states[_RATE], lane)
        loads = weighted_size(theta, cell.residual_load_factors, vector(cell.load_noise), lane)
        put(figures[_NOISE], lane, above_underflow(noise + loads))
        put(figures[_SQUARES], lane, roots(wide(figures[_SQUARES], lane)))
        put(figures[_NORMS], lane, squared_norm(cell, states[_Z], lane))
    gain = sums[Total.GAIN.value, 0, 0] = vector(work.gains)[0]
    for lane in range(count):
        weight, rounding = frame.step * gain, entry(figures[_NOISE], lane)
        sums[Total.RESIDUAL.value, 0, 0] += (
            weight * (entry(figures[_SQUARES], lane) + rounding) ** 2
        )
        sums[Total.ROUND_OFF.value, 0, 0] += weight * rounding**2
        sums[Total.NORM.value, 0, 0] += frame.step * entry(figures[_NORMS], lane)
        put(figures[_ERRORS], lane, sums[Total.RESIDUAL.value, 0, 0])
    for lane in range(0, count, WIDE):
        squares = wide(figures[_ERRORS], lane) * widened(gain / frame.step)
        put(figures[_ERRORS], lane, roots(squares))


@inner
def measure_in_lanes(
    frame: Record, cell: Record, work: Record, step: int, steps: int, sums: Array, out: Array
) -> None:
    """Hold the state of a step. Once the lanes are full, or at the last of the `steps`, add those
    that are held to the totals, and write their outputs' bounds in `out`, output by output."""
    states, figures, theta = (
        cube(work.lane_states),
        matrix(work.lane_figures),
        matrix(work.lane_theta),
    )
    count = (step - 1) % LANES + 1
    if step == 1:
        fill(matrix(work.lane_states), 0.0)
        fill(theta, 0.0)
    keep(theta, count - 1, vector(work.theta))
    keep(states[_Z], count - 1, vector(work.z))
    keep(states[_PREVIOUS], count - 1, vector(work.previous))
    keep(states[_RATE], count - 1, vector(work.rate))
    if count < LANES and step < steps:
        return
    _square_residuals(cell, work)
    _accumulate(frame, cell, work, count, sums)
    for output in range(frame.compliant[1]):
        for lane in range(0, count, WIDE):
            _, norm, data = output_of(frame, cell, theta, states[_Z], states[_RATE], output, lane)
            put(figures[_ROW], lane, norm * wide(figures[_ERRORS], lane) + data)
        for lane in range(count):
            out[output * (steps + 1) + step - count + 1 + lane] = entry(figures[_ROW], lane)
