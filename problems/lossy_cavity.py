"""A microwave cavity with a lossy block in it, in edge elements.

curl curl E − k²ε E = −ik Z J, with metal walls. The cavity is filled with a foam whose loss tangent
is 0.002. The block's permittivity is a parameter, and its loss tangent is 0.05.
"""

import numpy as np
from skfem import Basis, BilinearForm, ElementTetN1, Functional, LinearForm, MeshTet
from skfem.helpers import curl, dot

import rbeim

SIDES = np.array([0.10, 0.08, 0.04])  # m
LIGHT, IMPEDANCE = 299_792_458.0, 376.73  # m/s, Ω


def wave_number(mu):
    return 2e9 * np.pi * mu.f / LIGHT


def lossy_cavity(cells):
    """With so many `cells` to the centimetre."""
    mesh = MeshTet.init_tensor(*(np.linspace(0, s, round(100 * s * cells) + 1) for s in SIDES))
    mesh = mesh.with_subdomains(
        {
            "block": lambda x: (x[0] > 0.06) & (x[1] > 0.04) & (x[2] < 0.02),
            "antenna": lambda x: (np.abs(x[0] - 0.03) < 0.01) & (np.abs(x[1] - 0.03) < 0.01),
        }
    )
    block = np.isin(np.arange(mesh.nelements), mesh.subdomains["block"])
    parameters = {"f": rbeim.Range(1.5, 3.5, unit="GHz"), "permittivity": (2, 4)}
    problem = rbeim.Problem(Basis(mesh, ElementTetN1()), parameters, fields="E", units={"E": "V/m"})
    block = problem.field(block, per="cell")

    def permittivity(mu):
        return np.where(block, mu.permittivity * (1 - 0.05j), 1 - 0.002j)

    problem.lhs(BilinearForm(lambda e, v, w: dot(curl(e), curl(v))))
    inertia = BilinearForm(lambda e, v, w: dot(e, v))
    problem.lhs(inertia, lambda mu: -(wave_number(mu) ** 2) * permittivity(mu))
    upward = LinearForm(lambda v, w: v[2])
    problem.rhs(upward, lambda mu: -1j * wave_number(mu) * IMPEDANCE, subdomain="antenna")
    problem.dirichlet()
    problem.output("voltage", upward, 1 / 0.02**2, subdomain="antenna", unit="V")
    heat = Functional(lambda w: -permittivity(w.mu).imag * np.linalg.norm(w.u, axis=0) ** 2)
    losses = lambda mu: wave_number(mu) / (2 * IMPEDANCE)  # noqa: E731
    problem.output("heating", heat, losses, subdomain="block", unit="W")
    return problem


problem = lossy_cavity(1.5)
