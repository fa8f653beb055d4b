"""A 3-D heat sink: a chip under a spreader plate that carries four air-cooled fins."""

import numpy as np
from skfem import Basis, ElementTetP1, MeshTet
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


def heat_sink(refinement):
    """With `refinement` cells across a fin."""
    axes = (np.linspace(0, length, length * refinement + 1) for length in (7, 4, 5))
    mesh = MeshTet.init_tensor(*axes).restrict(lambda x: (x[2] < 1) | (x[0] % 2 < 1))
    mesh = mesh.with_subdomains({"plate": lambda x: x[2] < 1, "fins": lambda x: x[2] > 1})
    mesh = mesh.with_boundaries(
        {
            "chip": lambda x: (x[2] == 0) & (abs(x[0] - 3.5) < 1.5) & (abs(x[1] - 2) < 1),
            "air": lambda x: x[2] > 0,
        }
    )
    parameters = {
        "k_plate": rbeim.Range(0.5, 5, scale="log"),
        "biot": rbeim.Range(0.01, 0.5, scale="log"),
        "power": (0.5, 2),
    }
    problem = rbeim.Problem(Basis(mesh, ElementTetP1()), parameters)
    problem.lhs(laplace, lambda mu: mu.k_plate, subdomain="plate")
    problem.lhs(laplace, subdomain="fins")
    problem.lhs(mass, lambda mu: mu.biot, boundary="air")
    problem.rhs(unit_load, lambda mu: mu.power / 6, boundary="chip")
    problem.output("chip_temperature", unit_load, 1 / 6, boundary="chip")
    return problem


problem = heat_sink(3)
