"""Snapshots of a large steady linear problem, iterated on the inner product's factor.

Each starts from the reduced solution, so it needs only a few digits more, and no factor of its own.
No error figure assumes that a snapshot is exact: it is that of the answer's own residual.
"""

import hashlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rbeim.fem.groups import Role
from rbeim.fem.system import at
from rbeim.linalg.krylov import minimal_residual
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.running.snapshots import Snapshots

_WORTHWHILE = 25  # solves that a factor must cost, for iterating to pay
_MOST_ITERATIONS = 60  # each keeps three vectors

# A snapshot is this much more accurate than `tol`. It takes the first such of a few accuracies, so
# that builds with nearby tolerances share their snapshots in a cache.
_BEYOND_TOL = 0.1
_ACCURACIES = 1e-5, 1e-7, 1e-9
_LEAST_GAIN = 1e-2  # on the residual of the start, whose error figure may be only an estimate


def is_iterable(fom: FullOrderModel) -> bool:
    system = fom.system
    if system.evolution or system.nonlinear or system.fixed_stiffness or system.solver:
        return False
    if system.multipliers or system.halves or fom.frame.resonant:  # X is no preconditioner there
        return False
    return fom.product.factor.solves >= _WORTHWHILE


class IteratedSnapshots:
    """`accuracy` is relative, and is None where full solves are as cheap or are needed."""

    def __init__(self, snapshots: Snapshots, relative_tol: Callable[[], float]) -> None:
        self.snapshots, self.fom = snapshots, snapshots.fom
        self.accuracy = None
        if is_iterable(self.fom):
            needed = _BEYOND_TOL * relative_tol()
            self.accuracy = next((each for each in _ACCURACIES if each <= 1.01 * needed), None)

    @cached_property
    def _norm_digest(self) -> bytes:
        return hashlib.sha256(self.fom.product.restricted.data).digest()

    def _iterated(self, row: np.ndarray, start: np.ndarray, goals: np.ndarray) -> np.ndarray | None:
        system, factor, point = self.fom.system, self.fom.product.factor, at(row)
        terms, free = system.terms_at(Role.STIFFNESS, point), system.free
        u, whole = system.assemble(Role.BOUNDARY, point), np.zeros(system.size)
        u[free] = start[free]

        def forces(vector: np.ndarray) -> np.ndarray:
            return np.asarray(sum(factor * (matrix @ vector) for factor, matrix in terms))[free]

        def apply(x: np.ndarray) -> np.ndarray:
            whole[free] = x
            return forces(whole)

        residual = system.assemble(Role.LOAD, point)[free] - forces(u)
        most = int(min(factor.solves, _MOST_ITERATIONS))
        change = minimal_residual(apply, factor.solve, residual, goals, self.fom.masks, most)
        if change is None:
            return None
        u[free] += change
        return u

    def at(self, row: np.ndarray, start: np.ndarray, figures: np.ndarray) -> np.ndarray | None:
        """From a `start` over all dofs, whose fields have these relative error `figures`.

        None if it would take longer than a full solve.
        """
        assert self.accuracy is not None
        goals = np.minimum(self.accuracy / np.clip(figures, self.accuracy, 1.0), _LEAST_GAIN)
        cache, recipe = self.snapshots.cache, b""
        if cache:
            recipe = hashlib.sha256(self._norm_digest + start.tobytes() + goals.tobytes()).digest()
            if (u := cache.read(row, recipe)) is not None:
                return u
        if (u := self._iterated(row, start, goals)) is not None:
            self.snapshots.solves += 1
            if cache:
                cache.write(row, u, recipe)
        return u
