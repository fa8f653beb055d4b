"""Fisher's equation: a population spreads from one corner and grows up to its capacity."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

mesh = MeshTri.init_tensor(np.linspace(0, 1, 25), np.linspace(0, 1, 25))
parameters = {"diffusion": rbeim.Range(0.02, 0.2, scale="log"), "growth": (1, 5)}
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), parameters)
problem.mass(mass)
problem.lhs(laplace, lambda mu: mu.diffusion)
problem.rhs(unit_load, lambda u, mu: mu.growth * u * (1 - u))
problem.evolve(1.0, 40, initial=lambda x: np.exp(-10 * (x[0] ** 2 + x[1] ** 2)))
problem.output("population", unit_load)
