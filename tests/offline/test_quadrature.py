"""Models with an empirical quadrature keep the promises of any other."""

import warnings
from functools import cache

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from kit import assert_promises, cubic, heating, poisson, square
from scipy import optimize
from skfem.helpers import ddot, det, dot, grad, identity, inv, transpose
from solid_kit import block, cantilever, isochoric, neo_hooke, plain_cantilever, saint_venant

import rbeim
from rbeim.offline.hyperreduction.nonnegative import Nonnegative

RANGES = {"shear": rbeim.Range(3e5, 3e6, scale="log"), "t": (0, 2e4)}


def two_layers(law):
    return lambda f, x, mu: law(f, np.where(x[0] < 0.02, mu.shear, 1e6), 2e6)


def rubber(law=neo_hooke, cells=(8, 2)):
    basis = block((0.04, 0.01, 0.01)[: len(cells)], cells)
    problem = cantilever(basis, RANGES, two_layers(law), lambda mu: (0, -mu.t))
    problem.probe("tip", (0.04, 0, 0)[: len(cells)], component=1)
    problem.reaction("support", "left", component=1)
    return problem


@cache
def built():
    problem = rubber()
    return problem, rbeim.build(problem, 1e-4)


def assert_gradients(model, row, name):
    steps = 1e-5 * np.diag(row)
    outputs = [[model.solve(row + s * h).outputs[name] for h in steps] for s in (1, -1)]
    expected = np.subtract(*outputs).T / 2e-5
    np.testing.assert_allclose(
        model.gradient(row)[name] * row, expected, atol=1e-6 * np.abs(expected).max()
    )


@given(st.integers(0, 10**6))
def test_the_sparse_fit_ends_at_the_optimum_of_scipy(seed):
    generator = np.random.default_rng(seed)
    columns, target = generator.normal(size=(30, 40)), generator.normal(size=40)
    fit = Nonnegative(columns, target)
    fit.fit(lambda residual: False, 30)
    weights = np.zeros(30)
    weights[fit.chosen] = fit.weights
    np.testing.assert_allclose(weights, optimize.nnls(columns.T, target)[0], atol=1e-9)


def test_a_model_matches_plain_load_steps_and_its_weights_are_positive():
    problem, model = built()
    assert model.report.interpolation == "quadrature" and "quadrature points" in str(model)
    assert 0 < model.eim_size == len(model.report.interpolation_points) < problem.basis.dx.size
    for shear, t in [(3e5, 2e4), (1.234e6, 7e3)]:
        plain = plain_cantilever(
            problem.basis, two_layers(neo_hooke), lambda mu: (0, -mu.t), 6, shear=shear, t=t
        )
        answer = model.solve([shear, t])
        assert problem.norm(answer.field() - plain) <= answer.error <= 1e-4 * problem.norm(plain)
        assert answer.outputs["support"] == pytest.approx(0.01 * t, rel=1e-12)
    # A reading's load is minus its weight times a gradient of the basis, which the states hold too.
    cell = model._contents.reduced.cells[0]
    loads = cell.load[-4 * model.eim_size :].reshape(model.eim_size, 4, -1)
    states = cell.states[: model.eim_size]
    assert (loads.sum(axis=1) * states.sum(axis=1) <= 1e-9 * np.abs(loads).max()).all()


def test_tiny_loads_no_load_batches_gradients_and_files(tmp_path):
    problem, model = built()
    rows = np.column_stack([np.geomspace(3e5, 3e6, 12), np.geomspace(2e4, 1e-3, 12)])
    found = assert_promises(problem, model, rows=rows, certified=False)
    assert found.answers.outputs["tip"][3] == model.solve(rows[3]).outputs["tip"]
    assert abs(model.solve([1e6, 0]).outputs["tip"]) < 1e-15
    assert_gradients(model, np.array([8e5, 1.1e4]), "tip")
    model.save(tmp_path / "rubber.h5")
    assert rbeim.load(tmp_path / "rubber.h5").solve(rows[1]).error == model.solve(rows[1]).error


@pytest.mark.parametrize(
    ("law", "cells", "options"),
    [
        (isochoric, (8, 2), {}),
        (saint_venant, (8, 2), {"relative": False, "training": 12}),
        (neo_hooke, (4, 1, 1), {}),
        pytest.param(neo_hooke, (8, 2), {"hp": 7}, marks=pytest.mark.slow),
    ],
)
def test_other_laws_and_options(law, cells, options):
    problem = rubber(law, cells)
    model = rbeim.build(problem, 1e-3, **options)
    if options.get("relative", True):
        assert_promises(problem, model, 20, certified=False)
    else:
        row = [4e5, 1.9e4]
        error = problem.norm(model.solve(row).field() - problem.solve(row))
        assert model.report.converged and error <= model.solve(row).error <= 1e-3


