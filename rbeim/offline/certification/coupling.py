"""The constants behind a proven bound: one coercivity bound for all fields, or one for each.

Testing the error's equation with one field of the error gives
α_f ‖e_f‖ ≤ ‖r_f‖′ + Σ_g γ_fg ‖e_g‖, where γ_fg is the norm of the block between two fields. That
bounds each field in its own units, provided that the coupling is weak or runs one way.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.groups import Role
from rbeim.fem.norms import InnerProduct, block, is_skew, within_fields
from rbeim.fem.system import Piece, System
from rbeim.linalg import spectra
from rbeim.linalg.spectra import SPECTRA
from rbeim.linalg.symmetry import symmetric_part
from rbeim.offline.certification import coercivity
from rbeim.offline.certification.coercivity import NO_BOUND
from rbeim.offline.certification.round_off import RoundOff
from rbeim.offline.certification.symmetric_parts import timed_box
from rbeim.offline.flows.natural_norm import NaturalNorm
from rbeim.offline.parameter_space.training import mixture
from rbeim.online.kernels.data.layout import Stability

_SAMPLES = 256
WEAK = 0.9  # the largest spectral radius of γ/α at which the fields are bounded one by one


@dataclass(frozen=True, eq=False)
class Constants:
    """`stabilities` and `couplings` are as `Reduced` and `Frame` hold them, the latter with one
    entry for each piece of the stiffness. A saddle point or a wave has more members for the
    `frame`, and the first a `natural` norm for the residual of its constraint."""

    stabilities: tuple[Stability, ...]
    couplings: np.ndarray
    frame: dict[str, Any] | None = None
    natural: NaturalNorm | None = None

    @property
    def blockwise(self) -> bool:
        return len(self.stabilities) > 2


def block_norms(matrix: sparse.sparray, product: InnerProduct, *, diagonal: bool) -> np.ndarray:
    """Proven bounds on the norms of the blocks between fields, on the free dofs.

    The blocks on the `diagonal`, if wanted, must be symmetric.
    """
    norms, free = np.zeros((product.fields,) * 2), product.free
    for row, column in np.ndindex(norms.shape):
        if row == column and not diagonal:
            continue
        part = block(matrix, product.labels == row, product.labels == column)[free][:, free]
        if part.nnz:
            part = part if row == column else part + part.T
            ends = spectra.limits(part, 0, product.restricted, product.factor)
            norms[row, column] = np.abs(ends).max()
    return norms


def uncovered(system: System, piece: Piece, round_off: RoundOff) -> np.ndarray:
    """What a coercivity bound may have missed of a piece: round-off, and all of a skew one."""
    norms = SPECTRA * round_off.block_norms(piece.value)
    if is_skew(system, piece):
        norms += round_off.block_norms(symmetric_part(piece.value))
    return norms


def _field_by_field(
    system: System, product: InnerProduct, noise: np.ndarray, generator: np.random.Generator
) -> tuple[list[Stability], np.ndarray] | None:
    masses = (piece.value for piece in system.of(Role.MASS))
    if Role.STIFFNESS in system.timed or any(
        within_fields(mass, product.labels).nnz != mass.nnz for mass in masses
    ):
        return None
    bounds = []
    for field in range(product.fields):
        free = system.free[product.labels[system.free] == field]
        own = replace(system, free=free), replace(product, free=free)
        bounds.append(coercivity.stiffness_bound(*own, generator) if len(free) else NO_BOUND)
        if bounds[-1] is NO_BOUND:
            return None
    pieces = system.of(Role.STIFFNESS)
    couplings = noise + [block_norms(piece.value, product, diagonal=False) for piece in pieces]
    for point in mixture(timed_box(system, system.space.box), _SAMPLES, generator):
        theta = system.theta(point)
        least = np.array([coercivity.evaluate(bound, theta) for bound in bounds])
        norms = np.tensordot(np.abs(theta[[piece.factor for piece in pieces]]), couplings, 1)
        if least.min() <= 0 or np.abs(np.linalg.eigvals(norms / least[:, None])).max() > WEAK:
            return None
    return bounds, couplings


def _is_drowned(
    system: System, bound: Stability, noise: np.ndarray, generator: np.random.Generator
) -> bool:
    """Whether round-off uses up a positive bound somewhere, so that no query there is certified."""
    factors = [piece.factor for piece in system.of(Role.STIFFNESS)]
    points = mixture(timed_box(system, system.space.box), _SAMPLES, generator)
    return any(
        0 < coercivity.evaluate(bound, theta) <= np.abs(theta[factors]) @ noise.sum(axis=(1, 2))
        for theta in map(system.theta, points)
    )


def constants(
    system: System, norm: InnerProduct, round_off: RoundOff, generator: np.random.Generator
) -> Constants | None:
    """For an affine, linear system; None if no proof is found."""
    mass = coercivity.mass_bound(system, generator) if system.evolution else NO_BOUND
    pieces, product = system.of(Role.STIFFNESS), norm.decoupled
    if not pieces or (system.evolution and mass is NO_BOUND):
        return None
    noise = np.array([uncovered(system, piece, round_off) for piece in pieces])
    if system.coercivity is not None:
        whole = coercivity.given_bound(system, norm, generator)
    elif product.fields > 1 and (found := _field_by_field(system, product, noise, generator)):
        return Constants((NO_BOUND, mass, *found[0]), found[1])
    else:
        whole = coercivity.stiffness_bound(system, product, generator)
    if whole is NO_BOUND or _is_drowned(system, whole, noise, generator):
        return None
    return Constants((whole, mass), noise)
