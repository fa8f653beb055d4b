"""A square of 2 x 2 blocks, each with its own conductivity, heated evenly and cold outside."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim

mesh = MeshTri.init_tensor(np.linspace(0, 1, 65), np.linspace(0, 1, 65))
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"k": rbeim.Range(0.1, 1, size=4)})
for i in range(4):  # by rows, from the bottom left
    problem.lhs(laplace, lambda x, mu, i=i: mu.k[i] * ((x[0] > 0.5) + 2 * (x[1] > 0.5) == i))
problem.rhs(unit_load)
problem.dirichlet()
problem.output("mean", unit_load)
