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
_PINNED_LEAK = 0.02  # of the flow along the walls, that corners may leak into a pinned node
_ROUND_OFF = 1e-10  # of the net flux, beside the terms that it sums

OPEN_OR_ENCLOSED = (
    "A flow must be open throughout or enclosed throughout: keep the outlet from shutting, or "
    "split the ranges where it does"
)

# What round-off leaves of the force of a constant, beside its absolute sum. In the other fields it
# cancels between cells, and in its own within each cell.
_UNSEEN, _UNSEEN_BY_ITSELF = 1e-8, 1e-14


def is_unseen(matrix: Any, places: np.ndarray, *, own: bool = True, others: bool = True) -> bool:
    """Whether the constant on some rows is a null vector on both sides of a matrix.

    That is asked of the `own` block of those rows, of their coupling to the `others`, or of both.
    """
    constant = np.zeros(matrix.shape[0])
    constant[places] = 1.0
    parts = [(constant == 1, _UNSEEN_BY_ITSELF)] * own + [(constant == 0, _UNSEEN)] * others
    for side in (matrix, matrix.T):
        forces, sizes = np.abs(side @ constant), abs(side) @ constant
        for part, share in parts:
            # A row may hold only round-off, as where the integral of a derivative vanishes.
            floor = np.median(sizes[part & (sizes > 0)]) if sizes[part].any() else 0.0
            if (forces > share * np.maximum(sizes, floor))[part].any():
                return False
    return True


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
    """Their methods take matrices and vectors over the free dofs, unless they say otherwise.

    The `members` always hold. An `occasional` one holds where a penalty or a drain that fixes its
    constant vanishes. The dofs of an enclosed body whose multiplier is `pinned_at_a_node` need no
    gauge, but can take no net flux either.
    """

    members: tuple[Gauge, ...] = ()
    occasional: tuple[Gauge, ...] = ()
    pinned_at_a_node: tuple[tuple[str, np.ndarray], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def encloses(self) -> bool:
        return bool(self.members or self.pinned_at_a_node)

    def moved(self, integrals: np.ndarray) -> "Gauges":
        """With the means that the `integrals` of the basis functions give, over all dofs."""
        members, occasional = (
            tuple(replace(e, means=integrals[e.dofs] / integrals[e.dofs].sum()) for e in gauges)
            for gauges in (self.members, self.occasional)
        )
        return replace(self, members=members, occasional=occasional)

    def needed_by(self, matrix: Any) -> "Gauges":
        """With those occasional ones as members that a matrix over all dofs leaves free."""
        free = (each for each in self.occasional if is_unseen(matrix, each.dofs, others=False))
        return replace(self, members=(*self.members, *free), occasional=())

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

    def require_enclosed(self, matrix: Any) -> None:
        """The gauges were found at a few parameters. Raise if they do not hold for this matrix."""
        for each in self.members:
            if not is_unseen(matrix, each.places, own=False):
                raise SolveError(
                    f"the equations fix the constant in {each.name!r} here, but the flow is "
                    f"enclosed at other parameters or times. {OPEN_OR_ENCLOSED}"
                )

    def require_balance(
        self, matrix: Any, u: np.ndarray, load: np.ndarray, net: np.ndarray, free: np.ndarray
    ) -> None:
        """Raise if the residual `net` of matrix·u = load has a net flux. All are over all dofs."""
        fixed = np.ones(len(u))
        fixed[free] = 0.0
        bodies = [(each.name, each.dofs, 0.0) for each in self.members]
        bodies += [(name, dofs, _PINNED_LEAK) for name, dofs in self.pinned_at_a_node]
        for name, dofs, leak in bodies:
            rows, sources = matrix[dofs], np.abs(load[dofs]).sum()
            sums, sizes = np.abs(rows.sum(axis=0)), abs(rows).sum(axis=0)
            gross, whole = sums @ np.abs(u) + sources, sizes @ np.abs(u)
            allowed = LARGEST_IMBALANCE * gross + _ROUND_OFF * whole
            allowed += leak * (sizes * (sums < _UNSEEN * sizes)) @ np.abs(u * fixed)
            if (flux := abs(net[dofs].sum())) > allowed:
                raise SolveError(
                    "the flow is enclosed, but its boundary values and sources have a net flux of "
                    f"{flux:.3g}, which is {flux / gross:.2%} of all that flows in and out. So no "
                    f"{name!r} can make it conserve mass. Balance the inflow with the "
                    "outflow, or leave an outlet without a Dirichlet condition. Where a sliding "
                    "wall meets a fixed one, state the fixed one last; and a curved one may need "
                    "a finer mesh"
                )
