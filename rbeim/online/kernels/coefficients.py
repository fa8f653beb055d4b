"""From a parameter row to its cell and to θ."""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import entry, put
from rbeim.online.kernels.data.layout import EXTRAPOLATE
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    address,
    cube,
    from_column,
    integers,
    matrix,
    table,
    vector,
)
from rbeim.online.kernels.dense import (
    add_few_rows,
    add_products,
    add_rows,
    add_strips,
    all_finite,
    assign,
    clear,
)
from rbeim.online.kernels.tensors import sum_tensors
from rbeim.tape.evaluator import derive, forward
from rbeim.tape.opcodes import Op

Array = np.ndarray


@inner_short
def is_inside(frame: Record, row: Array) -> bool:
    low, high = vector(frame.low), vector(frame.high)
    inside = True
    for i in range(len(low)):
        inside &= low[i] <= row[i] <= high[i]
    return inside


@inner
def locate(frame: Record, row: Array, options: int) -> int:
    """The cell of a row, or -1 for a row that may not be answered."""
    if not (is_inside(frame, row) or (options & EXTRAPOLATE and all_finite(row))):
        return -1
    nodes, thresholds = table(frame.nodes), vector(frame.thresholds)
    at = 0
    while nodes[at, 0] >= 0:
        at = nodes[at, 1] if row[nodes[at, 0]] < thresholds[at] else nodes[at, 2]
    return nodes[at, 1]


@inner_short
def tape_of(frame: Record, index: int) -> tuple[Array, Array]:
    run = table(frame.tapes)[index]
    return table(frame.code)[run[0] : run[1]], vector(frame.constants)[run[2] : run[3]]


@inner
def run_group(
    frame: Record, cell: Record, work: Record, group: int, first: int, end: int
) -> tuple[int, int]:
    """Run a group's tape at the points of some of its readings: (first point, count)."""
    readings = integers(cell.readings)
    start = readings[first]
    count = readings[end] - start
    code, constants = tape_of(frame, group + 1)
    state = matrix(work.state)
    for row in range(len(state) if group < frame.stateful else 0):
        values = state[row, start : start + count]
        clear(values)
        add_rows(values, vector(work.z), from_column(cube(cell.states_by_point)[row], start), count)
    forward(
        code, constants, vector(work.point), matrix(cell.data), state,
        start, count, matrix(work.registers), frame.callback,
    )  # fmt: skip
    return start, count


@inner
def _spread_products(out: Array, skip: int, weights: Array, values: Array) -> None:
    for k in range(len(values)):
        put(out, skip * k, entry(weights, k) * entry(values, k))


@inner
def read_group(frame: Record, cell: Record, work: Record, group: int, fine: int) -> bool:
    """Put a group's readings in θ: all if `fine` is 1, else those of the solve. True if finite."""
    first, end = table(cell.groups)[group, 0], table(cell.groups)[group, 1 + fine]
    start, count = run_group(frame, cell, work, group, first, end)
    code, _ = tape_of(frame, group + 1)
    readings, weights = integers(cell.readings), vector(cell.weights)
    theta, components = vector(work.theta)[frame.factors[1] :], integers(frame.components)[group]
    for component in range(components):
        values = matrix(work.registers)[len(code) - components + component]
        if count * components == end - first:  # each reading has one point
            _spread_products(
                theta[first + component :], components, weights[start:], values[:count]
            )
            continue
        for run in range(first, end):
            total = 0.0
            for point in range(readings[run], readings[run + 1]):
                total += weights[point] * values[point - start]
            theta[run] = total
    finite = all_finite(theta[first:end])
    if integers(frame.peaks)[group] and end > first:  # a model in training has none yet
        leader = first
        for reading in range(first, end):
            leader = reading if theta[reading] > theta[leader] else leader
        theta[first], vector(work.leaders)[group] = theta[leader], leader
    return finite


