"""A cooled plate with a heated rectangular hole. Its map is affine on patches: certified."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


def square_hole(cells):
    axis = np.linspace(-2, 2, 4 * cells + 1)
    mesh = MeshTri.init_tensor(axis, axis).remove_elements(lambda x: abs(x).max(axis=0) < 1)
    mesh = mesh.with_boundaries(
        {"hole": lambda x: abs(x).max(axis=0) < 1.5, "air": lambda x: abs(x).max(axis=0) > 1.5}
    )
    parameters = {"a": (0.5, 1.5), "b": (0.5, 1.5), "h": rbeim.Range(0.01, 1, scale="log")}
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), parameters)
    problem.lhs(laplace)
    problem.lhs(mass, lambda mu: mu.h, boundary="air")
    problem.rhs(unit_load, boundary="hole")
    problem.output("heating", unit_load, boundary="hole")
    share = [-2, -1, 1, 2], [0, -1, 1, 0]  # of the motion of the hole's edge, along each axis
    problem.deform(lambda x, mu: x + np.array([mu.a - 1, mu.b - 1]) * np.interp(x, *share))
    return problem


problem = square_hole(24)
