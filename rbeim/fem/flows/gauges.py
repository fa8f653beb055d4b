"""The gauge of a multiplier that the equations leave free by a constant: its mean is zero.

Write Z for that constant, and w for the weights of the mean on the unmoved mesh. The matrix has Z
as a null vector on both sides, so the equations hold only if Zᵀ(load) = 0: no net flux. What the
interpolation of boundary values leaves of that is taken out as an even source, w·Zᵀ(residual).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import SolveError
from rbeim.linalg.refinement import Solve

LARGEST_IMBALANCE = 1e-3  # of the net flux, beside all that flows in and out
_ROUND_OFF = 1e-10  # of the net flux, beside the terms that it sums


def eliminated_size(matrix: Any, at: int) -> float:
    """About the diagonal entry that a multiplier's row gets when the others are eliminated."""
    links, diagonal = abs(matrix[[at]].multiply(matrix[:, [at]].T)), np.abs(matrix.diagonal())
    return float((links @ (1 / np.where(diagonal > 0, diagonal, np.inf)))[0]) or 1.0


@dataclass(frozen=True, eq=False)
class Gauge:
    """For the field `name` in one body, whose `dofs` have the `places` among the free dofs.

    `weights` are w, and `means` those of the mesh as it has moved. Both sum to 1. A reduced
    system gets the equation `stiffness` · ∫ p = 0, which is then a little stiffer than its others.
    """

    name: str
    dofs: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    stiffness: float


@dataclass(frozen=True, eq=False)
class Gauges:
    """Their methods take matrices and vectors over the free dofs, unless they say otherwise."""

    members: tuple[Gauge, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.members)

    def moved(self, integrals: np.ndarray) -> "Gauges":
        """With the means that the `integrals` of the basis functions give, over all dofs."""
        parts = (integrals[each.dofs] for each in self.members)
        pairs = zip(self.members, parts, strict=True)
        return Gauges(tuple(replace(each, means=part / part.sum()) for each, part in pairs))

    def constants(self, size: int) -> np.ndarray:
        """Each Z, as a row."""
        rows = np.zeros((len(self.members), size))
        for row, each in zip(rows, self.members, strict=True):
            row[each.places] = 1.0
        return rows

    def balanced(self, residuals: np.ndarray) -> np.ndarray:
        """Without their net flux. They lie along the last axis."""
        residuals = residuals.copy() if self else residuals
        for each in self.members:
            net = residuals[..., each.places].sum(axis=-1, keepdims=True)
            residuals[..., each.places] -= net * each.weights
        return residuals

    def centred(self, vectors: np.ndarray) -> np.ndarray:
        """Less their means. They lie along the last axis."""
        vectors = vectors.copy() if self else vectors
        for each in self.members:
            vectors[..., each.places] -= (vectors[..., each.places] @ each.means)[..., None]
        return vectors

    def pinned(self, matrix: Any, *, whole: bool = False) -> Any:
        """Made regular by one entry on the diagonal.

        A `whole` matrix is over all dofs.
        """
        for each in self.members:
            at = (each.dofs if whole else each.places)[0]
            entry = (np.sign(matrix.diagonal()[at]) or -1.0) * eliminated_size(matrix, at)
            matrix = matrix + sparse.csr_array(([entry], ([at], [at])), matrix.shape)
        return matrix

    def around(self, solve: Solve) -> Solve:
        """The solver of the singular matrix, from that of the `pinned` one."""
        if not self:
            return solve
        return lambda loads: self.centred(solve(self.balanced(loads.T).T).T).T

    def require_balance(
        self, matrix: Any, u: np.ndarray, load: np.ndarray, net: np.ndarray
    ) -> None:
        """Raise if the residual `net` of matrix·u = load has a net flux. All are over all dofs."""
        for each in self.members:
            rows, sources = matrix[each.dofs], np.abs(load[each.dofs]).sum()
            gross = np.abs(rows.sum(axis=0)) @ np.abs(u) + sources
            noise = _ROUND_OFF * (abs(rows) @ np.abs(u)).sum()
            if (flux := abs(net[each.dofs].sum())) > LARGEST_IMBALANCE * gross + noise:
                raise SolveError(
                    "the flow is enclosed, but its boundary values and sources have a net flux of "
                    f"{flux:.3g}, which is {flux / gross:.2%} of all that flows in and out. So no "
                    f"{each.name!r} can make it conserve mass. Balance the inflow with the "
                    "outflow, or leave an outlet without a Dirichlet condition. Where a sliding "
                    "wall meets a fixed one, state the fixed one last"
                )
