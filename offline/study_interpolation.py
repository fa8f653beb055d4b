"""EIM beside gEIM, on a smooth coefficient and on one that jumps across a moving line."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load
from studies import heading, study

import rbeim


def diffusion(conductivity):
    problem = rbeim.Problem(Basis(MeshTri().refined(5), ElementTriP1()), {"s": (0.3, 0.7)})
    problem.lhs(laplace, conductivity)
    problem.rhs(unit_load)
    problem.dirichlet()
    return problem


heading()
builds = {kind: {"interpolation": kind} for kind in ("eim", "geim")}
study("smooth", diffusion(lambda x, mu: 3 + 2 * np.tanh(10 * (x[0] - mu.s))), builds, 1e-3)
study("jump", diffusion(lambda x, mu: np.where(x[0] < mu.s, 1, 5)), builds, 1e-3)
