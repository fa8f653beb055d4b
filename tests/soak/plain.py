"""A problem as plain scikit-fem solves it. Nothing here knows of rbeim."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, FacetBasis, Functional, LinearForm

EPSILON = np.finfo(float).eps


@dataclass
class Term:
    """`integrand` takes scikit-fem's arguments, and finds mu, t and the solution u in the last.

    A residual's `slope` is the integrand of its Jacobian.
    """

    kind: str  # "stiffness", "mass", "load", "residual" or "output"
    integrand: Callable
    subdomain: str | None = None
    boundary: str | None = None
    slope: Callable | None = None
    name: str = ""


@dataclass
class Plain:
    basis: object
    terms: list = field(default_factory=list)
    fixed: list = field(default_factory=list)  # (dofs, function of x, mu and t)
    end: float = 0.0
    steps: int = 0
    share: float = 1.0
    initial: Callable = lambda x, mu: 0.0
    start: Callable = lambda mu: 0.0  # of Newton's method
    nodes: Callable | None = None  # of the moved mesh, from mu
    gauged: int | None = None  # the field whose mean is zero, by a Lagrange multiplier
    dtype: type = float
    _bases: dict = field(default_factory=dict)

    def at(self, mu):
        """The same problem on the mesh of these parameters."""
        if not self.nodes:
            return self
        mesh = replace(self.basis.mesh, doflocs=self.nodes(mu))
        return replace(self, basis=Basis(mesh, self.basis.elem), _bases={})

    @property
    def held(self):
        return np.unique(np.concatenate([[], *(dofs for dofs, _ in self.fixed)])).astype(int)

    @property
    def free(self):
        return np.setdiff1d(np.arange(self.basis.N), self.held)

    def _basis(self, term):
        key, basis = (term.subdomain, term.boundary), self.basis
        if key not in self._bases and term.boundary:
            self._bases[key] = FacetBasis(basis.mesh, basis.elem, facets=term.boundary)
        elif key not in self._bases:
            self._bases[key] = basis.with_elements(term.subdomain) if term.subdomain else basis
        return self._bases[key]

    def _assemble(self, form, integrand, term, mu, t, u=None):
        basis = self._basis(term)
        state = None if u is None else basis.interpolate(u)

        def with_data(*arguments):
            *functions, w = arguments
            return integrand(*functions, SimpleNamespace(**w, mu=mu, t=t, u=state))

        return form(with_data, dtype=self.dtype).assemble(basis)

    def _of(self, kind):
        return [term for term in self.terms if term.kind == kind]

    def matrix(self, kind, mu, t):
        parts = (self._assemble(BilinearForm, e.integrand, e, mu, t) for e in self._of(kind))
        return sum(parts, sparse.csr_matrix((self.basis.N,) * 2))

    def vector(self, kind, mu, t, u=None):
        parts = (self._assemble(LinearForm, e.integrand, e, mu, t, u) for e in self._of(kind))
        return sum(parts, np.zeros(self.basis.N))

    def _solver(self, block):
        """Rows are scaled by their diagonal, or by what elimination puts there."""
        diagonal = np.abs(block.diagonal())
        eliminated = abs(block.multiply(block.T)) @ (1 / np.where(diagonal, diagonal, np.inf))
        scales = 1 / np.sqrt(np.where(eliminated, eliminated, 1.0))
        block = sparse.diags(scales) @ block @ sparse.diags(scales)
        if self.gauged is not None:
            means = LinearForm(lambda *tests: tests[self.gauged]).assemble(self.basis)[self.free]
            border = sparse.csr_matrix(scales * means / np.abs(scales * means).max())
            block = sparse.bmat([[block, border.T], [border, None]])
        factor, extra = splu(block.tocsc()), np.zeros(block.shape[0] - len(scales))
        return lambda vector: (
            scales * factor.solve(np.append(scales * vector, extra))[: len(scales)]
        )

    def _step(self, matrix, load, u, mu, t, share):
        """Solve matrix·u + share·residual(u) = load. Also gives what one rounding can change."""
        free, nonlinear = self.free, self._of("residual")
        for dofs, value in self.fixed:
            u[dofs] = value(self.basis.doflocs[:, dofs], mu, t)

        def defect(u):
            return (load - matrix @ u - share * self.vector("residual", mu, t, u))[free]

        for _ in range(200 if nonlinear else 1):
            slopes = (self._assemble(BilinearForm, e.slope, e, mu, t, u) for e in nonlinear)
            jacobian = matrix + share * sum(slopes, 0 * matrix)
            solve = self._solver(jacobian[free][:, free])
            step, noise = np.zeros((2, len(u)), self.dtype)
            step[free] = solve(defect(u))
            while nonlinear and np.abs(step).max() > 1e-6 * np.abs(u).max():
                if np.linalg.norm(solve(defect(u + step))) < np.linalg.norm(solve(defect(u))):
                    break
                step /= 2
            u = u + step
            rounding = EPSILON * (abs(jacobian) @ np.abs(u) + np.abs(load))[free]
            signs = np.random.default_rng(0).choice([-1, 1], len(free))
            noise[free] = solve(rounding) + solve(signs * rounding)
            if not nonlinear or np.abs(step).max() <= 1e-13 * np.abs(u).max() + np.abs(noise).max():
                for _ in range(1 if nonlinear else 3):  # pivoting is misled by the fields' units
                    u[free] += solve(defect(u))
                return u, noise
        raise ArithmeticError("the plain Newton loop did not converge")

    def solve(self, mu):
        """The solution, and the change in it that one rounding of each entry can make."""
        if not self.steps:
            matrix, load = self.matrix("stiffness", mu, 0.0), self.vector("load", mu, 0.0)
            return self._step(
                matrix, load, np.full(self.basis.N, self.start(mu), self.dtype), mu, 0.0, 1.0
            )
        dt, share = self.end / self.steps, self.share
        inertia = self.matrix("mass", mu, 0.0) / dt
        states = [np.zeros(self.basis.N) + self.initial(self.basis.doflocs, mu)]
        noises = [0 * states[0]]
        for step in range(1, self.steps + 1):
            last, before, t = states[-1], (step - 1) * dt, step * dt
            load = inertia @ last + share * self.vector("load", mu, t)
            if share < 1:
                old = self.vector("load", mu, before) - self.matrix("stiffness", mu, before) @ last
                load += (1 - share) * (old - self.vector("residual", mu, before, last))
            matrix = inertia + share * self.matrix("stiffness", mu, t)
            u, noise = self._step(matrix, load, last.copy(), mu, t, share)
            states.append(u)
            noises.append(noises[-1] + noise)
        return np.array(states), np.array(noises)

    def outputs(self, mu, u):
        """By name, with one value for each step."""
        found, times = {}, np.linspace(0, self.end, self.steps + 1)
        for term in self._of("output"):
            values = [
                self._assemble(Functional, term.integrand, term, mu, t, state)
                for t, state in zip(times, np.atleast_2d(u), strict=True)
            ]
            found[term.name] = found.get(term.name, 0) + np.array(values)
        return found
