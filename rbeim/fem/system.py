"""A problem after assembly: plain arrays and tapes, with none of the user's closures.

Every parametrised object is a sum of pieces θ(μ, t)·value and of groups, whose weight varies with
x and (μ, t) or the solution. A point is a parameter row with the time appended.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import ProblemError
from rbeim.fem.flows.gauges import Gauges
from rbeim.fem.flows.trilinear import Trilinear
from rbeim.fem.groups import MATRIX_ROLES, OUTPUT_ROLES, Group, Peak, Role
from rbeim.fem.motions import Motions
from rbeim.fem.terms.summands import Summands
from rbeim.linalg.compensated import CompensatedSum, inner_products
from rbeim.linalg.direct.patterns import canonical
from rbeim.parameters import Space
from rbeim.shape import Shape
from rbeim.tape import Externals, Tape

_STACKED_ENTRIES = 2**24  # up to so many, the stiffness's pieces are also kept on one pattern

# A sum Σ θ_q · value_q, kept apart so that a residual does not see it rounded.
Terms = list[tuple[float, Any]]


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown of the problem: a part of a composite element, or else the whole element.

    `dofs` are its numbers among all dofs, in ascending order. `unit` is only a label.
    """

    name: str
    dofs: np.ndarray
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """`factor` indexes θ. `sign` is 1 or -1 for a matrix proven semidefinite, else 0."""

    role: Role
    factor: int
    value: Any
    label: str
    sign: int = 0
    output: int = 0
    summands: Summands = field(default_factory=Summands)  # of a matrix
    magnitude: np.ndarray | None = None  # of a reaction's vector, before anything cancels
    phase: complex = 1  # that multiplies it, in the halves of a complex system


@dataclass(frozen=True)
class Evolution:
    """`implicitness` weights the new step: 1 for backward Euler, 1/2 for Crank-Nicolson."""

    end: float
    steps: int
    implicitness: float

    @property
    def step(self) -> float:
        return self.end / self.steps

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.steps + 1) * self.step


