"""Random saddle points: flows, flow in porous media, and nearly incompressible solids."""

import itertools
from types import SimpleNamespace

import numpy as np
import skfem
from skfem.helpers import ddot, div, dot, grad, mul, sym_grad

PAIRS = {
    skfem.MeshTri1: [(skfem.ElementTriP2, skfem.ElementTriP1)] * 2
    + [(skfem.ElementTriMini, skfem.ElementTriP1), (skfem.ElementTriP2, skfem.ElementTriP0)],
    skfem.MeshQuad1: [(skfem.ElementQuad2, skfem.ElementQuad1)],
}
SLENDER = 0.3
# Of the creeping flow, anywhere in the ranges. On these meshes a branch of steady flows has been
# seen to fold at 760, and where there are several solutions no model can be held to one.
MOST_REYNOLDS = 500


def _start(draft, fields, pair=None):
    velocity, pressure = pair or draft.pick(PAIRS[type(draft.mesh)])
    draft.notes.append(f"{velocity.__name__} with {pressure.__name__}")
    draft.start(skfem.ElementVector(velocity()) * pressure(), fields)
    draft.least_tol = 1e-6


def _constraint(draft):
    """With either sign on the equation of continuity, or with a density in it."""
    scale = draft.pick([-1.0, -1.0, 1.0, 998.0])
    draft.write("stiffness", lambda u, p, v, q, w: scale * div(u) * q - div(v) * p)
    return scale


def _reynolds(draft, viscosity):
    """For a density of 1: the creeping flow's top speed times the width over the viscosity, at the
    worst corner of the ranges."""
    found, velocity = [], draft.plain.basis.split_indices()[0]
    for corner in itertools.product(*((each.low, each.high) for each in draft.ranges.values())):
        mu = SimpleNamespace(**dict(zip(draft.ranges, corner, strict=True)))
        plain = draft.plain.at(mu)
        x = plain.basis.mesh.p[0]
        width = min(np.ptp(x), plain.basis.dx.sum() / np.ptp(x))
        found.append(np.abs(plain.solve(mu)[0][velocity]).max() * width / viscosity(mu))
    return max(found)


def viscous(draft):
    """Stokes flow of two fluids: through a channel or enclosed, and perhaps with convection."""
    draft.draw_mesh((2,), slender=SLENDER)
    is_stabilised = not draft.moves and draft.chance(0.15, "stabilised")
    _start(draft, ("velocity", "pressure"), (draft.element,) * 2 if is_stabilised else None)
    length, height = draft.length, draft.mesh.p[1].max()
    typical, speed = draft.decades(-5, 1), draft.decades(-4, 1)
    viscosity, ratio = draft.around("mu", typical, 1.5), draft.around("ratio", 1.0, 1.5)
    draft.write("stiffness", lambda u, p, v, q, w: viscosity(w.mu) * ddot(grad(u), grad(v)))
    draft.write(
        "stiffness",
        lambda u, p, v, q, w: ratio(w.mu) * typical * 2 * ddot(sym_grad(u), sym_grad(v)),
        subdomain="core",
    )
    scale = _constraint(draft)
    if is_stabilised:
        weight = 0.05 * scale
        draft.write(
            "stiffness", lambda u, p, v, q, w: weight * w.h**2 / typical * dot(grad(p), grad(q))
        )
    force = draft.between("f", 0.2, 1.0)
    stirring = 30 * typical * speed / min(length, height) ** 2
    draft.write("load", lambda v, q, w: stirring * (force(w.mu) * v[1] + v[0]), subdomain="core")
    if draft.chance(0.4, "enclosed"):
        draft.fix(["left", "right", "rest"], lambda x, mu, t: 0.0, field=0)
        draft.plain.gauged = 1
    else:
        draft.fix("left", lambda x, mu, t: speed, field=0)
        draft.fix("rest", lambda x, mu, t: 0.0, field=0)
    density = typical / (speed * min(length, height)) * draft.decades(-1, 0.7)
    if draft.chance(0.35, "convection"):
        reynolds = _reynolds(draft, viscosity)
        density = min(density, MOST_REYNOLDS / reynolds)
        draft.notes.append(f"Re up to {density * reynolds:.2g}")
        draft.write(
            "residual",
            lambda v, q, w: density * dot(mul(grad(w.u[0]), w.u[0]), v),
            slope=lambda u, p, v, q, w: (
                density * dot(mul(grad(u), w.u[0]) + mul(grad(w.u[0]), u), v)
            ),
        )
        draft.least_tol = 2e-3 if draft.moves else 1e-4  # a tensor of 300 functions takes minutes
    elif draft.chance(0.2, "Oseen"):
        draft.write("stiffness", lambda u, p, v, q, w: density * speed * dot(grad(u)[:, 0], v))
    if draft.chance(0.15, "in time"):
        draft.write("mass", lambda u, p, v, q, w: density * dot(u, v))
        draft.evolve(density * min(length, height) ** 2 / typical, lambda x, mu: 0.0, euler=True)
        draft.least_tol = 1e-3
    draft.write("output", lambda w: w.u[1], name="push", boundary="left")
    draft.write("output", lambda w: dot(w.u[0], w.u[0]), name="energy")


