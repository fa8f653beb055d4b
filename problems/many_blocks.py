"""6 x 6 blocks, of which four vary widely and the rest hardly at all. Build with screen=True."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim

mesh = MeshTri.init_tensor(np.linspace(0, 1, 49), np.linspace(0, 1, 49))
mesh = mesh.with_subdomains(
    {f"k{i}": lambda x, i=i: 6 * x[0] // 1 + 6 * (6 * x[1] // 1) == i for i in range(36)}
)
ranges = {f"k{i}": (0.2, 5) if i in (7, 10, 20, 27) else (0.999, 1.001) for i in range(36)}
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), ranges)
for name in ranges:
    problem.lhs(laplace, lambda mu, name=name: mu[name], subdomain=name)
problem.rhs(unit_load)
problem.dirichlet()
problem.output("mean", unit_load)
