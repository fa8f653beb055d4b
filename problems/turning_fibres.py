"""A heated carbon-fibre plate, in SI units. Its fibres curve, and the whole lay-up turns."""

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri
from skfem.helpers import dot
from skfem.models.poisson import mass, unit_load

import rbeim


@BilinearForm
def conduction(u, v, w):
    angle = w.mu.angle + 5.0 * w.x[0]  # the fibres bend by 5 rad/m
    a = np.array([np.cos(angle), np.sin(angle)])  # k1 holds along a, and k2 across it
    return w.mu.k2 * dot(u.grad, v.grad) + (w.mu.k1 - w.mu.k2) * dot(a, u.grad) * dot(a, v.grad)


mesh = MeshTri.init_tensor(np.linspace(0, 0.2, 41), np.linspace(0, 0.1, 21)).with_defaults()
conductivities = {"k1": rbeim.Range(2, 10, scale="log"), "k2": (0.5, 1.0)}  # W/(m K)
problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"angle": (0, np.pi), **conductivities})
problem.lhs(conduction)
problem.lhs(mass, 25.0, boundary="top")  # air at the clamp's temperature, W/(m² K)
problem.rhs(unit_load, 2e4)  # W/m³
problem.dirichlet(["left", "right"])
problem.output("mean_rise", unit_load, 1 / 0.02)  # K
