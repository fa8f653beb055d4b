"""A steel portal frame, shaken at one corner, swept through its first eleven resonances.

−div((1 + iη) σ(u)) − ω²ρu = 0 in plane stress, with the loss factor η. The feet are clamped.
"""

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP2, ElementVector, LinearForm, MeshTri
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity, plane_stress

import rbeim

WIDTH, HEIGHT, DEPTH = 1.5, 1.0, 0.1  # m
YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0


def damped_frame(cells):
    """With so many `cells` across each member."""
    x, y = (np.linspace(0, side, round(cells * side / DEPTH) + 1) for side in (WIDTH, HEIGHT))
    mesh = MeshTri.init_tensor(x, y).remove_elements(
        lambda x: (np.abs(x[0] - WIDTH / 2) < WIDTH / 2 - DEPTH) & (x[1] < HEIGHT - DEPTH)
    )
    parameters = {"f": rbeim.Range(0, 2000, unit="Hz"), "eta": rbeim.Range(0.005, 0.05)}
    basis = Basis(mesh, ElementVector(ElementTriP2()))
    problem = rbeim.Problem(basis, parameters, fields="displacement", units={"displacement": "m"})
    elasticity = linear_elasticity(*plane_stress(YOUNG, POISSON))
    problem.lhs(elasticity, lambda mu: 1 + 1j * mu.eta)
    inertia = BilinearForm(lambda u, v, w: DENSITY * dot(u, v))
    problem.lhs(inertia, lambda mu: -((2 * np.pi * mu.f) ** 2))
    shaker = lambda x: (x[0] == 0) & (x[1] > HEIGHT - DEPTH)  # noqa: E731
    problem.rhs(LinearForm(lambda v, w: 1e5 * (v[0] + v[1])), boundary=shaker)
    problem.dirichlet(lambda x: x[1] == 0)
    problem.probe("sway", (WIDTH, HEIGHT), component=0)
    return problem


problem = damped_frame(6)
