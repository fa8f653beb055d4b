"""Hand a whole model to a kernel as one address.

Numba spends about 0.1 us on each array argument, and a model has dozens. So each dataclass of the
layout is mirrored by a record of addresses and shapes, from which kernels make views for free.
"""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.compiled.quads import QUAD, put, quad
from rbeim.online.kernels.data.compact import Compact, compact, is_small
from rbeim.online.kernels.data.layout import Cell, Dual, Frame, Stability
from rbeim.online.kernels.data.scratch import LINE, RECORD, SCRATCH, plan
from rbeim.online.kernels.data.views import (
    address,
    exchange,
    matrix_at,
    publish,
    record_view,
    table_at,
)
from rbeim.tape import Externals
from rbeim.tape.opcodes import Op

Array = np.ndarray
Record = Any


def _record_type(layouts: Sequence[type], extras: str = "") -> np.dtype:
    """The members of some dataclasses, and then some integers."""
    members: list[Any] = [
        (each.name, np.int64, (4,)) if each.metadata else (each.name, each.type)
        for layout in layouts
        for each in fields(layout)
    ]
    return np.dtype(members + [(name, np.int64) for name in extras.split()], align=True)


_STABILITY = _record_type([Stability])
_CELL = _record_type([Cell, Compact], "size known lifts plan duals output offset")
_FRAME = _record_type(
    [Frame], "cells stabilities callback size known count scratch fields newton lane_code own"
)
_WORK = np.dtype([(name, np.int64, (4,)) for name in SCRATCH], align=True)
_WORK_MEMBERS = len(SCRATCH)
_QUAD_BYTES = 8 * QUAD
_OWN_HEAD = 2  # before a model's own scratch: a lock, and the plan by which it is laid out
_CACHED_BYTES = 2**22  # a larger array is read from memory, where its alignment gains nothing


