"""-0.05 Δu + b·∇u = 1 in the unit square, with u = 0 on the boundary."""

import numpy as np
from skfem import Basis, BilinearForm, ElementQuad1, MeshQuad
from skfem.models.poisson import laplace, unit_load

import rbeim

mesh = MeshQuad.init_tensor(np.linspace(0, 1, 51), np.linspace(0, 1, 51))
problem = rbeim.Problem(
    Basis(mesh, ElementQuad1()),
    {"b": rbeim.Range(-2, 2, size=2)},
    inner_product=laplace,
    coercivity=0.05,
)
problem.lhs(laplace, 0.05)
problem.lhs(BilinearForm(lambda u, v, _: u.grad[0] * v), lambda mu: mu.b[0])
problem.lhs(BilinearForm(lambda u, v, _: u.grad[1] * v), lambda mu: mu.b[1])
problem.rhs(unit_load)
problem.dirichlet()
problem.output("mean", unit_load)
