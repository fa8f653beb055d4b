"""Seeded random problems in physical units. A new kind of problem adds its function to KINDS."""

import numpy as np
import skfem
from skfem import BilinearForm, LinearForm
from skfem.helpers import ddot, div, dot, grad, sym_grad
from skfem.models.poisson import laplace, mass, unit_load
from soak.coupled import fibres, reacting, thermoelastic
from soak.drawing import Draft
from soak.flows import SADDLES
from soak.plain import Term
from soak.waves import WAVES

WIND = BilinearForm(lambda u, v, _: u.grad[0] * v)


def _conduction(draft, k):
    """One material, two, or a conductivity that varies in space: affinely, or not."""
    length, way = draft.length, draft.pick(["uniform", "two", "two", "slope", "exponential"])
    draft.notes.append(f"{way} conductivity")
    if way == "uniform":
        value = draft.around("k", k)
        draft.add("stiffness", laplace, lambda x, mu, t: value(mu))
    elif way == "two":
        core = draft.around("k", k * draft.decades(-1, 2))
        draft.add("stiffness", laplace, lambda x, mu, t: k)
        draft.add("stiffness", laplace, lambda x, mu, t: core(mu), subdomain="core")
    elif way == "slope":
        slope = draft.between("s", -draft.pick([0.5, 0.99]), draft.decades(-0.3, 2))
        draft.add("stiffness", laplace, lambda x, mu, t: k * (1 + slope(mu) * x[0] / length))
    else:
        rate, draft.least_tol = draft.between("s", -2, draft.decades(0, 0.7)), 1e-6
        draft.add("stiffness", laplace, lambda x, mu, t: k * np.exp(rate(mu) * x[0] / length))


def _source(draft, size, end):
    length, way = (
        draft.length,
        draft.pick(["uniform", "from zero", "core", "flux", "width", "moving"]),
    )
    draft.notes.append(f"{way} source")
    wave = (lambda t: 1 + np.sin(5 * t / end)) if end and draft.chance(0.5) else (lambda t: 1)
    if way in ("width", "moving"):
        draft.least_tol = 1e-6
        least = 1e-4 if draft.dimension == 1 else 2e-2
        width = (
            draft.between("d", least, 1, draft.pick(["linear", "log"]))
            if way == "width"
            else lambda mu: 0.03
        )
        centre = draft.between("c", 0.2, 0.8) if way == "moving" else lambda mu: 0.5

        def bump(x, mu, t):
            shape = np.exp(-((x[0] / length - centre(mu)) ** 2) / width(mu)) / np.sqrt(width(mu))
            return size * wave(t) * shape

        return draft.add("load", unit_load, bump)
    power = draft.between("q", 0, size) if way == "from zero" else draft.around("q", size / 3, 2)
    region = {"core": {"subdomain": "core"}, "flux": {"boundary": "right"}}.get(way, {})
    factor = length if way == "flux" else 1
    return draft.add("load", unit_load, lambda x, mu, t: factor * wave(t) * power(mu), **region)


def _walls(draft, k, level, rise, floating):
    """Cooling by air on the right, and a fixed temperature on the left unless the body floats."""
    if floating or draft.chance(0.5, "Robin"):
        film = draft.around("h", k / draft.length * draft.decades(-3, 1), 3)
        draft.add("stiffness", mass, lambda x, mu, t: film(mu), boundary="right")
        draft.add("load", unit_load, lambda x, mu, t: film(mu) * level, boundary="right")
    if floating:
        return
    if draft.dimension > 1 and draft.chance(0.15, "non-affine wall"):
        waves, draft.least_tol = draft.between("w", 1, 4), 1e-6
        height = draft.mesh.p[1].max()
        draft.fix("left", lambda x, mu, t: level + rise * np.sin(waves(mu) * x[1] / height) / 2)
    elif draft.chance(0.4, "lifting"):
        wall = draft.between("g", level, level + rise)
        draft.fix("left", lambda x, mu, t: wall(mu))
    else:
        draft.fix("left", lambda x, mu, t: level)


def _nonlinear(draft, k, level, rise):
    way, draft.least_tol = draft.pick(["cubic", "radiation", "k(T)"]), 1e-5
    draft.notes.append(way)
    strength, length, top = draft.around("a", 1, 2), draft.length, level + rise
    if way == "k(T)":
        form, region = laplace, {}

        def law(u, mu):
            return k * strength(mu) * ((u - level) / rise) ** 2

        def residual(v, w):
            return law(w.u, w.mu) * dot(grad(w.u), grad(v))

        def slope(du, v, w):
            change = 2 * k * strength(w.mu) * (w.u - level) / rise**2 * du
            return law(w.u, w.mu) * dot(grad(du), grad(v)) + change * dot(grad(w.u), grad(v))
    else:
        form, region = unit_load, {"boundary": "right"} if way == "radiation" else {}
        power, zero, offset = (4, 0, level**4) if way == "radiation" else (3, level, 0)
        factor = k / length / top**3 if way == "radiation" else k / (length * rise) ** 2

        def law(u, mu):
            return factor * strength(mu) * ((u - zero) ** power - offset)

        def residual(v, w):
            return law(w.u, w.mu) * v

        def slope(du, v, w):
            return factor * strength(w.mu) * power * (w.u - zero) ** (power - 1) * du * v

    draft.plain.terms.append(Term("residual", residual, slope=slope, **region))
    draft.plain.start = lambda mu: level
    draft.tell("lhs", form, law, **region)


