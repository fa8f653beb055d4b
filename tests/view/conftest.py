"""Small models of each kind, built when a test first asks for them."""

import numpy as np
import pytest
import skfem as fem
from skfem.helpers import ddot, grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

AXIS = np.linspace(0, 1, 13)
SQUARE = fem.MeshTri.init_tensor(AXIS, AXIS)
MARKUP = r"<img src=x>$\no{$"


def slope(x, mu):
    return mu["a"] * x[0] + 2 * x[-1]


@pytest.fixture(scope="session")
def harmonic():
    """Builds a model whose solution is exactly a x + 2 z, with z the last coordinate."""

    def build(mesh, element):
        problem = rbeim.Problem(fem.Basis(mesh, element), {"a": (1, 3)})
        problem.lhs(laplace)
        problem.dirichlet(value=slope)
        return rbeim.build(problem, 1e-6)

    return build


@pytest.fixture(scope="session")
def cube(harmonic):
    return harmonic(fem.MeshHex().refined(2), fem.ElementHex1())


@pytest.fixture(scope="session")
def rod(harmonic):
    return harmonic(fem.MeshLine().refined(3), fem.ElementLineP2())


@pytest.fixture(scope="session")
def arrows():
    """The solution is (a x, -y)."""
    problem = rbeim.Problem(fem.Basis(SQUARE, fem.ElementVector(fem.ElementTriP2())), {"a": (1, 3)})
    problem.lhs(fem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))))
    problem.dirichlet(value=lambda x, mu: mu.a * x[0], components=0)
    problem.dirichlet(value=lambda x: -x[1], components=1)
    return rbeim.build(problem, 1e-6)


@pytest.fixture(scope="session")
def warming():
    """The solution is a t + x, at t = 0, 0.5, ..., 2."""
    problem = rbeim.Problem(fem.Basis(SQUARE, fem.ElementTriP1()), {"a": (1, 3)})
    problem.lhs(laplace)
    problem.mass(mass)
    problem.rhs(unit_load, lambda mu: mu.a)
    problem.dirichlet(value=lambda x, mu, t: mu.a * t + x[0])
    problem.evolve(2.0, 4, initial=lambda x: x[0])
    problem.output("mean", unit_load)
    return rbeim.build(problem, 1e-6)


@pytest.fixture(scope="session")
def plate():
    """Non-affine, in hp cells, and with markup for names."""
    parameters = {MARKUP: rbeim.Range(0.1, 10, scale="log"), "c": (0.3, 0.7)}
    problem = rbeim.Problem(fem.Basis(SQUARE, fem.ElementTriP1()), parameters)
    problem.lhs(laplace)
    problem.lhs(mass, lambda mu: mu[MARKUP])
    problem.rhs(unit_load, lambda x, mu: np.exp(-20 * (x[0] - mu.c) ** 2))
    problem.dirichlet()
    problem.output(MARKUP, unit_load)
    return rbeim.build(problem, 5e-2, hp=4)


@pytest.fixture(scope="session")
def screened():
    """Of its 100 parameters, q[70] matters most."""
    weights = np.where(np.arange(100) == 70, 1, 1e-7)
    problem = rbeim.Problem(
        fem.Basis(SQUARE, fem.ElementTriP1()), {"q": rbeim.Range(1, 2, size=100)}
    )
    problem.lhs(laplace)
    problem.rhs(unit_load, lambda mu: mu.q @ weights)
    problem.dirichlet()
    problem.output("mean", unit_load)
    return rbeim.build(problem, 1e-2, screen=True)


@pytest.fixture(scope="session")
def wave():
    """The solution is (a x + i y - 3/2 - i/2, 2i x), so the first phase wraps along y = 1/2."""
    basis = fem.Basis(SQUARE, fem.ElementVector(fem.ElementTriP1()))
    problem = rbeim.Problem(basis, {"a": (1, 3), "b": (1, 2)}, units={"u": "m"})
    problem.lhs(fem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))), 1 + 0.1j)
    problem.dirichlet(value=lambda x, mu: mu.a * x[0] + 1j * x[1] - 1.5 - 0.5j, components=0)
    problem.dirichlet(value=lambda x: 2j * x[0], components=1)
    problem.derived("slope", lambda w: w.u.grad)
    problem.derived("u_real", lambda w: abs(w.u[1]) ** 2)
    problem.output(MARKUP, fem.LinearForm(lambda v, _: v[0] + v[1]), lambda mu: mu.b)
    problem.output("power", fem.Functional(lambda w: abs(w.u[1]) ** 2))
    return rbeim.build(problem, 1e-6)


@pytest.fixture(scope="session")
def strip():
    """Fifty times as long as wide, far from the origin, and with the modulus of steel."""
    mesh = fem.MeshQuad.init_tensor(np.linspace(100, 150, 11), np.linspace(0, 1, 5))
    modulus = rbeim.Range(1e11, 3e11, unit="Pa")
    problem = rbeim.Problem(fem.Basis(mesh, fem.ElementQuad1()), {"E": modulus})
    problem.lhs(laplace, lambda mu: mu.E)
    problem.rhs(unit_load)
    problem.dirichlet()
    return rbeim.build(problem)
