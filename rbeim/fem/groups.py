"""The parts of a system that do not separate, and so are evaluated by a tape at their points."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Integrand
from rbeim.tape import Externals, Tape

_RUN_NUMBERS = 2**18  # of the jets of a law's cells, at a time


class Role(Enum):
    STIFFNESS = "stiffness"
    MASS = "mass"
    LOAD = "load"
    LAW = "law"  # a whole nonlinear term on the left, for an empirical quadrature
    OUTPUT = "output"  # a vector l, which adds lᵀu to an output
    RATE = "rate"  # a vector l, which adds lᵀ du/dt to one
    CONSTANT = "constant"  # a vector, which adds the sum of its entries to one
    QUADRATIC = "quadratic"  # a symmetric matrix Q, which adds uᵀQu to one
    PEAK = "peak"  # the largest value of a field, which is an output by itself
    DERIVED = "derived"  # a field to show, which has no part in the system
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

    @property
    def stateful(self) -> bool:
        return self.shapes is not None

    @property
    def nonlinear(self) -> bool:
        """Whether it makes the equation nonlinear, as the weight of an output does not."""
        return self.stateful and self.role not in OUTPUT_ROLES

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
class Law(Group):
    """Σ dx · Σ_a g_a · (test jet a), where the tape gives all the components g_a of a flux at once.

    `jets` holds each state of each basis function, as (cells, points, states, functions), and
    component a goes with the state `tests[a]`. Of the `integrand`, only the dofs are used.
    `diffusive` labels the components that belong to one derivative of one field, and is -1 for
    those that go with a value.
    """

    jets: np.ndarray
    tests: np.ndarray
    diffusive: np.ndarray

    @property
    def stateful(self) -> bool:
        return True

    def state(self, u: np.ndarray) -> np.ndarray:
        cells, points, states, functions = self.jets.shape
        local = u[self.integrand.dofs.T][:, :, None]
        found = self.jets.reshape(cells, points * states, functions) @ local
        return np.ascontiguousarray(found.reshape(-1, states).T)

    def state_at(self, chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        cell, point = np.divmod(chosen, self.jets.shape[1])
        return np.asarray(self.jets[cell, point] @ vectors[self.integrand.dofs.T[cell]])

    def vector(self, flux: np.ndarray) -> np.ndarray:
        """The term over all dofs, for its components as (components, points)."""
        cells, points, states, functions = self.jets.shape
        weighted = np.zeros((cells * points, states))
        weighted[:, self.tests] = (flux * self.measure).T
        local = weighted.reshape(cells, 1, -1) @ self.jets.reshape(cells, -1, functions)
        return np.bincount(self.integrand.dofs.T.ravel(), local.ravel(), self.integrand.size)

    def blocks(self, tangent: np.ndarray) -> np.ndarray:
        """Σ dx · (test jets)ᵀ · tangent · (states) in each cell, as (cells, test, trial).

        `tangent` is (components, states, points).
        """
        cells, points, _, functions = self.jets.shape
        tangent = (tangent * self.measure).transpose(2, 0, 1)
        tangent = tangent.reshape(cells, points, *tangent.shape[1:])
        blocks, step = (
            np.empty((cells, functions, functions)),
            1 + _RUN_NUMBERS // self.jets[0].size,
        )
        for run in (slice(start, start + step) for start in range(0, cells, step)):
            jets = self.jets[run]
            changes = (np.ascontiguousarray(tangent[run]) @ jets).reshape(len(jets), -1, functions)
            blocks[run] = jets[:, :, self.tests].reshape(changes.shape).swapaxes(1, 2) @ changes
        return blocks

    @cached_property
    def _pattern(self) -> tuple[sparse.csr_array, np.ndarray]:
        """That of the Jacobian, and the place in it of each entry of the `blocks`."""
        dofs, size = self.integrand.dofs.T.astype(np.int64), self.integrand.size
        starts = np.arange(0, dofs.size + 1, dofs.shape[1])
        cells = sparse.csr_array(
            (np.ones(dofs.size, bool), dofs.ravel(), starts), (len(dofs), size)
        )
        pattern = sparse.csr_array(cells.T @ cells).sorted_indices()
        keys = np.repeat(np.arange(size) * size, np.diff(pattern.indptr)) + pattern.indices
        return pattern, np.searchsorted(keys, (dofs[:, :, None] * size + dofs[:, None]).ravel())

    def force(
        self, point: np.ndarray, externals: Externals, u: np.ndarray, derive: bool
    ) -> tuple[np.ndarray, Any]:
        arguments = point, externals, self.data, self.state(u)
        if not derive:
            return self.vector(self.tape.values(*arguments)), 0
        flux, tangent = self.tape.linearised(*arguments)
        pattern, places = self._pattern
        values = np.bincount(places, self.blocks(tangent).ravel(), pattern.nnz)
        return self.vector(flux), sparse.csr_array(
            (values, pattern.indices, pattern.indptr), pattern.shape
        )

    def diffusion(self, point: np.ndarray, externals: Externals, u: np.ndarray) -> Integrand:
        """k ∇u·∇v in each field, where k is the mean size of the tangent's diagonal at u."""
        tangent = self.tape.linearised(point, externals, self.data, self.state(u))[1]
        components, frozen = np.arange(len(self.tests)), np.zeros(tangent.shape)
        diagonal = np.abs(np.nan_to_num(tangent[components, self.tests], posinf=0, neginf=0))
        for label in np.unique(self.diffusive[self.diffusive >= 0]):
            own = components[self.diffusive == label]
            frozen[own, self.tests[own]] = diagonal[own].mean(axis=0)
        local = self.blocks(frozen).transpose(1, 2, 0)[..., None]
        return Integrand(local, self.integrand.dofs, self.integrand.size)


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
