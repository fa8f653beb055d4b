"""Every problem of the gallery keeps the build's promises at fresh parameters, also in C."""

import runpy

import numpy as np
import pytest
from export_kit import assert_exports
from kit import ROOT, assert_promises, errors, gallery
from solid_kit import neo_hooke, plain_cantilever

import rbeim


@pytest.mark.parametrize(
    ("name", "certified"),
    [
        ("thermal_block", True),
        ("convection_diffusion", True),
        ("thermal_fin", True),
        ("elastic_block", True),
        ("heat_sink", True),
        ("nonaffine_reaction", False),
        ("plate", False),
    ],
)
def test_linear_problems(name, certified):
    problem = gallery(name)
    model = rbeim.build(problem)
    assert_promises(problem, model, 200, certified=certified)
    assert_exports(problem, model)


def test_a_turning_tensor_is_certified_point_by_point_in_at_most_25_lines():
    problem = gallery("turning_fibres")
    model = rbeim.build(problem)
    assert model.report.coercivity == "pointwise"
    assert_promises(problem, model, 200, certified=True)
    text = (ROOT / "problems" / "turning_fibres.py").read_text()
    assert len(text.splitlines()) <= 25
    assert_exports(problem, model)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["eim", "geim"])
@pytest.mark.parametrize("name", ["nonlinear_reaction", "radiating_fin", "lognormal_diffusion"])
def test_hyper_reduced_problems(name, interpolation):
    problem = gallery(name)
    model = rbeim.build(problem, interpolation=interpolation)
    corners = model.parameters.box.corners(16, np.random.default_rng(0))
    rows = np.vstack([model.parameters.sample(100, seed=20261), corners])
    assert_promises(problem, model, rows=rows, certified=False)
    assert_exports(problem, model)


@pytest.mark.parametrize(
    ("name", "certified", "count"),
    [
        ("unsteady_block", True, 100),
        pytest.param("reaction_diffusion", False, 20, marks=pytest.mark.slow),
    ],
)
def test_time_dependent_problems(name, certified, count):
    problem = gallery(name)
    model = rbeim.build(problem, 1e-3)
    assert_promises(problem, model, count, certified=certified)
    assert_exports(problem, model)


@pytest.mark.slow
def test_the_rubber_cantilever_takes_at_most_25_lines():
    problem = gallery("rubber_cantilever")
    model = rbeim.build(problem)
    corners = model.parameters.box.corners(4, np.random.default_rng(0))
    rows = np.vstack([model.parameters.sample(100, seed=20261), corners])
    found = assert_promises(problem, model, rows=rows, certified=False)
    assert found.answers.outputs["support"] == pytest.approx(rows[:, 0], rel=1e-12)
    parts = lambda f, x, mu: neo_hooke(f, 1, 1), lambda mu: (0, -0.03)
    u = plain_cantilever(problem.basis, *parts, 6)
    tip = problem.basis.probes(np.array([[4], [0.5]])) @ u
    assert model.solve([0.03, 1]).outputs["tip"] == pytest.approx(tip[1], rel=2e-4)
    assert len((ROOT / "problems" / "rubber_cantilever.py").read_text().splitlines()) <= 25
    assert_exports(problem, model)


def test_the_bracket_has_the_stress_of_a_curved_beam_and_balances_its_load():
    problem = gallery("bracket")
    model = rbeim.build(problem)
    rows = assert_promises(problem, model, 10, certified=False).answers
    given = model.parameters.sample(10, seed=20261)
    assert rows.outputs["support_up"] == pytest.approx(given[:, 2], rel=1e-8)
    assert rows.outputs["support_sideways"] == pytest.approx(-given[:, 3], rel=1e-8)
    # Winkler's formula for a curved beam gives 126 MPa at the inner fibre.
    answer = model.solve({"E": 2e11, "nu": 0.3, "down": 500, "sideways": 0})
    assert answer.outputs["peak_stress"] == pytest.approx(126e6, rel=0.1)
    assert_exports(problem, model)


@pytest.mark.slow
def test_the_moving_source_needs_few_small_cells():
    problem = gallery("moving_source")
    model = rbeim.build(problem, hp=30)
    assert model.size <= 30 and 1 < model.cells <= 64
    assert_promises(problem, model, 500, certified=False)
    assert_exports(problem, model)


@pytest.mark.slow
def test_screening_names_the_four_blocks():
    problem = gallery("many_blocks")
    model = rbeim.build(problem, 1e-2, screen=True)
    assert sorted(model.report.important) == ["k10", "k20", "k27", "k7"]
    assert list(model.report.sensitivity)[:4] == model.report.important
    assert model.report.thawed == []
    assert_promises(problem, model, 500, certified=True)
    assert_exports(problem, model)


@pytest.mark.slow
def test_screening_meets_a_tolerance_that_freezing_alone_cannot():
    problem = gallery("many_blocks")
    found = errors(problem, rbeim.build(problem, 1e-4, screen=True), 100)
    assert found.relative.max() <= 1e-4 and found.covered.all() and found.answers.certified.all()


def test_a_thermal_block_takes_at_most_15_lines():
    text = (ROOT / "problems" / "thermal_block.py").read_text()
    assert len([line for line in text.splitlines() if line.strip()]) <= 15


@pytest.mark.slow
def test_the_cylinder_has_the_published_drag_lift_and_pressure_drop():
    """On a coarser mesh than the gallery's, and to a tolerance that builds fast."""
    problem = runpy.run_path(str(ROOT / "problems" / "cylinder.py"))["cylinder"](16)
    model = rbeim.build(problem, 1e-3)
    found = model.solve({"nu": 1e-3, "r": 0.05}).outputs
    assert found["drag"] == pytest.approx(5.579535, rel=1e-3)
    assert found["lift"] == pytest.approx(0.010619, rel=3e-2)
    assert found["front_pressure"] - found["back_pressure"] == pytest.approx(0.117520, rel=1e-3)
    assert_exports(problem, model)


@pytest.mark.slow
def test_the_cavity_has_the_published_velocities_at_both_ends():
    problem = runpy.run_path(str(ROOT / "problems" / "cavity.py"))["cavity"](24)
    model, line = rbeim.build(problem, 1e-3), np.linspace(0.01, 0.99, 491)
    published = {100: (-0.21404, -0.25380, 0.17957), 1000: (-0.38857, -0.52708, 0.37694)}
    for reynolds, expected in published.items():
        velocity, vectors = problem.basis.split(model.solve([reynolds]).field())[0]
        (u, basis), (v, _) = vectors.split(velocity)
        across = basis.probes(np.array([0 * line + 0.5, line])) @ u
        along = basis.probes(np.array([line, 0 * line + 0.5])) @ v
        assert [across.min(), along.min(), along.max()] == pytest.approx(expected, rel=0.01)
    centre = list(model.solve([1000]).outputs.values())
    assert centre == pytest.approx([-0.062056, 0.025800], rel=0.01)
    assert_exports(problem, model)
