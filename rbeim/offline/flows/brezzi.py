"""The constants of a steady, affine saddle point: A u + Bᵀp = f and s·(B u − C p) = g.

They bound A from both sides, C from below, and B against its reference. All else that the matrices
hold, round-off included, goes to the couplings. docs/flows.md has the proof.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.groups import Role
from rbeim.fem.norms import InnerProduct, block
from rbeim.fem.system import Piece, System, matrix_sum
from rbeim.linalg import spectra
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.factor import SingularError
from rbeim.linalg.spectra import SPECTRA
from rbeim.linalg.symmetry import is_same, is_symmetric, symmetric_part
from rbeim.offline.certification import coercivity
from rbeim.offline.certification.bounds import NO_BOUND, stability
from rbeim.offline.certification.constraints import Energy, constraints_of
from rbeim.offline.certification.coupling import WEAK, Constants, block_norms, uncovered
from rbeim.offline.certification.round_off import RoundOff
from rbeim.offline.certification.symmetric_parts import Operator
from rbeim.offline.flows.natural_norm import NaturalNorm
from rbeim.offline.flows.schur import Schur
from rbeim.online.kernels.data.layout import Method, Stability

_SHARP = 0.2  # by which the bounds on the ceiling and on the alignment may fall short
_CEILING_SHARES = 1.02, 1.2, 2.0, 10.0  # of an estimate, that a proof is tried for
_UNSEEN = 1e-10  # a matrix that leaves this share of its absolute row sums ignores a constant
_LEAK_ROWS, _LEAK_COVER = 16, 4.0


class _NoProofError(Exception):
    """Some constant has no bound."""


class _Ceiling(Energy):
    """The pencil of minus the operator, whose least eigenvalue is minus the largest."""

    def least(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        matrix = self.operator.matrix(theta)
        if is_same(matrix, self.product, 4 * EPSILON):
            return -1.0, -self.quotients(np.ones(matrix.shape[0]))
        estimate, vector = spectra.largest(matrix, self.product, self.factor)
        for bound in (share * estimate for share in _CEILING_SHARES if estimate > 0):
            if spectra.is_above(-matrix, self.product, -bound):
                return -bound, -self.quotients(vector)
        return None

    def limits(self) -> np.ndarray:
        return -super().limits()[::-1]


@dataclass(frozen=True, eq=False)
class _Alignment:
    """The pencil of B(μ) X⁻¹B̄ᵀ + C̄ against the reference Schur complement. C̄ is the last term."""

    schur: Schur
    terms: list[Any]
    norms: np.ndarray  # of each term, from the Schur complement's norm to the dual primal one
    constant: np.ndarray  # Y·1 for the multiplier's norm Y

    def least(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        parts = [weight * term for weight, term in zip(theta, self.terms, strict=False)]
        if (found := self.schur.alignment(sum(parts[1:], parts[0]), theta[-1])) is None:
            return None
        q = found[1] - self.schur.floats * (self.constant @ found[1]) / self.constant.sum()
        return found[0], self.schur.quotients(self.terms, q)

    def limits(self) -> np.ndarray:
        top = float(self.schur.penalty.nnz > 0)
        return np.array([[*-self.norms, 0.0], [*self.norms, top]])


def _ignores_constant(matrix: Any) -> bool:
    """Whether the columns sum to zero."""
    sums, sizes = np.abs(matrix.sum(axis=0)), abs(matrix).sum(axis=0)
    return bool((sums <= _UNSEEN * np.maximum(sizes, np.median(sizes))).all())


def _signed(piece: Piece, value: Any, free: np.ndarray) -> Piece:
    """The piece cut down to a diagonal block, with the sign that the block has by itself."""
    if piece.sign or not value.nnz:
        return replace(piece, value=value)
    inner = value[free][:, free]
    sign = 1 if inner.trace() >= 0 else -1
    return replace(piece, value=value, sign=sign * spectra.is_semidefinite(sign * inner))


class _Saddle:
    """The blocks of the `primal` field u and the `multiplier` p. Each method may give up."""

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
        self.constraint = self._at(self.whole.reference, self.constraints)
        rows = self._at(self.whole.reference, [e.value[self.p][:, self.u] for e in self.pieces])
        self.scale = float(rows.multiply(self.constraint).sum() / (self.constraint**2).sum())
        if not self.scale:
            raise _NoProofError
        self.own_pieces = [self._diagonal(piece, 0) for piece in self.pieces]
        self.own = replace(system, free=self.u, pieces=tuple(self.own_pieces))
        self.own_product = replace(product, free=self.u)

    @staticmethod
    def _at(theta: np.ndarray, terms: list[Any]) -> sparse.csr_array:
        parts = [weight * term for weight, term in zip(theta, terms, strict=True)]
        return sparse.csr_array(sum(parts[1:], parts[0]))

    def _diagonal(self, piece: Piece, index: int) -> Piece:
        mask = self.masks[index]
        return _signed(piece, block(piece.value, mask, mask), (self.u, self.p)[index])

    def evaluated(self, bound: Stability) -> np.ndarray:
        """At the reference and at the samples."""
        points = self.whole.centre, *self.whole.points
        return np.array([coercivity.evaluate(bound, self.system.theta(each)) for each in points])

    def ceiling(self) -> Stability:
        operator = Operator(self.own, coercivity.energy_pieces(self.own), self.generator)
        pencil = _Ceiling(operator, self.own_product.restricted, self.own_product.factor)
        if not (np.vstack([operator.reference, operator.samples]) * operator.signs > 0).all():
            return constraints_of(operator, pencil, _SHARP)
        if (found := pencil.least(operator.reference)) is None:
            return NO_BOUND
        return stability(Method.MIN_THETA, operator.factors, -operator.reference, [-found[0]])

    def skew(self) -> Stability:
        """With no anchors, the linear program gives −Σ |θ_q| ‖N_q‖ for the skew parts N_q."""
        primal, factors, norms = self.own_product.restricted, [], []
        twice = sparse.block_diag([primal] * 2, format="csr")
        for piece in self.own_pieces:
            if not is_symmetric(matrix := self.own.restrict(piece.value)):
                part = (matrix - matrix.T) / 2
                both = sparse.block_array([[None, part], [part.T, None]], format="csr")
                ends = spectra.limits(both, 0, twice, spectra.positive_factor(twice))  # type: ignore[arg-type]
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
            raise _NoProofError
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
        pencil = _Alignment(schur, terms, np.array(norms) / inf_sup, self.norm.sum(axis=1))
        return constraints_of(operator, pencil, _SHARP)

    def dual_rows(self, vectors: np.ndarray) -> np.ndarray:
        """Rows over the multiplier's free dofs, as columns of coordinates in the dual norm whose
        first axis is along the constant."""
        whole, constant = np.zeros((len(vectors), len(self.system.free))), self.norm.sum(axis=1)
        own = self.masks[1][self.system.free]
        along = vectors.sum(axis=1) / np.sqrt(constant.sum())
        whole[:, own] = vectors - np.outer(along, constant) / np.sqrt(constant.sum())
        values, directions = np.linalg.eigh(whole @ self.product.factor.solve(whole.T))
        values = np.maximum(values, 0.0) + SPECTRA * values.max()
        return np.vstack([along, np.sqrt(values)[:, None] * directions.T])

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


def _primal_field(system: System, multiplier: int) -> int:
    """The one field that the multiplier's equations read."""
    rows = system.free[system.labels[system.free] == multiplier]
    pieces = system.of(Role.STIFFNESS)
    sizes = matrix_sum([abs(piece.value) for piece in pieces], system.size)[rows]
    read = set(system.labels[system.free[sizes.sum(axis=0)[system.free] > 0]]) - {multiplier}
    if len(read) != 1:
        raise _NoProofError
    return int(read.pop())


