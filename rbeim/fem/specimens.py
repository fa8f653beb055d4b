"""A tiny problem of each kind that has kernels of its own, for `rbeim compile` to build."""

from collections.abc import Iterator

import numpy as np
from skfem import Basis, ElementLineP1, MeshLine
from skfem.models.poisson import laplace, mass, unit_load

from rbeim.fem.problem import Problem


def _rod() -> Problem:
    """−(a u′)′ = 1 on (0, 1) with u = 0 at both ends, where a is 1 and then k."""
    problem = Problem(Basis(MeshLine(np.linspace(0, 1, 9)), ElementLineP1()), {"k": (1, 2)})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] < 0.5, 1, mu.k))
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.output("mean", unit_load)
    return problem


def specimens() -> Iterator[tuple[str, Problem]]:
    """Each problem with the name of its kind."""
    yield "affine", _rod()

    problem = _rod()
    problem.lhs(mass, lambda mu: 3 * (mu.k - 1.7))  # its change of sign calls for SCM
    yield "indefinite", problem

    problem = _rod()
    problem.lhs(laplace, lambda x, mu: (mu.k - 1.7) * x[0])  # the sum is positive at each point
    yield "pointwise", problem

    problem = _rod()
    problem.lhs(laplace, 0.1j)
    problem.lhs(mass, -30)
    yield "damped", problem

    problem = _rod()
    problem.lhs(mass, -30)
    yield "undamped", problem

    problem = _rod()
    problem.rhs(unit_load, lambda x, mu: np.exp(mu.k * x[0]))
    yield "non-affine", problem

    problem = _rod()
    problem.lhs(unit_load, lambda u: u**3)
    yield "nonlinear", problem

    problem = _rod()
    problem.mass(mass)
    problem.evolve(1, 4)
    yield "time-dependent", problem
