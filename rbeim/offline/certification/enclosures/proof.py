"""`certify=True`: find all that a bound through interpolation needs, or say why there is none.

docs/certified-interpolation.md has the proof.
"""

from dataclasses import replace

import numpy as np

from rbeim.fem.groups import Group, Role, TensorGroup
from rbeim.fem.system import Piece, System, at
from rbeim.offline.bases.projection import KNOWN_ROLES
from rbeim.offline.certification.enclosures.formula import Formula
from rbeim.offline.certification.enclosures.patches import Enclosure, Enclosures, enclose
from rbeim.offline.certification.enclosures.stability import (
    NO_STABILITY,
    last_time,
    reads_time,
    stability_bound,
)
from rbeim.offline.certification.enclosures.tapes import Factors, split_amplitude
from rbeim.offline.certification.symmetric_parts import timed_box
from rbeim.offline.full_order import FullOrderModel, frame_of
from rbeim.offline.waves.anchors import NoProofError
from rbeim.parameters import Box
from rbeim.tape import Op

# The members of a frame that describe the true system, whatever stands in for it in the proof.
_OF_THE_SYSTEM = "code", "constants", "tapes", "factors", "components", "peaks", "symmetric"


def _require_served(system: System) -> None:
    if system.nonlinear:
        raise NoProofError("the problem is nonlinear")
    if system.evolution and system.evolution.implicitness != 1:
        raise NoProofError("the bound in time is one for backward Euler, not for Crank-Nicolson")
    parts: list[Piece | Group] = [*system.pieces, *system.groups]
    for group in system.groups:
        if group.stateful:
            raise NoProofError(
                f"{group.label} is not linear in the solution, nor quadratic with an affine weight"
            )
        if group.role is Role.MEAN:
            raise NoProofError("the mean of a multiplier is not affine in the parameters")
        for piece in parts if group.role in KNOWN_ROLES else ():
            if piece.role in (Role.RATE, Role.QUADRATIC):
                raise NoProofError(
                    f"{group.label} is not affine, and {piece.label} is quadratic or reads du/dt"
                )


def _profile(
    system: System, group: Group, factors: Factors, unity: int
) -> tuple[Formula, int, int]:
    """The formula of a group's profile, its amplitude's entry of θ, and their roundings."""
    tape = group.entries if isinstance(group, TensorGroup) else group.tape
    amplitude, profile, roundings = split_amplitude(tape)
    if system.evolution and group.role in KNOWN_ROLES:  # a step needs the amplitude of the last one
        profile, roundings = tape, 0
    entry = factors.entry(*factors.copy(amplitude, amplitude.results)) if roundings else unity
    point = at(system.space.reference)
    return Formula.of(profile, group.data, point, system.externals), entry, roundings


def _enclosures(system: System, factors: Factors) -> Enclosures:
    box, names = timed_box(system, system.space.box), [*system.space.columns, "t"]
    box = replace(box, high=np.append(box.high[:-1], last_time(system)))
    unity = factors.entry(factors.constant(1.0))
    found = [_profile(system, group, factors, unity) for group in system.groups]
    roundings, profiles = max(each for *_, each in found), list[Enclosure]()
    for group, (formula, _, _) in zip(system.groups, found, strict=True):
        own = formula.columns
        part = Box(box.low[own], box.high[own], box.logarithmic[own])
        same = next((each for each in profiles if each.formula.is_same(formula)), None)
        try:
            profiles.append(same or enclose(formula, part, [names[i] for i in own], roundings))
        except NoProofError as clause:
            raise NoProofError(f"the coefficient of {group.label} {clause}") from None
    pairs = zip(system.groups, profiles, strict=True)
    columns = sorted({i for g, each in pairs if g.role is Role.MASS for i in each.formula.columns})
    parameters = tuple(factors.entry(factors.apply(Op.PARAMETER, each)) for each in columns)
    return Enclosures(tuple(profiles), tuple(entry for _, entry, _ in found), unity, parameters)


def _proven(fom: FullOrderModel) -> FullOrderModel:
    _require_served(fom.system)
    if not fom.system.groups:
        raise NoProofError(fom.no_proof or NO_STABILITY)
    factors = Factors(fom.system.factors)
    enclosures = _enclosures(fom.system, factors)
    bound = stability_bound(fom, enclosures, factors)
    system, proven = factors.of(fom.system), bound.affine.frame
    plain, (entries, norms) = (
        frame_of(system, fom.product, None),
        zip(*bound.remainders, strict=True),
    )
    frame = replace(
        proven,
        **{name: getattr(plain, name) for name in _OF_THE_SYSTEM},
        compliant=plain.compliant,  # none is, since the remainder spoils Galerkin orthogonality
        # Then each step asks for its bound anew, and so learns when the time has left its range.
        timed_stiffness=int(plain.timed_stiffness or reads_time(system, enclosures)),
        couplings=np.concatenate([proven.couplings, norms]),
        coupling_factors=np.append(proven.coupling_factors, entries),
    )
    affine = bound.affine
    if affine.natural:  # the bound on a low mode needs the residual itself, which has a remainder
        affine = replace(affine, natural=replace(affine.natural, low_modes=None))
    return replace(affine, system=system, frame=frame, drawn=fom.drawn, enclosures=enclosures)


def certified(fom: FullOrderModel) -> FullOrderModel:
    """With a proof if it has none yet, or else with the reason in `no_proof`."""
    if fom.frame.exact:
        return fom
    try:
        return _proven(fom)
    except NoProofError as reason:
        return replace(fom, no_proof=str(reason))
