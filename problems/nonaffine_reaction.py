"""-Δu + Gu = G with G = 1/|x - c|, a problem of Grepl, Maday, Nguyen and Patera."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


def potential(x, mu):
    return 1 / np.linalg.norm(x - mu.c)


mesh = MeshTri.init_tensor(np.linspace(0, 1, 51), np.linspace(0, 1, 51))
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"c": rbeim.Range(-1, -0.01, size=2)})
problem.lhs(laplace)
problem.lhs(mass, potential)
problem.rhs(unit_load, potential)
problem.dirichlet()
problem.output("mean", unit_load)