def _required(found: Any) -> Any:
    if found is None or found is NO_BOUND:
        raise _NoProofError
    return found


def _constants(
    system: System, product: InnerProduct, round_off: RoundOff, generator: np.random.Generator
) -> Constants:
    (multiplier,), gauges = system.multipliers, system.gauges.members
    primal = _primal_field(system, multiplier)
    saddle = _Saddle(system, product, round_off, (primal, multiplier), generator)
    if len(gauges) > 1 or (gauges and len(gauges[0].dofs) < len(saddle.p)):
        raise _NoProofError
    bounds = {}
    for field in set(range(product.fields)) - {multiplier}:
        free = system.free[product.labels[system.free] == field]
        own = saddle.own if field == primal else replace(system, free=free)
        found = coercivity.stiffness_bound(own, replace(product, free=free), generator)
        bounds[field] = _required(found)
    ceiling, skew = _required(saddle.ceiling()), saddle.skew()
    ceilings = -saddle.evaluated(ceiling)
    terms, penalties = saddle.penalties(ceilings)
    weights = penalties[0] * penalties[1]
    blocks = saddle.own_product.restricted, saddle.constraint
    schur = Schur(*blocks, saddle._at(weights, terms), bool(gauges))
    least = inf_sup = _required(schur.inf_sup(saddle.norm))
    bounds[multiplier] = _required(saddle.alignment(schur, least))

    means, level_weight, excess, leak = system.of(Role.MEAN), 0.0, 1 / least, 0.0
    vectors = np.reshape([each.value[saddle.p] for each in means], (-1, len(saddle.p)))
    if gauges:
        spread = saddle.dual_rows(gauges[0].weights[None])[:, 0]
        excess, leak = excess * np.linalg.norm(spread) / spread[0], saddle.leak()
    elif (leak := saddle.leak()) <= _UNSEEN and (loose := _beside_constant(saddle, terms, weights)):
        # Only the penalty fixes the constant, and weakly, which must not loosen all the bound.
        inf_sup, means, vectors = loose, saddle.pieces, np.array([e.sum(axis=1) for e in terms])
        volume = np.sqrt(saddle.norm.sum())
        level_weight = float(
            inf_sup / (ceilings * np.abs(saddle.thetas @ vectors.sum(axis=1))).min() * volume
        )
        excess = float(np.hypot(excess, level_weight * volume))
    else:
        leak = 0.0
    excess /= abs(saddle.scale)
    pairs = zip(saddle.pieces, saddle.own_pieces, strict=True)
    couplings = np.array([saddle.couplings(*pair, leak) for pair in pairs])
    couplings[:, multiplier] *= excess

    least_bounds = np.array([saddle.evaluated(bounds[f]) for f in range(product.fields)]).T
    turnings = -saddle.evaluated(skew) / least_bounds[:, primal]
    for theta, own, top, turning in zip(
        saddle.thetas, least_bounds, ceilings, turnings, strict=True
    ):
        if own.min() <= 0:
            raise _NoProofError
        gains = np.diag(1 / own)
        roots = np.array([own[primal] ** -0.5, (1 + turning) * np.sqrt(top) / own[multiplier]])
        gains[np.ix_(saddle.fields, saddle.fields)] = np.outer(roots / [1, inf_sup], roots)
        if (
            np.abs(np.linalg.eigvals(gains @ np.tensordot(np.abs(theta), couplings, 1))).max()
            > WEAK
        ):
            raise _NoProofError
    used = penalties[0] != 0
    frame = {
        "inf_sup": inf_sup,
        "level_weight": level_weight,
        "saddle": np.array(saddle.fields, dtype=np.int64),
        "penalties": np.ascontiguousarray(penalties[:, used]),
        "penalty_factors": saddle.whole.factors[used],
        "mean_rows": saddle.dual_rows(vectors) if means else np.zeros((0, 0)),
        "mean_factors": np.array([each.factor for each in means], dtype=np.int64),
    }
    spreading = gauges[0].weights if gauges else None
    natural = NaturalNorm(multiplier, schur, saddle.scale, excess, spreading, level_weight)
    ordered = (bounds[field] for field in range(product.fields))
    return Constants((NO_BOUND, NO_BOUND, *ordered, ceiling, skew), couplings, frame, natural)


def _beside_constant(saddle: _Saddle, terms: list[Any], weights: np.ndarray) -> float | None:
    """The inf-sup constant without the constant, and without the terms of C that see it."""
    kept = weights * [_ignores_constant(term) for term in terms]
    blocks = saddle.own_product.restricted, saddle.constraint, saddle._at(kept, terms)
    try:
        return Schur(*blocks, True).inf_sup(saddle.norm)
    except SingularError:
        return None


def saddle_constants(
    system: System, product: InnerProduct, round_off: RoundOff, generator: np.random.Generator
) -> Constants | None:
    """None if no proof is found, as for several multipliers or in time."""
    if len(system.multipliers) != 1 or system.evolution or system.coercivity is not None:
        return None
    try:
        return _constants(system, product, round_off, generator)
    except (_NoProofError, SingularError):
        return None