@dataclass(frozen=True, eq=False)
class System:
    """`free` lists the unknown dofs, and `h1` is the H¹ Gram matrix where a solver may need it.

    `factors` gives θ; `coercivity` indexes the user's bound in it. Nonlinear groups come first,
    and then the other stateful ones.
    `timed` holds the roles that depend on t, and `terms` says how each term was split.

    A complex problem is its real form, in which each dof is a real and an imaginary part in turn.
    So is each complex output, whose name then stands twice in `outputs`. Its `halves` are the same
    terms over the complex dofs, each a real array with a phase.
    """

    space: Space
    size: int
    free: np.ndarray
    factors: Tape
    externals: Externals
    pieces: tuple[Piece, ...]
    groups: tuple[Group, ...]
    outputs: tuple[str, ...]
    coercivity: int | None
    evolution: Evolution | None
    timed: frozenset[Role]
    terms: tuple[dict[str, Any], ...]
    spatial_dimension: int
    components: int
    fields: tuple[Field, ...]
    motions: Motions
    trilinears: tuple[Trilinear, ...] = ()
    # By field: the share that a multiplier's own block has beside what elimination gives it.
    multipliers: dict[int, float] = field(default_factory=dict)
    gauges: Gauges = field(default_factory=Gauges)
    unity: int | None = None  # the entry of θ that is 1, if there are multipliers
    fixed_stiffness: bool = False  # whether the matrix is the same at every parameter
    finite_strain: bool = False  # whether a nonlinear term forms the deformation gradient
    shape: Shape | None = None  # where the mesh's nodes are, if they move
    h1: Any = None
    solver: Callable[..., Any] | None = field(default=None, repr=False)
    halves: "System | None" = field(default=None, repr=False)

    @property
    def parts(self) -> int:
        """The real numbers in each dof."""
        return 1 if self.halves is None else 2

    @property
    def imaginary(self) -> np.ndarray:
        """1 for each of the `outputs` that is the imaginary part of the one before it."""
        return np.array([name in self.outputs[:i] for i, name in enumerate(self.outputs)], np.int64)

    @property
    def nonlinear(self) -> bool:
        return bool(self.trilinears) or any(group.nonlinear for group in self.groups)

    @property
    def is_flow(self) -> bool:
        """Whether it is a saddle point with quadratic terms, as the Navier-Stokes equations are."""
        return bool(self.multipliers and self.trilinears) and not self.finite_strain

    @property
    def has_laws(self) -> bool:
        """Whether the nonlinear terms are whole, for an empirical quadrature."""
        return self.has(Role.LAW)

    @cached_property
    def labels(self) -> np.ndarray:
        """The number of each dof's field."""
        labels = np.zeros(self.size, dtype=np.int64)
        for index, each in enumerate(self.fields):
            labels[each.dofs] = index
        return labels

    def of(self, role: Role) -> list[Piece]:
        return [piece for piece in self.pieces if piece.role is role]

    def has(self, role: Role) -> bool:
        return any(part.role is role for part in (*self.pieces, *self.groups))  # type: ignore[attr-defined]

    def describe(self, point: np.ndarray) -> str:
        return self.space.describe(point) + (f", t={point[-1]:.8g}" if self.evolution else "")

    def _not_finite(self, label: str, point: np.ndarray, where: str = "") -> ProblemError:
        return ProblemError(
            f"the coefficient of {label} is not finite at {self.describe(point)}{where}"
        )

    def theta(self, point: np.ndarray) -> np.ndarray:
        theta = self.factors.values(point, self.externals)[:, 0]
        if not np.isfinite(theta).all():
            labels = [piece.label for piece in self.pieces if not np.isfinite(theta[piece.factor])]
            labels += [e.label for e in self.trilinears if not np.isfinite(theta[e.factors]).all()]
            raise self._not_finite(labels[0] if labels else "the coercivity bound", point)
        return theta

    def thetas(self, points: np.ndarray, pieces: list[Piece]) -> np.ndarray:
        """The factors of some pieces, as (points, pieces)."""
        factors = [piece.factor for piece in pieces]
        return np.array([self.theta(point)[factors] for point in points])

    def weight(self, group: Group, point: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        weight = group.weight(point, self.externals, u)
        if not np.isfinite(weight).all():
            x = group.points[:, np.argmin(np.isfinite(weight))]
            raise self._not_finite(group.label, point, f", x={x.tolist()}")
        return weight

    @cached_property
    def _stacked(self) -> tuple[Any, Any] | None:
        """The stiffness's pattern, and the matrix from its pieces' factors to the values there."""
        pieces = [canonical(piece.value) for piece in self.of(Role.STIFFNESS)]
        if len(pieces) < 2 or sum(each.nnz for each in pieces) > _STACKED_ENTRIES:
            return None
        marks = [
            sparse.csr_array((np.ones(each.nnz), each.indices, each.indptr), each.shape)
            for each in pieces
        ]
        pattern = matrix_sum(marks, self.size)
        pattern.data = np.arange(1.0, pattern.nnz + 1)
        places = np.concatenate([pattern.multiply(each).data - 1 for each in marks])
        starts = np.cumsum([0, *(each.nnz for each in pieces)], dtype=np.int32)
        entries = np.concatenate([each.data for each in pieces]), places.astype(np.int32), starts
        return pattern, sparse.csc_array(entries, (pattern.nnz, len(pieces)))

    def terms_at(self, role: Role, point: np.ndarray) -> Terms:
        if any(group.role is role for group in self.groups):
            return [(1.0, self.assemble(role, point))]
        theta = self.theta(point)
        return [(theta[piece.factor], piece.value) for piece in self.of(role)]

    def assemble(self, role: Role, point: np.ndarray) -> Any:
        """The matrix or the vector of a role over all dofs, without its nonlinear groups."""
        theta, pieces = self.theta(point), self.of(role)
        if role is Role.STIFFNESS and self._stacked:
            pattern, stack = self._stacked
            values = stack @ theta[[piece.factor for piece in pieces]]
            indices = pattern.indices.copy(), pattern.indptr.copy()
            parts = [sparse.csr_array((values, *indices), pattern.shape)]
        else:
            parts = [theta[each.factor] * each.value for each in pieces]
        for group in self.groups:
            if group.role is role and not group.stateful:
                parts.append(group.integrand.assemble(self.weight(group, point)))
        if role not in MATRIX_ROLES:
            return sum(parts, np.zeros(self.size))
        return matrix_sum(parts, self.size)

    def gauges_at(self, point: np.ndarray, matrix: Any) -> Gauges:
        """Those of a matrix over all dofs, with the means over the mesh as it has moved.

        Beside a nonlinear group no occasional one is taken, since the group may fix the constant.
        """
        is_known = not any(group.nonlinear for group in self.groups)
        gauges = self.gauges.needed_by(matrix) if is_known else replace(self.gauges, occasional=())
        return gauges.moved(self.assemble(Role.MEAN, point)) if gauges and self.shape else gauges

    def restrict(self, matrix: Any) -> Any:
        return matrix[self.free][:, self.free]

    def outputs_at(self, point: np.ndarray, u: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Every output of one state, and its `rate` du/dt. Each term is summed to one rounding."""
        theta, values = self.theta(point), np.zeros(len(self.outputs))
        operands = {Role.RATE: rate, Role.CONSTANT: np.ones(self.size)}

        def applied(role: Role, value: Any) -> float:
            if role is Role.QUADRATIC:
                value = CompensatedSum(self.size).add_product(1, value, u).value
            return float(inner_products(value[None], operands.get(role, u)[None])[0, 0])

        for piece in self.pieces:
            if piece.role in OUTPUT_ROLES:
                values[piece.output] += theta[piece.factor] * applied(piece.role, piece.value)
        for group in self.groups:
            if isinstance(group, Peak):
                values[group.output] = (group.means @ self.weight(group, point, u)).max()
            elif group.role in OUTPUT_ROLES:
                vector = group.integrand.assemble(self.weight(group, point, u))
                values[group.output] += applied(group.role, vector)
        return values

    def output_series(self, row: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Those of a solution or a trajectory, as (outputs, states). At t = 0 the rate is zero."""
        if self.evolution is None:
            return self.outputs_at(at(row), u, np.zeros(self.size))[:, None]
        step = self.evolution.step
        return np.transpose(
            [
                self.outputs_at(at(row, k * step), state, (state - u[max(k - 1, 0)]) / step)
                for k, state in enumerate(u)
            ]
        )

    def output_values(self, row: np.ndarray, u: np.ndarray) -> dict[str, Any]:
        series = self.output_series(row, u)
        found: dict[str, Any] = {}
        for name, value in zip(
            self.outputs, series if self.evolution else series[:, 0], strict=True
        ):
            found[name] = found[name] + 1j * value if name in found else value
        return found


def at(row: np.ndarray, time: float = 0.0) -> np.ndarray:
    return np.append(row, time)


def matrix_sum(parts: list[Any], size: int) -> Any:
    return sum(parts[1:], parts[0]) if parts else sparse.csr_array((size, size))
