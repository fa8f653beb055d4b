"""A heated square bar that bends into an arc of curvature c, and is cooled on its sides."""

import numpy as np
from skfem import Basis, ElementTetP1, MeshTet
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


def bent(x, mu):
    radius = 1 / mu.c + x[0]
    return [radius * np.cos(mu.c * x[2]) - 1 / mu.c, x[1], radius * np.sin(mu.c * x[2])]


def bent_bar(cells):
    """With `cells` across."""
    across, along = np.linspace(-0.2, 0.2, cells + 1), np.linspace(0, 3, 6 * cells + 1)
    mesh = MeshTet.init_tensor(across, across, along).with_boundaries(
        {"ends": lambda x: x[2] % 3 == 0, "sides": lambda x: x[2] % 3 != 0}
    )
    parameters = {"c": (0.1, 1.0472), "kappa": (0.5, 2), "biot": (0.001, 0.01)}
    problem = rbeim.Problem(Basis(mesh, ElementTetP1()), parameters)
    problem.lhs(laplace, lambda mu: mu.kappa)
    problem.lhs(mass, lambda mu: mu.kappa * mu.biot, boundary="sides")
    problem.rhs(unit_load)
    problem.dirichlet("ends")
    problem.deform(bent)
    problem.output("heat", unit_load)
    return problem


problem = bent_bar(8)
