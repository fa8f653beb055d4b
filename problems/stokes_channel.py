"""Water in a microchannel with an oblique middle part: −μΔu + ∇p = 0 and div u = 0.

The map is affine on three patches, so the velocity and the pressure both have proven bounds.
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
from skfem.helpers import ddot, div, grad

import rbeim

WIDTH = 1e-4


def stokes_channel(cells):
    parameters = {
        "viscosity": rbeim.Range(3e-4, 2e-3, unit="Pa s"),
        "length": rbeim.Range(1.5e-4, 3e-4, unit="m"),
        "offset": rbeim.Range(0, 1e-4, unit="m"),
    }
    along, across = np.linspace(0, 4 * WIDTH, 4 * cells + 1), np.linspace(0, WIDTH, cells + 1)
    mesh = MeshTri.init_tensor(along, across).with_defaults()
    basis = Basis(mesh, ElementVector(ElementTriP2()) * ElementTriP1())
    units = {"velocity": "m/s", "pressure": "Pa"}
    problem = rbeim.Problem(basis, parameters, fields=tuple(units), units=units)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: w.mu.viscosity * ddot(grad(u), grad(v))))
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -div(u) * q - div(v) * p))
    problem.dirichlet("left", lambda x: [0.04 * x[1] * (WIDTH - x[1]) / WIDTH**2, 0], field=0)
    problem.dirichlet(["top", "bottom"], field="velocity")

    def position(x, mu):
        share = np.interp(x[0], [WIDTH, 3 * WIDTH], [0, 1])
        return x + share * np.array([mu.length - 2 * WIDTH, mu.offset])

    problem.deform(position)
    mean = LinearForm(lambda v, q, w: q / WIDTH)
    problem.output("pressure_drop", mean, boundary="left", unit="Pa")
    problem.reaction("drag", ["top", "bottom"], field="velocity", component=0, scale=-1, unit="N/m")
    return problem


problem = stokes_channel(16)
