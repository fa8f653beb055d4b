"""Makes the stored models of format 2, with their answers. Once released, none is ever rewritten.

To add a kind, write a function that returns its model and mark it with `@kind`. Running this file
makes those that are missing; `python make.py NAME ...` makes the named ones again.
"""

import json
import sys
from pathlib import Path

import numpy as np
from skfem import (
    Basis,
    BilinearForm,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    Functional,
    LinearForm,
    MeshTri,
)
from skfem.helpers import ddot, div, dot, grad, mul
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

FOLDER = Path(__file__).parent
KINDS = {}


def kind(make):
    KINDS[make.__name__] = make
    return make


def as_reals(value):
    parts = [np.real(value), np.imag(value)] if np.iscomplexobj(value) else value
    return np.asarray(parts, dtype=float)


def answers(model, row):
    """All that a query gives, as arrays by name."""
    answer = model.solve(row)
    found = {"row": row, "field": answer.field(), "certified": answer.certified}
    found |= {"error": answer.error}
    members = {
        "output": answer.outputs,
        "error of output": answer.output_errors,
        "error of field": answer.field_errors,
        "gradient": model.gradient(row),
        "derived": {name: answer.derived(name) for name in model.derived},
    }
    for member, values in members.items():
        found |= {f"{member} {name}": value for name, value in values.items()}
    return {name: as_reals(value) for name, value in found.items()}


def plate(element, refinements):
    mesh = MeshTri().refined(refinements).with_defaults()
    parameters = {"k": rbeim.Range(0.5, 4, unit="W/(m K)"), "q": (1, 3)}
    problem = rbeim.Problem(Basis(mesh, element), parameters, fields="T", units={"T": "K"})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] + x[1] < 1, mu.k, 1))
    problem.rhs(unit_load, lambda mu: mu.q)
    problem.dirichlet("left", 2.0)
    return problem


@kind
def quadratic_output():
    problem = plate(ElementTriP1(), 2)
    problem.output("excess", Functional(lambda w: w.mu.k * (w.u - 2) ** 2), unit="K² m²")
    return rbeim.build(problem, 1e-2)


@kind
def nonlinear_output():
    problem = plate(ElementTriP2(), 1)
    problem.output("radiated", Functional(lambda w: w.u**4), boundary="right")
    problem.derived("flux", lambda w: -w.mu.k * w.x[1] * grad(w.u), unit="W/m²")
    problem.derived("slope", lambda w: np.sqrt(dot(grad(w.u), grad(w.u))))
    problem.probe("steepness", (0.3, 0.6), field="slope")
    return rbeim.build(problem, 1e-2)


@kind
def reaction_in_time():
    problem = plate(ElementTriP1(), 2)
    problem.mass(mass)
    problem.evolve(0.3, 3, initial=1.0)
    problem.reaction("inflow", "left", unit="W/m")
    return rbeim.build(problem, 1e-2)


@kind
def pointwise():
    @BilinearForm
    def fibres(u, v, w):
        along = np.array([np.cos(w.mu.q), np.sin(w.mu.q)])
        return (1 + 3 * w.x[0]) * dot(along, grad(u)) * dot(along, grad(v))

    problem = plate(ElementTriP1(), 2)
    problem.lhs(fibres)
    problem.lhs(mass, lambda mu: mu.q - 1, boundary="right")
    return rbeim.build(problem, 1e-1)


def two_fields():
    basis = Basis(MeshTri().refined(2).with_defaults(), ElementTriP1() * ElementTriP1())
    problem = rbeim.Problem(basis, {"k": (0.5, 4), "q": (1, 3)}, fields=("T", "c"))

    @BilinearForm
    def operator(t, c, s, d, w):
        heat = np.where(w.x[0] < 0.5, w.mu.k, 1) * dot(grad(t), grad(s))
        return heat + 1e-9 * dot(grad(c), grad(d)) - 1e-12 * t * d

    problem.lhs(operator)
    problem.rhs(LinearForm(lambda s, d, w: w.mu.q * w.x[1] * s))
    problem.dirichlet("left", [2.0, 0.0])
    problem.probe("c", (0.6, 0.3), field="c")
    return problem


@kind
def fields():
    return rbeim.build(two_fields(), 1e-2)


@kind
def nonlinear_fields_in_time():
    problem = two_fields()
    problem.lhs(LinearForm(lambda s, d, w: 1e3 * w.u[0] * w.u[1] * s))
    problem.mass(BilinearForm(lambda t, c, s, d, _: t * s + 1e-9 * c * d))
    problem.evolve(0.3, 2, initial={"T": 2.0})
    return rbeim.build(problem, 1e-1)


@kind
def matrices_near_their_floor():
    size = 30
    difference = np.eye(size) - np.eye(size, k=-1)
    problem = rbeim.Problem(size, {"k": rbeim.Range(1, 1e4, scale="log")})
    problem.lhs(difference[:10].T @ difference[:10], lambda mu: mu.k)
    problem.lhs(difference[10:].T @ difference[10:])
    problem.rhs(np.ones(size))
    problem.output("end", np.eye(size)[-1])
    return rbeim.build(problem, 5e-12)


@kind
def quadrature_and_maximum():
    problem = plate(ElementTriP1(), 2)
    problem.lhs(LinearForm(lambda v, w: w.mu.k * dot(grad(w.u) ** 3, grad(v))))
    problem.derived("flux", lambda w: w.mu.k * grad(w.u))
    problem.maximum("largest flux", "flux")
    problem.reaction("inflow", "left")
    return rbeim.build(problem, 1e-2)


@kind
def moving_boundary():
    problem = plate(ElementTriP1(), 2)
    problem.deform(lambda x, mu: [x[0] + 0.02 * mu.k * x[1], x[1]], boundary="right", sliding="top")
    return rbeim.build(problem, 1e-2)


def cavity():
    basis = Basis(
        MeshTri().refined(1).with_defaults(), ElementVector(ElementTriP2()) * ElementTriP1()
    )
    problem = rbeim.Problem(basis, {"a": (1, 2)}, fields=("velocity", "pressure"))
    problem.lhs(BilinearForm(lambda u, p, v, q, w: (1 + w.mu.a * w.x[0]) * ddot(grad(u), grad(v))))
    problem.lhs(BilinearForm(lambda u, p, v, q, _: -div(u) * q - div(v) * p))
    problem.dirichlet("top", [1, 0], field="velocity")
    problem.dirichlet(["left", "right", "bottom"], field="velocity")
    problem.reaction("drag", "bottom", field="velocity", component=0)
    return problem


@kind
def enclosed_saddle_point():
    return rbeim.build(cavity(), 1e-2)


@kind
def convection():
    problem = cavity()
    problem.lhs(LinearForm(lambda v, q, w: 20 * dot(mul(grad(w.u[0]), w.u[0]), v)))
    return rbeim.build(problem, 1e-2)


@kind
def damped():
    problem = plate(ElementTriP1(), 2)
    problem.lhs(mass, lambda mu: (-9 + 4j) * mu.k)
    problem.lhs(laplace, 0.2j)
    problem.derived("flux", lambda w: grad(w.u))
    return rbeim.build(problem, 1e-2)


if __name__ == "__main__":
    missing = [name for name in KINDS if not (FOLDER / f"{name}.h5").exists()]
    for name in sys.argv[1:] or missing:
        made = KINDS[name]()
        made.save(FOLDER / f"{name}.h5")
        found = answers(made, made.parameters.sample(1, seed=2)[0])
        lines = [f" {json.dumps(key)}: {json.dumps(each.tolist())}" for key, each in found.items()]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
