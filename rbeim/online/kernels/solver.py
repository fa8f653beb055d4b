"""Solve one reduced equation: share·(load − stiffness·z) + history − inertia·z = 0.

A steady problem has share 1 and neither history nor inertia.
"""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import derive_group, gather, read_group
from rbeim.online.kernels.data.layout import Status
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, table, vector
from rbeim.online.kernels.dense import (
    add,
    add_rows,
    assign,
    clear,
    norm,
)
from rbeim.online.kernels.factoring import factorise, substitute

Array = np.ndarray

_NEWTON_STEPS = 50
_STARTS = 4


@inner
def combine(out: Array, work: Record, slices: Array, factors: Array, share: float) -> None:
    """out += share · Σ θ[factors[q]] · slices[q]."""
    gather(work, factors, share)
    add_rows(out, vector(work.gathered), matrix(slices), len(out))


@inner
def subtract_product(out: Array, work: Record, columns: Array, z: Array) -> None:
    """out -= A z, where row w of `columns` is column w of A."""
    weights = vector(work.gathered)
    assign(weights, -1.0, z)
    add_rows(out, weights, columns[: len(z)], len(out))


@inner
def assemble_operator(frame: Record, cell: Record, work: Record, share: float) -> None:
    operator = vector(work.operator)
    if frame.steps:
        assign(operator, 1.0, vector(work.inertia))
    else:
        clear(operator)
    combine(operator, work, cell.stiffness, cell.stiffness_factors, share)


@inner
def assemble_load(frame: Record, cell: Record, work: Record, share: float) -> None:
    load = vector(work.load)
    if frame.steps:
        assign(load, 1.0, vector(work.history))
    else:
        clear(load)
    combine(load, work, cell.load, cell.load_factors, share)


@inner
def factor_block(frame: Record, cell: Record, work: Record, source: Array) -> bool:
    """Factorise the columns of the unknowns."""
    columns = matrix(source)[cell.known :]
    return factorise(columns, frame.symmetric != 0, cube(work.factor), vector(work.pivots))


@inner
def solve_factored(frame: Record, cell: Record, work: Record, share: float) -> None:
    """A linear solve, once the operator is assembled and factorised."""
    z = vector(work.z)
    unknowns = z[cell.known :]
    assemble_load(frame, cell, work, share)
    assign(unknowns, 1.0, vector(work.load))
    subtract_product(unknowns, work, matrix(work.operator), z[: cell.known])
    substitute(cube(work.factor), vector(work.pivots), unknowns)


@inner
def fill_images(cell: Record, work: Record) -> None:
    """Each term of the stiffness, applied to z."""
    images, stiffness = matrix(work.images), cube(cell.stiffness)
    clear(vector(work.images))
    for term in range(len(images)):
        add_rows(images[term], vector(work.z), stiffness[term], cell.size)


@inner
def _add_slopes(
    frame: Record, cell: Record, work: Record, terms: Array, factors: Array, share: float
) -> None:
    """jacobian += share · Σ terms[q] ⊗ ∂θ[factors[q]]/∂z, over the nonlinear readings."""
    jacobian, slopes, weights = matrix(work.jacobian), matrix(work.slopes), vector(work.gathered)
    chosen, first = integers(factors), frame.factors[1]
    readings = table(cell.groups)[frame.nonlinear - 1, 2]
    start, end = len(chosen), 0
    for term in range(len(chosen)):
        if 0 <= chosen[term] - first < readings:
            start, end = min(start, term), term + 1
    for column in range(len(jacobian) if end else 0):
        for term in range(start, end):
            reading = chosen[term] - first
            weights[term - start] = (
                share * slopes[reading, column] if 0 <= reading < readings else 0
            )
        add_rows(jacobian[column], weights, terms[start:end], cell.size)


@inner
def linearise(frame: Record, cell: Record, work: Record, share: float) -> float:
    """Fill the defect and the Jacobian at z, and return the size of the defect."""
    for group in range(frame.nonlinear):
        if not read_group(frame, cell, work, group, 0):
            return np.inf
        derive_group(frame, cell, work, group)
    z, defect = vector(work.z), vector(work.defect)
    assemble_operator(frame, cell, work, share)
    assemble_load(frame, cell, work, share)
    assign(defect, 1.0, vector(work.load))
    subtract_product(defect, work, matrix(work.operator), z)
    assign(vector(work.jacobian), 1.0, vector(work.operator))
    if frame.nonlinear:
        fill_images(cell, work)
        _add_slopes(frame, cell, work, matrix(work.images), cell.stiffness_factors, share)
        _add_slopes(frame, cell, work, matrix(cell.load), cell.load_factors, -share)
    size = norm(defect)
    return size if math.isfinite(size) else np.inf


@inner
def newton(frame: Record, cell: Record, work: Record, share: float) -> bool:
    """Damped Newton from z. On success the factor holds the Jacobian, and θ the readings at z."""
    z, step, base, sizes = vector(work.z), vector(work.step), vector(work.base), vector(cell.sizes)
    unknowns = z[cell.known :]
    size = linearise(frame, cell, work, share)
    if size == np.inf or not cell.size:
        return size < np.inf
    offset = 0.0
    for column in range(cell.known):
        offset += abs(z[column]) * sizes[column] / sizes[cell.known]
    for _ in range(_NEWTON_STEPS):
        if not factor_block(frame, cell, work, work.jacobian):
            return False
        assign(step, 1.0, vector(work.defect))
        substitute(cube(work.factor), vector(work.pivots), step)
        assign(base, 1.0, unknowns)
        stride, reach = norm(step), norm(unknowns) + offset
        add(unknowns, 1.0, step)
        if stride <= 1e-9 * reach:  # the error left is about the square of this
            return True
        length = 1.0
        while True:
            trial = linearise(frame, cell, work, share)
            if trial <= (1 - 1e-4 * length) * size:
                break
            if stride <= 1e-7 * reach and trial < np.inf:  # the defect is down to round-off
                return True
            length /= 2
            if length < 1e-6:
                return False
            assign(unknowns, 1.0, base)
            add(unknowns, length, step)
        size = trial
    return False


@inner
def newton_from_snapshots(frame: Record, cell: Record, work: Record) -> int:
    """Start from the nearest stored snapshot, and from the next nearest if that fails."""
    points, values = matrix(cell.start_points), matrix(cell.start_values)
    row, low, high = vector(work.point), vector(frame.low), vector(frame.high)
    logarithmic, unknowns = integers(frame.logarithmic), vector(work.z)[cell.known :]
    unit = vector(work.unit)
    for i in range(len(low)):
        if logarithmic[i]:
            unit[i] = math.log(max(row[i] / low[i], 1e-300)) / math.log(high[i] / low[i])
        else:
            unit[i] = (row[i] - low[i]) / (high[i] - low[i])
    tried = -1.0
    for _ in range(_STARTS):
        nearest, least = -1, np.inf
        for start in range(len(points)):
            distance = 0.0
            for i in range(len(low)):
                distance += (points[start, i] - unit[i]) ** 2
            if tried < distance < least:
                nearest, least = start, distance
        if nearest < 0:
            clear(unknowns)
        else:
            assign(unknowns, 1.0, values[nearest])
        if newton(frame, cell, work, 1.0):
            return Status.SOLVED.value
        tried = least
    return Status.DIVERGED.value
