"""Certified bounds: against stored values, dense linear algebra and true errors."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import (
    assembled_slope,
    assert_promises,
    blocks,
    errors,
    gallery,
    line,
    poisson,
    square,
    unfinished,
)
from scipy import linalg, optimize
from skfem import BilinearForm
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.fem.groups import Role
from rbeim.fem.system import at
from rbeim.offline.certification.constraints import linear_program

LIBMESH_BOUNDS = [
    *(3.74824, 6.67625, 5.18295, 3.59028, 2.71338, 2.50784, 2.15653, 1.71352, 1.61442, 1.09712),
    *(0.9794, 0.763958, 0.616746, 0.530181, 0.475932, 0.440399, 0.423537, 0.408558, 0.333764),
    *(0.196867, 0.191475),
]


def test_convection_diffusion_matches_all_bounds_stored_by_libmesh():
    grid = np.array(list(itertools.product(np.linspace(-2, 2, 10), repeat=2)))
    with pytest.warns(rbeim.RbeimWarning, match="max_size = 20"):
        model = rbeim.build(
            gallery("convection_diffusion"), 1e-8, relative=False, training=grid, max_size=20
        )
    np.testing.assert_allclose(model.report.history, LIBMESH_BOUNDS, rtol=5e-6)
    assert not model.report.converged and model.report.truth_solves == 20


def dense_parts(problem, model, row):
    """The residual's dual norm and the coercivity constant, by dense linear algebra."""
    system, product = problem._assembled().system, problem._assembled().product.restricted.toarray()
    matrix, load = system.assemble(Role.STIFFNESS, at(row)), system.assemble(Role.LOAD, at(row))
    residual = (load - matrix @ model.solve(row).field())[system.free]
    block = system.restrict(matrix).toarray()
    alpha = linalg.eigvalsh(block + block.T, 2 * product)[0]
    return np.sqrt(residual @ np.linalg.solve(product, residual)), alpha


@pytest.mark.parametrize("size", [0, 5, 12, 17, 19])
def test_the_bound_is_the_dual_norm_over_the_coercivity_down_to_round_off(size):
    problem = blocks(8, inner_product=laplace, coercivity=lambda mu: np.min(mu.k))
    model = unfinished(problem, 0, max_size=size)
    for row in model.parameters.sample(5, seed=1):
        expected = dense_parts(problem, model, row)[0] / row.min()
        assert model.solve(row).error == pytest.approx(expected, rel=1e-6, abs=1e-13)


def test_the_bound_reaches_1e_12():
    problem = blocks(16)
    assert_promises(problem, rbeim.build(problem, 1e-12), certified=True)


def two_blocks():
    problem = rbeim.Problem(line(64), {"k": rbeim.Range(0.1, 10, size=2)})
    problem.lhs(laplace, lambda mu: mu.k[0], subdomain="low")
    problem.lhs(laplace, lambda mu: mu.k[1], subdomain="high")
    problem.rhs(unit_load)
    problem.dirichlet()
    return problem


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_three_dimensional_family_stops_at_size_three(method):
    model = rbeim.build(two_blocks(), 1e-11, method=method)
    assert model.size == 3 and model.report.converged
    assert model.solve([0.3, 7]).relative_error < 1e-11
    with pytest.warns(rbeim.RbeimWarning, match="round-off"):
        model = rbeim.build(two_blocks(), 0, method=method)
    assert model.size == 3 and not model.report.converged


def test_a_load_that_vanishes_at_the_first_training_row():
    problem = poisson(square(6), {"f": (0, 1)}, lambda x, mu: 1 + mu.f * x[0], lambda mu: mu.f)
    model = rbeim.build(problem, 1e-6, training=np.linspace(0, 1, 9)[:, None])
    answer = model.solve([0])
    assert (answer.error, answer.relative_error) == (0, 0) and np.isfinite(
        model.report.history
    ).all()
    assert_promises(problem, model, certified=True)


@pytest.mark.parametrize("size", [0, 1, 2])
def test_boundary_values_are_exact_at_every_size(size):
    problem = rbeim.Problem(square(6), {"g": (1, 3), "k": (1, 5)})
    problem.lhs(laplace, lambda x, mu: 1 + mu.k * x[1])
    problem.dirichlet("left")
    problem.dirichlet("right", lambda mu: mu.g)
    problem.output("mean", unit_load)
    answer = unfinished(problem, 1e-12, max_size=size).solve([2.5, 2])
    x = problem.basis.doflocs[0]
    np.testing.assert_array_equal(answer.field()[np.isin(x, (0, 1))], 2.5 * x[np.isin(x, (0, 1))])
    assert answer.outputs["mean"] == pytest.approx(1.25, abs=1e-4)
    assert abs(answer.outputs["mean"] - 1.25) <= answer.output_errors["mean"] + 1e-4


def sign_changing():
    return assembled_slope((-0.5, 0.5), 0.0)


def indefinite_term():
    """Its factor is positive, but its matrix is not semidefinite."""
    return assembled_slope((0.1, 1.9), 0.5)


def near_resonance():
    problem = poisson(square(8), {"w": (0, 18), "k": (1, 2)}, lambda x, mu: 1 + (mu.k - 1) * x[0])
    problem.lhs(mass, lambda mu: -mu.w)
    return problem


