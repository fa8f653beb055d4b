"""The kernels that Python calls. Each kind of model has its own, so it compiles only its own.

A single query takes one buffer: the parameter row, and then room for the result. Its first kernel
reads the row from Python's own objects, and the second answers. A small plain model needs only one.
"""

from typing import Any

import numpy as np

from rbeim.compiled import inner, inner_short, kernel, object_kernel
from rbeim.compiled.objects import address_in, word_at
from rbeim.online.kernels.coefficients import locate
from rbeim.online.kernels.data.layout import INVERSE_NORM, Slot, Status
from rbeim.online.kernels.data.memory import (
    Record,
    cell_of,
    claim_work,
    claimed_work,
    frame_at,
    release_work,
    work_in,
)
from rbeim.online.kernels.data.scratch import LINE
from rbeim.online.kernels.data.views import address, matrix_at, vector
from rbeim.online.kernels.dense import LANES, norm
from rbeim.online.kernels.gradients.adjoint import adjoint_length, by_adjoint
from rbeim.online.kernels.gradients.tangents import by_tangents, tangent_length
from rbeim.online.kernels.lanes.query import lane_query, lane_rows
from rbeim.online.kernels.plain.query import plain_query
from rbeim.online.kernels.results import fail
from rbeim.online.kernels.steady import linear_query, nonlinear_query
from rbeim.online.kernels.transient import march, transient_query
from rbeim.parameters.reading import read_row

Array = np.ndarray

ANSWERED, READ, UNREAD = 0, 1, 2  # how far the first kernel of a query has come
_OUT_OF_RANGE = int(Status.OUT_OF_RANGE)
_FEWEST = 4  # rows, and unknowns, for which lanes pay


@inner
def _close(result: Array, index: int, scratch: Array) -> int:
    """Takes the scratch so that it outlives the query, which reaches it by address alone."""
    result[Slot.CELL], scratch[0] = index, 0.0
    return int(result[Slot.STATUS])


@inner_short
def _open(frame: Record, buffer: Any) -> tuple[Array, Array]:
    """The row and the result. These views own nothing, so a kernel may have them."""
    numbers = matrix_at(address(buffer), 1, len(buffer))[0]
    return numbers[: frame.low[1]], numbers[frame.low[1] :]


@object_kernel
def read_one(handle: Any, mu: Any, buffer: Any, estimate: bool) -> int:
    """At the `handle` lies the model's address, and then a `reading_plan`."""
    row, _ = _open(frame_at(word_at(address_in(handle))), buffer)
    return READ if read_row(address_in(handle) + 8, address_in(mu), row) else UNREAD


@inner_short
def _work(frame: Record, cell: Record, scratch: Array) -> Record:
    """An empty `scratch` stands for the model's own."""
    return work_in(scratch, cell) if len(scratch) else claimed_work(frame, cell)


@inner
def _plain_in(frame: Record, buffer: Any, estimate: bool, scratch: Array) -> int:
    row, result = _open(frame, buffer)
    index = locate(frame, row, np.int64(0))
    if index < 0:
        return READ
    cell, result[Slot.CELL] = cell_of(frame, index), index
    is_answered = plain_query(frame, cell, _work(frame, cell, scratch), row, estimate, result)
    return ANSWERED if is_answered else READ


@object_kernel
def plain_one(handle: Any, mu: Any, buffer: Any, estimate: bool) -> int:
    frame = frame_at(word_at(address_in(handle)))
    if not read_row(address_in(handle) + 8, address_in(mu), _open(frame, buffer)[0]):
        return UNREAD
    if not claim_work(frame):
        return _plain_in(frame, buffer, estimate, np.empty(frame.scratch))
    progress = _plain_in(frame, buffer, estimate, matrix_at(0, 1, 0)[0])
    release_work(frame)
    return progress


@inner
def _linear_in(frame: Record, buffer: Any, options: int, scratch: Array) -> int:
    row, result = _open(frame, buffer)
    index = locate(frame, row, options)
    if index < 0:
        return _OUT_OF_RANGE
    cell = cell_of(frame, index)
    linear_query(frame, cell, _work(frame, cell, scratch), row, options, result)
    result[Slot.CELL] = index
    return int(result[Slot.STATUS])


@kernel
def linear_one(model: int, buffer: Any, options: int) -> int:
    frame = frame_at(model)
    if not claim_work(frame):
        return _linear_in(frame, buffer, options, np.empty(frame.scratch))
    status = _linear_in(frame, buffer, options, matrix_at(0, 1, 0)[0])
    release_work(frame)
    return status


@kernel
def nonlinear_one(model: int, buffer: Any, options: int) -> int:
    frame = frame_at(model)
    row, result = _open(frame, buffer)
    index = locate(frame, row, options)
    if index < 0:
        return _OUT_OF_RANGE
    scratch, cell = np.empty(frame.scratch), cell_of(frame, index)
    nonlinear_query(frame, cell, work_in(scratch, cell), row, options, result)
    return _close(result, index, scratch)


@kernel
def transient_one(model: int, buffer: Any, options: int) -> int:
    frame = frame_at(model)
    row, result = _open(frame, buffer)
    index = locate(frame, row, options)
    if index < 0:
        return _OUT_OF_RANGE
    scratch, cell = np.empty(frame.scratch), cell_of(frame, index)
    transient_query(frame, cell, work_in(scratch, cell), row, options, result)
    return _close(result, index, scratch)


