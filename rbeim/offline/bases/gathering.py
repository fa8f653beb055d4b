"""Gather a projection into the arrays that the kernels read.

A group's terms are turned from its hierarchical basis to the one that goes with its readings, so
that a query solves no interpolation system.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from rbeim.fem.system import Role
from rbeim.offline.bases.blocks import AffineBlock, Block
from rbeim.offline.bases.projection import KNOWN_ROLES, Projection
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.online.kernels.data.layout import Cell


def _indices(parts: list[Any]) -> np.ndarray:
    return np.concatenate([np.asarray(part, dtype=np.int64) for part in parts])


class _Gatherer:
    def __init__(self, projection: Projection, size: int, levels: list[Interpolation]) -> None:
        self.projection, self.levels = projection, levels
        self.system = projection.fom.system
        self.size, self.width = size, projection.known + size
        self.trial = projection.trial[: self.width]
        self.firsts = np.cumsum([0, *(level.fine for level in levels)])
        self.lengths = np.zeros(self.width, dtype=np.int64)
        for columns in projection.residual.values():
            found = [column.shape[1] for column in columns[: self.width]]
            self.lengths = np.maximum(self.lengths, np.array(found, dtype=np.int64))
        loads = (rows.shape[1] for rows in projection.load_residual.values())
        self.rows = max(self.lengths.max(initial=0), *loads)

    def factors(self, role: Role, fine: bool) -> np.ndarray:
        parts = []
        for block in self.projection.of(role):
            if isinstance(block, AffineBlock):
                parts.append(np.array([piece.factor for piece in block.pieces]))
            else:
                level = self.levels[block.index]
                first = len(self.system.factors.results) + self.firsts[block.index]
                parts.append(first + np.arange(level.fine if fine else level.readings))
        return _indices(parts)

    def turned(self, block: Block, terms: np.ndarray, fine: bool) -> np.ndarray:
        """`terms` has one entry per hierarchical function; the result has one per reading."""
        if block.index is None:
            return terms
        level = self.levels[block.index].at_fine_level() if fine else self.levels[block.index]
        return np.tensordot(level.fit(level.modes, level.readings).T, terms[: level.modes], 1)

    def noise(self, role: Role) -> np.ndarray:
        parts = []
        for block in self.projection.of(role):
            noise = self.projection.noise[block]
            if block.index is not None:
                count = self.levels[block.index].fine
                noise = np.full(count, 10 * noise[0] / max(count, 1))
            parts.append(noise)
        return np.concatenate(parts)

    def matrices(self, role: Role) -> dict[str, np.ndarray]:
        projection, tested, residual = self.projection, [], []
        for block in projection.of(role):
            tested.append(
                self.turned(block, projection.tested[block][:, : self.width, : self.size], False)
            )
            padded = np.zeros((self.width, block.count, self.rows))
            for target, column in zip(padded, projection.residual[block], strict=False):
                target[:, : column.shape[1]] = column
            residual.append(self.turned(block, padded.swapaxes(0, 1), True).swapaxes(0, 1))
        whole = residual[0] if len(residual) == 1 else np.concatenate(residual, axis=1)
        return self._named(role, np.concatenate(tested), np.ascontiguousarray(whole))

    def loads(self) -> dict[str, np.ndarray]:
        tested, residual = [], []
        for block, rows in self.projection.load_residual.items():
            basis = self.trial[self.projection.known :]
            tested.append(self.turned(block, (basis @ block.vectors).T, False))
            padded = np.pad(rows, [(0, 0), (0, self.rows - rows.shape[1])])
            residual.append(self.turned(block, padded, True))
        return self._named(Role.LOAD, np.concatenate(tested), np.concatenate(residual))

    def _named(self, role: Role, tested: np.ndarray, residual: np.ndarray) -> dict[str, np.ndarray]:
        name = role.value
        return {
            name: np.ascontiguousarray(tested),
            f"{name}_factors": self.factors(role, False),
            f"residual_{name}": residual,
            f"residual_{name}_factors": self.factors(role, True),
            f"{name}_noise": self.noise(role),
        }

    def coarsening(self, role: Role) -> np.ndarray:
        return linalg.block_diag(
            *(
                np.zeros((block.count, block.count))
                if block.index is None
                else self.levels[block.index].coarsening()
                for block in self.projection.of(role)
            )
        )

    def knowns_and_outputs(self) -> dict[str, np.ndarray]:
        projection, known = self.projection, self.projection.known
        changes = [self.coarsening(role) for role in KNOWN_ROLES]
        roots = projection.lift_norms, projection.initial_norms[: known - projection.lifts]
        checks = linalg.block_diag(
            *(root[:, : len(change)] @ change for root, change in zip(roots, changes, strict=True))
        )
        rows, norms, targets = [], [], []
        for block, gram in projection.output_duals.items():
            rows.append(self.turned(block, (self.trial @ block.vectors).T, True))
            gram = self.turned(block, self.turned(block, gram, True).T, True)
            norms.append(np.sqrt(np.abs(np.diagonal(gram))))
            targets.append(block.outputs[: len(gram)])
        outputs = np.concatenate(rows)
        output_checks = self.coarsening(Role.OUTPUT).T @ outputs
        output_checks[:, :known] += outputs[:, :known] @ linalg.block_diag(*changes)
        # Where the initial state lies in the basis, for Newton to start from.
        projections = self.trial[:known] @ (projection.fom.product.matrix @ self.trial[known:].T)
        projections[: projection.lifts] = 0.0
        return {
            "known_factors": _indices([self.factors(role, True) for role in KNOWN_ROLES]),
            "lift_norms": projection.lift_norms,
            "known_checks": checks[checks.any(axis=1)],
            "outputs": outputs,
            "output_checks": output_checks,
            "output_norms": np.concatenate(norms),
            "output_factors": self.factors(Role.OUTPUT, True),
            "output_targets": _indices(targets),
            "projections": projections,
        }

    def _needed(self) -> np.ndarray:
        """The readings of each group that a query takes without an estimate."""
        pairs = zip(self.system.groups, self.levels, strict=True)
        always_fine = (*KNOWN_ROLES, Role.OUTPUT)
        return _indices(
            [[e.fine if group.role in always_fine else e.readings for group, e in pairs]]
        )

    def groups(self) -> dict[str, np.ndarray]:
        groups, counts = self.system.groups, [np.zeros(1)]
        weights = [np.empty(0)]
        data = [np.empty((max((len(group.data) for group in groups), default=0), 0))]
        states = []
        for group, level in zip(groups, self.levels, strict=True):
            functionals = sparse.csr_array(level.functionals[: level.fine])
            counts.append(np.diff(functionals.indptr))
            weights.append(functionals.data)
            data.append(group.data[:, functionals.indices])
            if group.nonlinear:
                states.append(group.state_at(functionals.indices, self.trial.T))
        firsts, coarse = self.firsts[:-1], self._needed()
        return {
            "groups": np.column_stack([firsts, firsts + coarse, self.firsts[1:]]),
            "readings": np.cumsum(_indices(counts)),
            "weights": np.concatenate(weights),
            "data": np.hstack(data),
            "states": np.concatenate(states) if states else np.empty((0, 0, self.width)),
        }


def gather(
    projection: Projection,
    size: int,
    levels: list[Interpolation],
    safety: float,
    starts: tuple[np.ndarray, np.ndarray] | None = None,
) -> Cell:
    """The cell of the first `size` basis vectors. `starts` are unit points and coefficients."""
    parts = _Gatherer(projection, size, levels)
    points, values = starts or (np.empty((0, parts.system.space.dimension)), np.empty((0, size)))
    return Cell(
        safety=float(safety),
        margin=0.0,
        lengths=parts.lengths,
        sizes=np.array(projection.sizes[: parts.width], dtype=float),
        start_points=points,
        start_values=values[:, :size],
        **parts.groups(),
        **parts.matrices(Role.STIFFNESS),
        **parts.matrices(Role.MASS),
        **parts.loads(),
        **parts.knowns_and_outputs(),
    )
