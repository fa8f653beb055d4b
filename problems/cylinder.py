"""Steady flow past a cylinder in a channel: the benchmark 2D-1 of Schäfer and Turek.

−νΔu + (u·∇)u + ∇p = 0 and div u = 0. At ν = 0.001 and r = 0.05 they give the drag coefficient
5.579535, the lift coefficient 0.010619, and the pressure drop 0.117520 across the cylinder.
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
    MeshTri2,
)
from skfem.helpers import ddot, div, dot, grad, mul

import rbeim

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2, 0.05


def channel(cells):
    """Rays from the cylinder to a square with `cells` along each side, and a grid behind it."""
    half = cells // 2
    side = np.interp(np.arange(cells + 1), [0, half, cells], [0, CENTRE, HEIGHT])
    rays, layers = 4 * cells, half + 2
    strip = MeshTri.init_tensor(np.arange(layers + 1.0), np.arange(rays + 1.0))
    layer, ray = strip.p[0] / layers, strip.p[1]
    across = [
        np.clip(abs((ray + turn) % rays - 2 * cells) - half, 0, cells) for turn in (0, -cells)
    ]
    outer = side[np.array(across, dtype=int)] - CENTRE
    inner = RADIUS * np.array([np.cos(2 * np.pi * ray / rays), np.sin(2 * np.pi * ray / rays)])
    ring = CENTRE + inner + (outer - inner) * (8**layer - 1) / 7
    wake = MeshTri.init_tensor(HEIGHT * (LENGTH / HEIGHT) ** np.linspace(0, 1, cells + 1), side)
    points, triangles = np.hstack([ring, wake.p]), np.hstack([strip.t, wake.t + ring.shape[1]])
    _, first, same = np.unique(points.round(9), True, True, axis=1)
    mesh = MeshTri2.from_mesh(MeshTri(points[:, first].copy(), same.ravel()[triangles]))
    mesh = mesh.with_boundaries(
        {
            "inlet": lambda x: np.isclose(x[0], 0),
            "walls": lambda x: np.isclose(x[1], 0) | np.isclose(x[1], HEIGHT),
            "cylinder": lambda x: np.hypot(*(x - CENTRE)) < 1.01 * RADIUS,
        }
    )
    nodes = mesh.dofs.get_facet_dofs(mesh.boundaries["cylinder"]).flatten()
    offsets = mesh.p[:, nodes] - CENTRE
    mesh.p[:, nodes] = CENTRE + RADIUS * offsets / np.hypot(*offsets)
    return mesh


@BilinearForm
def stokes(u, p, v, q, w):
    return w.mu.nu * ddot(grad(u), grad(v)) - div(u) * q - div(v) * p


@LinearForm
def convection(v, q, w):
    u, _ = w.u
    return dot(mul(grad(u), u), v)


def cylinder(cells):
    parameters = {
        "nu": rbeim.Range(1e-3, 1e-2, scale="log", unit="m²/s"),
        "r": rbeim.Range(0.03, 0.07, unit="m"),
    }
    basis = Basis(channel(cells), ElementVector(ElementTriP2()) * ElementTriP1())
    units = {"velocity": "m/s", "pressure": "m²/s²"}
    problem = rbeim.Problem(basis, parameters, fields=tuple(units), units=units)
    problem.lhs(stokes)
    problem.lhs(convection)
    problem.dirichlet(["walls", "cylinder"], field="velocity")
    inflow = lambda x: [1.2 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0]  # noqa: E731
    problem.dirichlet("inlet", inflow, field="velocity")
    problem.deform(lambda x, mu: CENTRE + (x - CENTRE) * mu.r / RADIUS, boundary="cylinder")
    for component, name in enumerate(["drag", "lift"]):  # 2 F / (mean speed² · diameter)
        scale = lambda mu: -25 / mu.r  # noqa: E731
        problem.reaction(name, "cylinder", field="velocity", component=component, scale=scale)
    problem.probe("front_pressure", (CENTRE - RADIUS, CENTRE), field="pressure")
    problem.probe("back_pressure", (CENTRE + RADIUS, CENTRE), field="pressure")
    return problem


problem = cylinder(24)
