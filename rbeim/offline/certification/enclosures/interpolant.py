"""An interpolated system as an affine one, and what the remainders add to its error figures.

Each reading of a weight is an entry of θ, so the projection and the bounds of an affine problem
serve as they are. Each group also gets a blank: a piece of zeros whose factor is its amplitude. It
changes no answer, and gives the remainder a place in the tables of a cell.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.groups import MATRIX_ROLES, OUTPUT_ROLES, Group, Role
from rbeim.fem.system import Piece
from rbeim.linalg.compensated import EPSILON
from rbeim.offline.bases.projection import KNOWN_ROLES
from rbeim.offline.certification.enclosures.majorants import Majorant
from rbeim.offline.certification.enclosures.remainders import Remainder
from rbeim.offline.full_order import FullOrderModel
from rbeim.online.kernels.data.layout import Cell
from rbeim.online.kernels.outputs import DATA_ROUNDING

Array = np.ndarray

_LINEAR_OUTPUTS = tuple(role for role in OUTPUT_ROLES if role is not Role.QUADRATIC)
_TABLES = (
    "stiffness_noise",
    "mass_noise",
    "rate_noise",
    "load_noise",
    "output_norms",
    "output_sizes",
)
_MARGIN = 1 + 1e-6  # for the rounding in sums of positive terms


class Interpolant:
    """`fom` has the affine system, in which the groups have the `blanks`. `ones` are blank known
    vectors whose entry of z is 1: one for the steps, and in time one for the initial state."""

    def __init__(self, fom: FullOrderModel, remainders: list[Remainder]) -> None:
        assert fom.enclosures is not None
        system, self.enclosures = fom.system, fom.enclosures
        self._pieces, self.groups, self.size = system.pieces, system.groups, system.size
        pieces, first = list(system.pieces), len(system.factors.results)
        for group, remainder in zip(self.groups, remainders, strict=True):
            for function in remainder.cardinal.T:
                value = group.integrand.assemble(np.ascontiguousarray(function))
                pieces.append(Piece(group.role, first, value, group.label, output=group.output))
                first += 1
        pairs = zip(self.groups, self.enclosures.amplitudes, strict=True)
        self.blanks = [self._blank(group.role, entry, group.output) for group, entry in pairs]
        roles, self.ones = {group.role for group in self.groups}, list[Piece]()
        if Role.CONSTANT in roles:
            known = KNOWN_ROLES if system.evolution else KNOWN_ROLES[:1]
            self.ones = [self._blank(role, self.enclosures.unity) for role in known]
        # A stepper compares the factors of the mass, to see whether it has changed.
        pieces += [self._blank(Role.MASS, entry) for entry in self.enclosures.parameters]
        # The tape gives no readings. Nothing that is projected asks for their values.
        factors = replace(system.factors, results=np.resize(system.factors.results, first))
        pieces += self.blanks + self.ones
        affine = replace(system, factors=factors, pieces=tuple(pieces), groups=())
        self.fom = replace(fom, system=affine, enclosures=None)
        # A full solve sums all terms of a role that has a group, before it refines.
        self.roundings = len(system.pieces) + len(self.groups)

    def _blank(self, role: Role, factor: int, output: int = 0) -> Piece:
        size = self.size
        value = sparse.csr_array((size, size)) if role in MATRIX_ROLES else np.zeros(size)
        return Piece(role, factor, value, "", output=output)

    @cached_property
    def matrix_sizes(self) -> list[tuple[Piece, Any]]:
        """Each matrix of the true system is at most Σ |θ| · sizes over these, entry by entry."""
        found = [(each, abs(each.value)) for each in self._pieces if each.role in MATRIX_ROLES]
        for group, blank, each in zip(
            self.groups, self.blanks, self.enclosures.profiles, strict=True
        ):
            if group.role in MATRIX_ROLES:
                found.append((blank, Majorant(group.integrand).entries(_MARGIN * each.sizes)))
        return found

    def terms(self, *roles: Role) -> list[Piece]:
        """In the order in which a cell has them."""
        if roles == KNOWN_ROLES:
            return [piece for role in roles for piece in self.fom.system.of(role)]
        return [piece for piece in self.fom.system.pieces if piece.role in roles]

    def with_remainders(
        self,
        cell: Cell,
        trial: Array,
        majorants: list[Majorant],
        bounds: dict[int, tuple[Remainder, Array]],
    ) -> Cell:
        """A cell of the affine system, with what the remainders of some groups may add.

        `trial` has its vectors as rows, and `bounds` a bound on each such group's remainder.
        """
        tables = _Tables(self, cell, trial)
        # Known values come last, since the remainders of outputs act on theirs.
        for index in sorted(bounds, key=lambda index: self.groups[index].role in KNOWN_ROLES):
            (remainder, bound), majorant = bounds[index], majorants[index]
            rounding = (majorant.roundings + self.roundings) * EPSILON * remainder.sizes
            tables.add(self.groups[index], self.blanks[index], majorant, _MARGIN * bound, rounding)
        return replace(cell, **tables.members())


class _Tables:
    """The `arrays` of a cell that remainders add to, and its new `remainders`: each an entry of θ,
    a load for each field, and rows. `entries` bound each blank's remainder, entry by entry."""

    def __init__(self, interpolant: Interpolant, cell: Cell, trial: Array) -> None:
        self.interpolant, self.fom, self.trial = interpolant, interpolant.fom, trial
        self.arrays = {name: getattr(cell, name).copy() for name in _TABLES}
        self.entries: dict[Piece, Any] = {}
        self.remainders: list[tuple[int, Array | float, Array]] = []
        self._no_rows = np.zeros((self.fom.frame.fields, 0, len(trial)))

    def members(self) -> dict[str, Any]:
        count, (fields, _, width) = len(self.remainders), self._no_rows.shape
        most = max((each.shape[1] for *_, each in self.remainders), default=0)
        loads, rows = np.zeros((count, fields)), np.zeros((count, fields, most, width))
        for index, (_, load, own) in enumerate(self.remainders):
            loads[index], rows[index, :, : own.shape[1]] = load, own
        factors = np.array([each[0] for each in self.remainders], dtype=np.int64)
        found = {"remainder_loads": loads, "remainder_rows": rows, "remainder_factors": factors}
        return self.arrays | found

    def _dual_norms(self, entries: Array) -> Array:
        """Of the residuals that some rows bound, as (fields, rows)."""
        return self.fom.excesses[:, None] * self.fom.round_off.dual_norms(np.atleast_2d(entries))

    def _rows(self, majorant: Majorant, bound: Array) -> Array:
        return self.fom.excesses[:, None, None] * majorant.rows(bound, self.fom.product, self.trial)

    def add(
        self, group: Group, blank: Piece, majorant: Majorant, bound: Array, rounding: Array
    ) -> None:
        """`rounding` is the weight whose term bounds the round-off in assembly, entry by entry."""
        arrays, role, magnitudes = self.arrays, group.role, np.abs(self.trial)
        entries = self.entries[blank] = majorant.entries(bound + rounding)
        kin = next((each for each in (KNOWN_ROLES, _LINEAR_OUTPUTS) if role in each), (role,))
        term = self.interpolant.terms(*kin).index(blank)
        if role in KNOWN_ROLES:
            self._add_known(term, entries)
        elif role is Role.LOAD:
            loads = self._rows(majorant, bound)[:, 0, 0]
            self.remainders.append((blank.factor, loads, self._no_rows))
            arrays["load_noise"][:, term] += self._dual_norms(majorant.entries(rounding))[:, 0]
        elif role in MATRIX_ROLES:
            rows, noise = self._rows(majorant, bound), majorant.entries(rounding) @ magnitudes.T
            arrays[f"{role.value}_noise"][:, term] += self._dual_norms(noise.T)
            if role is Role.MASS:
                arrays["rate_noise"][:, term] += np.linalg.norm(rows, axis=1)
            else:
                self.remainders.append((blank.factor, 0.0, rows))
        elif role is Role.CONSTANT:
            columns = list(map(self.interpolant.terms(*KNOWN_ROLES).index, self.interpolant.ones))
            arrays["output_sizes"][term, columns] += entries.sum() / DATA_ROUNDING
        else:
            arrays["output_norms"][term] += self.fom.round_off.dual_norms(entries[None])[:, 0]
            arrays["output_sizes"][term] += magnitudes @ entries / DATA_ROUNDING

    def _spikes(self, norms: Array) -> Array:
        """A vector on the free dofs with at least these norms in its fields, one dof in each.

        The bound of its residual is at least as large, so that residual can stand for an error.
        """
        product, found = self.fom.product, np.zeros(self.fom.system.size)
        for mask, norm in zip(self.fom.masks, norms, strict=True):
            dof = product.free[mask.argmax()]
            found[dof] += norm / np.sqrt(product.matrix[dof, dof])
        return found

    def _add_known(self, column: int, missed: Array) -> None:
        """Boundary or initial values are off by at most `missed` times that entry of |z|.

        In time that entry is 1 or 0, and the residual of every step takes it as 1.
        """
        step, spikes = self.fom.frame.step, self._spikes(2 * self.fom.round_off.norms(missed))
        for piece, sizes in self.interpolant.matrix_sizes:
            vector = missed + spikes if piece.role is Role.STIFFNESS else 2 * missed / step
            norms, rows = self._dual_norms(sizes @ vector), np.eye(1, len(self.trial), column)
            if step:
                self.remainders.append((piece.factor, norms[:, 0], self._no_rows))
            else:
                self.remainders.append((piece.factor, 0.0, norms[:, :, None] * rows))
        for term, piece in enumerate(self.interpolant.terms(*_LINEAR_OUTPUTS)):
            if piece.role is Role.OUTPUT:
                sizes = self.entries.get(piece, np.abs(piece.value))
                self.arrays["output_sizes"][term, column] += sizes @ missed / DATA_ROUNDING
