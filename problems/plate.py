"""A plate with a core of another conductivity, under a heat source that slides along it."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim

mesh = MeshTri().refined(6).with_subdomains({"core": lambda x: x[0] < 0.5})
problem = rbeim.Problem(
    Basis(mesh, ElementTriP1()), {"k": rbeim.Range(0.1, 10, scale="log"), "c": (0.2, 0.8)}
)
problem.lhs(laplace)
problem.lhs(laplace, lambda mu: mu.k, subdomain="core")
problem.rhs(unit_load, lambda x, mu: np.exp(-50 * ((x[0] - mu.c) ** 2 + (x[1] - 0.5) ** 2)))
problem.dirichlet()
problem.output("heat", unit_load)
