"""A stability bound for the true coefficients, from an affine system that stands in for them.

Either each interpolated matrix lies above its stand-in, or it differs from it by a remainder whose
norm is proven, and is taken off the bound.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rbeim.fem.groups import Group, Role
from rbeim.fem.integrand import Integrand, definiteness
from rbeim.fem.system import Piece, System
from rbeim.fem.terms.jets import TensorIntegrand
from rbeim.fem.waves.real_form import real_form
from rbeim.fem.waves.resonance import may_resonate
from rbeim.linalg import gaps
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.factor import SingularError
from rbeim.linalg.spectra import SPECTRA
from rbeim.offline.certification import coercivity
from rbeim.offline.certification.enclosures.majorants import Majorant
from rbeim.offline.certification.enclosures.patches import Enclosures, close_bounds
from rbeim.offline.certification.enclosures.remainders import Remainder
from rbeim.offline.certification.enclosures.tapes import Factors
from rbeim.offline.certification.symmetric_parts import timed_box
from rbeim.offline.full_order import FullOrderModel, prepare
from rbeim.offline.hyperreduction.non_affine import FIRST_LEVEL, NonAffine
from rbeim.offline.parameter_space.training import mixture
from rbeim.offline.waves.anchors import NoProofError
from rbeim.tape import Op

Array = np.ndarray

NO_STABILITY = "no lower bound on the stability constant was found; narrower ranges may give one"
_VOID = 1e150  # as the norm of a remainder, this leaves no bound positive
_SAMPLES, _ESTIMATES = 128, 6  # points for the factors, and for estimates of the constant
_REMAINDER_SHARE = 0.03  # of the least of those estimates, that all remainders aim at
_MOST_TERMS = 48  # that stand in for one coefficient


@dataclass(frozen=True, eq=False)
class Bound:
    """The constants of the `affine` stand-in. The true stiffness is no less stable than that one
    less Σ |θ[entry]| · norms, over the `remainders`."""

    affine: FullOrderModel
    remainders: list[tuple[int, Array]]


def _sign_at_points(form: Integrand, labels: Array) -> int:
    """1 or -1 if a form is semidefinite at every point and couples no fields, else 0."""
    if isinstance(form, TensorIntegrand):
        return 0
    fields = labels[form.dofs]
    if form.local[fields[:, None] != fields].any():
        return 0
    return definiteness(form.local.reshape(*form.local.shape[:2], -1))


def _piece(group: Group, factor: int, weight: Array) -> Piece:
    blocks = group.integrand.summed(weight).local[..., 0]
    value, sign = group.integrand.assemble(weight), definiteness(blocks)
    return Piece(group.role, factor, value, group.label, sign, phase=group.phase)


class _StandIn:
    """Collects the affine `pieces` for the groups of the matrices, and what they leave out.

    `misfits` are entries of θ with bounds on each entry of a matrix, and `voids` are registers
    that are not zero where the pieces prove nothing.
    """

    def __init__(self, fom: FullOrderModel, enclosures: Enclosures, factors: Factors) -> None:
        self.fom, self.enclosures, self.factors = fom, enclosures, factors
        self.system, self.generator = factors.of(fom.system), np.random.default_rng(0)
        self.box = timed_box(self.system, self.system.space.box)
        self.points = mixture(self.box, _SAMPLES, self.generator)
        self.thetas = np.array([self.system.theta(point) for point in self.points])
        self.pieces: list[Piece] = []
        self.remainders: list[tuple[int, Array]] = []
        self.misfits: list[tuple[int, sparse.sparray]] = []
        self.voids: list[int] = []

    def groups(self, role: Role) -> Iterator[int]:
        return (index for index, group in enumerate(self.system.groups) if group.role is role)

    def _allow_for_rounding(self, index: int, sizes: Array) -> None:
        majorant = Majorant(self.system.groups[index].integrand)
        share = (majorant.roundings + len(self.system.pieces)) * EPSILON + 3 * SPECTRA
        self.misfits.append((self.enclosures.amplitudes[index], majorant.entries(share * sizes)))

    def add_lower_bound(self, index: int) -> bool:
        """Take the least weight at each point, if the form and the amplitude keep their signs."""
        group, amplitude = self.system.groups[index], self.enclosures.amplitudes[index]
        sign, samples = (
            _sign_at_points(group.integrand, self.system.labels),
            self.thetas[:, amplitude],
        )
        if not sign or samples.min() < 0 < samples.max():
            return False
        side, enclosure = -1.0 if samples.min() < 0 else 1.0, self.enclosures.profiles[index]
        weight, largest = (
            close_bounds(enclosure)[0 if sign * side > 0 else 1],
            enclosure.sizes.max(),
        )
        weight = np.where(np.abs(weight) < EPSILON * largest, 0.0, weight)  # it keeps its sign so
        self.pieces.append(_piece(group, amplitude, weight))
        if group.role is Role.STIFFNESS:
            self._allow_for_rounding(index, enclosure.sizes + largest * EPSILON / SPECTRA)
        signed = self.factors.combination(np.array([side]), [self.factors.registers[amplitude]])
        self.voids.append(self.factors.apply(Op.LESS, signed, self.factors.constant(0.0)))
        return True

    def estimated_constants(self) -> Array:
        """At a few of the points. The others are infinite."""
        system, found = self.system, np.full(len(self.points), np.inf)
        for index in self.generator.permutation(len(found))[:_ESTIMATES]:
            matrix = system.restrict(system.assemble(Role.STIFFNESS, self.points[index]))
            with suppress(SingularError):
                found[index] = gaps.singular_value_estimate(
                    matrix, self.fom.product.restricted, is_complex=system.parts == 2
                )
        return found

    def _fine_enough(self, index: int, allowed: Array) -> tuple[NonAffine, Remainder, Array]:
        """An interpolation whose remainder has about the `allowed` norm, and that by samples."""
        group, enclosure = self.system.groups[index], self.enclosures.profiles[index]
        fom = replace(self.fom, options=replace(self.fom.options, interpolation="eim"))
        trained = NonAffine(fom, group, self.system.space.box, 10 * FIRST_LEVEL, self.generator)
        amplitude = np.abs(self.thetas[:, self.enclosures.amplitudes[index]])
        majorant = Majorant(group.integrand)
        while trained.interpolation.fine <= _MOST_TERMS:
            remainder = Remainder(enclosure, trained.interpolation)
            sampled = remainder.sampled(self.points[:, enclosure.formula.columns])
            norm = majorant.block_norms(sampled, self.fom.product).sum()
            if (amplitude * norm <= allowed).all() or not trained.tighten():
                return trained, remainder, sampled
        raise NoProofError(
            f"a stability bound would need over {_MOST_TERMS} terms for the coefficient of "
            f"{group.label}; narrow its ranges"
        )

    def add_interpolant(self, index: int, group: Group, allowed: Array) -> None:
        """Take a coarse EIM in its hierarchical basis, whose later terms are small.

        `group` is that of the system's halves, if it has any.
        """
        trained, remainder, sampled = self._fine_enough(index, allowed)
        level, formula, factors = trained.interpolation, remainder.formula, self.factors
        basis, fit = level.basis[:, : level.fine], level.fit(level.fine, level.fine)
        readings, amplitude = [], self.enclosures.amplitudes[index]
        for place in remainder.functionals.indices:
            point, entry = divmod(place, len(formula.tape.results))
            readings += factors.copy(
                formula.tape, [formula.tape.results[entry]], group.data[:, point]
            )
        for function, row in zip(basis.T, fit, strict=True):
            coefficient = factors.combination(row, readings)
            factor = factors.apply(Op.MULTIPLY, factors.registers[amplitude], coefficient)
            self.pieces.append(_piece(group, factors.entry(factor), function))
        box, columns = self.box, formula.columns
        bound = remainder.bound(box.low[columns], box.high[columns], sampled)[0]
        largest = remainder.enclosure.sizes
        sizes = largest + np.abs(basis) @ (np.abs(fit) @ largest[remainder.functionals.indices])
        bound += 2 * (level.fine + 2) * EPSILON * sizes  # for the change of basis
        majorant = Majorant(self.system.groups[index].integrand)
        self.remainders.append((amplitude, majorant.block_norms(bound, self.fom.product)))
        self._allow_for_rounding(index, sizes)

    def _affine(self) -> System:
        """A given constant is one of the true stiffness, and need not hold for a stand-in."""
        system = self.factors.of(self.fom.system)
        base = system.halves or system
        given = None if any(True for _ in self.groups(Role.STIFFNESS)) else base.coercivity
        pieces = (*base.pieces, *(each for each in self.pieces if each.value.count_nonzero()))
        base = replace(base, pieces=pieces, groups=(), coercivity=given)
        if system.halves is None:
            return base
        return replace(
            system, pieces=real_form(base).pieces, groups=(), coercivity=given, halves=base
        )

    def bound(self) -> Bound:
        system, factors, voids = self.system, self.factors, list(self.voids)
        if reads_time(system, self.enclosures):  # a stepper may go on past the end time
            time = factors.apply(Op.PARAMETER, system.space.dimension)
            voids.append(factors.apply(Op.LESS, factors.constant(last_time(system)), time))
        void = factors.entry(factors.combination(np.ones(len(voids)), voids))
        affine = prepare(self._affine(), self.fom.norm, self.fom.options)
        if not affine.frame.exact:
            raise NoProofError(affine.no_proof or NO_STABILITY)
        misfits = list(self.misfits)
        if misfits:  # a full solve then sums all terms before it refines
            share = len(system.pieces) * EPSILON
            misfits += [(each.factor, share * each.value) for each in system.of(Role.STIFFNESS)]
        remainders = [(entry, affine.round_off.block_norms(each)) for entry, each in misfits]
        remainders += self.remainders
        self._require_positive(affine, remainders)
        return Bound(affine, [*remainders, (void, _VOID * np.eye(affine.frame.fields))])

    def _require_positive(
        self, affine: FullOrderModel, remainders: list[tuple[int, Array]]
    ) -> None:
        """At the samples, unless it is an inf-sup bound. Each query checks for itself."""
        frame = affine.frame
        if len(frame.wave_norms) or affine.system.coercivity is not None or not remainders:
            return
        bounds = affine.stabilities[2:] if frame.blockwise else affine.stabilities[:1]
        for theta in map(affine.system.theta, self.points):
            norms = sum(abs(theta[entry]) * each for entry, each in remainders)
            lost = np.diagonal(norms) if frame.blockwise else np.sum(norms)
            if (np.array([coercivity.evaluate(each, theta) for each in bounds]) <= lost).any():
                raise NoProofError(NO_STABILITY)


def last_time(system: System) -> float:
    """The end time, or that of the last step if rounding puts it later."""
    evolution = system.evolution
    return max(evolution.end, evolution.times[-1]) if evolution else 0.0


def reads_time(system: System, enclosures: Enclosures) -> bool:
    time = system.space.dimension
    return any(time in each.formula.columns for each in enclosures.profiles)


def _with_masses(fom: FullOrderModel, enclosures: Enclosures, factors: Factors) -> _StandIn:
    stand_in = _StandIn(fom, enclosures, factors)
    for index in stand_in.groups(Role.MASS):
        group = fom.system.groups[index]
        if not (group.integrand.is_symmetric() and stand_in.add_lower_bound(index)):
            raise NoProofError(f"{group.label} cannot be shown to be symmetric and semidefinite")
    return stand_in


def stability_bound(fom: FullOrderModel, enclosures: Enclosures, factors: Factors) -> Bound:
    """It may add to the `factors`. Raises NoProofError."""
    system, stand_in = fom.system, _with_masses(fom, enclosures, factors)
    if not (groups := list(stand_in.groups(Role.STIFFNESS))):
        return stand_in.bound()
    if system.multipliers and not system.halves:
        label = system.groups[groups[0]].label
        raise NoProofError(f"the problem is a saddle point, and {label} is not affine")
    # Only a coercivity constant grows with the matrix. An inf-sup constant does not.
    is_coercive = not (system.halves or may_resonate(system))
    if is_coercive and all(map(stand_in.add_lower_bound, groups)):
        with suppress(NoProofError):
            if not len((found := stand_in.bound()).affine.frame.wave_norms):
                return found
    stand_in = _with_masses(fom, enclosures, factors)
    allowed = _REMAINDER_SHARE * stand_in.estimated_constants() / len(groups)
    halves = [each for each in (system.halves or system).groups if each.role is Role.STIFFNESS]
    for index, group in zip(groups, halves, strict=True):
        stand_in.add_interpolant(index, group, allowed)
    return stand_in.bound()
