"""Random problems whose forms read w.mu, w.t and w.u, and problems with several fields."""

import numpy as np
import skfem
from skfem.helpers import ddot, div, dot, grad, sym_grad


def fibres(draft):
    """Conduction along fibres that turn: with the parameter alone, or also across the part."""
    draft.draw_mesh((2, 2, 3))
    draft.start(draft.element())
    length, k, level = draft.length, draft.decades(-1, 2), draft.pick([0.0, 293.15])
    angle, along = draft.between("angle", 0, draft.pick([0.5, np.pi])), draft.around("k", 5 * k, 2)
    twist = draft.pick([0, 0, 1.0]) / length
    draft.notes.append("twisted fibres" if twist else "fibres")
    draft.least_tol = 1e-5

    def conduction(u, v, w):
        turn = angle(w.mu) + twist * w.x[0]
        du, dv = (np.cos(turn) * f.grad[0] + np.sin(turn) * f.grad[1] for f in (u, v))
        return k * dot(grad(u), grad(v)) + along(w.mu) * du * dv

    power, film = draft.around("q", k / length**2, 2), draft.around("h", k / length, 2)
    draft.write("stiffness", conduction)
    draft.write("load", lambda v, w: power(w.mu) * v, subdomain="core")
    if draft.chance(0.5, "Robin as a residual"):
        draft.write(
            "residual",
            lambda v, w: film(w.mu) * (w.u - level) * v,
            slope=lambda du, v, w: film(w.mu) * du * v,
            boundary="right",
        )
    draft.fix("left", lambda x, mu, t: level)
    draft.write("output", lambda w: w.u, name="integral")
    draft.write("output", lambda w: along(w.mu) * dot(grad(w.u), grad(w.u)), name="energy")


def thermoelastic(draft):
    """Temperature drives displacement, in SI units: the fields differ by up to twelve decades."""
    draft.draw_mesh((2, 2, 2, 3), simplices=True)
    element = draft.element()
    draft.start(element * skfem.ElementVector(element), ("temperature", "displacement"))
    length, k, level = draft.length, draft.decades(0, 2.5), draft.pick([0.0, 293.15])
    modulus, swelling = draft.decades(8, 11.3), draft.decades(-6, -4)
    core, stiff = draft.around("k", k, 2), draft.around("E", modulus, 1.5)
    flux = draft.around("q", 30 * k / length, 2)
    pull = draft.between("f", 0, modulus * draft.decades(-6, -2))
    draft.notes.append("thermo-elastic")
    draft.least_tol = 1e-5
    for conductivity, young, region in (
        (lambda mu: k, lambda mu: modulus, {}),
        (core, stiff, {"subdomain": "core"}),
    ):

        def operator(t, u, s, v, w, conductivity=conductivity, young=young):
            stress = 0.77 * ddot(sym_grad(u), sym_grad(v)) + 0.58 * div(u) * div(v)
            heat = conductivity(w.mu) * dot(grad(t), grad(s))
            return heat + young(w.mu) * (stress - 2.5 * swelling * t * div(v))

        def unstressed(s, v, w, young=young):
            return -2.5 * swelling * young(w.mu) * level * div(v)

        draft.write("stiffness", operator, **region)
        draft.write("load", unstressed, **region)
    draft.write("load", lambda s, v, w: flux(w.mu) * s + pull(w.mu) * v[1], boundary="right")
    draft.fix("left", lambda x, mu, t: level, field=0)
    draft.fix("left", lambda x, mu, t: 0.0, field=1)
    if draft.chance(0.2, "in time"):
        draft.write("mass", lambda t, u, s, v, w: 3e6 * t * s)
        draft.evolve(3e6 * length**2 / k, lambda x, mu: 0.0)
        draft.least_tol = 1e-3
    draft.write("output", lambda w: w.u[1][1], name="sag", boundary="right")


def reacting(draft):
    """A temperature and a trace species that drive each other, linearly or by a product."""
    draft.draw_mesh((1, 1, 2))
    element = draft.element()
    draft.start(element * element, ("temperature", "species"))
    length, k, diffusion = draft.length, draft.decades(-1, 2), draft.decades(-10, -5)
    rise, amount = draft.decades(0, 2), draft.decades(-9, 3)
    rate = draft.around("rate", diffusion / length**2, 2)
    core, feed = draft.around("k", k, 2), draft.around("feed", amount, 1)
    release = k * rise / (diffusion * amount) * draft.decades(-2, 0)
    draft.least_tol = 1e-5

    def transport(t, c, s, d, w):
        return k * dot(grad(t), grad(s)) + diffusion * dot(grad(c), grad(d))

    draft.write("stiffness", transport)
    draft.write(
        "stiffness", lambda t, c, s, d, w: core(w.mu) * dot(grad(t), grad(s)), subdomain="core"
    )
    if draft.chance(0.5, "product"):

        def reaction(s, d, w):
            return rate(w.mu) * np.exp(-w.u[0] / rise) * w.u[1] * (d - release * s)

        def slope(t, c, s, d, w):
            change = np.exp(-w.u[0] / rise) * (c - t / rise * w.u[1])
            return rate(w.mu) * change * (d - release * s)

        draft.write("residual", reaction, slope=slope)
    else:
        draft.notes.append("linear exchange")
        draft.write(
            "stiffness",
            lambda t, c, s, d, w: rate(w.mu) * (c + 0.1 * amount / rise * t) * (d - release * s),
        )
    draft.fix("left", lambda x, mu, t: 0.0, field=0)
    draft.fix("right", lambda x, mu, t: feed(mu), field=1)
    if draft.chance(0.2, "in time"):
        draft.write("mass", lambda t, c, s, d, w: k / diffusion * t * s + c * d)
        draft.evolve(length**2 / diffusion, lambda x, mu: 0.0)
        draft.least_tol = 1e-3
    draft.write("output", lambda w: w.u[1], name="amount")
