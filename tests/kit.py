"""Small problems, and the comparison with full solves that many tests share."""

import runpy
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from skfem import Basis, BilinearForm, ElementLineP1, ElementTriP1, MeshLine, MeshTri
from skfem.helpers import dot
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

ROOT = Path(__file__).resolve().parents[1]


def square(cells, element=None):
    axis = np.linspace(0, 1, cells + 1)
    return Basis(MeshTri.init_tensor(axis, axis).with_defaults(), element or ElementTriP1())


def line(cells):
    mesh = MeshLine(np.linspace(0, 1, cells + 1))
    mesh = mesh.with_subdomains({"low": lambda x: x[0] < 0.5, "high": lambda x: x[0] > 0.5})
    mesh = mesh.with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
    return Basis(mesh, ElementLineP1())


def poisson(basis, parameters, diffusion=None, source=None, **options):
    problem = rbeim.Problem(basis, parameters, **options)
    problem.lhs(laplace, diffusion)
    problem.rhs(unit_load, source)
    problem.dirichlet()
    problem.output("mean", unit_load)
    return problem


def block_conductivity(x, mu):
    return sum(mu.k[i] * ((x[0] > 0.5) + 2 * (x[1] > 0.5) == i) for i in range(4))


def blocks(cells=12, **options):
    return poisson(square(cells), {"k": rbeim.Range(0.1, 1, size=4)}, block_conductivity, **options)


def bump(x, mu):
    return np.exp(-10 * ((x[0] - mu.c) ** 2 + (x[1] - 0.5) ** 2))


def sliding(cells=12):
    parameters = {"k": rbeim.Range(0.1, 10, scale="log"), "c": (0.2, 0.8)}
    return poisson(square(cells), parameters, lambda x, mu: 1 + mu.k * (x[0] < 0.5), bump)


def cubic(cells=12):
    problem = poisson(square(cells), {"a": (0.1, 10), "f": (10, 40)}, source=lambda mu: mu.f)
    problem.lhs(unit_load, lambda u, mu: mu.a * u**3)
    return problem


def assembled_slope(ends, centre):
    """The conductivity 1 + m (x − centre), with the slope as a matrix, which has no points."""
    problem = poisson(square(8), {"m": ends})
    slope = BilinearForm(lambda u, v, w: (w.x[0] - centre) * dot(u.grad, v.grad))
    problem.lhs(slope.assemble(problem.basis), lambda mu: mu.m)
    return problem


def heating(problem, steps=10, **options):
    problem.mass(mass)
    problem.evolve(0.2, steps, **options)
    return problem


# One small model of every kind: how to make its problem, and the keywords of its build.
KINDS = {
    "affine": (blocks, {}),
    "pointwise": (
        lambda: poisson(square(8), {"m": (-0.5, 0.5)}, lambda x, mu: 1 + mu.m * x[0]),
        {},
    ),
    "constraints": (lambda: assembled_slope((-0.5, 0.5), 0.0), {}),
    "eim": (sliding, {}),
    "geim": (sliding, {"interpolation": "geim"}),
    "nonlinear": (cubic, {}),
    "hp": (sliding, {"hp": 7}),
    "screened": (lambda: blocks(8), {"screen": True}),
    "transient": (lambda: heating(blocks(6), initial=lambda x: x[0] * (1 - x[0])), {}),
    "transient_nonlinear": (lambda: heating(cubic(6), scheme="crank-nicolson"), {}),
}


@cache
def built(kind):
    make, options = KINDS[kind]
    problem = make()
    return problem, rbeim.build(problem, 1e-3, **options)


def unfinished(problem, *arguments, **options):
    """A build that is meant to stop short."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)
        return rbeim.build(problem, *arguments, **options)


def gallery(name):
    return runpy.run_path(str(ROOT / "problems" / f"{name}.py"))["problem"]


@dataclass
class Errors:
    true: np.ndarray
    norms: np.ndarray
    answers: object

    @property
    def relative(self):
        return self.true / self.norms

    @property
    def covered(self):
        return self.answers.error >= self.true

    @property
    def effectivity(self):
        """An error at round-off is chance, and far under the worst case of any bound."""
        return np.median(self.answers.error / np.maximum(self.true, 1e-13 * self.norms))


def errors(problem, model, count=30, rows=None):
    """Against full solves, at parameters that no build has drawn."""
    rows = model.parameters.sample(count, seed=20261) if rows is None else rows
    answers, true, norms = model.solve_many(rows), [], []
    for index, row in enumerate(rows):
        u = problem.solve(row)
        true.append(problem.norm(u - answers.field(index)))
        norms.append(problem.norm(u))
    return Errors(np.array(true), np.array(norms), answers)


def assert_promises(problem, model, count=30, rows=None, *, certified):
    found, tol = errors(problem, model, count, rows), model.report.tol
    assert model.report.converged
    assert (found.answers.certified == certified).all()
    assert found.relative.max() <= (tol if certified else 2 * tol)
    assert found.covered.mean() >= (1 if certified else 0.95)
    assert found.effectivity <= 50
    return found
