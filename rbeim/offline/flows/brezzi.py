"""The constants behind the proven bounds of a steady, affine saddle point.

They bound its primal block from both sides, its penalty from below, and its constraint against the
reference. All else that the matrices hold goes to the couplings. docs/flows.md has the proof.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbeim.fem.groups import Role
from rbeim.fem.norms import InnerProduct
from rbeim.fem.system import System, matrix_sum
from rbeim.linalg.factor import SingularError
from rbeim.offline.certification import coercivity
from rbeim.offline.certification.bounds import NO_BOUND, NoProofError
from rbeim.offline.certification.coupling import WEAK, Constants
from rbeim.offline.certification.round_off import RoundOff
from rbeim.offline.flows.blocks import Saddle, combined
from rbeim.offline.flows.low_modes import low_modes
from rbeim.offline.flows.natural_norm import NaturalNorm
from rbeim.offline.flows.schur import Schur
from rbeim.online.kernels.data.layout import Stability

_UNSEEN = 1e-10  # a matrix that leaves this share of its absolute sums ignores a constant
_MOST_EXCESS = 100.0  # of the weighted net flux, over the rest of the natural norm


@dataclass(frozen=True, eq=False)
class _Level:
    """How the multiplier's constant is fixed, where the constraint does not see it.

    `inf_sup` then leaves the constant out. The functional that fixes it is Σ θ[factors]·`means`,
    and `weight` goes on the net flux in the residual. The natural norm is at most `excess` times
    the dual one, and `leak` is as `Saddle.leak` gives it.
    """

    inf_sup: float
    excess: float
    factors: list[int]
    means: np.ndarray
    weight: float = 0.0
    leak: float = 0.0


def _required(found: Any) -> Any:
    if found is None or found is NO_BOUND:
        raise NoProofError
    return found


def _ignores_constant(matrix: Any) -> bool:
    """Whether the columns sum to zero."""
    sums, sizes = np.abs(matrix.sum(axis=0)), abs(matrix).sum(axis=0)
    return bool((sums <= _UNSEEN * np.maximum(sizes, np.median(sizes))).all())


def _primal_field(system: System, multiplier: int) -> int:
    """The one field that the multiplier's equations read."""
    rows = system.free[system.labels[system.free] == multiplier]
    pieces = system.of(Role.STIFFNESS)
    sizes = matrix_sum([abs(piece.value) for piece in pieces], system.size)[rows]
    read = set(system.labels[system.free[sizes.sum(axis=0)[system.free] > 0]]) - {multiplier}
    if len(read) != 1:
        raise NoProofError
    return int(read.pop())


def _gauged(saddle: Saddle, inf_sup: float) -> _Level:
    """The mean is zero. Taking the net flux out of a residual is an oblique projection."""
    (gauge,), pieces = saddle.system.gauges.members, saddle.system.of(Role.MEAN)
    spread = saddle.dual_rows(gauge.weights[None])[:, 0]
    means = np.array([piece.value[saddle.p] for piece in pieces])
    excess = np.linalg.norm(spread) / spread[0] / inf_sup
    return _Level(inf_sup, excess, [piece.factor for piece in pieces], means, leak=saddle.leak())


def _penalised(
    saddle: Saddle, inf_sup: float, terms: list[Any], weights: np.ndarray, ceilings: np.ndarray
) -> _Level | None:
    """If only the penalty Σ `weights`·`terms` fixes the constant, which must not loosen the rest.

    The weight on the net flux is such that it adds no more to a gain than the rest has; but it is
    limited, since it also magnifies the round-off in the residual.
    """
    if (leak := saddle.leak()) > _UNSEEN:
        return None
    penalty = combined(weights * [_ignores_constant(term) for term in terms], terms)
    try:
        schur = Schur(saddle.own_product.restricted, saddle.constraint, penalty, True)
        if (beside := schur.inf_sup(saddle.norm)) is None:
            return None
    except SingularError:
        return None
    means, length = np.array([term.sum(axis=1) for term in terms]), np.sqrt(saddle.norm.sum())
    weight = beside * length / (ceilings * np.abs(saddle.thetas @ means.sum(axis=1))).min()
    weight = min(weight, _MOST_EXCESS / (inf_sup * length))
    excess = np.hypot(1 / inf_sup, weight * length)
    return _Level(beside, excess, list(saddle.whole.factors), means, weight, leak)


