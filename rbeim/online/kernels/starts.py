"""Solve a steady nonlinear query from the cell's series, or else from the stored solutions nearby.

A solid that can buckle has several solutions, and Newton's method may jump between them. So a model
with an `orientation` follows the path from the stored solution's parameters to the query's, in
steps that are cut until each stays on its branch.
"""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import entry
from rbeim.online.kernels.coefficients import prepare
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, table, vector
from rbeim.online.kernels.dense import add, add_rows, assign, clear
from rbeim.online.kernels.solver import is_turned, newton, relative_size

Array = np.ndarray

_STARTS = 4
_PATH_STEPS, _SHORTEST, _CUT = 40, 1e-3, 4  # of a path; a step that fails is cut by this factor
_NEAR = 0.05  # a relative change this small leads to no other branch
_REACH = 1 + 1e-6  # of a series, which allows for the rounding of its ends


@inner
def _nearest(cell: Record, work: Record, beyond: float) -> tuple[int, float]:
    """The nearest start of those whose squared distance is over `beyond`, and that of its own."""
    points, unit = matrix(cell.start_points), vector(work.unit)
    nearest, least = -1, np.inf
    for start in range(len(points)):
        distance = 0.0
        for i in range(points.shape[1]):
            distance += (points[start, i] - unit[i]) ** 2
        if beyond < distance < least:
            nearest, least = start, distance
    return nearest, least


@inner
def _fill_waypoint(frame: Record, work: Record, row: Array, start: Array, share: float) -> None:
    """At a `share` of the way from a start, which is in the unit box, to the row."""
    low, high, unit = vector(frame.low), vector(frame.high), vector(work.unit)
    found = vector(work.waypoint)
    for i in range(len(row)):
        place = start[i] + share * (unit[i] - start[i])
        if share == 1:
            found[i] = row[i]
        elif integers(frame.logarithmic)[i]:
            found[i] = low[i] * (high[i] / low[i]) ** place
        else:
            found[i] = low[i] + (high[i] - low[i]) * place


@inner
def _predict(cell: Record, work: Record, start: int) -> None:
    """Move the unknowns from a start to the query's parameters, along the start's polynomial."""
    fits, point = cube(cell.start_fits)[start], matrix(cell.start_points)[start]
    unit, unknowns, index = vector(work.unit), vector(work.z)[cell.known :], len(point)
    for i in range(len(point) if len(fits) else 0):
        add(unknowns, unit[i] - point[i], fits[i])
        for j in range(i + 1 if len(fits) > len(point) else 0):
            add(unknowns, (unit[i] - point[i]) * (unit[j] - point[j]), fits[index])
            index += 1


@inner
def _kept_its_branch(cell: Record, work: Record) -> bool:
    """Whether Newton's method ended nearer to its first iterate than that is to its start."""
    change, predicted = vector(work.step), vector(work.predicted)
    assign(change, 1.0, predicted)
    add(change, -1.0, vector(work.anchor))
    stride = relative_size(cell, work, change)
    assign(change, 1.0, predicted)
    add(change, -1.0, vector(work.z)[cell.known :])
    return bool(relative_size(cell, work, change) <= max(stride, _NEAR))


@inner
def _follow(frame: Record, cell: Record, work: Record, row: Array, start: int, fine: int) -> bool:
    """From a stored solution, or from zero if `start` is −1. θ is that of the row at both ends."""
    unknowns, anchor = vector(work.z)[cell.known :], vector(work.anchor)
    points, has_path = matrix(cell.start_points), cell.orientation != 0 and start >= 0
    clear(anchor)
    if start >= 0:
        assign(anchor, 1.0, matrix(cell.start_values)[start])
    done, length, share = 0.0, 1.0, 1.0
    for steps in range(_PATH_STEPS + 1):
        is_lost = steps == _PATH_STEPS or length < _SHORTEST
        share, solved = 1.0 if is_lost else min(done + length, 1.0), True
        if steps:
            _fill_waypoint(frame, work, row, points[start], share)
            solved = prepare(frame, cell, work, vector(work.waypoint)[: len(row)], 0.0, fine)
        if is_lost:
            break
        assign(unknowns, 1.0, anchor)
        if start >= 0 and not steps:
            _predict(cell, work, start)
        solved = solved and newton(frame, cell, work, 1.0)
        if solved and cell.orientation:
            solved = _kept_its_branch(cell, work) and not is_turned(cell, work)
        if not has_path:
            return solved
        if not solved:
            length = (share - done) / _CUT
        elif share == 1:
            return True
        else:
            assign(anchor, 1.0, unknowns)
            done, length = share, 2 * length
    return False


@inner
def _sum_series(cell: Record, work: Record, out: Array) -> bool:
    """False if the query lies beyond its ends."""
    ends, degrees = matrix(cell.series_ends), table(cell.series_degrees)
    polynomials, weights = matrix(work.chebyshev), vector(work.series_weights)
    for i in range(len(polynomials)):
        x = 2 * (vector(work.unit)[i] - ends[0, i]) / (ends[1, i] - ends[0, i]) - 1
        if not abs(x) <= _REACH:
            return False
        last, value = x, 1.0
        for degree in range(polynomials.shape[1]):
            polynomials[i, degree] = value
            last, value = value, 2 * x * value - last
    for term in range(len(weights)):
        weight = 1.0
        for i in range(len(polynomials)):
            weight *= entry(polynomials[i], degrees[term, i])
        weights[term] = weight
    clear(out)
    add_rows(out, weights, matrix(cell.series), len(out))
    return True


@inner
def _from_series(frame: Record, cell: Record, work: Record) -> bool:
    """True if Newton's method ends near the series, and so on the branch that it was fitted to."""
    unknowns, anchor = vector(work.z)[cell.known :], vector(work.anchor)
    if not (cell.series[1] and _sum_series(cell, work, anchor)):
        return False
    assign(unknowns, 1.0, anchor)
    if not newton(frame, cell, work, 1.0) or (cell.orientation and is_turned(cell, work)):
        return False
    add(anchor, -1.0, unknowns)
    return bool(relative_size(cell, work, anchor) <= _NEAR)


@inner
def solve_from_starts(frame: Record, cell: Record, work: Record, row: Array, fine: int) -> bool:
    """Start from the series, then from the nearest stored solution, and then from the next nearest.

    The last start is zero: towards a state of rest, no step is short beside the unknowns.
    """
    low, high, unit = vector(frame.low), vector(frame.high), vector(work.unit)
    for i in range(len(low)):
        if integers(frame.logarithmic)[i]:
            unit[i] = math.log(max(row[i] / low[i], 1e-300)) / math.log(high[i] / low[i])
        else:
            unit[i] = (row[i] - low[i]) / (high[i] - low[i])
    if _from_series(frame, cell, work):
        return True
    distance = -1.0
    for attempt in range(_STARTS + 1):
        start, distance = _nearest(cell, work, distance)
        if _follow(frame, cell, work, row, start if attempt < _STARTS else -1, fine):
            return True
    return False