@kernel
def one_step(model: int, buffer: Array, options: int, step: int, totals: Array) -> int:
    """From step `step`, whose state is the first of the two in the result."""
    frame = frame_at(model)
    row, result = buffer[: frame.low[1]], buffer[frame.low[1] :]
    index = locate(frame, row, options)
    if index < 0:
        return _OUT_OF_RANGE
    scratch, cell = np.empty(frame.scratch), cell_of(frame, index)
    march(frame, cell, work_in(scratch, cell), row, options, result, step, np.int64(1), totals)
    return _close(result, index, scratch)


@kernel
def steady_gradient(model: int, buffer: Array, options: int, gradients: Array) -> int:
    frame = frame_at(model)
    row, result = buffer[: frame.low[1]], buffer[frame.low[1] :]
    index = locate(frame, row, options)
    if index < 0:
        return _OUT_OF_RANGE
    scratch, cell = np.empty(frame.scratch), cell_of(frame, index)
    work = work_in(scratch, cell)
    if frame.newton:
        nonlinear_query(frame, cell, work, row, options, result)
    else:
        linear_query(frame, cell, work, row, options, result)
    if not result[Slot.STATUS]:
        spare = np.empty(adjoint_length(cell, work))
        result[Slot.STATUS] = by_adjoint(frame, cell, work, spare, gradients)
    return _close(result, index, scratch)


@kernel
def transient_gradient(model: int, buffer: Array, options: int, gradients: Array) -> int:
    frame = frame_at(model)
    row, result = buffer[: frame.low[1]], buffer[frame.low[1] :]
    index = locate(frame, row, options)
    if index < 0:
        return _OUT_OF_RANGE
    scratch, cell = np.empty(frame.scratch), cell_of(frame, index)
    work = work_in(scratch, cell)
    spare = np.empty(tangent_length(cell, work))
    result[Slot.STATUS] = by_tangents(frame, cell, work, row, spare, gradients)
    result[Slot.FLOOR] = norm(vector(work.defect))
    return _close(result, index, scratch)


@inner
def _sort_rows(
    frame: Record, rows: Array, options: int, results: Array, order: Array, starts: Array
) -> int:
    for row in range(len(rows)):
        index = locate(frame, rows[row], options)
        if index < 0:
            fail(results[row], _OUT_OF_RANGE, np.nan)
        results[row, Slot.CELL.value] = index
        starts[index + 1] += index >= 0
    for index in range(frame.count):
        starts[index + 1] += starts[index]
    for row in range(len(rows)):
        index = int(results[row, Slot.CELL.value])
        if index >= 0:
            order[starts[index]] = row
            starts[index] += 1
    return int(starts[frame.count])


@kernel
def by_cell(model: int, rows: Array, options: int, results: Array, order: Array) -> int:
    """Sort the rows by cell into `order`, and return how many of them may be answered."""
    frame = frame_at(model)
    return _sort_rows(frame, rows, options, results, order, np.zeros(frame.count + 1, np.int64))


@kernel
def nonlinear_many(
    model: int, rows: Array, options: int, results: Array, order: Array, scratch: Array
) -> None:
    frame = frame_at(model)
    for row in order:
        cell = cell_of(frame, int(results[row, Slot.CELL.value]))
        nonlinear_query(frame, cell, work_in(scratch, cell), rows[row], options, results[row])


@kernel
def transient_many(
    model: int, rows: Array, options: int, results: Array, order: Array, scratch: Array
) -> None:
    frame = frame_at(model)
    for row in order:
        cell = cell_of(frame, int(results[row, Slot.CELL.value]))
        transient_query(frame, cell, work_in(scratch, cell), rows[row], options, results[row])


@inner
def _linear_rows(
    frame: Record,
    cell: Record,
    work: Record,
    rows: Array,
    order: Array,
    options: int,
    results: Array,
    room: Array,
) -> None:
    """Those of one cell. A loop over rows is quicker here, where no references are counted."""
    lanes = matrix_at((address(room) + LINE - 1) & -LINE, len(room) // LANES - 1, LANES)
    for first in range(0, len(order), LANES):
        chosen = order[first : first + LANES]
        together = min(len(chosen), cell.size) >= _FEWEST and not options & INVERSE_NORM
        if together:
            lane_query(frame, cell, work, rows, chosen, options, results, lanes)
        for row in chosen:
            if not together or results[row, Slot.STATUS.value]:
                linear_query(frame, cell, work, rows[row], options, results[row])


@kernel
def linear_many(
    model: int, rows: Array, options: int, results: Array, order: Array, scratch: Array
) -> None:
    frame = frame_at(model)
    start = 0
    while start < len(order):
        index = results[order[start], Slot.CELL.value]
        end = start
        while end < len(order) and results[order[end], Slot.CELL.value] == index:
            end += 1
        cell = cell_of(frame, int(index))
        work = work_in(scratch, cell)
        room = np.empty((lane_rows(frame, cell, work) + 1) * LANES)
        _linear_rows(frame, cell, work, rows, order[start:end], options, results, room)
        start = end
