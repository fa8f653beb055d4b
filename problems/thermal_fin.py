"""A post with four pairs of fins, each of its own conductivity: heated at the root, air-cooled."""

import numpy as np
from skfem import Basis, ElementTriP2, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

mesh = MeshTri.init_tensor(np.linspace(-3, 3, 49), np.linspace(0, 4, 33))
mesh = mesh.restrict(lambda x: (abs(x[0]) < 0.5) | (x[1] % 1 > 0.75))
mesh = mesh.with_subdomains(
    {"post": lambda x: abs(x[0]) < 0.5}
    | {f"fin{i}": lambda x, i=i: (abs(x[0]) > 0.5) & (x[1] // 1 == i) for i in range(4)}
).with_boundaries({"root": lambda x: x[1] == 0, "air": lambda x: x[1] > 0})

problem = rbeim.Problem(
    Basis(mesh, ElementTriP2()),
    {"k": rbeim.Range(0.1, 10, size=4, scale="log"), "biot": rbeim.Range(0.01, 1, scale="log")},
)
problem.lhs(laplace, subdomain="post")
for i in range(4):
    problem.lhs(laplace, lambda mu, i=i: mu.k[i], subdomain=f"fin{i}")
problem.lhs(mass, lambda mu: mu.biot, boundary="air")
problem.rhs(unit_load, boundary="root")
problem.output("root_temperature", unit_load, boundary="root")
problem.probe("top_temperature", (0, 4))
