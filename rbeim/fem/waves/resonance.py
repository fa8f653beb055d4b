"""Tell which problems can resonate, and refuse a full solution that lies on a resonance."""

from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from rbeim.errors import ProblemError, SolveError
from rbeim.fem.groups import Role
from rbeim.fem.system import System, Terms, at, matrix_sum
from rbeim.fem.waves.parts import signed_parts
from rbeim.linalg.factor import Factor, SingularError, positive_factor
from rbeim.linalg.refinement import Solve
from rbeim.linalg.symmetry import symmetric_part
from rbeim.memory import TooLargeError

# On a resonance the stiffness and the inertia cancel but for this share, which is about the
# relative distance from it. A solution would have lost all but a few of its digits.
_CANCELLED = 1e-10
_DETUNING = 1e-3

_ROWS = 8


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


def _is_indefinite(system: System) -> bool:
    """Whether the Hermitian part is, at some corner or inner point of the box."""
    box, generator = system.space.box, np.random.default_rng(0)
    corners, inner = box.corners(_ROWS, generator), box.random(_ROWS // 2, generator)
    for row in np.unique(np.vstack([box.high, box.low, corners, inner]), axis=0)[::-1]:
        with suppress(ProblemError, TooLargeError):  # a solve will say what is wrong
            matrix = symmetric_part(system.restrict(system.assemble(Role.STIFFNESS, at(row))))
            if positive_factor(np.sign(matrix.trace()) * matrix) is None:
                return True
    return False


def _remembered(test: Callable[[System], bool]) -> Callable[[System], bool]:
    known: WeakKeyDictionary[System, bool] = WeakKeyDictionary()
    return lambda system: (
        known[system] if system in known else known.setdefault(system, test(system))
    )


@_remembered
def _looks_like_wave(system: System) -> bool:
    if system.evolution or system.nonlinear or system.halves:
        return system.halves is not None
    return not system.multipliers and _has_negative_term(system)


@_remembered
def may_resonate(system: System) -> bool:
    """Whether it is steady and linear, is complex or has a negative term such as −ω²M, and is not
    definite throughout. Terms may also cancel in a sum that stays positive."""
    return _looks_like_wave(system) and _is_indefinite(system)


def stiffness_terms(system: System, point: np.ndarray) -> Terms:
    """Each piece with its factor, and each group by itself, over all dofs."""
    theta = system.theta(point)
    groups = (group for group in system.groups if group.role is Role.STIFFNESS)
    return [
        *((theta[piece.factor], piece.value) for piece in system.of(Role.STIFFNESS)),
        *((1.0, group.integrand.assemble(system.weight(group, point))) for group in groups),
    ]


def is_resonance(system: System, point: np.ndarray, error: SolveError) -> bool:
    """Whether a solve has failed since its terms cancel: with one of them changed, it succeeds."""
    if not (isinstance(error, SingularError) and may_resonate(system)):
        return False
    matrices = [factor * matrix for factor, matrix in stiffness_terms(system, point)]
    try:
        Factor(system.restrict(matrix_sum([*matrices, _DETUNING * matrices[0]], system.size)))
    except SolveError:
        return False
    return True


def require_no_resonance(system: System, point: np.ndarray, solve: Solve, u: np.ndarray) -> None:
    """Inverse iteration finds the nearest mode, whether the load excites it or not. On a resonance
    the terms' forces on that mode cancel. A user's solver may count its calls, so its solution u
    stands for the mode."""
    if not _looks_like_wave(system):
        return
    terms, free, mode = stiffness_terms(system, point), system.free, np.zeros(system.size)
    sizes = np.sum([np.abs(factor * matrix.diagonal()[free]) for factor, matrix in terms], axis=0)
    start = np.random.default_rng(0).standard_normal(len(free))
    mode[free] = u[free] if system.solver else solve(sizes * solve(sizes * start))
    forces = np.array([factor * (matrix @ mode)[free] for factor, matrix in terms])
    forces = forces[:, sizes > 0] / np.sqrt(sizes[sizes > 0])
    left = np.linalg.norm(forces.sum(axis=0))
    if left < _CANCELLED * np.linalg.norm(forces) and may_resonate(system):
        raise ResonanceError
