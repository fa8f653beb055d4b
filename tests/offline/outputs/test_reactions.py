"""Reactions balance the load, and equal the residual that plain scikit-fem gives."""

import numpy as np
import pytest
from kit import line, square
from output_kit import (
    assert_covered,
    assert_gradients,
    assert_steps_agree,
    bracket,
    heated_bracket,
    plate,
)
from scipy import sparse
from skfem import Basis, BilinearForm, ElementLineHermite, LinearForm, enforce
from skfem.helpers import dd, ddot, dot, grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import ProblemError


def test_a_support_carries_the_weight():
    problem = bracket()
    problem.reaction("lift", "left", component=1)
    problem.reaction("pull", "left", component=0)
    problem.reaction("per modulus", "left", component="u^2", scale=lambda mu: -2 / mu.E)
    expected = {"lift": 1e6, "pull": 0, "per modulus": -2e6 / 6e10}
    assert problem.evaluate([6e10, 1]) == pytest.approx(expected, rel=1e-10, abs=1e-7)
    answer = rbeim.build(problem, 1e-6).solve([6e10, 1])
    assert answer.certified
    for name, value in expected.items():
        assert abs(answer.outputs[name] - value) <= answer.output_errors[name] < 100


def test_each_field_of_a_composite_element_has_its_reaction():
    problem = heated_bracket()
    problem.reaction("lift", "left", field="u", component=1)
    problem.reaction("heat", "left", field="T")
    problem.output("lost", LinearForm(lambda v, S, w: 100 * w.mu.ratio * S))
    values = problem.evaluate([7e10, 2])
    assert values["lift"] == pytest.approx(1e6, rel=1e-9)
    assert values["heat"] == pytest.approx(values["lost"] - 1e4, rel=1e-10)
    assert_covered(problem, rbeim.build(problem, 1e-5), certified=True, share=0.01)


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_in_time_the_reaction_holds_the_mass_term(scheme):
    problem = plate(steps=5, scheme=scheme)
    problem.reaction("inflow", "left")
    basis, u = problem.basis, problem.solve([2, 3])
    form = BilinearForm(lambda u, v, w: np.where(w.x[0] < 0.5, 2, 1) * dot(grad(u), grad(v)))
    stored = 1.5 * np.diff(u, axis=0, prepend=u[:1]) / 0.1 @ mass.assemble(basis)
    load = LinearForm(lambda v, w: 3 * (1 + w.x[1]) * v).assemble(basis)
    residual = stored + u @ form.assemble(basis) - load
    inflow = problem.evaluate([2, 3])["inflow"]
    np.testing.assert_allclose(inflow, residual[:, basis.get_dofs("left").all()].sum(1), rtol=1e-9)
    if scheme == "euler":  # what comes in and what is made is stored
        np.testing.assert_allclose((inflow + 4.5)[1:], stored.sum(axis=1)[1:], rtol=1e-9)
    model = rbeim.build(problem, 1e-5)
    assert_covered(problem, model, certified=scheme == "euler", share=0.01)
    assert_gradients(model)
    assert_steps_agree(model)


def varying(nonlinear, steps):
    problem = rbeim.Problem(square(5), {"c": (0.2, 0.8), "q": (1, 6)})
    problem.lhs(laplace, lambda x, mu: 1 + np.exp(-4 * (x[0] + x[1] - mu.c) ** 2))
    problem.rhs(unit_load, lambda x, mu: mu.q / (1 + mu.c * x[0] + x[1]))
    if nonlinear:
        problem.lhs(laplace, lambda u: u**2)
        problem.lhs(LinearForm(lambda v, w: w.u**3 * v))
    problem.dirichlet("left", lambda x, mu: mu.c * x[1])
    problem.dirichlet("right")
    if steps:
        problem.mass(mass, lambda x, mu: 1 / (1 + mu.c * (x[0] + x[1])))
        problem.evolve(0.2, steps, initial=lambda x, mu: mu.c * x[1] * (1 - x[0]))
    problem.reaction("left", "left", scale=-2)
    problem.reaction("right", "right", scale=-2)
    return problem


