"""Runs the kernels on a reduced model's arrays. Queries and the build's sweeps both come here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np

from rbeim import interrupts, memory
from rbeim.compiled.objects import NUMBERS
from rbeim.online.kernels import entries
from rbeim.online.kernels.data.layout import (
    FIGURES,
    HEAD,
    Cell,
    Dual,
    Figure,
    Frame,
    Slot,
    Stability,
)
from rbeim.online.kernels.data.memory import Packed
from rbeim.online.kernels.dense import LANES
from rbeim.parameters import Partition
from rbeim.tape import Externals

Kernel = Callable[..., int]

# About this many multiplications make a chunk: enough to pay for a thread, little enough to share.
_CHUNK_WORK = 2**24
# A row of this many takes a noticeable part of a second, during which a kernel cannot be stopped.
_LONG_WORK = 2**28


@dataclass(frozen=True, eq=False)
class Reduced:
    """All that a query reads.

    `stabilities` are those of the stiffness, of the mass, and of each field if `frame.blockwise`.
    Those that `Brezzi` names follow for a `frame.saddle`. `duals` are those of each cell, if any.
    """

    frame: Frame
    stabilities: tuple[Stability, ...]
    cells: tuple[Cell, ...]
    duals: tuple[tuple[Dual, ...], ...] = ()

    @property
    def most_points(self) -> int:
        """The most readings, each with all its components, that a solve takes of one group."""
        counts = (np.diff(cell.groups)[:, 0] // self.frame.components for cell in self.cells)
        return max(int(each.max(initial=0)) for each in counts)


def _interruptible(kernel: Kernel, packed: Packed, externals: Externals, is_long: bool) -> Kernel:
    """The kernel of a single query. A long one runs on another thread, so that Ctrl-C is heard.

    External functions stay on the caller's thread, and Ctrl-C is heard when they are called.
    """
    if externals.address or not is_long:
        return externals.guarded(kernel)

    def call(address: int, *arguments: object) -> int:
        # The thread holds `packed`, since it may outlive the model.
        return interrupts.map_in_threads(lambda _: kernel(address, *arguments), [packed], 1)[0]

    return call


class Engine:
    """A result is one row of numbers, laid out as `layout.Slot` says."""

    def __init__(self, reduced: Reduced, externals: Externals) -> None:
        frame = reduced.frame
        self.reduced, self.externals = reduced, externals
        self.packed = Packed(frame, reduced.stabilities, reduced.cells, reduced.duals, externals)
        self.address, self.size, self.known = (
            self.packed.address,
            self.packed.size,
            self.packed.known,
        )
        self.partition = Partition(frame.nodes, frame.thresholds)
        self.outputs = len(frame.compliant)
        self.per_state = 2 * self.outputs + self.size + self.known
        self.tail = FIGURES * frame.fields if frame.fields > 1 else 0
        self.width = HEAD + (frame.steps + 1) * self.per_state + self.tail
        if frame.steps:
            self._one, self._many = entries.transient_one, entries.transient_many
        elif frame.newton:
            self._one, self._many = entries.nonlinear_one, entries.nonlinear_many
        else:
            self._one, self._many = entries.linear_one, entries.linear_many
        self._derive = entries.transient_gradient if frame.steps else entries.steady_gradient
        work = max(
            cell.stiffness.size
            + cell.residual_stiffness.size
            + cell.right_vectors.size
            + cell.left_vectors.size
            + cell.tensors.size
            + len(cell.tail) * cell.load.size
            for cell in reduced.cells
        )
        work = (work + self.size**3 // 3 + 1000) * (frame.steps + 1) * (4 if frame.newton else 1)
        self._chunk = max(1, _CHUNK_WORK // work)
        if not frame.steps:
            self._chunk = max(1, self._chunk // LANES) * LANES
        self._is_long = work > _LONG_WORK

    def _compiled(self, kernel: Any, *types: Any) -> Kernel:
        """The machine code itself, without Numba's dispatch on the types, which is a tenth of a
        small query. It takes the model's address, and then arguments of just these types."""
        code = kernel.compile((numba.int64, *types))
        return _interruptible(code, self.packed, self.externals, self._is_long)

    @cached_property
    def one(self) -> Kernel:
        """Takes a buffer from `array.array`, and the options."""
        return self._compiled(self._one, NUMBERS, numba.int64)

    @cached_property
    def derive(self) -> Kernel:
        """Takes a contiguous buffer, the options, and the array for the gradients."""
        gradients = numba.types.Array(numba.float64, 3 if self.reduced.frame.steps else 2, "C")
        return self._compiled(self._derive, numba.float64[::1], numba.int64, gradients)

    def many(self, rows: np.ndarray, options: int) -> np.ndarray:
        """The results of the rows, in chunks on as many threads as Numba may use."""
        size = memory.NUMBER_BYTES * len(rows) * self.width
        memory.require(size, f"the answers for {len(rows):,} rows, of {self.width:,} numbers each,")
        results, solve = np.empty((len(rows), self.width)), self.externals.guarded(self._many)

        def run(start: int) -> None:
            interrupts.check()
            part = np.require(rows[start : start + self._chunk], float, ["C", "W", "A"])
            out, order = results[start : start + len(part)], np.empty(len(part), dtype=np.int64)
            count = entries.by_cell(self.address, part, options, out, order)
            solve(self.address, part, options, out, order[:count], np.empty(self.packed.scratch))

        starts = range(0, len(rows), self._chunk)
        threads = min(len(starts), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        if self.externals.address or (threads <= 1 and not self._is_long):
            for start in starts:
                run(start)
        else:
            run(len(rows))  # no rows: this compiles the kernels here, where Ctrl-C can stop that
            interrupts.map_in_threads(run, starts, threads)
        return results

    def section(self, results: np.ndarray, index: int) -> np.ndarray:
        """0 the outputs and 1 their errors, as (..., outputs, states); 2 the unknowns and 3 the
        knowns, as (..., states, count)."""
        states = (results.shape[-1] - HEAD - self.tail) // max(self.per_state, 1)
        counts = (self.outputs, self.outputs, self.size, self.known)
        start = HEAD + states * sum(counts[:index])
        states = states if self.per_state else self.reduced.frame.steps + 1
        shape = (counts[index], states) if index < 2 else (states, counts[index])
        part = results[..., start : start + states * counts[index]]
        return part.reshape(*results.shape[:-1], *shape)

    def by_field(self, results: np.ndarray, figure: Figure) -> np.ndarray:
        """One figure of each field, as (..., fields)."""
        if not self.tail:
            return results[..., Slot[figure.name], None]
        return results[..., figure - self.tail :: FIGURES]

    def state(self, result: np.ndarray, cell: int) -> np.ndarray:
        """z of one result, as (states, width of its cell)."""
        here = self.reduced.cells[cell]
        known, unknowns = self.section(result, 3), self.section(result, 2)
        return np.hstack([known[:, : here.known], unknowns[:, : here.size]])
