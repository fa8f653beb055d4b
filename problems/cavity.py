"""The lid-driven cavity: −Δu/Re + (u·∇)u + ∇p = 0 and div u = 0 in the unit square.

The flow is enclosed, so the pressure has the mean zero. At Re = 1000, Botella and Peyret give the
velocity (−0.062056, 0.025800) at the centre.
"""

import numpy as np
from skfem import (
    Basis,
    BilinearForm,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    LinearForm,
    MeshTri,
)
from skfem.helpers import ddot, div, dot, grad, mul

import rbeim


def cavity(cells):
    even = np.linspace(0, 1, cells + 1)
    axis = even - 0.85 * np.sin(2 * np.pi * even) / (2 * np.pi)  # finer at the walls
    mesh = MeshTri.init_tensor(axis, axis).with_defaults()
    basis = Basis(mesh, ElementVector(ElementTriP2()) * ElementTriP1())
    problem = rbeim.Problem(basis, {"Re": (100, 1000)}, fields=("velocity", "pressure"))
    problem.lhs(BilinearForm(lambda u, p, v, q, w: ddot(grad(u), grad(v)) / w.mu.Re))
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -div(u) * q - div(v) * p))
    problem.lhs(LinearForm(lambda v, q, w: dot(mul(grad(w.u[0]), w.u[0]), v)))
    problem.dirichlet("top", [1, 0], field="velocity")
    problem.dirichlet(["left", "right", "bottom"], field="velocity")  # last, for the lid's corners
    problem.probe("centre_u", (0.5, 0.5), field="velocity", component=0)
    problem.probe("centre_v", (0.5, 0.5), field="velocity", component=1)
    problem.derived("vorticity", lambda w: grad(w.u[0])[1, 0] - grad(w.u[0])[0, 1])
    return problem


problem = cavity(40)
