"""Tell which problems can resonate, and refuse a full solution that lies on a resonance."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rbeim.errors import SolveError
from rbeim.fem.groups import Role
from rbeim.fem.system import System, at, matrix_sum
from rbeim.fem.waves.parts import signed_parts
from rbeim.linalg.factor import Factor

# On a resonance the stiffness and the inertia cancel but for this share, which is about the
# relative distance from it. A solution would have lost all but a few of its digits.
_CANCELLED = 1e-10
_DETUNING = 1e-3

_KNOWN: WeakKeyDictionary[System, bool] = WeakKeyDictionary()


class ResonanceError(SolveError):
    def __init__(
        self,
        message: str = "the system is singular: this is a resonance without damping, where no "
        "solution exists. Move the parameter off it, or add damping",
    ) -> None:
        super().__init__(message)


def _has_negative_term(system: System) -> bool:
    box = system.space.box
    points = [at(row) for row in (box.low, system.space.reference, box.high)]
    with np.errstate(all="ignore"):
        thetas = np.array([system.factors.values(p, system.externals)[:, 0] for p in points])
        for piece in system.of(Role.STIFFNESS):
            if any((thetas[:, piece.factor] * e.sign < 0).any() for e in signed_parts(piece)):
                return True
        for group in system.groups:
            for point in points[1:] if group.role is Role.STIFFNESS else ():
                if (
                    group.integrand.assemble(group.weight(point, system.externals, None)).trace()
                    < 0
                ):
                    return True
    return False


def may_resonate(system: System) -> bool:
    """Whether it is steady and linear, and is complex or has a negative term such as −ω²M."""
    if system.evolution or system.nonlinear or system.halves:
        return system.halves is not None
    if system not in _KNOWN:
        _KNOWN[system] = not system.multipliers and _has_negative_term(system)
    return _KNOWN[system]


def _matrices(system: System, point: np.ndarray) -> Iterator[Any]:
    theta = system.theta(point)
    yield from (theta[piece.factor] * piece.value for piece in system.of(Role.STIFFNESS))
    for group in system.groups:
        if group.role is Role.STIFFNESS:
            yield group.integrand.assemble(system.weight(group, point))


def is_resonance(system: System, point: np.ndarray, error: SolveError) -> bool:
    """Whether a solve has failed since its terms cancel: with one of them changed, it succeeds."""
    if not (may_resonate(system) and "singular" in str(error)):
        return False
    matrices = list(_matrices(system, point))
    try:
        Factor(system.restrict(matrix_sum([*matrices, _DETUNING * matrices[0]], system.size)))
    except SolveError:
        return False
    return True


def cancellation(system: System, point: np.ndarray, u: np.ndarray) -> float:
    """The share of the terms' forces that is left in their sum, for u over the free dofs."""
    whole, matrices = np.zeros(system.size), list(_matrices(system, point))
    whole[system.free] = u
    scales = np.sqrt(np.sum([np.abs(each.diagonal()) for each in matrices], axis=0))[system.free]
    forces = np.array([each @ whole for each in matrices])[:, system.free[scales > 0]]
    forces /= scales[scales > 0]
    return float(np.linalg.norm(forces.sum(axis=0)) / np.linalg.norm(forces)) if u.any() else 1.0


def require_no_resonance(system: System, point: np.ndarray, u: np.ndarray) -> None:
    if cancellation(system, point, u[system.free]) < _CANCELLED:
        raise ResonanceError
