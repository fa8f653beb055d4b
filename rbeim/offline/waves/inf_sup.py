"""Choose a lower bound on the inf-sup constant: the user's, by a rotation, or from anchors."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import ProblemError, RbeimWarning
from rbeim.fem.groups import Role
from rbeim.fem.norms import InnerProduct
from rbeim.fem.system import System, at
from rbeim.fem.waves.real_form import doubled
from rbeim.linalg import gaps, spectra
from rbeim.linalg.factor import SingularError
from rbeim.offline.certification.bounds import NO_BOUND, NoProofError, stability
from rbeim.offline.certification.coupling import Constants
from rbeim.offline.certification.round_off import RoundOff
from rbeim.offline.parameter_space.training import mixture
from rbeim.offline.waves import rotation
from rbeim.offline.waves.anchors import Anchors, completed
from rbeim.offline.waves.decomposition import Decomposition
from rbeim.online.kernels.data.layout import Anchor, Frame, Method

_SAMPLES = 512
_CHECKED_ROWS = 8  # at which a user's constant is held against an estimate


def name_of(frame: Frame) -> str | None:
    """That of its inf-sup bound, if it has one."""
    if len(frame.anchors):
        return "counting eigenvalues" if frame.two_sided else "anchors"
    return "rotation" if len(frame.rotations) else None


def _norms(matrices: list[Any], system: System, round_off: RoundOff) -> np.ndarray:
    """Bounds on the blocks of any matrices that these, over the halves' free dofs, bound."""
    count = len(system.free)
    spread = sparse.csr_array(
        (np.ones(count), (system.free, np.arange(count))), (system.size, count)
    )
    wholes = (doubled(each) if system.halves else each for each in matrices)
    return np.array([round_off.block_norms(spread @ each @ spread.T) for each in wholes])


def _constants(parts: Decomposition, round_off: RoundOff, **members: Any) -> Constants:
    terms = np.array([parts.terms.real, parts.terms.imag])
    members |= {"wave_terms": terms, "wave_norms": parts.norms}
    return Constants((NO_BOUND,) * 2, _norms(parts.misfits(), parts.system, round_off), members)


def _rotated(parts: Decomposition, round_off: RoundOff, thetas: np.ndarray) -> Constants | None:
    if (found := rotation.rotations(parts, thetas)) is None:
        return None
    anchors = np.zeros((0, len(Anchor), len(parts.parts)))
    proof = _constants(parts, round_off, rotations=found, anchors=anchors, resonant=0)
    bounds = rotation.rotated_bounds(thetas @ parts.terms.T, parts.norms, found)
    return proof if (bounds > 2 * abs(thetas) @ proof.couplings.sum(axis=(1, 2))).all() else None


def _anchored(
    parts: Decomposition, round_off: RoundOff, generator: np.random.Generator, *, is_damped: bool
) -> Constants:
    """A matrix that `is_damped` throughout has no resonance, however near it comes to one."""
    parts = completed(parts)
    sizes = _norms([each.matrix for each in parts.parts], parts.system, round_off)
    anchors = Anchors(parts, spectra.SPECTRA * sizes.sum(axis=(1, 2)))
    anchors.cover(generator)
    members = {"anchors": anchors.rows, "gaps": anchors.ends}
    flags = {
        "two_sided": int(anchors.two_sided),
        "resonant": int(anchors.resonant and not is_damped),
    }
    return _constants(parts, round_off, rotations=anchors.rows[:0, 0], **members, **flags)


def _given(system: System, norm: InnerProduct, generator: np.random.Generator) -> Constants:
    """The user's constant is taken on trust. One that is wrong is used, but proves nothing."""
    assert system.coercivity is not None
    rows = np.vstack([system.space.reference, system.space.box.inside(_CHECKED_ROWS, generator)])
    unproven = 0
    for row in rows:
        given, where = system.theta(at(row))[system.coercivity], system.space.describe(row)
        if not given > 0:
            raise ProblemError(f"the coercivity bound is not positive at {where}")
        matrix = system.restrict(system.assemble(Role.STIFFNESS, at(row)))
        try:
            least = gaps.singular_value_estimate(matrix, norm.restricted, is_complex=True)
        except SingularError:
            least = 0.0
        if unproven := int(least < (1 - 1e-6) * given):
            warnings.warn(
                f"the given constant {given:.6g} is too large: at {where} the inf-sup constant is "
                f"{least:.3g}. The error figures are the residual over it, and may be under the "
                "error. Leave `coercivity` out, and the build proves a constant itself",
                RbeimWarning,
                stacklevel=5,
            )
            break
    values: Any = ()
    if norm.decoupled is not norm:
        values = spectra.least(norm.restricted, norm.decoupled.restricted)
        if values is None:
            raise NoProofError("the given inner product couples its fields too strongly")
    bound = stability(Method.GIVEN, [system.coercivity], [1.0] * len(values[:1]), values[:1])
    couplings = np.zeros((len(system.of(Role.STIFFNESS)), norm.fields, norm.fields))
    return Constants((bound, NO_BOUND), couplings, {"unproven": unproven, "resonant": 0})


def inf_sup_constants(
    system: System, norm: InnerProduct, round_off: RoundOff, generator: np.random.Generator
) -> Constants:
    """For a steady, linear, affine system. Raises NoProofError."""
    if system.coercivity is not None:
        return _given(system, norm, generator)
    product = norm.decoupled.restricted[:: system.parts, :: system.parts]
    parts, rotated = Decomposition.of(system, sparse.csr_array(product)), None
    if system.halves:
        thetas = parts.thetas(mixture(system.space.box, _SAMPLES, generator))
        shared = rotation.with_shared_damping(parts, thetas)
        rotated = _rotated(shared, round_off, thetas)
        if rotated and rotation.margins(shared, thetas).min() >= rotation.GOOD_MARGIN:
            return rotated
    try:
        return _anchored(parts, round_off, generator, is_damped=rotated is not None)
    except NoProofError:
        if rotated is None:
            raise
        return rotated
