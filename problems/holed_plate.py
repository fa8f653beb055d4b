"""A steel plate in plane stress, pulled and sheared at one end, whose hole moves and grows."""

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP2, ElementVector, LinearForm, MeshTri, MeshTri2
from skfem.helpers import ddot, eye, sym_grad, trace

import rbeim

HALF, RADIUS = 0.1, 0.03  # of the unmoved plate, whose hole is at the origin


def ring(cells):
    """With `cells` along each side: rays from the hole to the square, curved along the hole."""
    rays, layers = 4 * cells, 2 * cells // 3
    strip = MeshTri.init_tensor(np.arange(layers + 1.0), np.arange(rays + 1.0))
    layer, angle = strip.p[0] / layers, np.pi / 4 + np.pi / 2 * strip.p[1] / cells
    ray = np.array([np.cos(angle), np.sin(angle)])
    points = ray * RADIUS ** (1 - layer) * (HALF / abs(ray).max(axis=0)) ** layer
    _, first, same = np.unique(strip.p[0] * rays + strip.p[1] % rays, True, True)
    mesh = MeshTri2.from_mesh(MeshTri(points[:, first].copy(), same[strip.t]))
    hole = mesh.facets_satisfying(lambda x: abs(x).max(axis=0) < 0.9 * HALF, boundaries_only=True)
    nodes = mesh.dofs.get_facet_dofs(hole).flatten()
    mesh.p[:, nodes] *= RADIUS / np.hypot(*mesh.p[:, nodes])
    ends = {"wall": lambda x: np.isclose(x[0], -HALF), "end": lambda x: np.isclose(x[0], HALF)}
    return mesh.with_boundaries(ends | {"hole": hole})


def stress(u):
    strain = sym_grad(u)
    return 2.1e11 / 1.3 * (strain + 0.3 / 0.7 * eye(trace(strain), 2))


def von_mises(w):
    sigma = stress(w.u)
    return np.sqrt(1.5 * ddot(sigma, sigma) - 0.5 * trace(sigma) ** 2)


def holed_plate(cells):
    parameters = {
        "radius": rbeim.Range(0.02, 0.04, unit="m"),
        "right": rbeim.Range(-0.015, 0.015, unit="m"),
        "up": rbeim.Range(-0.015, 0.015, unit="m"),
    }
    basis = Basis(ring(cells), ElementVector(ElementTriP2()))
    problem = rbeim.Problem(basis, parameters, fields="displacement", units={"displacement": "m"})
    problem.lhs(BilinearForm(lambda u, v, _: ddot(stress(u), sym_grad(v))))
    problem.rhs(LinearForm(lambda v, _: 5e7 * v[0] - 5e6 * v[1]), boundary="end")
    problem.dirichlet("wall")
    problem.deform(lambda x, mu: x * mu.radius / RADIUS + [mu.right, mu.up], boundary="hole")
    problem.derived("von_mises", von_mises, unit="Pa")
    problem.maximum("peak_stress", "von_mises", boundary="hole")
    return problem


problem = holed_plate(27)
