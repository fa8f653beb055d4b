"""The weak greedy for outputs: one basis takes in primal and dual solutions.

The Galerkin solution on it has no residual on the reduced dual solution. So each output already
holds the correction that separate bases would need, and one factor serves all the problems.
"""

import numpy as np

from rbeim.errors import SolveError
from rbeim.offline.bases.reducer import CellJob
from rbeim.offline.bases.weak_greedy import WeakGreedy
from rbeim.offline.goal.adjoint import Adjoint, with_defect_noise
from rbeim.online.kernels.data.layout import Cell, Dual, Figure, Slot


class DualGreedy(WeakGreedy):
    """`outputs` are those that have dual problems."""

    def __init__(self, job: CellJob, outputs: list[int]) -> None:
        self.adjoint = Adjoint(job.fom, outputs)
        self.used_duals: set[tuple[bytes, int]] = set()
        super().__init__(job)

    def project(self) -> None:
        super().project()
        self.dual_projection = self.adjoint.projection(self.projection)

    def _grow(self, vectors: np.ndarray, shares: np.ndarray) -> None:
        super()._grow(vectors, shares)
        self.dual_projection.extend(vectors, shares)

    def with_duals(self, cell: Cell) -> tuple[Cell, tuple[Dual, ...]]:
        duals = self.adjoint.duals(self.dual_projection, cell.size)
        return with_defect_noise(cell, self.fom), duals

    def _wanted_dual(self, row: np.ndarray) -> int | None:
        """The worst output at a row, if its dual residual has more to lose than the primal one.

        A dual problem lowers an output's plain bound by its own relative residual. A primal vector
        serves every output, and so counts as many times.
        """
        assert self.goal
        result = self.results(row[None])
        if result[0, Slot.STATUS] or not self.size:
            return None
        plain = self.results(row[None], self.fom.engine(self.cell))
        own = self.goal.owners == self.goal.figures(self.engine, result)[0].argmax()
        bounds, plain_bounds = (
            self.engine.section(each[0], 1).max(axis=1) for each in (result, plain)
        )
        if (output := int(np.where(own, bounds, -1.0).argmax())) not in self.adjoint.outputs:
            return None
        primal = min(self.engine.by_field(result, Figure.RELATIVE).max(), 1.0)
        count = len(set(self.goal.owners[self.adjoint.outputs]))
        return output if bounds[output] >= min(count * primal, 1.0) * plain_bounds[output] else None

    def _add_dual(self, row: np.ndarray, output: int) -> bool:
        if (row.tobytes(), output) in self.used_duals and not self.fom.frame.steps:
            return False
        self.used_duals.add((row.tobytes(), output))
        self.snapshots.solves += 1
        try:
            states = self.adjoint.solve(output, row)
        except SolveError:  # as on a resonance, where the primal snapshot is taken beside it
            return False
        found = [states[:0]]
        for mask in self.fom.masks:
            if (whole := np.linalg.norm(self.span.lengths(states * mask))) > 0:
                found.append(self._missed(states * mask / whole) * mask)
        return self._extend(np.vstack(found))

    def _add(self, row: np.ndarray) -> bool:
        """Whichever solution is wanted first, the others follow if it adds nothing."""
        output = self._wanted_dual(row)
        if (output is not None and self._add_dual(row, output)) or super()._add(row):
            return True
        return any(self._add_dual(row, each) for each in self.adjoint.outputs)
