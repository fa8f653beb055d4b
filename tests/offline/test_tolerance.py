"""`converged` means `tol` over the whole box, and any other end gives its true reason."""

import warnings

import numpy as np
import pytest
import skfem
from kit import blocks, errors, line, poisson, square, unfinished
from skfem.helpers import ddot, div, grad
from skfem.models.poisson import laplace, unit_load

import rbeim
from rbeim.offline.certification.branches import _neighbours


def narrowing(x, mu):
    return np.exp(-((x[0] - 0.5) ** 2) / abs(mu.d)) / np.sqrt(abs(mu.d))


@pytest.mark.parametrize(
    "span", [rbeim.Range(1e-4, 1), rbeim.Range(1e-4, 1, scale="log"), rbeim.Range(-1, -1e-4)]
)
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_range_over_decades_holds_on_both_scales(span, method):
    problem = poisson(line(300), {"d": span}, source=narrowing)
    model = rbeim.build(problem, 1e-4, method=method)
    rows = np.sign(span.low) * np.append(np.geomspace(1e-4, 1, 40), np.linspace(1e-4, 1, 10))
    assert model.report.converged
    assert errors(problem, model, rows=rows[:, None]).relative.max() <= 2e-4


def test_a_range_from_zero_holds_close_to_zero():
    problem = poisson(line(200), {"r": (0, 1e6)})
    problem.lhs(skfem.models.poisson.mass, lambda mu: mu.r)
    rows = np.geomspace(0.1, 1e6, 40)[:, None]
    assert errors(problem, rbeim.build(problem, 1e-4), rows=rows).relative.max() <= 1e-4


def test_a_load_from_zero_over_a_level_in_kelvin_converges():
    problem = rbeim.Problem(square(24), {"k": (1, 50), "q": (0, 100)})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] < 0.5, mu.k, 5))
    problem.rhs(unit_load, lambda mu: mu.q)
    problem.dirichlet("left", 293.15)
    model = rbeim.build(problem, 1e-5)
    assert model.report.converged and errors(problem, model).relative.max() <= 1e-5


def test_three_training_rows_are_enough_for_a_smooth_nonlinear_problem():
    parameters = {"k": (0.1, 10), "c": (2, 8)}
    problem = poisson(square(8), parameters, lambda x, mu: 1 + mu.k * (x[0] < 0.5), lambda mu: mu.c)
    problem.lhs(unit_load, lambda u: 10 * u**3)
    rows = np.array([[0.2, 3], [5, 7], [1, 5]])
    model = rbeim.build(problem, 1e-4, training=rows)
    assert model.report.converged and errors(problem, model, rows=rows).relative.max() <= 1e-4


def test_the_estimate_of_an_interpolated_output_never_dips():
    basis = line(100)
    problem = poisson(basis, {"c": (0.2, 0.8)})
    problem.output("local", unit_load, lambda x, mu: np.exp(-50 * (x[0] - mu.c) ** 2))
    u, centres = basis.interpolate(problem.solve([0.5])), np.linspace(0.2, 0.8, 2001)
    x = np.asarray(basis.global_coordinates())[0]
    plain = [np.sum(np.exp(-50 * (x - c) ** 2) * u * basis.dx) for c in centres]
    answers = rbeim.build(problem, 1e-3).solve_many({"c": centres})
    figures = answers.output_errors["local"]
    assert (np.abs(answers.outputs["local"] - plain) <= figures).all()
    assert figures.max() < 1e-3 * min(plain)


def bistable(low, high):
    problem = poisson(line(40), {"f": (low, high)}, source=lambda mu: mu.f)
    problem.lhs(unit_load, lambda u: 12 * (u**3 - u))
    return problem


@pytest.mark.parametrize(("low", "high", "hp"), [(-6, 6, None), (-300, 200, None), (-6, 6, 6)])
def test_several_solutions_are_found_and_named(low, high, hp):
    with pytest.warns(rbeim.RbeimWarning, match="several solutions at f="):
        assert not rbeim.build(bistable(low, high), 1e-3, hp=hp, max_cells=8).report.converged


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1.2, 1.235])
def test_an_ignition_in_a_corner_of_the_box_is_found(limit):
    """The cold solution peaks at an eighth of the source, and a hot one exists everywhere."""
    problem = poisson(line(40), {"a": rbeim.Range(1, 2, size=5)}, source=lambda mu: mu.a.sum())
    problem.rhs(unit_load, lambda u: 60 * (1 + np.tanh(2000 * (u - limit))))
    with pytest.warns(rbeim.RbeimWarning, match="several solutions at a"):
        assert not rbeim.build(problem, 1e-4).report.converged


def test_snapshots_that_crowd_together_have_a_neighbour_among_the_others():
    points = np.random.default_rng(0).random((12, 3)) / 10
    points[6:] += 0.9
    points[1] = points[0]
    assert any(i < 6 <= j for i, j in _neighbours(points))


