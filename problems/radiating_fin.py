"""A steel fin on a hot wall, in SI units: k(T) from a table, convection and radiation."""

import numpy as np
from skfem import Basis, ElementQuad1, MeshQuad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

AIR, STEFAN_BOLTZMANN = 300.0, 5.670374e-8

mesh = MeshQuad.init_tensor(np.linspace(0, 0.1, 61), np.linspace(0, 0.02, 13))
mesh = mesh.with_boundaries({"wall": lambda x: x[0] == 0, "air": lambda x: x[0] > 0})
problem = rbeim.Problem(
    Basis(mesh, ElementQuad1()),
    {"wall": (400, 1000), "h": rbeim.Range(5, 100, scale="log"), "emissivity": (0.1, 0.9)},
)
problem.lhs(laplace, lambda u: np.interp(u, [250, 600, 800, 1100], [14.2, 19.8, 22.6, 26.7]))
problem.lhs(mass, lambda mu: mu.h, boundary="air")
problem.rhs(unit_load, lambda mu: mu.h * AIR, boundary="air")
problem.lhs(
    unit_load, lambda u, mu: mu.emissivity * STEFAN_BOLTZMANN * (u**4 - AIR**4), boundary="air"
)
problem.dirichlet("wall", lambda mu: mu.wall)
problem.probe("tip_temperature", (0.1, 0.01))
