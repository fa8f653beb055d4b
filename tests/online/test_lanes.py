"""Rows and time steps in vector lanes, against the same queries one by one."""

from functools import cache

import numpy as np
import pytest
from export_kit import in_python
from skfem import Basis, BilinearForm, ElementTriP1, Functional, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.online.kernels.data.layout import ESTIMATE, Slot

MESH = (
    MeshTri().refined(4).with_boundaries({"left": lambda x: x[0] == 0, "top": lambda x: x[1] == 1})
)


@cache
def plate(kind, steps=0):
    """Each kind takes another way to its coercivity bound, its solve or its outputs."""
    ranges = {"k": rbeim.Range(5, 400, scale="log"), "q": (0, 3e4), "c": (-2, 6)}
    problem = rbeim.Problem(Basis(MESH, ElementTriP1()), ranges)
    problem.lhs(laplace, lambda x, mu: np.where(x[0] > 0.5, mu.k, 40.0))
    problem.lhs(
        mass, (lambda mu: mu.c) if kind == "indefinite term" else lambda mu: 30 * (mu.c + 3)
    )
    problem.rhs(unit_load, (lambda mu, t: mu.q * np.cos(3 * t)) if steps else lambda mu: mu.q)
    if kind == "convection":
        problem.lhs(BilinearForm(lambda u, v, w: 20 * u.grad[0] * v))
    if kind == "lifting":
        problem.dirichlet("left", lambda x, mu: 20 + mu.c * x[1])
        problem.reaction("flow", "left")
    else:
        problem.dirichlet()
    problem.output("heat", unit_load, lambda mu: 2 * mu.k)
    problem.probe("sensor", (0.3, 0.6))
    if steps:
        problem.mass(mass, 50.0)
        problem.evolve(
            1.0, steps, initial=lambda x: 20 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
        )
    model = rbeim.build(problem, 1e-3, relative=False)
    assert model.size >= 4 and model.solve(model.parameters.reference).certified
    return model


@pytest.mark.parametrize("kind", ["compliant", "lifting", "convection", "indefinite term"])
def test_a_batch_has_the_figures_of_single_queries(kind):
    model = plate(kind)
    rows = model.parameters.sample(45, seed=1)
    rows[3, 1], rows[7, 0], rows[9] = 0.0, 500.0, model.report.snapshot_rows[0]
    answers = model.solve_many(rows, extrapolate=True)
    plain = model.solve_many(rows, extrapolate=True, estimate=False)
    assert answers.certified.sum() == 44 and not plain.certified.any()
    for row, answer, bare in zip(rows, answers, plain, strict=True):
        one = model.solve(row, extrapolate=True)
        assert answer.outputs == pytest.approx(one.outputs, rel=1e-11)
        assert bare.outputs == pytest.approx(one.outputs, rel=1e-11)
        np.testing.assert_allclose(answer.field(), one.field(), rtol=1e-10, atol=1e-11)
        # At a snapshot the figure is mostly its allowance for round-off, and the rest differs.
        close = 0.2 if one.relative_error < 1e-9 else 1e-5
        assert answer.output_errors == pytest.approx(one.output_errors, rel=close, abs=0)
        assert answer.error == pytest.approx(one.error, rel=close, abs=0)
        assert answer.relative_error == pytest.approx(one.relative_error, rel=close, abs=0)
        assert np.isnan([bare.error, bare.relative_error, *bare.output_errors.values()]).all()


@pytest.mark.parametrize("kind", ["compliant", "lifting", "indefinite term"])
def test_the_short_way_of_a_small_model_has_the_results_of_the_general_one(kind):
    model = plate(kind)
    assert model._engine.packed.is_small
    rows = model.parameters.sample(30, seed=2)
    rows[3, 1] = 0.0
    for options in (0, ESTIMATE):
        found = np.array([model.solve(row, estimate=options)._result for row in rows])
        expected = in_python(model._engine, rows, options)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-13)
        np.testing.assert_allclose(found[:, Slot.FLOOR], expected[:, Slot.FLOOR], rtol=1e-9)


@pytest.mark.parametrize(("kind", "steps"), [("lifting", 37), ("convection", 32)])
def test_a_trajectory_has_the_figures_of_its_stepper(kind, steps):
    model = plate(kind, steps)
    for row in model.parameters.sample(3, seed=1):
        answer, stepper = model.solve(row), model.stepper()
        for index in range(1, steps + 1):
            step = stepper.step(row)
            figures = {name: each[index] for name, each in answer.output_errors.items()}
            assert figures == pytest.approx(step.output_errors, rel=1e-5, abs=0)
        assert answer.certified and step.certified
        assert answer.error == pytest.approx(step.error, rel=1e-5, abs=0)
        assert answer.relative_error == pytest.approx(step.relative_error, rel=1e-5, abs=0)


def test_a_trajectory_without_a_basis_bounds_its_quadratic_output():
    problem = rbeim.Problem(Basis(MESH, ElementTriP1()), {"q": (1, 2)})
    problem.lhs(laplace)
    problem.mass(mass)
    problem.rhs(unit_load, lambda mu: mu.q)
    problem.dirichlet()
    problem.output("square", Functional(lambda w: w.u**2))
    problem.evolve(1.0, 12)
    model = rbeim.build(problem, 10.0, relative=False)
    answer, exact = model.solve([1.7]), problem.evaluate([1.7])["square"]
    assert model.size == 0 and answer.certified and exact[-1] > 0
    assert (np.abs(answer.outputs["square"] - exact) <= answer.output_errors["square"]).all()


def test_an_external_function_of_the_parameters_may_take_a_single_number():
    law = rbeim.external("law", lambda k: k if k > 1 else k**2)
    problem = rbeim.Problem(Basis(MESH, ElementTriP1()), {"k": (0.3, 9)})
    problem.lhs(laplace)
    problem.lhs(laplace, lambda mu: law(mu.k), subdomain=lambda x: x[0] < 0.3)
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.output("heat", unit_load)
    model, rows = rbeim.build(problem, 1e-6), np.linspace(0.3, 9, 6)[:, None]
    exact = [problem.evaluate(row)["heat"] for row in rows]
    assert model.size >= 4
    assert model.solve_many(rows).outputs["heat"] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("steps", [0, 5])
def test_a_bound_holds_where_the_squares_of_its_residual_underflow(steps):
    """The error is in proportion to the load."""
    problem = rbeim.Problem(Basis(MESH, ElementTriP1()), {"k": (1, 50), "c": (0, 9), "q": (0, 1)})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] > 0.5, mu.k, 1.0))
    problem.lhs(mass, lambda mu: 30 * mu.c)
    problem.rhs(unit_load, lambda mu: mu.q)
    problem.dirichlet()
    if steps:
        problem.mass(mass)
        problem.evolve(0.1, steps)
    model = rbeim.build(problem, 1e-3)
    true = problem.norm(model.solve([7, 2, 1]).field() - problem.solve([7, 2, 1]))
    rows = np.array([[7, 2, 10.0**-power] for power in range(100, 260, 5)])
    for errors in ([model.solve(row).error for row in rows], model.solve_many(rows).error):
        assert (errors >= true * rows[:, 2]).all()
    assert model.size >= 4 and model.solve([7, 2, 0]).error == 0
