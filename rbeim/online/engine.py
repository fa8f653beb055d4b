"""Runs the kernels on a reduced model's arrays. Queries and the build's sweeps both come here."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numba
import numpy as np

from rbeim.online.kernels import entries
from rbeim.online.kernels.data.layout import HEAD, Cell, Frame, Stability
from rbeim.online.kernels.data.memory import Packed
from rbeim.parameters import Partition
from rbeim.tape import Externals

# About this many multiplications make a chunk: enough to pay for a thread, little enough to share.
_CHUNK_WORK = 2**24


@dataclass(frozen=True, eq=False)
class Reduced:
    """All that a query reads. `stabilities` are those of the stiffness and of the mass."""

    frame: Frame
    stabilities: tuple[Stability, Stability]
    cells: tuple[Cell, ...]


class Engine:
    """A result is one row of numbers, laid out as `layout.Slot` says."""

    def __init__(self, reduced: Reduced, externals: Externals) -> None:
        frame = reduced.frame
        self.reduced, self.externals = reduced, externals
        self.packed = Packed(frame, reduced.stabilities, reduced.cells, externals)
        self.address, self.size, self.known = (
            self.packed.address,
            self.packed.size,
            self.packed.known,
        )
        self.partition = Partition(frame.nodes, frame.thresholds)
        self.outputs = len(frame.compliant)
        self.per_state = 2 * self.outputs + self.size + self.known
        self.width = HEAD + (frame.steps + 1) * self.per_state
        if frame.steps:
            self.one, self._many = entries.transient_one, entries.transient_many
        elif frame.nonlinear:
            self.one, self._many = entries.nonlinear_one, entries.nonlinear_many
        else:
            lanes = frame.exact and frame.symmetric
            self.one = entries.linear_one
            self._many = entries.lanes_many if lanes else entries.linear_many
        self.derive = entries.transient_gradient if frame.steps else entries.steady_gradient
        work = max(cell.stiffness.size + cell.residual_stiffness.size for cell in reduced.cells)
        work = (work + self.size**3 // 3 + 1000) * (frame.steps + 1) * (4 if frame.nonlinear else 1)
        self._chunk = max(32, _CHUNK_WORK // work // 32 * 32)

    def many(self, rows: np.ndarray, options: int) -> np.ndarray:
        """The results of the rows, in chunks on as many threads as Numba may use."""
        results = np.empty((len(rows), self.width))

        def run(start: int) -> None:
            part = np.require(rows[start : start + self._chunk], float, ["C", "W", "A"])
            out, order = results[start : start + len(part)], np.empty(len(part), dtype=np.int64)
            count = entries.by_cell(self.address, part, options, out, order)
            self._many(
                self.address, part, options, out, order[:count], np.empty(self.packed.scratch)
            )
            self.externals.raise_failure()

        starts = range(0, len(rows), self._chunk)
        threads = min(len(starts), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        if threads <= 1 or self.externals.address:
            for start in starts:
                run(start)
            return results
        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(run, starts))
            finally:
                pool.shutdown(cancel_futures=True)
        return results

    def section(self, results: np.ndarray, index: int) -> np.ndarray:
        """0 the outputs and 1 their errors, as (..., outputs, states); 2 the unknowns and 3 the
        knowns, as (..., states, count)."""
        states = (results.shape[-1] - HEAD) // max(self.per_state, 1)
        counts = (self.outputs, self.outputs, self.size, self.known)
        start = HEAD + states * sum(counts[:index])
        states = states if self.per_state else self.reduced.frame.steps + 1
        shape = (counts[index], states) if index < 2 else (states, counts[index])
        part = results[..., start : start + states * counts[index]]
        return part.reshape(*results.shape[:-1], *shape)

    def state(self, result: np.ndarray, cell: int) -> np.ndarray:
        """z of one result, as (states, width of its cell)."""
        here = self.reduced.cells[cell]
        known, unknowns = self.section(result, 3), self.section(result, 2)
        return np.hstack([known[:, : here.known], unknowns[:, : here.size]])
