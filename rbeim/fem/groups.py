"""The parts of a system that do not separate, and so are evaluated by a tape at their points."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Integrand
from rbeim.fem.terms.jets import CellJets
from rbeim.tape import Externals, Tape


class Role(Enum):
    STIFFNESS = "stiffness"
    MASS = "mass"
    LOAD = "load"
    LAW = "law"  # a whole nonlinear term on the left, for an empirical quadrature
    MEAN = "mean"  # the integrals of a gauged multiplier's basis functions
    OUTPUT = "output"  # a vector l, which adds lᵀu to an output
    RATE = "rate"  # a vector l, which adds lᵀ du/dt to one
    CONSTANT = "constant"  # a vector, which adds the sum of its entries to one
    QUADRATIC = "quadratic"  # a symmetric matrix Q, which adds uᵀQu to one
    PEAK = "peak"  # the largest value of a field, which is an output by itself
    DERIVED = "derived"  # a field to show, which has no part in the system
    SHAPE = "shape"  # a motion of the mesh, which acts through the other terms
    BOUNDARY = "boundary"
    INITIAL = "initial"


MATRIX_ROLES = (Role.STIFFNESS, Role.MASS)
OUTPUT_ROLES = (Role.OUTPUT, Role.RATE, Role.CONSTANT, Role.QUADRATIC, Role.PEAK)


@dataclass(frozen=True, eq=False)
class Group:
    """A weight that does not separate. One that reads the solution has the `shapes` for that."""

    role: Role
    tape: Tape
    integrand: Integrand
    data: np.ndarray
    points: np.ndarray
    measure: np.ndarray
    shapes: np.ndarray | None
    label: str
    output: int = 0
    jumps: bool = False  # whether it may have a step that moves across the mesh
    phase: complex = 1  # that multiplies it, in the halves of a complex system

    @property
    def stateful(self) -> bool:
        return self.shapes is not None

    @property
    def nonlinear(self) -> bool:
        """Whether it makes the equation nonlinear, as the weight of an output does not."""
        return self.stateful and self.role not in OUTPUT_ROLES

    def weight(self, point: np.ndarray, externals: Externals, u: np.ndarray | None) -> np.ndarray:
        state = (self.state(u),) if u is not None and self.stateful else ()
        return self.tape.values(point, externals, self.data, *state).ravel()

    def data_at(self, chosen: np.ndarray) -> np.ndarray:
        """What the tape reads for some of the weight's values, one column each."""
        return self.data[:, chosen]

    def state(self, u: np.ndarray) -> np.ndarray:
        assert self.shapes is not None
        state = np.einsum("sjeq,je->seq", self.shapes, u[self.integrand.dofs])
        return state.reshape(len(state), -1)

    def state_at(self, chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The state of each column of `vectors` at some points, as (points, states, columns)."""
        assert self.shapes is not None
        cell, point = np.divmod(chosen, self.shapes.shape[3])
        local = vectors[self.integrand.dofs[:, cell]]
        return np.einsum("sjp,jpn->psn", self.shapes[:, :, cell, point], local)

    def force(
        self, point: np.ndarray, externals: Externals, u: np.ndarray, derive: bool
    ) -> tuple[np.ndarray, Any]:
        """A nonlinear group's share of the left-hand side and, if asked, of its Jacobian."""
        assert self.shapes is not None
        integrand, arguments = self.integrand, (point, externals, self.data, self.state(u))
        form = integrand.applied(u) if integrand.bilinear else integrand
        sign = 1.0 if integrand.bilinear else -1.0  # a linear form is kept as a load
        if not derive:
            return sign * form.assemble(self.tape.values(*arguments)[0]), 0
        (weight,), slopes = self.tape.linearised(*arguments)
        slopes = slopes.reshape(-1, *self.shapes.shape[2:])
        blocks = np.einsum(
            "ieq,jeq->ije", form.local, np.einsum("seq,sjeq->jeq", slopes, self.shapes)
        )
        blocks = blocks + integrand.cellwise(weight) if integrand.bilinear else -blocks
        return sign * form.assemble(weight), integrand.gathered(blocks)


@dataclass(frozen=True, eq=False, kw_only=True)
class TensorGroup(Group):
    """All the entries of a tensor as one weight, which goes point by point, and entry by entry.

    The tape `entries` gives them all, from `data` with one column a point. The `tape` gives the one
    whose number it finds in the row `selector` of its data.
    """

    entries: Tape
    selector: int

    def weight(self, point: np.ndarray, externals: Externals, u: np.ndarray | None) -> np.ndarray:
        return self.entries.values(point, externals, self.data).T.ravel()

    def data_at(self, chosen: np.ndarray) -> np.ndarray:
        points, entries = np.divmod(chosen, len(self.entries.results))
        data = self.data[:, points]
        data[self.selector] = entries
        return data


@dataclass(frozen=True, eq=False, kw_only=True)
class Law(Group):
    """Σ dx · Σ_a g_a · (test jet a), where the tape gives all the components g_a of a flux at once.

    The `jets` are the states, and component a goes with the state `tests[a]`. Of the `integrand`,
    only the dofs are used. `diffusive` labels the components that belong to one derivative of one
    field, and is -1 for those that go with a value.
    """

    jets: CellJets
    tests: np.ndarray
    diffusive: np.ndarray

    @property
    def stateful(self) -> bool:
        return True

    def state(self, u: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.jets.of(u).T)

    def state_at(self, chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return self.jets.at(chosen, vectors)

    def vector(self, flux: np.ndarray) -> np.ndarray:
        """The term over all dofs, for its components as (components, points)."""
        fluxes = np.zeros((flux.shape[1], self.jets.values.shape[2], 1))
        fluxes[:, self.tests, 0] = flux.T
        return self.jets.tested(fluxes)[:, 0]

    def force(
        self, point: np.ndarray, externals: Externals, u: np.ndarray, derive: bool
    ) -> tuple[np.ndarray, Any]:
        arguments = point, externals, self.data, self.state(u)
        if not derive:
            return self.vector(self.tape.values(*arguments)), 0
        flux, tangent = self.tape.linearised(*arguments)
        blocks = self.jets.blocks(tangent.transpose(2, 0, 1), self.tests)
        return self.vector(flux), self.jets.matrix(blocks)

    def diffusion(self, point: np.ndarray, externals: Externals, u: np.ndarray) -> Integrand:
        """k ∇u·∇v in each field, where k is the mean size of the tangent's diagonal at u."""
        tangent = self.tape.linearised(point, externals, self.data, self.state(u))[1]
        components, frozen = np.arange(len(self.tests)), np.zeros(tangent.shape)
        diagonal = np.abs(np.nan_to_num(tangent[components, self.tests], posinf=0, neginf=0))
        for label in np.unique(self.diffusive[self.diffusive >= 0]):
            own = components[self.diffusive == label]
            frozen[own, self.tests[own]] = diagonal[own].mean(axis=0)
        return self.jets.integrand(self.jets.blocks(frozen.transpose(2, 0, 1), self.tests))


@dataclass(frozen=True, eq=False, kw_only=True)
class Peak(Group):
    """The largest entry of `means` @ (the tape's values at some sites): one for each node.

    `jets` takes the dofs to the states. Its rows go state by state, and then site by site.
    """

    jets: sparse.csr_array
    means: sparse.csr_array

    @property
    def stateful(self) -> bool:
        return True

    def state(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self.jets @ u).reshape(-1, len(self.measure))

    def state_at(self, chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        firsts = np.arange(0, self.jets.shape[0], len(self.measure))
        found = self.jets[(chosen[:, None] + firsts).ravel()] @ vectors
        return np.asarray(found).reshape(len(chosen), len(firsts), vectors.shape[1])
