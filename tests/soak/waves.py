"""Random waves: sound, vibration and electromagnetic fields, with damping and without."""

import numpy as np
import skfem
from skfem.helpers import curl, ddot, div, dot, grad, inner, sym_grad


def _band(draft, name, first):
    """From under the `first` resonance, or near it, over a few more."""
    high = first * draft.generator.uniform(1.3, 6 if draft.dimension == 1 else 3)
    draft.least_tol = 1e-3 if draft.moves else 1e-6
    return draft.between(name, draft.pick([0.02, 0.3]) * high, high, draft.pick(["linear", "log"]))


def _longest(draft):
    return np.ptp(draft.mesh.p, axis=1).max()


def sound(draft):
    """A duct with a driven end, whose other end is open, lined, soft or a matched layer."""
    draft.draw_mesh((1, 2, 2, 3))
    draft.start(draft.element())
    speed, length, cut = draft.pick([343.0, 1480.0]), draft.length, draft.cut
    frequency = _band(draft, "f", speed / 2 / _longest(draft))
    end = draft.pick(["open", "lined", "soft", "layer"])
    loss = draft.decades(-3, -1) if draft.chance(0.5, "lossy") else 0.0
    draft.notes.append(f"sound, {end}")
    draft.plain.dtype = float if end == "soft" and not loss else complex

    def k(w):
        return 2 * np.pi * frequency(w.mu) / speed

    def stretch(w):
        depth = np.maximum(w.x[0] - cut, 0) / (length - cut) ** 2
        return 1 + 8j * depth / (k(w) + 1 / length) if end == "layer" else 1.0

    lossy = 1 - 1j * loss if end != "layer" and loss else 1.0
    draft.write("stiffness", lambda u, v, w: dot(grad(u), grad(v)) / stretch(w))
    draft.write("stiffness", lambda u, v, w: -(k(w) ** 2) * lossy * stretch(w) * u * v)
    if end in ("open", "lined"):
        impedance = draft.around("Z", 3.0, 1) if end == "lined" else lambda mu: 1.0
        ratio = np.exp(0.5j) if end == "lined" else 1.0
        draft.write(
            "stiffness",
            lambda u, v, w: 1j * k(w) / (ratio * impedance(w.mu)) * u * v,
            boundary="right",
        )
    else:
        draft.fix("right", lambda x, mu, t: 0.0)
    if draft.plain.dtype is complex and draft.chance(0.4, "given pressure"):
        draft.fix("left", lambda x, mu, t: 20 * np.exp(1j * frequency(mu) / speed * x[-1]))
    else:
        draft.write("load", lambda v, w: k(w) * (1 + w.x[-1] / length) * v, boundary="left")
    draft.write("output", lambda w: w.u, name="mean")
    draft.write("output", lambda w: np.abs(w.u) ** 2, name="power", subdomain="core")


def vibration(draft):
    """A cantilever of two materials, with a loss factor, Rayleigh's damping, or a dashpot."""
    draft.draw_mesh((2,))
    draft.start(skfem.ElementVector(draft.element()))
    draft.plain.dtype, modulus, density = complex, draft.decades(6, 11.3), draft.decades(3, 4)
    first = np.sqrt(modulus / density) / _longest(draft)
    omega, core = _band(draft, "omega", first), draft.around("E", modulus, 0.7)
    kind, loss = draft.pick(["loss factor", "Rayleigh", "dashpot"]), draft.decades(-2.5, -1)
    draft.notes.append(f"vibration, {kind}")

    def elastic(u, v):
        return 0.77 * ddot(sym_grad(u), sym_grad(v)) + 0.58 * div(u) * div(v)

    turned = 1 + 1j * loss * (kind == "loss factor")
    draft.write("stiffness", lambda u, v, w: turned * modulus * elastic(u, v))
    draft.write("stiffness", lambda u, v, w: turned * core(w.mu) * elastic(u, v), subdomain="core")
    draft.write("stiffness", lambda u, v, w: -density * omega(w.mu) ** 2 * dot(u, v))
    if kind == "Rayleigh":
        draft.write(
            "stiffness",
            lambda u, v, w: (
                1j * loss * omega(w.mu)
                * (modulus / first * elastic(u, v) + first * density * dot(u, v))
            ),
        )  # fmt: skip
    elif kind == "dashpot":
        viscous = np.sqrt(modulus * density) * 10 * loss
        draft.write(
            "stiffness", lambda u, v, w: 1j * omega(w.mu) * viscous * dot(u, v), boundary="right"
        )
    draft.write("load", lambda v, w: 1e4 * (v[0] + 1j * v[1]), boundary="right")
    draft.fix("left", lambda x, mu, t: 0.0)
    draft.write("output", lambda w: w.u[1], name="tip", boundary="right")


def microwaves(draft):
    """A metal box with a lossy filling, in edge elements."""
    draft.draw_mesh((2, 3), simplices=True)
    draft.start(skfem.ElementTriN1() if draft.dimension == 2 else skfem.ElementTetN1())
    draft.notes.append("edge elements")
    draft.plain.dtype, k = complex, _band(draft, "k", np.pi / _longest(draft))
    filling, loss = draft.between("filling", 0, 1), draft.decades(-2, -1)
    draft.write("stiffness", lambda u, v, w: inner(curl(u), curl(v)))
    draft.write("stiffness", lambda u, v, w: -(k(w.mu) ** 2) * (1 - 1j * loss) * dot(u, v))
    draft.write(
        "stiffness",
        lambda u, v, w: -(k(w.mu) ** 2) * filling(w.mu) * (1 - 0.2j) * dot(u, v),
        subdomain="core",
    )
    draft.write("load", lambda v, w: -1j * k(w.mu) * v[1], subdomain="core")
    draft.fix(["left", "right", "rest"], lambda x, mu, t: 0.0)
    draft.write("output", lambda w: w.u[1], name="voltage", subdomain="core")


WAVES = {sound: 0.55, vibration: 0.3, microwaves: 0.15}
