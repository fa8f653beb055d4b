"""What the greedy and the POD reducers share: the current reduced model of one cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbeim.fem.system import Role
from rbeim.offline.bases.gathering import gather
from rbeim.offline.bases.projection import Projection
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.hyperreduction.non_affine import FIRST_LEVEL, NonAffine
from rbeim.offline.running.snapshots import Snapshots
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import ESTIMATE, Cell, Slot
from rbeim.parameters import Box

LEAST_SAFETY = 2.0

ROUND_OFF = "the error is down to round-off, so no snapshot can lower it"
INTERPOLATION = (
    "the interpolation of a coefficient cannot be made accurate enough; it may be rough, "
    "or move too much for one cell (try hp)"
)


def size_limit(size: int) -> str:
    return f"the basis reached max_size = {size}"


class Reducer:
    """A surrogate for the greedy loop. A subclass sets `projection` and implements `enrich`.

    `inherited` are rows whose snapshots are already paid for.
    """

    projection: Projection

    def __init__(
        self,
        fom: FullOrderModel,
        box: Box,
        snapshots: Snapshots,
        inherited: np.ndarray,
        generator: np.random.Generator,
        progress: Callable[[str], None],
    ) -> None:
        self.fom, self.box, self.snapshots = fom, box, snapshots
        self.inherited, self.generator, self.progress = inherited, generator, progress
        self.safety, self.size, self.evaluations = LEAST_SAFETY, 0, 0
        self.rows = np.empty((0, box.dimension))
        self.history: dict[int, float] = {}
        self.checked: list[tuple[float, float]] = []
        self.starts: tuple[np.ndarray, np.ndarray] | None = None
        self._engine: Engine | None = None
        groups = fom.system.groups
        self.nonlinear = [Interpolation.empty(group) for group in groups if group.nonlinear]
        self.non_affine = []
        for group in groups[len(self.nonlinear) :]:
            progress(f"interpolating the coefficient of {group.label}")
            # An output does not show in the error of the solution, so nothing would tighten it.
            level = self.relative_tol() / 3 if group.role is Role.OUTPUT else FIRST_LEVEL
            self.non_affine.append(NonAffine(fom, group, box, level, generator))

    def relative_tol(self) -> float:
        options = self.fom.options
        tol = options.tol
        if not options.relative:
            u = self.snapshots.one(self.fom.system.space.reference)
            tol /= self.fom.product.norm(u) or 1.0
        return float(np.clip(tol, 1e-12, 1e-2))

    @property
    def levels(self) -> list[Interpolation]:
        return self.nonlinear + [each.interpolation for each in self.non_affine]

    def tighten(self) -> bool:
        """Refine the non-affine interpolations by one level, if any can be."""
        wanted = [each for each in self.non_affine if each.group.role is not Role.OUTPUT]
        return any([each.tighten() for each in wanted])

    def cell(self, size: int | None = None, levels: list[Interpolation] | None = None) -> Cell:
        size = self.size if size is None else size
        return gather(self.projection, size, levels or self.levels, self.safety, self.starts)

    def changed(self) -> None:
        self._engine = None

    @property
    def engine(self) -> Engine:
        self._engine = self._engine or self.fom.engine(self.cell())
        return self._engine

    def set_safety(self, safety: float) -> None:
        self.safety = safety
        self._engine = self.fom.engine(replace(self.engine.reduced.cells[0], safety=safety))

    def results(self, rows: np.ndarray, engine: Engine | None = None) -> np.ndarray:
        self.evaluations += len(rows)
        return (engine or self.engine).many(rows, ESTIMATE)

    def figures(self, rows: np.ndarray, engine: Engine | None = None) -> np.ndarray:
        slot = Slot.RELATIVE if self.fom.options.relative else Slot.ERROR
        engine = engine or self.engine
        size = max(1, 2**23 // engine.width)  # trajectories make long results
        parts = [
            self.results(rows[i : i + size], engine)[:, slot].copy()
            for i in range(0, len(rows), size)
        ]
        return np.nan_to_num(np.concatenate([[], *parts]), nan=np.inf, posinf=np.inf)

    def figures_with(
        self, rows: np.ndarray, size: int | None = None, levels: list[Interpolation] | None = None
    ) -> np.ndarray:
        return self.figures(rows, self.fom.engine(self.cell(size, levels)))

    def compare(self, row: np.ndarray, u: np.ndarray) -> tuple[float, float, float]:
        """The true error at a row and its figure, both absolute, and the norm of the solution."""
        result, norm = self.results(row[None])[0], self.fom.product.norm
        if result[Slot.STATUS]:
            return np.inf, np.inf, norm(u)
        field = (
            self.engine.state(result, 0)
            @ self.projection.trial[: self.projection.known + self.size]
        )
        return norm(u - field.reshape(u.shape)), float(result[Slot.ERROR]), norm(u)

    def in_units(self, value: float, norm: float) -> float:
        """An absolute error in the units of `tol`. A solution of norm 0 has no relative error."""
        return value / norm if self.fom.options.relative and norm > 0 else value

    def is_round_off(self, row: np.ndarray) -> bool:
        result = self.results(row[None])[0]
        return bool(result[Slot.ERROR] <= 1.5 * result[Slot.FLOOR])

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        raise NotImplementedError