def test_a_stretch_between_two_supports_has_its_reaction():
    problem = cantilever(
        block((0.04, 0.01), (8, 2)),
        {"shear": (3e5, 3e6), "d": (0, 0.04)},
        two_layers(neo_hooke),
        lambda mu: [0],
    )
    problem.dirichlet("right", lambda mu: [mu.d, 0])
    problem.reaction("force", "right", component=0)
    model = rbeim.build(problem, 1e-4)
    assert_promises(problem, model, 10, certified=False)
    for row in model.parameters.sample(10, seed=3):
        answer, exact = model.solve(row), problem.evaluate(row)["force"]
        assert abs(answer.outputs["force"] - exact) <= min(
            answer.output_errors["force"], 1e-4 * exact
        )


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_creep_in_time(scheme):
    problem = rubber(cells=(4, 1))
    problem.mass(skfem.BilinearForm(lambda u, v, _: 2e4 * ddot(grad(u), grad(v))))
    problem.evolve(1.0, 4, scheme=scheme)
    model, row = rbeim.build(problem, 1e-3), np.array([8e5, 1.1e4])
    assert_promises(problem, model, 10, certified=False)
    assert_gradients(model, row, "tip")
    stepper = model.stepper()
    tips = [stepper.step(row).outputs["tip"] for _ in range(4)]
    assert tips == pytest.approx(model.solve(row).outputs["tip"][1:], rel=1e-9)


@pytest.mark.slow
def test_an_incompressible_rubber_with_a_pressure():
    mesh = block((0.04, 0.01), (6, 2)).mesh
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())

    def balance(v, q, w):
        f = identity(w.u[0]) + grad(w.u[0])
        cofactor = transpose(inv(f))
        piola = (
            np.where(w.x[0] < 0.02, w.mu.shear, 1e6) * (f - cofactor) - w.u[1] * det(f) * cofactor
        )
        return ddot(piola, grad(v)) - q * (det(f) - 1)

    problem = rbeim.Problem(basis, RANGES | {"t": (1e3, 1e4)}, fields=("u", "p"))
    problem.lhs(skfem.LinearForm(balance))
    problem.rhs(skfem.LinearForm(lambda v, q, w: -w.mu.t * v[1]), boundary="right")
    problem.dirichlet("left", field="u")
    model = rbeim.build(problem, 1e-3)
    assert model.report.converged
    for row in model.parameters.sample(10, seed=3):
        answer, u = model.solve(row), problem.solve(row)
        for name, figure in answer.field_errors.items():
            assert problem.norm(answer.field() - u, name) <= min(
                figure, 1e-3 * problem.norm(u, name)
            )


@pytest.mark.parametrize("make", [cubic, lambda: heating(cubic(6), initial=lambda x: x[0])])
def test_a_scalar_law_takes_a_quadrature_if_asked(make):
    problem = make()
    model = rbeim.build(problem, 1e-3, interpolation="quadrature")
    assert model.report.interpolation == "quadrature"
    assert_promises(problem, model, 20, certified=False)


def test_the_rule_for_the_default():
    def taken(form):
        problem = poisson(square(3), {"a": (1, 2)})
        problem.lhs(skfem.LinearForm(form))
        return problem._assembled().system.has_laws

    assert not taken(lambda v, w: dot(grad(w.u), grad(w.u)) * dot(grad(w.u), grad(v)))
    assert not taken(lambda v, w: w.u**3 * v + np.exp(w.u) * w.u.grad[0] * v)
    assert taken(lambda v, w: dot(grad(w.u) ** 3, grad(v)))


def test_a_stress_can_still_be_interpolated():
    problem = cantilever(
        block((0.04, 0.01), (4, 2)),
        RANGES | {"t": (1e3, 2e4)},
        lambda f, x, mu: neo_hooke(f, mu.shear, 2e6),
        lambda mu: (mu.t, 0),
    )
    model = rbeim.build(problem, 1e-3, interpolation="eim")
    assert model.report.interpolation == "eim"
    assert_promises(problem, model, 10, certified=False)


@pytest.mark.slow
def test_a_column_buckles_the_way_that_it_leans_in_every_query():
    basis = block((0.2, 0.01), (12, 1), skfem.ElementTriP2())
    ranges = {"shear": (1e6, 1.5e6), "p": (0, 2250), "lean": rbeim.Range(0.002, 0.05, scale="log")}
    stress, load = lambda f, x, mu: neo_hooke(f, mu.shear, 2 * mu.shear), lambda mu: -mu.p
    problem = cantilever(basis, ranges, stress, lambda mu: (load(mu), mu.lean * load(mu)))
    problem.probe("tip", (0.2, 0.005), component=1)
    model = rbeim.build(problem, 1e-3)
    rows = np.random.default_rng(1).uniform([1e6, 1500, 0.002], [1.5e6, 2250, 0.004], (2000, 3))
    with warnings.catch_warnings(action="ignore"):
        answers = model.solve_many(rows)
    assert answers.failed.mean() < 0.005 and not (answers.outputs["tip"] > 0).any()
    row = rows[np.nanargmin(answers.outputs["tip"])]
    assert problem.evaluate(row)["tip"] == pytest.approx(model.solve(row).outputs["tip"], rel=2e-3)
    assert problem.evaluate(row)["tip"] < -0.05
