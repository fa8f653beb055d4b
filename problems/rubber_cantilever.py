"""A rubber cantilever in plane strain, bent far by a dead load: div P = 0 for a neo-Hookean P."""

import numpy as np
from skfem import Basis, ElementTriP1, ElementVector, LinearForm, MeshTri
from skfem.helpers import ddot, det, grad, identity, inv, transpose

import rbeim


@LinearForm
def balance(v, w):
    f = identity(w.u) + grad(w.u)
    piola = f + (w.mu.lame * np.log(det(f)) - 1) * transpose(inv(f))
    return ddot(piola, grad(v))


mesh = MeshTri.init_tensor(np.linspace(0, 4, 65), np.linspace(0, 1, 17)).with_defaults()
basis = Basis(mesh, ElementVector(ElementTriP1()))
problem = rbeim.Problem(basis, {"traction": (0.001, 0.03), "lame": (1, 4)})
problem.lhs(balance)
problem.rhs(LinearForm(lambda v, w: -w.mu.traction * v[1]), boundary="right")
problem.dirichlet("left")
problem.probe("tip", (4, 0.5), component=1)
problem.reaction("support", "left", component=1)
