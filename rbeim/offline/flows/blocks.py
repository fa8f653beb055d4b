"""The blocks of a saddle point A u + Bᵀp = f, s·(B u − C p) = g, and the bounds on each."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.groups import Role
from rbeim.fem.norms import InnerProduct, block
from rbeim.fem.system import Piece, System
from rbeim.linalg import spectra
from rbeim.linalg.factor import Factor
from rbeim.linalg.spectra import SPECTRA
from rbeim.linalg.symmetry import is_symmetric, symmetric_part
from rbeim.offline.certification import coercivity
from rbeim.offline.certification.bounds import NO_BOUND, NoProofError, merit, stability
from rbeim.offline.certification.constraints import Energy, constraints_of
from rbeim.offline.certification.coupling import block_norms, uncovered
from rbeim.offline.certification.round_off import RoundOff
from rbeim.offline.certification.symmetric_parts import Operator
from rbeim.offline.flows.pencils import Alignment, Ceiling
from rbeim.offline.flows.schur import Schur
from rbeim.online.kernels.data.layout import Method, Stability

_SHARP = 0.2  # by which successive constraints may fall short
_LOOSE = 3.0  # a cheaper bound gives way to them if it is off by this factor,
_FEW_TERMS = 8  # unless there are more terms than this
_LEAK_ROWS, _LEAK_COVER = 16, 4.0


def combined(theta: np.ndarray, terms: list[Any]) -> sparse.csr_array:
    parts = [weight * term for weight, term in zip(theta, terms, strict=True)]
    return sparse.csr_array(sum(parts[1:], parts[0]))


def _signed(piece: Piece, value: Any, free: np.ndarray) -> Piece:
    """The piece cut down to a diagonal block, with the sign that the block has by itself."""
    if piece.sign or not value.nnz:
        return replace(piece, value=value)
    inner = value[free][:, free]
    sign = 1 if inner.trace() >= 0 else -1
    return replace(piece, value=value, sign=sign * spectra.is_semidefinite(sign * inner))


class Saddle:
    """For the `fields` (u, p), whose free dofs are `u` and `p`. A method may raise NoProofError.

    `own` is the system of u alone. `thetas` has the pieces' factors at the reference and then at
    some samples, and `constraints` has each piece's B. The equations of p are `scale` times B u.
    """

    def __init__(
        self,
        system: System,
        product: InnerProduct,
        round_off: RoundOff,
        fields: tuple[int, int],
        generator: np.random.Generator,
    ) -> None:
        self.system, self.product, self.round_off = system, product, round_off
        self.fields, self.generator, self.pieces = fields, generator, system.of(Role.STIFFNESS)
        self.masks = [product.labels == field for field in fields]
        self.u, self.p = (system.free[mask[system.free]] for mask in self.masks)
        self.norm = product.matrix[self.p][:, self.p]
        self.whole = Operator(system, self.pieces, generator)
        self.thetas = np.vstack([self.whole.reference, self.whole.samples])
        self.constraints = [sparse.csr_array(e.value[self.u][:, self.p].T) for e in self.pieces]
        self.constraint = combined(self.whole.reference, self.constraints)
        rows = combined(self.whole.reference, [e.value[self.p][:, self.u] for e in self.pieces])
        self.scale = float(rows.multiply(self.constraint).sum() / (self.constraint**2).sum())
        if not self.scale:
            raise NoProofError
        self.own_pieces = [self._diagonal(piece, 0) for piece in self.pieces]
        self.own = replace(system, free=self.u, pieces=tuple(self.own_pieces))
        self.own_product = replace(product, free=self.u)

    def _diagonal(self, piece: Piece, index: int) -> Piece:
        mask = self.masks[index]
        return _signed(piece, block(piece.value, mask, mask), (self.u, self.p)[index])

    def evaluated(self, bound: Stability) -> np.ndarray:
        """At the reference and at the samples."""
        points = self.whole.centre, *self.whole.points
        return np.array([coercivity.evaluate(bound, self.system.theta(each)) for each in points])

    @cached_property
    def _energy(self) -> Operator:
        return Operator(self.own, coercivity.energy_pieces(self.own), self.generator)

    @property
    def _is_monotone(self) -> bool:
        """Whether each term of the primal energy is semidefinite, and adds to it throughout."""
        operator = self._energy
        return bool((np.vstack([operator.reference, operator.samples]) * operator.signs > 0).all())

    def _sharpened(self, bound: Stability, kind: type[Energy], sign: int) -> Stability:
        """A lower bound on `sign` times the primal energy, by successive constraints if need be.

        Min-θ and max-θ follow the extreme factor, although its term may hardly count, as a weak
        drag does. So each term is tested at the sample where its factor stands out most.
        """
        if bound is NO_BOUND or not self._is_monotone or len(self._energy.factors) > _FEW_TERMS:
            return bound
        operator, product = self._energy, self.own_product
        logarithms = sign * np.log(operator.samples / operator.reference)
        suspects = (logarithms - logarithms.mean(axis=1, keepdims=True)).argmin(axis=0)
        for row in np.unique(suspects[np.ptp(logarithms[suspects], axis=1) > np.log(_LOOSE)]):
            value = coercivity.evaluate(bound, self.system.theta(operator.points[row]))
            matrix = sign * operator.matrix(operator.samples[row])
            if spectra.is_above(matrix, product.restricted, _LOOSE**sign * value):
                pencil = kind(operator, product.restricted, product.factor)
                if (other := constraints_of(operator, pencil, _SHARP)) is NO_BOUND:
                    break
                return max(bound, other, key=lambda e: merit((sign * self.evaluated(e)) ** sign))
        return bound

    def coercivity_bound(self) -> Stability:
        bound = coercivity.stiffness_bound(self.own, self.own_product, self.generator)
        return self._sharpened(bound, Energy, 1)

    def ceiling(self) -> Stability:
        operator = self._energy
        pencil = Ceiling(operator, self.own_product.restricted, self.own_product.factor)
        if not self._is_monotone:
            return constraints_of(operator, pencil, _SHARP)
        if (found := pencil.least(operator.reference)) is None:
            return NO_BOUND
        bound = stability(Method.MIN_THETA, operator.factors, -operator.reference, [-found[0]])
        return self._sharpened(bound, Ceiling, -1)

    def skew(self) -> Stability:
        """With no anchors, the linear program gives −Σ |θ_q| ‖N_q‖ for the skew parts N_q."""
        primal, factors, norms = self.own_product.restricted, [], []
        twice = sparse.block_diag([primal] * 2, format="csr")
        for piece in self.own_pieces:
            if not is_symmetric(matrix := self.own.restrict(piece.value)):
                part = (matrix - matrix.T) / 2
                both = sparse.block_array([[None, part], [part.T, None]], format="csr")
                ends = spectra.limits(both, 0, twice, Factor(twice, pivoting=False))
                factors.append(piece.factor)
                norms.append(np.abs(ends).max())
        return stability(Method.CONSTRAINTS, factors, limits=np.outer([-1, 1], norms))

    def penalties(self, ceilings: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """Each piece's C_q, and their signs and weights as the frame has them.

        A weight is the least that its factor times the ceiling is, so that C̄ never holds ρ down.
        """
        pieces = [self._diagonal(piece, 1) for piece in self.pieces]
        terms = [-symmetric_part(e.value[self.p][:, self.p]) / self.scale for e in pieces]
        signs = np.array([-e.sign * np.sign(self.scale) * bool(e.value.nnz) for e in pieces])
        sizes = self.thetas * signs * ceilings[:, None]
        if (sizes < 0).any() or any(e.value.nnz and not e.sign for e in pieces):
            raise NoProofError
        return terms, np.array([signs, sizes.min(axis=0)])

    def alignment(self, schur: Schur, inf_sup: float) -> Stability:
        used = [index for index, term in enumerate(self.constraints) if term.nnz]
        unity = Piece(Role.STIFFNESS, self.system.unity or 0, None, "")
        operator = Operator(self.system, [*(self.pieces[i] for i in used), unity], self.generator)
        ratios = (
            operator.samples[:, :-1] / np.where(operator.reference, operator.reference, np.nan)[:-1]
        )
        if len(used) == 1 and (ratios > 0).all():
            count = 1 + bool(schur.penalty.nnz)
            anchor = operator.reference[:count]
            return stability(Method.MIN_THETA, operator.factors[:count], anchor, [1.0])
        parts = (block(self.pieces[index].value, *self.masks) for index in used)
        norms = [block_norms(part, self.product, diagonal=False).max() for part in parts]
        terms = [self.constraints[index] for index in used]
        pencil = Alignment(schur, terms, np.array(norms) / inf_sup, self.norm.sum(axis=1))
        return constraints_of(operator, pencil, _SHARP)

    def dual_rows(self, vectors: np.ndarray) -> np.ndarray:
        """Rows over the multiplier's free dofs, as columns of coordinates in the dual norm whose
        first axis is along the constant."""
        whole, constant = np.zeros((len(vectors), len(self.system.free))), self.norm.sum(axis=1)
        own = self.masks[1][self.system.free]
        along = vectors.sum(axis=1) / np.sqrt(constant.sum())
        whole[:, own] = vectors - np.outer(along, constant) / np.sqrt(constant.sum())
        gram = whole @ self.product.factor.solve(whole.T)
        # The factors of the rows may differ by many decades, so each bears only its own round-off.
        lengths = np.sqrt(np.abs(gram.diagonal()))
        units = np.where(lengths > 0, lengths, 1.0)
        values, directions = np.linalg.eigh(gram / units / units[:, None])
        values = np.maximum(values, 0.0) + SPECTRA * values.max()
        return np.vstack([along, np.sqrt(values)[:, None] * directions.T * lengths])

    def leak(self) -> float:
        """By what share of its terms' sizes B(μ)ᵀ·1 may miss zero, as some samples show it."""
        sums = np.zeros((2, len(self.pieces), self.system.size))
        sums[0][:, self.u] = [term.sum(axis=0) for term in self.constraints]
        sums[1][:, self.u] = [abs(term).sum(axis=0) for term in self.constraints]
        thetas = self.thetas[:_LEAK_ROWS]
        leaks, sizes = (
            self.round_off.dual_norms(np.abs(each))[self.fields[0]]
            for each in (thetas @ sums[0], np.abs(thetas) @ sums[1])
        )
        return _LEAK_COVER * float((leaks / sizes).max())

    def couplings(self, piece: Piece, own: Piece, leak: float) -> np.ndarray:
        """The norms of all in a piece that the saddle point's own bounds do not cover."""
        (u, p), round_off, value = self.masks, self.round_off, piece.value
        columns, penalty = block(value, u, p), block(value, p, p)
        strays = block(value, p, u) - self.scale * columns.T + (penalty - penalty.T) / 2
        norms = SPECTRA * round_off.block_norms(value) + round_off.block_norms(strays)
        norms += leak * round_off.block_norms(columns + self.scale * columns.T)
        norms += uncovered(self.own, own, round_off)
        if self.product.fields > 2:
            norms += block_norms(value - block(value, u | p, u | p), self.product, diagonal=False)
        return norms