def porous(draft):
    """Mixed Darcy flow through two rocks, with a well."""
    draft.draw_mesh((2, 2, 3), simplices=True, slender=SLENDER)
    flux = skfem.ElementTriRT1() if draft.dimension == 2 else skfem.ElementTetRT1()
    pressure = skfem.ElementTriP0() if draft.dimension == 2 else skfem.ElementTetP0()
    draft.start(flux * pressure, ("flux", "pressure"))
    draft.notes.append("Darcy")
    draft.least_tol = 1e-6
    typical, drop = draft.decades(6, 14), draft.decades(3, 7)
    rock, well = draft.around("resistance", typical, 3), draft.between("well", -1, 1)
    draft.write("stiffness", lambda u, p, v, q, w: typical * dot(u, v))
    draft.write("stiffness", lambda u, p, v, q, w: rock(w.mu) * dot(u, v), subdomain="core")
    rate = _constraint(draft) * drop / typical / draft.length**2
    draft.write("load", lambda v, q, w: rate * well(w.mu) * q, subdomain="core")
    draft.write("load", lambda v, q, w: -drop * dot(v, w.n), boundary="left")
    draft.fix("rest", lambda x, mu, t: 0.0, field=0)
    draft.write("output", lambda w: dot(w.u[0], w.n), name="outflow", boundary="right")


def rubbery(draft):
    """A nearly incompressible solid, with its pressure as a second field."""
    draft.draw_mesh((2,), slender=SLENDER)
    _start(draft, ("displacement", "pressure"))
    typical = draft.decades(4, 8)
    shear, bulk = draft.around("G", typical, 1.5), draft.around("K", 1e4 * typical, 4)
    draft.write("stiffness", lambda u, p, v, q, w: 2 * typical * ddot(sym_grad(u), sym_grad(v)))
    draft.write(
        "stiffness",
        lambda u, p, v, q, w: 2 * shear(w.mu) * ddot(sym_grad(u), sym_grad(v)),
        subdomain="core",
    )
    scale = _constraint(draft)
    draft.write("stiffness", lambda u, p, v, q, w: scale * p * q / bulk(w.mu))
    tilt = draft.between("tilt", -1, 1)
    draft.write("load", lambda v, q, w: 1e4 * (tilt(w.mu) * v[0] - v[1]), subdomain="core")
    held = ["left", "right", "rest"] if draft.chance(0.3, "confined") else "left"
    draft.fix(held, lambda x, mu, t: 0.0, field=0)
    draft.write("output", lambda w: w.u[0][1], name="sag")


SADDLES = {viscous: 0.6, porous: 0.2, rubbery: 0.2}
