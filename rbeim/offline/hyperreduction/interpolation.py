"""EIM or gEIM of one group's weight, at a coarse level for the solve and a fine one to check it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rbeim import approx
from rbeim.fem.groups import Group

MAX_POINTS = 600


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The weight is about `basis` @ coefficients, and `functionals` give its readings.

    The solve fits the first `modes` functions to the first `readings` readings: by interpolation
    if these are as many, else by least squares. The error estimate interpolates with `fine`.
    """

    basis: np.ndarray
    functionals: Any
    modes: int = 0
    readings: int = 0
    fine: int = 0

    @classmethod
    def empty(cls, group: Group) -> "Interpolation":
        points = len(group.measure)
        return cls(np.empty((points, 0)), sparse.csr_array((0, points)))

    @property
    def count(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def matrix(self) -> np.ndarray:
        """The readings of the basis: lower triangular."""
        return np.asarray(self.functionals @ self.basis)

    def fit(self, modes: int, readings: int) -> np.ndarray:
        """The matrix from readings to coefficients."""
        block = self.matrix[:readings, :modes]
        if modes == readings:
            return linalg.solve_triangular(block, np.eye(modes), lower=True)
        return np.linalg.pinv(block)

    def coarsening(self) -> np.ndarray:
        """The matrix from the fine readings of a weight to those of its coarse remainder."""
        change = np.eye(self.fine)
        coarse = self.matrix[: self.fine, : self.modes] @ self.fit(self.modes, self.readings)
        change[:, : self.readings] -= coarse
        return change

    def at_fine_level(self) -> "Interpolation":
        return replace(self, modes=self.fine, readings=self.fine)

    def remainders(self, weights: np.ndarray) -> np.ndarray:
        """What the whole basis leaves of each column."""
        if not self.count:
            return weights
        readings = self.functionals @ weights
        return weights - self.basis @ linalg.solve_triangular(self.matrix, readings, lower=True)


def _local_averages(group: Group) -> Any:
    """The mean over each cell or facet; then, weakly, single points, for what no mean can see."""
    cells, points = group.integrand.shape
    measure = group.measure.reshape(cells, points)
    shares = measure / measure.sum(axis=1, keepdims=True)
    averages = sparse.csr_array(
        (shares.ravel(), np.arange(shares.size), np.arange(cells + 1) * points)
    )
    return sparse.vstack([averages, sparse.eye_array(shares.size) / 1024], format="csr")


def extended(
    interpolation: Interpolation, group: Group, remainders: np.ndarray, error: float, kind: str
) -> tuple[Interpolation, np.ndarray]:
    """Go on until the columns of `remainders` are under `error` in L², or the limit is reached.

    Also returns their largest error before each new function, and after the last.
    """
    measure = np.abs(group.measure)  # some quadrature rules have a negative weight
    largest = np.sqrt(measure @ remainders**2).max(initial=0.0)
    rank = min(MAX_POINTS, len(measure)) - interpolation.count
    if largest <= error or rank <= 0:
        return interpolation, np.array([largest])
    stop: dict[str, Any] = {"rank": rank, "tol": error / largest, "p": 2}
    if kind == "geim":
        dictionary = _local_averages(group)
        found = approx.geim(remainders, dictionary, inner_product=measure, **stop)
    else:
        dictionary = sparse.eye_array(len(measure), format="csr")
        found = approx.eim(remainders, weights=measure, **stop)
    # Round-off has left the new functions a trace of the earlier readings.
    basis = np.hstack([interpolation.basis, interpolation.remainders(found.basis)])
    functionals = sparse.vstack([interpolation.functionals, dictionary[found.points]], format="csr")
    return replace(interpolation, basis=basis, functionals=functionals), found.errors
