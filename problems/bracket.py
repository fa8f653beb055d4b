"""A steel angle bracket in quadratic tetrahedra, bolted to a wall and loaded at its tip. SI units.

A fillet rounds the inner corner, so that the von Mises stress has a finite peak there.
"""

import numpy as np
from skfem import Basis, BilinearForm, ElementTetP2, ElementVector, LinearForm, MeshTet
from skfem.helpers import ddot, eye, sym_grad, trace

import rbeim

THICKNESS, WIDTH, RADIUS, LEG = 0.008, 0.03, 0.016, 0.05  # the radius is that of the mid-plane
ARC = np.pi / 2 * RADIUS


def bent(strip):
    """From a flat strip (along, across, through) to a leg up the wall, a bend, and a shelf."""
    along, across, through = strip
    angle, radius = np.clip(along, 0, ARC) / RADIUS, RADIUS - through
    x = RADIUS - radius * np.cos(angle) + np.maximum(along - ARC, 0)
    return np.array([x, across, radius * np.sin(angle) + np.minimum(along, 0)])


def stress(strain, mu):
    return mu.E / (1 + mu.nu) * (strain + mu.nu / (1 - 2 * mu.nu) * eye(trace(strain), 3))


def von_mises(w):
    sigma = stress(sym_grad(w.u), w.mu)
    deviator = sigma - eye(trace(sigma), 3) / 3
    return np.sqrt(1.5 * ddot(deviator, deviator))


def bracket(cells):
    """With `cells` through the thickness."""
    leg, bend = np.linspace(0, LEG, 3 * cells + 1), np.linspace(0, ARC, 3 * cells + 1)
    along = np.concatenate([leg[:-1] - LEG, bend, ARC + leg[1:]])
    across, through = np.linspace(0, WIDTH, 2 * cells + 1), np.linspace(-0.5, 0.5, cells + 1)
    strip = MeshTet.init_tensor(along, across, THICKNESS * through).with_boundaries(
        {
            "wall": lambda x: (x[0] < -LEG / 3) & np.isclose(x[2], -THICKNESS / 2),
            "tip": lambda x: np.isclose(x[0], ARC + LEG),
        }
    )
    strip = strip.with_subdomains({"bend": lambda x: (x[0] > 0) & (x[0] < ARC)})
    mesh = MeshTet(bent(strip.p), strip.t, strip.boundaries, strip.subdomains)
    parameters = {
        "E": rbeim.Range(1.9e11, 2.1e11, unit="Pa"),
        "nu": (0.25, 0.35),
        "down": rbeim.Range(100, 1000, unit="N"),
        "sideways": rbeim.Range(-500, 500, unit="N"),
    }
    basis = Basis(mesh, ElementVector(ElementTetP2()), intorder=2)
    problem = rbeim.Problem(basis, parameters, fields="displacement", units={"displacement": "m"})
    problem.lhs(BilinearForm(lambda u, v, w: ddot(stress(sym_grad(u), w.mu), sym_grad(v))))
    force = LinearForm(lambda v, w: w.mu.sideways * v[1] - w.mu.down * v[2])
    problem.rhs(force, 1 / (WIDTH * THICKNESS), boundary="tip")
    problem.dirichlet("wall")
    problem.derived("von_mises", von_mises, unit="Pa")
    problem.maximum("peak_stress", "von_mises", subdomain="bend")
    problem.maximum("deflection", "displacement")
    problem.reaction("support_up", "wall", component=2, unit="N")
    problem.reaction("support_sideways", "wall", component=1, unit="N")
    return problem


problem = bracket(2)
