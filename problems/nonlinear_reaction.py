"""-Δu + a(exp(bu) - 1)/b = 100 sin 2πx sin 2πy, a problem of Grepl, Maday, Nguyen and Patera."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim


def nonlinear_reaction(cells):
    mesh = MeshTri.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(0, 1, cells + 1))
    wide = rbeim.Range(0.01, 10, scale="log")
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"a": wide, "b": wide})
    problem.lhs(laplace)
    problem.lhs(unit_load, lambda u, mu: mu.a * np.expm1(mu.b * u) / mu.b)
    problem.rhs(unit_load, lambda x: 100 * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    problem.dirichlet()
    problem.output("mean", unit_load)
    return problem


problem = nonlinear_reaction(50)
