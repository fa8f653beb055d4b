"""Gather a projection into the arrays that the kernels read.

A group's terms are turned from its hierarchical basis to the one that goes with its readings, so
that a query solves no interpolation system.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from rbeim.fem.groups import MATRIX_ROLES, OUTPUT_ROLES, Law, Role
from rbeim.offline.bases.blocks import AffineBlock, Block
from rbeim.offline.bases.projection import KNOWN_ROLES, Projection
from rbeim.offline.bases.residual_norm import Measured
from rbeim.offline.certification.round_off import ROUNDING
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.hyperreduction.quadrature import Rule
from rbeim.offline.hyperreduction.starts import start_fits
from rbeim.offline.outputs.terms import no_output_terms, output_terms
from rbeim.online.kernels.data.layout import Cell, no_remainders, no_series, no_truncation
from rbeim.online.kernels.dense import padded

_SINGLE_ROUNDINGS = 3  # of a term by itself: its image, its weight θ·z, and their product


def _indices(parts: list[Any]) -> np.ndarray:
    return np.concatenate([np.asarray(part, dtype=np.int64) for part in parts])


class _Gatherer:
    def __init__(self, projection: Projection, size: int, levels: list[Interpolation]) -> None:
        self.projection, self.levels, self.fom = projection, levels, projection.fom
        self.system, self.fields = self.fom.system, self.fom.frame.fields
        self.size, self.width = size, projection.known + size
        self.trial = projection.trial[: self.width]
        self.firsts = np.cumsum([0, *(level.fine for level in levels)])
        self.lengths = np.zeros(self.width, dtype=np.int64)
        for columns in projection.residual.values():
            found = [column.rows.shape[1] for column in columns[: self.width]]
            self.lengths = np.maximum(self.lengths, np.array(found, dtype=np.int64))
        loads = (each.rows.shape[1] for each in projection.load_residual.values())
        self.rows = max(self.lengths.max(initial=0), *loads)
        self.rows = size if projection.hierarchy else self.rows
        self.row_fields = projection.residual_norm.fields[: self.rows]
        if self.fom.frame.exact:  # rows of zeros fill the last quad
            self.row_fields = np.pad(self.row_fields, (0, padded(self.rows) - self.rows))
            self.rows = len(self.row_fields)

    def factors(self, role: Role, fine: bool) -> np.ndarray:
        """The laws go with the loads, and follow them."""
        parts, laws = [], self.projection.of(Role.LAW) if role is Role.LOAD else []
        for block in (*self.projection.of(role), *laws):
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

    def _positions(self, role: Role) -> np.ndarray:
        """For each vector, how many roundings its terms pass through when the residual is summed.

        A steady sum runs over the loads and then z by z. Each partial sum is the residual less the
        terms still to come, so a term counts once for each that precedes it. In time the stiffness
        is balanced only by the mass, which comes last, so every addition counts. But a matrix that
        stays the same is summed over its terms beforehand.
        """
        loads = _SINGLE_ROUNDINGS + len(self.system.of(Role.LOAD))
        terms = sum(len(self.system.of(each)) for each in MATRIX_ROLES)
        frame = self.fom.frame
        if not frame.steps:
            return loads + (
                np.zeros(1) if role is Role.LOAD else terms * np.arange(1, self.width + 1)
            )
        if role is Role.MASS:
            return np.full(1, _SINGLE_ROUNDINGS + terms + self.width)
        return np.full(
            1, loads + terms + self.width * (1 + (terms if frame.timed_stiffness else 1))
        )

    def _noise(self, block: Block, parts: list[np.ndarray]) -> np.ndarray:
        """As (fields, terms, vectors). For a group, its mean reading stands for the weight."""
        noise = np.zeros((self.fields, block.count if block.index is None else 1, len(parts)))
        for column, part in enumerate(parts):
            noise[:, :, column] = part
        if block.index is None:
            return noise
        count = self.levels[block.index].fine
        return np.repeat(noise / max(count, 1), count, axis=1)

    def _residual(self, block: Block, parts: list[Measured]) -> tuple[np.ndarray, np.ndarray]:
        """The rows, as (vectors, terms, rows), and their noise, as (fields, terms, vectors)."""
        rows = np.zeros((len(parts), block.count, self.rows))
        for target, part in zip(rows, parts, strict=True):
            target[:, : part.rows.shape[1]] = self.projection.residual_norm.inflation * part.rows
        noise = self._noise(block, [part.noise for part in parts])
        if block.index is not None:
            return self.turned(block, rows.swapaxes(0, 1), True).swapaxes(0, 1), noise
        for field in range(self.fields):
            own = rows if self.fields == 1 else rows * (self.row_fields == field)
            lengths = np.sqrt(np.einsum("vtr,vtr->tv", own, own))
            noise[field] += ROUNDING * self._positions(block.role) * lengths
        return rows, noise

    def matrices(self, role: Role) -> dict[str, np.ndarray]:
        projection, blocks = self.projection, self.projection.of(role)
        tested = [
            self.turned(block, projection.tested[block][:, : self.width, : self.size], False)
            for block in blocks
        ]
        rows, noise = zip(
            *(self._residual(block, projection.residual[block][: self.width]) for block in blocks),
            strict=True,
        )
        whole = rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)
        return self._named(role, np.concatenate(tested), whole, np.concatenate(noise, axis=1))

    def stiffness(self) -> dict[str, np.ndarray]:
        """With the equations of the gauges, which are exact and so have no residual."""
        found, projection = self.matrices(Role.STIFFNESS), self.projection
        if self.system.gauges:
            basis = self.trial[projection.known :]
            means = [self.turned(each, each.vectors.T, True) for each in projection.of(Role.MEAN)]
            terms = self.fom.mean_terms(np.vstack(means), self.trial, basis)
            found["stiffness"] = np.concatenate([found["stiffness"], terms])
            factors = [found["stiffness_factors"], self.factors(Role.MEAN, True)]
            found["stiffness_factors"] = _indices(factors)
        return found

    def masses(self) -> dict[str, np.ndarray]:
        """The mass sees how a full solve rounds each state. Other noise goes with the rate."""
        found, parts = self.matrices(Role.MASS), []
        for block in self.projection.of(Role.MASS):
            measured = self.projection.residual[block][: self.width]
            parts.append(self._noise(block, [each.of_entries for each in measured]))
        of_states = np.concatenate(parts, axis=1)
        return found | {"mass_noise": of_states, "rate_noise": found["mass_noise"] - of_states}

    def loads(self) -> dict[str, np.ndarray]:
        projection, tested, rows, noise = self.projection, [], [], []
        tests = self.fom.tests(self.trial[projection.known :])
        for block, measured in projection.load_residual.items():
            values = projection.products(block.vectors.T, tests)
            tested.append(self.turned(block, values, False))
            found = self._residual(block, [measured])
            rows.append(found[0][0])
            noise.append(found[1][:, :, 0])
        for law, rule in zip(self.system.groups, self.levels, strict=True):
            if isinstance(law, Law) and isinstance(rule, Rule):
                tested.append(rule.loads(law, tests, fine=False))
                rows.append(rule.loads(law, tests, fine=True))
                noise.append(np.zeros((self.fields, rule.fine)))
        return self._named(
            Role.LOAD, np.concatenate(tested), np.concatenate(rows), np.hstack(noise)
        )

    def _named(
        self, role: Role, tested: np.ndarray, residual: np.ndarray, noise: np.ndarray
    ) -> dict[str, np.ndarray]:
        name = role.value
        return {
            name: np.ascontiguousarray(tested),
            f"{name}_factors": self.factors(role, False),
            f"residual_{name}": np.ascontiguousarray(residual),
            f"residual_{name}_factors": self.factors(role, True),
            f"{name}_noise": noise,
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

    def knowns(self) -> dict[str, np.ndarray]:
        projection, known = self.projection, self.projection.known
        changes = [self.coarsening(role) for role in KNOWN_ROLES]
        checks = np.vstack(
            [
                linalg.block_diag(lifts @ changes[0], initial @ changes[1])
                for lifts, initial in zip(
                    projection.lift_norms, projection.initial_norms, strict=True
                )
            ]
        )
        # Where the initial state lies in the basis, for Newton to start from.
        projections = (self.fom.product.matrix @ self.trial[:known].T).T @ self.trial[known:].T
        projections[: projection.lifts] = 0.0
        norm, crossed = self.fom.norm, np.zeros((0, 0))
        if norm is not self.fom.product:
            crossed = self.trial @ ((norm.matrix - self.fom.product.matrix) @ self.trial.T)
        return {
            "known_factors": _indices([self.factors(role, True) for role in KNOWN_ROLES]),
            "lift_norms": projection.lift_norms,
            "known_checks": checks[checks.any(axis=1)],
            "check_fields": np.repeat(np.arange(self.fields), known)[checks.any(axis=1)],
            "cross_norms": crossed,
            "projections": projections,
        }

    def outputs(self) -> dict[str, np.ndarray]:
        changes = linalg.block_diag(*(self.coarsening(role) for role in KNOWN_ROLES))
        return output_terms(self.fom, self.trial, self.levels, changes)

    def _needed(self) -> np.ndarray:
        """The readings of each group that a query takes without an estimate."""
        pairs = zip(self.system.groups, self.levels, strict=True)
        always_fine = (*KNOWN_ROLES, *OUTPUT_ROLES, Role.MEAN)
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
            data.append(group.data_at(functionals.indices))
            if group.stateful:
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
    safeties: np.ndarray,
    starts: tuple[np.ndarray, np.ndarray] | None = None,
    *,
    outputs: bool = False,
) -> Cell:
    """The cell of the first `size` basis vectors. `starts` are unit points and coefficients.

    It has no margins yet: the final check finds those. Training needs no `outputs`.
    """
    parts, system = _Gatherer(projection, size, levels), projection.fom.system
    points, values = starts or (np.empty((0, system.space.dimension)), np.empty((0, size)))
    orientation = int(projection.hierarchy.orientation) if projection.hierarchy else 0
    values, no_fits = values[:, :size], np.zeros((len(points), 0, size))
    stiffness = parts.stiffness()
    roundings = _SINGLE_ROUNDINGS + parts.width + len(system.pieces)
    modes = projection.mode_members(
        parts.width, parts.factors(Role.LOAD, True), parts.factors(Role.STIFFNESS, True)
    )
    return Cell(
        rounding=float(roundings * ROUNDING),
        mode_share=modes.pop("mode_share"),
        safeties=safeties,
        margins=np.zeros(parts.fields),
        output_safeties=np.zeros(len(system.outputs)),
        output_margins=np.zeros(len(system.outputs)),
        lengths=parts.lengths,
        row_fields=parts.row_fields,
        basis_fields=projection.fields[:size],
        sizes=np.reshape(projection.sizes[: parts.width], (parts.width, parts.fields)).T.copy(),
        stiffness_peaks=np.abs(stiffness["stiffness"][:, projection.known :]).max(
            axis=(1, 2), initial=0.0
        ),
        noise_grams=projection.noise_grams[:, : parts.width, : parts.width].copy(),
        tail=(projection.hierarchy.tail if projection.hierarchy else np.empty(0)).astype(np.int64),
        orientation=orientation,
        law_noise=projection.hierarchy.noise if projection.hierarchy else np.zeros(parts.fields),
        start_points=points,
        start_values=values,
        start_fits=start_fits(points, values) if orientation or system.is_flow else no_fits,
        **stiffness,
        **projection.tensors.members(parts.width, size, parts.rows),
        **modes,
        **parts.masses(),
        **parts.loads(),
        **parts.groups(),
        **parts.knowns(),
        **no_series(size),
        **no_remainders(parts.fields, parts.width),
        **no_truncation(parts.fields, *stiffness["residual_stiffness"].shape),
        **(parts.outputs() if outputs else no_output_terms(parts.width, parts.fields)),
    )