def test_one_branch_or_a_jump_in_a_coefficient_is_no_alarm():
    assert rbeim.build(bistable(2, 6), 1e-3).report.converged
    problem = poisson(line(40), {"f": (0, 1)}, source=lambda mu: np.where(mu.f < 0.4, 5, 20))
    problem.lhs(unit_load, lambda u, mu: (1 + mu.f) * u**3)
    assert rbeim.build(problem, 1e-3).report.converged


def stokes():
    basis = square(4, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
    problem = rbeim.Problem(basis, {"nu": rbeim.Range(1e-3, 1, scale="log"), "f": (0.5, 2)})
    viscous = skfem.BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v)))
    problem.lhs(viscous, lambda x, mu: np.where(x[0] < 0.5, mu.nu, 0.03))
    problem.lhs(skfem.BilinearForm(lambda u, p, v, q, _: -div(u) * q - div(v) * p))
    problem.rhs(skfem.LinearForm(lambda v, q, w: w.x[1] * v[0]), lambda mu: mu.f)
    problem.rhs(skfem.LinearForm(lambda v, q, w: v[1]))
    problem.dirichlet(["left", "top", "bottom"], components=0)
    return problem


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_stokes_model_has_its_pressure_right(method):
    problem = stokes()
    model, norm = rbeim.build(problem, 1e-4, method=method), problem._assembled().product
    assert model.report.converged
    for row in model.parameters.sample(20, seed=1):
        u = problem.solve(row)
        assert (norm.field_norms(u - model.solve(row).field()) <= 2e-4 * norm.field_norms(u)).all()


def test_an_unstable_model_is_called_so_and_not_round_off(monkeypatch):
    monkeypatch.setattr(
        "rbeim.offline.flows.supremizers.Supremizers.insert", lambda _, rows: (rows, None)
    )
    with pytest.warns(rbeim.RbeimWarning, match="reduced system is unstable"):
        rbeim.build(stokes(), 1e-4)


def test_a_hopeless_partition_ends_long_before_max_cells():
    problem = blocks(6)
    model = unfinished(problem, 1e-8, hp=2)
    assert "hp = 2 is too small even for max_cells = 128" in model.report.stop_reason
    assert model.cells == 2 and errors(problem, model).covered.all()


def test_a_viscosity_that_spans_decades_in_space():
    """Its weight leaves the span of the first snapshots, where the estimate cannot see it."""
    basis = skfem.Basis(skfem.MeshTri().refined(3).scaled(0.1), skfem.ElementTriP1())
    problem = rbeim.Problem(basis, {"G": rbeim.Range(1, 1e5, scale="log"), "n": (0.3, 1)})
    problem.lhs(laplace, lambda u, mu: (1 + u.grad @ u.grad) ** ((mu.n - 1) / 2))
    problem.rhs(unit_load, lambda mu: mu.G)
    problem.dirichlet()
    model, rows = rbeim.build(problem, 1e-3), np.array([[g, 0.3] for g in np.geomspace(1, 1e5, 11)])
    assert model.report.converged and errors(problem, model, rows=rows).relative.max() <= 2e-3


def penalised(wall):
    problem = rbeim.Problem(square(8), {"k": rbeim.Range(1e-2, 1e6, scale="log", reference=1e6)})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] < 0.5, 1, mu.k))
    problem.lhs(skfem.models.poisson.mass, 1e10, boundary="left")
    problem.rhs(unit_load, 1e10 * wall, boundary="left")
    problem.rhs(unit_load, 100)
    return problem


def test_a_penalty_that_swamps_the_norm_is_named():
    with pytest.warns(rbeim.RbeimWarning, match="penalty"):
        rbeim.build(penalised(300.0), 1e-2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rbeim.build(penalised(0.0), 1e-2)


@pytest.mark.parametrize("largest", [1e-2, 1e-5])
def test_a_law_that_cancels_within_itself_as_the_load_passes_zero(largest):
    @skfem.LinearForm
    def stress(v, w):
        stretch = 1 + w.u.grad[0]
        return (stretch + (w.mu.lame * np.log(stretch) - 1) / stretch) * (1 + w.x[0]) * v.grad[0]

    problem = rbeim.Problem(line(20), {"lame": (1, 4), "t": (-largest, largest)})
    problem.lhs(stress)
    problem.rhs(unit_load, lambda mu: mu.t, boundary="right")
    problem.dirichlet("left")
    tip = problem.solve([2, 1e-11]).max()
    assert tip == pytest.approx(1e-11 * np.log(2) / 4, rel=1e-3)
    model = rbeim.build(problem, 1e-3)
    assert model.report.converged and errors(problem, model).relative.max() <= 2e-3