def _aligned(array: Array) -> Array:
    """The same numbers, from the start of a line of the cache on."""
    if not (_QUAD_BYTES < array.nbytes <= _CACHED_BYTES and array.ctypes.data % LINE):
        return array
    room = np.empty(array.size + LINE // 8, array.dtype)
    copy = room[-room.ctypes.data % LINE // 8 :][: array.size].reshape(array.shape)
    copy[...] = array
    return copy


def _reading_data(code: Array) -> Array:
    """A tape that reads each parameter as a datum, so that every point can have its own."""
    code = code.copy()
    code[code[:, 0] == Op.PARAMETER, 0] = Op.DATA
    return code


class Packed:
    """Keeps the arrays alive while kernels read them through `address`."""

    def __init__(
        self,
        frame: Frame,
        stabilities: Sequence[Stability],
        cells: Sequence[Cell],
        duals: Sequence[Sequence[Dual]],
        externals: Externals,
    ) -> None:
        self._arrays: list[Any] = [externals]
        self.size = max(cell.size for cell in cells)
        self.known = max(cell.known for cell in cells)
        self.scratch = 0
        self.is_small = not any(duals) and all(is_small(frame, cell, 0) for cell in cells)
        cell_rows = [
            self._cell_row(frame, stabilities, cell, duals[index] if duals else ())
            for index, cell in enumerate(cells)
        ]
        own = np.empty(_OWN_HEAD + self.scratch)
        own[:_OWN_HEAD].view(np.int64)[:] = 0
        row = self._row(
            frame,
            self._keep(np.array(cell_rows, _CELL)),
            self._keep(np.array([self._row(each) for each in stabilities], _STABILITY)),
            externals.address, self.size, self.known, len(cells), self.scratch, frame.fields,
            frame.newton, self._keep(_reading_data(frame.code[slice(*frame.tapes[0, :2])])),
            self._keep(own),
        )  # fmt: skip
        self.address = self._keep(np.array([row], _FRAME))

    def _cell_row(
        self, frame: Frame, stabilities: Sequence[Stability], cell: Cell, duals: Sequence[Dual]
    ) -> tuple[Any, ...]:
        """The scratch of each dual problem follows that of its cell, at an offset in bytes."""

        def row(cell: Cell, members: Array, *links: int) -> tuple[Any, ...]:
            sizes = cell.size, cell.known, cell.lifts
            more = self._row(compact(frame, cell, duals))
            return self._row(cell, *more, *sizes, self._keep(members), *links)

        members, used = plan(frame, stabilities, cell, len(duals))
        dual_rows = []
        for dual in duals:
            own, length = plan(frame, stabilities, dual.cell)
            dual_rows.append(row(dual.cell, own, 0, dual.output, 8 * used))
            used += length
        self.scratch = max(self.scratch, used)
        return row(cell, members, self._keep(np.array(dual_rows, _CELL)), 0, 0)

    def _keep(self, array: Array) -> int:
        self._arrays.append(array)
        return int(array.ctypes.data)

    def _row(self, source: Any, *extra: Any) -> tuple[Any, ...]:
        values = []
        for each in fields(source):
            value = getattr(source, each.name)
            if each.metadata:
                value = np.require(value, each.metadata["dtype"], ["C", "A"])
                value = _aligned(value)
                first, second, *rest = *value.shape, 1  # a view has three axes at most
                value = self._keep(value), first, second, math.prod(rest)
            values.append(value)
        return (*values, *extra)


frame_at, _cell, _stability, _work = map(record_view, (_FRAME, _CELL, _STABILITY, _WORK))
_CELL_BYTES, _STABILITY_BYTES = _CELL.itemsize, _STABILITY.itemsize


@inner
def cell_of(frame: Record, index: int) -> Record:
    return _cell(frame.cells + index * _CELL_BYTES)


@inner
def stability_of(frame: Record, index: int) -> Record:
    """0 is that of the stiffness, 1 that of the mass, and 2 + f that of field f alone.

    Those that `Brezzi` names follow.
    """
    return _stability(frame.stabilities + index * _STABILITY_BYTES)


@inner
def dual_of(cell: Record, index: int) -> Record:
    return _cell(cell.duals + index * _CELL_BYTES)


@inner
def work_of(dual: Record, work: Record) -> Record:
    """The scratch of a dual problem, from that of its cell."""
    return _work(_start_of(work) + dual.offset)


@inner
def _start_of(work: Record) -> int:
    """Its record lies just before the first of its arrays."""
    return int(work.point[0] - 8 * RECORD)


@inner
def _work_at(start: int, cell: Record) -> Record:
    members, planned = table_at(start, _WORK_MEMBERS, 4), table_at(cell.plan, _WORK_MEMBERS, 4)
    for index in range(_WORK_MEMBERS):
        put(matrix_at(start, 1, 1), 4 * index, quad(matrix_at(cell.plan, 1, 1), 4 * index))
        members[index, 0] = planned[index, 0] + start
    return _work(start)


@inner
def work_in(buffer: Array, cell: Record) -> Record:
    """Lay a cell's scratch arrays out in a buffer of `frame.scratch` numbers."""
    work = _work_at((address(buffer) + LINE - 1) & -LINE, cell)
    for index in range(work.duals[1]):
        dual = dual_of(cell, index)
        _work_at(_start_of(work) + dual.offset, dual)
    return work


@inner_short
def claim_work(frame: Record) -> bool:
    """Take the model's own scratch, unless another query has it."""
    return bool(exchange(frame.own, 1) == 0)


@inner_short
def claimed_work(frame: Record, cell: Record) -> Record:
    """That scratch. It stays laid out between queries, which saves a twentieth of a small one."""
    head, start = table_at(frame.own, 1, _OWN_HEAD), frame.own + 8 * _OWN_HEAD
    if head[0, 1] != cell.plan:
        head[0, 1] = cell.plan
        work_in(matrix_at(start, 1, frame.scratch)[0], cell)
    return _work((start + LINE - 1) & -LINE)


@inner_short
def release_work(frame: Record) -> None:
    publish(frame.own, 0)


@inner
def swap_factors(work: Record) -> None:
    """Let the factor and the spare one change places."""
    work.factor[0], work.spare_factor[0] = work.spare_factor[0], work.factor[0]
    work.pivots[0], work.spare_pivots[0] = work.spare_pivots[0], work.pivots[0]