def fading_reaction():
    """The cooled side holds the level, which neither min-θ nor any one point can see."""
    problem = rbeim.Problem(square(8), {"r": rbeim.Range(1e-6, 100, scale="log")})
    problem.lhs(laplace)
    problem.lhs(mass, boundary="left")
    problem.lhs(mass, lambda mu: mu.r)
    problem.rhs(unit_load)
    return problem


def outflow():
    """Convection is not skew where the boundary is free."""
    problem = rbeim.Problem(square(8), {"b": (-1, 5), "g": (0, 1)})
    problem.lhs(laplace)
    problem.lhs(BilinearForm(lambda u, v, _: u.grad[0] * v), lambda mu: mu.b)
    problem.rhs(unit_load)
    problem.dirichlet("left", lambda x, mu: mu.g * x[1] ** 2)
    return problem


@pytest.mark.parametrize(
    "make", [sign_changing, indefinite_term, near_resonance, fading_reaction, outflow]
)
def test_successive_constraints_stay_under_the_true_constant(make):
    problem = make()
    rough = unfinished(problem, 0, max_size=1)
    assert rough.report.coercivity == "successive constraints"
    corners = rough.parameters.box.corners(4, np.random.default_rng(0))
    for row in np.vstack([corners, rough.parameters.sample(20, seed=1)]):
        residual, alpha = dense_parts(problem, rough, row)
        assert (
            residual / alpha * (1 - 1e-9) <= rough.solve(row).error <= 10 * residual / alpha + 1e-11
        )
    assert_promises(problem, rbeim.build(problem, 1e-6), certified=True)


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 12))
def test_the_online_simplex_finds_the_optimum_of_its_linear_program(seed, terms, count):
    generator = np.random.default_rng(seed)
    limits = np.array([-generator.random(terms), generator.random(terms)])
    anchors, theta = generator.normal(size=(count, terms)), generator.normal(size=terms)
    inside = limits[0] + generator.random(terms) * (limits[1] - limits[0])
    anchors *= np.sign(anchors @ inside)[:, None]
    values = anchors @ inside * generator.uniform(0.5, 1, count)
    scratch = np.empty((terms + 5, terms))
    bound = linear_program(np.arange(terms), anchors, values, limits, theta, scratch)
    optimum = optimize.linprog(theta, -anchors, -values, bounds=limits.T).fun
    assert optimum - 1e-6 <= bound <= optimum + 1e-9


def test_output_bounds_hold_and_a_compliant_one_is_quadratic():
    problem = blocks()
    problem.output("half", unit_load, lambda x, mu: mu.k[0] * (x[0] < 0.5))
    problem.probe("point", (0.3, 0.6))
    model, system = rbeim.build(problem, 1e-2), problem._assembled().system
    for row in model.parameters.sample(30, seed=1):
        answer, exact = model.solve(row), system.output_values(row, problem.solve(row))
        for name, value in answer.outputs.items():
            assert abs(value - exact[name]) <= answer.output_errors[name]
        assert answer.output_errors["mean"] <= 2 * answer.error**2


def test_a_penalty_hides_neither_convection_nor_a_large_error():
    problem = rbeim.Problem(square(8), {"k": (0.5, 2)})
    problem.lhs(laplace)
    problem.lhs(BilinearForm(lambda u, v, _: 3 * u.grad[0] * v))
    problem.lhs(mass, 1e16, boundary="left")
    problem.lhs(laplace, lambda x, mu: mu.k * (x[1] > 0.5))
    problem.rhs(unit_load)
    assert not unfinished(problem, max_size=1)._engine.reduced.frame.symmetric
    h1 = laplace.assemble(problem.basis) + mass.assemble(problem.basis)
    problem = rbeim.Problem(problem.basis, {"k": (0.1, 10)}, inner_product=h1)
    problem.lhs(laplace, lambda x, mu: 1 + mu.k * (x[1] > 0.5))
    problem.lhs(mass, 1e16, boundary="left")
    problem.rhs(unit_load)
    model = unfinished(problem)
    assert not model.report.converged or errors(problem, model).relative.max() <= 1e-4


def test_loads_that_cancel_at_a_corner():
    problem = poisson(
        square(6), {"a": (1, 2), "b": (1, 2)}, lambda x, mu: mu.a + x[0], lambda mu: mu.a
    )
    problem.rhs(unit_load, lambda mu: -mu.b)
    assert_promises(problem, rbeim.build(problem, 1e-6), certified=True)


def test_an_indefinite_problem_is_certified_by_its_inf_sup_constant():
    problem = poisson(square(12), {"w": (5, 60)}, source=lambda x: 1 + x[0])
    problem.lhs(mass, lambda mu: -mu.w)
    assert_promises(problem, rbeim.build(problem), 100, certified=True)


def test_a_bound_holds_when_the_build_stops_short_and_for_any_scale():
    for scale in (1e-12, 1e12):
        problem = poisson(
            square(8), {"k": (0.1, 1)}, lambda x, mu, s=scale: s * (mu.k + x[0]), 1 / scale
        )
        found = errors(problem, unfinished(problem, 1e-9, max_size=2))
        assert found.covered.all() and found.answers.certified.all() and found.effectivity < 5