@inner
def readings_to_derive(frame: Record, cell: Record, work: Record, group: int) -> tuple[int, int]:
    """After `read_group`, the readings whose points are in the registers: (first, end).

    They are those of the solve; but of a peak, only the largest, which is run again by itself.
    """
    first, end = table(cell.groups)[group, 0], table(cell.groups)[group, 1]
    if end == first or not integers(frame.peaks)[group]:
        return first, end
    leader = int(vector(work.leaders)[group])
    run_group(frame, cell, work, group, leader, leader + 1)
    return leader, leader + 1


@inner
def derive_group(frame: Record, cell: Record, work: Record, group: int) -> None:
    """The slopes in z of the entries of θ that `read_group` has just filled for the solve."""
    first, end = readings_to_derive(frame, cell, work, group)
    readings, weights = integers(cell.readings), vector(cell.weights)
    start, count = readings[first], readings[end] - readings[first]
    code, constants = tape_of(frame, group + 1)
    adjoints, states, in_state = matrix(work.adjoints), cube(cell.states), matrix(work.state)
    slopes, components = matrix(work.slopes), integers(frame.components)[group]
    shift, width = table(cell.groups)[group, 0] - first, slopes.shape[1]
    clear(vector(work.slopes)[(first + shift) * width : (end + shift) * width])
    for component in range(components):
        result = len(code) - components + component
        derive(code, constants, result, count, matrix(work.registers), adjoints, frame.callback)
        for row in range(len(in_state)):
            clear(in_state[row, start : start + count])
        for i in range(result + 1):
            if code[i, 0] == Op.STATE:
                add_products(in_state[code[i, 1], start:], weights[start:], adjoints[i, :count])
        if count * components == end - first and count:  # each reading has one point
            add_few_rows(
                address(slopes[first + shift + component]), 8 * width * components,
                address(in_state) + 8 * start, states[start : start + count], 8 * in_state.shape[1],
            )  # fmt: skip
            continue
        for run in range(first, end):
            slope = slopes[run + shift]
            for point in range(readings[run], readings[run + 1]):
                add_strips(
                    address(slope), address(in_state) + 8 * point, 8 * in_state.shape[1],
                    address(states[point]), 8 * width, len(in_state), width,
                )  # fmt: skip


@inner_short
def take_factors(frame: Record, work: Record, row: Array, time: float) -> None:
    """Put the affine factors in θ."""
    point, theta, factors = vector(work.point), vector(work.theta), integers(frame.factors)
    assign(point, 1.0, row)
    put(point, len(row), time)
    code, constants = tape_of(frame, 0)
    registers = matrix(work.affine_registers)
    forward(code, constants, point, registers, registers, 0, 1, registers, frame.callback)
    for index in range(len(factors)):
        put(theta, index, entry(registers, factors[index]))


@inner
def prepare(frame: Record, cell: Record, work: Record, row: Array, time: float, fine: int) -> bool:
    """Fill θ, but for the groups that read z, and the known part of z. True if all is finite."""
    take_factors(frame, work, row, time)
    finite = all_finite(vector(work.theta)[: frame.factors[1]])
    for group in range(frame.stateful, cell.groups[1]):
        finite &= read_group(frame, cell, work, group, fine)
    set_known(cell, work, 0, cell.lifts)
    if work.tensor[1]:
        sum_tensors(cell, work)
    return finite


@inner
def set_known(cell: Record, work: Record, start: int, end: int) -> None:
    """Switch on a run of the known vectors: the liftings, or the initial state."""
    z, theta, factors = vector(work.z), vector(work.theta), integers(cell.known_factors)
    for index in range(cell.known):
        z[index] = theta[factors[index]] if start <= index < end else 0.0


@inner_short
def gather(work: Record, factors: Array, scale: float) -> None:
    """Put scale · θ[factors] in `work.gathered`."""
    theta, gathered, chosen = vector(work.theta), vector(work.gathered), integers(factors)
    for index in range(len(chosen)):
        put(gathered, index, scale * entry(theta, chosen[index]))