def heat(draft):
    """Conduction with any of: cooling, convection, reaction, a nonlinear law, and time."""
    draft.draw_mesh()
    draft.start(draft.element())
    length, k, rise = draft.length, draft.decades(-2, 3), draft.decades(0, 2)
    level, nonlinear = draft.pick([0.0, 293.15]), draft.chance(0.2)
    capacity = draft.decades(3, 6.6)
    end = capacity * length**2 / k * draft.decades(-1.5, 1) if draft.chance(0.2, "in time") else 0
    floating = not nonlinear and draft.chance(0.3, "no Dirichlet value")
    parts = [
        lambda: _conduction(draft, k),
        lambda: _source(draft, k * rise / length**2, end),
        lambda: _walls(draft, k, level, rise, floating),
    ]
    if nonlinear:
        parts.append(lambda: _nonlinear(draft, k, level, rise))
    elif not floating and draft.chance(0.3, "convection"):
        speed = draft.between("b", 0, k / length * draft.decades(0, 1.3))
        draft.add("stiffness", WIND, lambda x, mu, t: speed(mu))
    if not level and draft.chance(0.25, "reaction"):
        rate = draft.between("r", 0, k / length**2 * draft.decades(0, 4))
        draft.add("stiffness", mass, lambda x, mu, t: rate(mu))
    for index in draft.generator.permutation(len(parts)):
        parts[index]()
    if end:
        heavy = draft.around("m", capacity, 1)
        draft.add("mass", mass, lambda x, mu, t: heavy(mu))
        bulge = draft.pick([0, rise])
        draft.evolve(end, lambda x, mu: level + bulge * x[0] / length)
    draft.add("output", unit_load, lambda x, mu, t: 1.0, name="integral")
    draft.add("output", unit_load, lambda x, mu, t: 1.0, name="face", boundary="right")
    if draft.chance(0.1, "moving sensor"):
        place, draft.least_tol = draft.between("p", 0.2, 0.8), max(draft.least_tol, 1e-6)

        def window(x, mu, t):
            return np.exp(-30 * (x[0] / length - place(mu)) ** 2)

        draft.add("output", unit_load, window, name="sensor")


def solid(draft):
    """A cantilever of two materials, under its weight and a traction."""
    draft.draw_mesh((2, 2, 3))
    draft.start(skfem.ElementVector(draft.element()))
    draft.notes.append("elastic")
    modulus, poisson = draft.decades(6, 11.3), draft.between("nu", 0.1, draft.pick([0.35, 0.49]))
    core, pull = draft.around("E", modulus, 3), draft.between("f", -1e-4 * modulus, 1e-4 * modulus)
    shear = BilinearForm(lambda u, v, _: ddot(sym_grad(u), sym_grad(v)))
    swell = BilinearForm(lambda u, v, _: div(u) * div(v))
    for young, region in ((lambda mu: modulus, {}), (core, {"subdomain": "core"})):

        def twice_shear(x, mu, t, young=young):
            return young(mu) / (1 + poisson(mu))

        def lame(x, mu, t, young=young):
            return young(mu) * poisson(mu) / ((1 + poisson(mu)) * (1 - 2 * poisson(mu)))

        draft.add("stiffness", shear, twice_shear, **region)
        draft.add("stiffness", swell, lame, **region)
    along, across = LinearForm(lambda v, _: v[0]), LinearForm(lambda v, _: v[1])
    draft.add("load", along, lambda x, mu, t: pull(mu), boundary="right")
    draft.add("load", across, lambda x, mu, t: -7.7e4)
    draft.add("output", across, lambda x, mu, t: 1.0, name="sag", boundary="right")
    draft.fix("left", lambda x, mu, t: 0.0)
    draft.least_tol = 1e-6


KINDS = {heat: 0.68, solid: 0.08, fibres: 0.08, thermoelastic: 0.08, reacting: 0.08}
MOVING = 5  # one problem in so many has shape parameters
SADDLE = 6  # and one in so many is a saddle point, and as many are waves


def draw(seed):
    draft = Draft(np.random.default_rng([seed, 12]), moves=seed % MOVING == MOVING - 1)
    kinds = {1: SADDLES, 2: WAVES}.get(seed % SADDLE, KINDS)
    draft.generator.choice(list(kinds), p=list(kinds.values()))(draft)
    return draft.finish()
