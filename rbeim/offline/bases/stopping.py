"""Why a basis cannot reach the tolerance: the reasons, and how the true one is told."""

import numpy as np

from rbeim.errors import SolveError
from rbeim.fem import truth
from rbeim.fem.flows.enclosure import shut_drain
from rbeim.fem.groups import Role
from rbeim.fem.system import at
from rbeim.linalg.factor import Factor
from rbeim.memory import TooLargeError
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.certification.calibration import LEAST_SAFETY

NEAR_FLOOR = 30.0  # noise in snapshots and in Newton's method can hold a figure this far over it
_UNSTABLE = 100.0  # how much nearer to singular than the full system an unstable reduced one is
_POWER_STEPS = 4
_LEVEL = 0.01  # a basis with under this share of a multiplier's constant holds its mean at zero


class Final(str):
    """A reason that no splitting of the box can remove."""


class AtFloor(Final):
    """The reason where round-off is all that is left."""


INTERPOLATION = (
    "the interpolation of a coefficient cannot be made accurate enough; it may be rough, "
    "or move too much for one cell (try hp)"
)


def size_limit(size: int) -> str:
    return f"the basis reached max_size = {size}"


def _is_unstable(reducer: Reducer, row: np.ndarray) -> bool:
    """Whether the Galerkin matrix is far nearer to singular than the full one, in the norm."""
    fom, system = reducer.fom, reducer.fom.system
    basis = reducer.vectors[reducer.projection.known :, system.free]
    if (fom.frame.exact and not system.multipliers) or not len(basis):
        return False
    point = at(row, system.evolution.end if system.evolution else 0.0)
    try:
        u = reducer.snapshots.one(row) if system.nonlinear else np.zeros(system.size)
        matrix = truth.jacobian(system, point, np.atleast_2d(u)[-1])
        if system.evolution:
            matrix = matrix + system.assemble(Role.MASS, point) / system.evolution.end
        matrix = system.gauges.needed_by(matrix).pinned(system.restrict(matrix))
        solves = Factor(matrix).solve, Factor(matrix.T).solve
    except (SolveError, TooLargeError):
        return False
    x, product = np.random.default_rng(0).standard_normal(len(system.free)), fom.product.restricted
    for step in range(_POWER_STEPS):
        x /= np.sqrt(x @ (product @ x))
        x = solves[step % 2](product @ x)
    full = 1 / np.sqrt(x @ (product @ x))
    return bool(_UNSTABLE * np.linalg.svd(basis @ (matrix @ basis.T), compute_uv=False)[-1] < full)


def _shut_drain(reducer: Reducer, row: np.ndarray) -> str | None:
    """If the basis holds some of a constant that nothing fixes in a part of the ranges.

    The errors in that part spoil the figures at all rows, through the safety factor.
    """
    system, product = reducer.fom.system, reducer.fom.product.matrix
    for gauge in system.gauges.occasional:
        loads = product[:, gauge.dofs].sum(axis=1)
        held = np.linalg.norm(reducer.vectors[reducer.projection.known :] @ loads)
        if held > _LEVEL * np.sqrt(loads[gauge.dofs].sum()) and (
            reason := shut_drain(system, gauge, row)
        ):
            return reason
    return None


def diagnose(reducer: Reducer, row: np.ndarray) -> str:
    """Why the figure at a row stays over the tolerance, although snapshots add nothing more."""
    where = reducer.fom.system.space.describe(row)
    if reason := _shut_drain(reducer, row):
        return Final(reason)
    if _is_unstable(reducer, row):
        return (
            f"the reduced system is unstable at {where}: it is nearly singular where the full one "
            "is not, as can happen for a saddle point or another indefinite problem"
        )
    figures, excess = (each[0] for each in reducer.sweep(row[None]))
    if not np.isfinite(figures).all():
        return f"the reduced system cannot be solved at {where}"
    # A large safety factor stands for an error that the estimate cannot see, and is no round-off.
    if max(excess[figures.argmax()], reducer.safeties.max() / LEAST_SAFETY) <= NEAR_FLOOR:
        return AtFloor(f"the error is down to round-off, so no snapshot can lower it (at {where})")
    if reducer.levels:
        return INTERPOLATION
    return f"the basis holds the solution at {where}, but the error figure there does not fall"
