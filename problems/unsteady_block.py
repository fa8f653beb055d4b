"""The thermal block in time: it starts cold, and its heater pulses."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

mesh = MeshTri.init_tensor(np.linspace(0, 1, 33), np.linspace(0, 1, 33))
parameters = {"k": rbeim.Range(0.1, 1, size=4), "power": (0.5, 2)}
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), parameters)
for i in range(4):
    problem.lhs(laplace, lambda x, mu, i=i: mu.k[i] * ((x[0] > 0.5) + 2 * (x[1] > 0.5) == i))
problem.mass(mass)
problem.rhs(unit_load, lambda mu, t: mu.power * (1 + 0.5 * np.sin(4 * np.pi * t)))
problem.dirichlet()
problem.evolve(1.0, 100)
problem.output("mean", unit_load)
problem.probe("centre", (0.5, 0.5))