def _require_weak(
    saddle: Saddle, bounds: list[Stability], couplings: np.ndarray, inf_sup: float
) -> None:
    """At the samples, the couplings must be weak beside about the gains that a query will have."""
    u, p = saddle.fields
    values = np.transpose([saddle.evaluated(each) for each in bounds])
    for theta, (*least, ceiling, skew) in zip(saddle.thetas, values, strict=True):
        if min(least) <= 0:
            raise NoProofError
        gains = np.diag(1 / np.array(least))
        roots = np.array([least[u] ** -0.5, (1 - skew / least[u]) * np.sqrt(-ceiling) / least[p]])
        gains[np.ix_((u, p), (u, p))] = np.outer(roots / [1, inf_sup], roots)
        feedback = gains @ np.tensordot(np.abs(theta), couplings, 1)
        if np.abs(np.linalg.eigvals(feedback)).max() > WEAK:
            raise NoProofError


def _coercivity(saddle: Saddle, field: int) -> Stability:
    if field == saddle.fields[0]:
        return saddle.coercivity_bound()
    system, product = saddle.system, saddle.product
    free = system.free[product.labels[system.free] == field]
    own = replace(system, free=free)
    return coercivity.stiffness_bound(own, replace(product, free=free), saddle.generator)


def _constants(saddle: Saddle) -> Constants:
    multiplier, gauges = saddle.fields[1], saddle.system.gauges.members
    if any(len(each.dofs) < len(saddle.p) for each in gauges):  # there are several bodies
        raise NoProofError
    fields = range(saddle.product.fields)
    bounds = [_required(_coercivity(saddle, field)) for field in fields if field != multiplier]
    ceiling = _required(saddle.ceiling())
    ceilings = -saddle.evaluated(ceiling)
    terms, penalties = saddle.penalties(ceilings)
    weights, used = penalties[0] * penalties[1], penalties[0] != 0
    primal = saddle.own_product.restricted
    schur = Schur(primal, saddle.constraint, combined(weights, terms), bool(gauges))
    inf_sup = _required(schur.inf_sup(saddle.norm))
    bounds.insert(multiplier, _required(saddle.alignment(schur, inf_sup)))
    bounds += [ceiling, saddle.skew()]
    level = (
        _gauged(saddle, inf_sup)
        if gauges
        else _penalised(saddle, inf_sup, terms, weights, ceilings)
    ) or _Level(inf_sup, 1 / inf_sup, [], np.empty(0))
    excess = float(level.excess / abs(saddle.scale))
    pairs = zip(saddle.pieces, saddle.own_pieces, strict=True)
    couplings = np.array([saddle.couplings(*pair, level.leak) for pair in pairs])
    couplings[:, multiplier] *= excess
    _require_weak(saddle, bounds, couplings, level.inf_sup)
    frame = {
        "inf_sup": level.inf_sup,
        "level_weight": float(level.weight),
        "saddle": np.array(saddle.fields, dtype=np.int64),
        "penalties": np.ascontiguousarray(penalties[:, used]),
        "penalty_factors": saddle.whole.factors[used],
        "mean_rows": saddle.dual_rows(level.means) if level.factors else np.zeros((0, 0)),
        "mean_factors": np.array(level.factors, dtype=np.int64),
    }
    spreading = gauges[0].weights if gauges else None
    low = None if level.weight else low_modes(saddle, schur, inf_sup)
    natural = NaturalNorm(multiplier, schur, saddle.scale, excess, spreading, level.weight, low)
    return Constants((NO_BOUND, NO_BOUND, *bounds), couplings, frame, natural)


def saddle_constants(
    system: System, product: InnerProduct, round_off: RoundOff, generator: np.random.Generator
) -> Constants | None:
    """None if no proof is found, as for several multipliers or in time."""
    if len(system.multipliers) != 1 or system.evolution or system.coercivity is not None:
        return None
    (multiplier,) = system.multipliers
    try:
        fields = _primal_field(system, multiplier), multiplier
        return _constants(Saddle(system, product, round_off, fields, generator))
    except (NoProofError, SingularError, np.linalg.LinAlgError):
        return None
