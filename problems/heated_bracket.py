"""A bracket in plane strain, heated and loaded at its tip and cooled from above. SI units."""

import numpy as np
from skfem import Basis, ElementTriP2, ElementVector, LinearForm, MeshTri
from skfem.helpers import ddot, div, dot, grad, sym_grad

import rbeim


def balance(s, v, w):
    (t, u), young = w.u, np.where(w.x[0] < 0.05, w.mu.E, 2.1e11)
    elastic = 0.77 * ddot(sym_grad(u), sym_grad(v)) + 0.58 * div(u) * div(v)
    return 45 * dot(grad(t), grad(s)) + young * (elastic - 3e-5 * (t - 293.15) * div(v))


mesh = MeshTri.init_tensor(np.linspace(0, 0.1, 31), np.linspace(0, 0.02, 7)).with_defaults()
basis = Basis(mesh, ElementTriP2() * ElementVector(ElementTriP2()))
ranges = {"flux": (1e4, 1e5), "h": (5, 500), "E": (7e10, 2.1e11), "load": (0, 1e6)}
problem = rbeim.Problem(basis, ranges, fields=("T", "u"), units={"T": "K", "u": "m"})
problem.lhs(LinearForm(balance))
problem.lhs(LinearForm(lambda s, v, w: w.mu.h * (w.u[0] - 293.15) * s), boundary="top")
problem.rhs(LinearForm(lambda s, v, w: w.mu.flux * s - w.mu.load * v[1]), boundary="right")
problem.dirichlet("left", [293.15, 0, 0])
problem.probe("tip", (0.1, 0.01), field="u", component=1)
