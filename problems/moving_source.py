"""A narrow source that roams the square. One basis needs over 100 functions: build with hp=30."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim

mesh = MeshTri.init_tensor(np.linspace(0, 1, 49), np.linspace(0, 1, 49))
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"c": rbeim.Range(0.2, 0.8, size=2)})
problem.lhs(laplace)
problem.rhs(unit_load, lambda x, mu: np.exp(-np.sum((x - mu.c) ** 2) / 0.02))
problem.dirichlet()
problem.output("mean", unit_load)