@pytest.mark.parametrize(
    ("nonlinear", "steps"), [(0, 0), (1, 0), (0, 3), pytest.param(1, 3, marks=pytest.mark.slow)]
)
def test_reactions_of_interpolated_terms(nonlinear, steps):
    problem = varying(nonlinear, steps)
    basis, u = problem.basis, np.atleast_2d(problem.solve([0.5, 4]))

    @LinearForm
    def residual(v, w):
        x, y = w.x
        k = 1 + np.exp(-4 * (x + y - 0.5) ** 2) + nonlinear * w.now**2
        rest = w.rate / (1 + (x + y) / 2) + nonlinear * w.now**3 - 4 / (1 + x / 2 + y)
        return k * dot(grad(w.now), grad(v)) + rest * v

    rate = (u[-1] - u[-2]) * steps / 0.2 if steps else 0 * u[0]
    forces = residual.assemble(basis, now=basis.interpolate(u[-1]), rate=basis.interpolate(rate))
    values = {name: np.ravel(each)[-1] for name, each in problem.evaluate([0.5, 4]).items()}
    for name, value in values.items():
        assert value == pytest.approx(-2 * forces[basis.get_dofs(name).all()].sum(), rel=1e-10)
    assert sum(values.values()) == pytest.approx(-2 * forces.sum(), rel=1e-8)
    model = rbeim.build(problem, 1e-3)
    assert_covered(problem, model, certified=False, share=0.1)
    assert_gradients(model)
    if steps:
        assert_steps_agree(model)


def test_a_clamp_has_a_force_and_a_moment():
    problem = rbeim.Problem(Basis(line(4).mesh, ElementLineHermite()), {"q": (1, 2)})
    problem.lhs(BilinearForm(lambda u, v, w: ddot(dd(u), dd(v))))
    problem.rhs(unit_load, lambda mu: mu.q)
    problem.dirichlet("left")
    with pytest.raises(ProblemError, match=r"component= one of \['u', 'u_x'\]"):
        problem.reaction("both", "left")
    problem.reaction("force", "left", component="u")
    problem.reaction("moment", "left", component="u_x")
    assert problem.evaluate([2]) == pytest.approx({"force": -2, "moment": -1}, rel=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_matrices_keep_the_sign_that_the_user_wrote(sign):
    basis = line(8)
    problem = rbeim.Problem(int(basis.N), {"k": (1, 2)})
    problem.lhs(sign * laplace.assemble(basis), lambda mu: mu.k)
    problem.rhs(sign * unit_load.assemble(basis))
    problem.dirichlet([0])
    problem.reaction("support", [0])
    assert problem.evaluate([1.5])["support"] == pytest.approx(-sign)
    assert rbeim.build(problem).solve([1.5]).outputs["support"] == pytest.approx(-sign)


@pytest.mark.parametrize("also_fixed", [False, True])
def test_another_solvers_boundary_row_has_no_reaction(also_fixed):
    basis = line(8)
    matrix, load = enforce(laplace.assemble(basis), unit_load.assemble(basis), D=np.array([0]))
    problem = rbeim.Problem(int(basis.N), {"k": (1, 2)})
    problem.lhs(sparse.csr_array(matrix), lambda mu: mu.k)
    problem.rhs(load)
    if also_fixed:
        problem.dirichlet([0])
    problem.reaction("support", [0])
    with pytest.raises(ProblemError, match=r"'support'.*row of dof 0 holds a boundary value"):
        problem.solve([1])


@pytest.mark.parametrize(
    ("boundary", "options", "message"),
    [
        ("right", {"component": 0}, "no fixed dofs.*problem.dirichlet"),
        ("left", {}, "needs a component from 0 to 1"),
        ("left", {"component": 2}, "needs a component from 0 to 1"),
        ("left", {"field": "velocity"}, "unknown field 'velocity'"),
        ("wall", {"component": 0}, "unknown boundary tag 'wall'"),
        ("left", {"component": 0, "scale": lambda x: x[0]}, "scale .* must be a number"),
        ("left", {"component": 0, "unit": 3}, "unit of 'force' must be text"),
    ],
)
def test_a_bad_reaction_says_what_to_write(boundary, options, message):
    problem = bracket(2)
    with pytest.raises(ProblemError, match=message):
        problem.reaction("force", boundary, **options)
        problem.evaluate([6e10, 1])
