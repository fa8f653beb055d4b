"""The options of `build`, alone and together."""

from functools import partial

import numpy as np
import pytest
import skfem
from kit import (
    KINDS,
    assert_promises,
    blocks,
    built,
    bump,
    cubic,
    errors,
    heating,
    line,
    poisson,
    sliding,
    square,
    unfinished,
)
from scipy import special
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.offline.bases import pod_reducer


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_keeps_its_promises_and_reports_them(kind):
    problem, model = built(kind)
    exact = kind in ("affine", "pointwise", "constraints", "screened", "transient")
    assert_promises(problem, model, 40, certified=exact)
    report = model.report
    assert len(report.history) == model.size + 1 and report.history[-1] <= report.tol
    assert report.validation_error <= report.tol and report.truth_solves > 0


@pytest.mark.parametrize("make", [blocks, sliding, cubic])
@pytest.mark.parametrize(
    "options",
    [
        {"training": "resample"},
        {"training": "optimize"},
        {"training": 3},
        {"method": "pod"},
        {"method": "pod", "training": 3},
        {"hp": 10, "screen": True, "training": "resample", "tol": 3e-2},
    ],
    ids=str,
)
def test_strategies_meet_the_tolerance(make, options):
    problem = make(8)
    assert_promises(problem, rbeim.build(problem, **options), certified=make is blocks)


@pytest.mark.parametrize("make", [blocks, sliding, cubic])
def test_an_absolute_tolerance(make):
    problem = make(8)
    problem.rhs(unit_load, 100)  # so that an absolute error is the stricter one
    found = errors(problem, rbeim.build(problem, 1e-3, relative=False))
    assert found.true.max() <= found.answers.error.max() <= 1e-3 < 1e-3 * found.norms.min()


@pytest.mark.parametrize("kind", ["affine", "eim", "nonlinear"])
def test_the_same_seed_gives_the_same_model(kind):
    problem, model = built(kind)
    rows = model.parameters.sample(5, seed=1)
    again, other = (rbeim.build(problem, 1e-3, seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(again.solve_many(rows).error, model.solve_many(rows).error)
    assert not np.array_equal(other.solve_many(rows).error, model.solve_many(rows).error)


def test_ties_go_to_the_first_row():
    rows = blocks().parameters.sample(10, seed=3)
    model = unfinished(blocks(6), training=rows, max_size=1)
    np.testing.assert_array_equal(model.report.snapshot_rows, rows[:1])


@pytest.mark.parametrize("make", [sliding, cubic])
def test_a_build_that_stops_short_warns_and_its_estimate_stays_honest(make):
    problem = make(8)
    with pytest.warns(rbeim.RbeimWarning, match="max_size = 2"):
        model = rbeim.build(problem, 1e-8, max_size=2)
    assert model.size <= 2 and not model.report.converged
    assert errors(problem, model, 40).covered.mean() >= 0.95


@pytest.mark.parametrize("make", [sliding, cubic])
def test_a_tolerance_of_zero_ends(make):
    problem = make(4)
    with pytest.warns(rbeim.RbeimWarning):
        model = rbeim.build(problem, 0)
    assert errors(problem, model).relative.max() < 1e-9


def test_non_affine_boundary_values_and_outputs():
    problem = rbeim.Problem(square(10), {"w": (1, 4), "c": (0.2, 0.8)})
    problem.lhs(laplace, lambda x, mu: 1 + bump(x, mu))
    problem.lhs(mass, lambda x, mu: np.exp(mu.c * x[1]), boundary="right")
    problem.dirichlet("left", lambda x, mu: np.sin(mu.w * x[1]))
    problem.output("local", unit_load, bump)
    model, system = rbeim.build(problem), problem._assembled().system
    assert_promises(problem, model, 60, certified=False)
    for row in model.parameters.sample(20, seed=1):
        answer, exact = model.solve(row), system.output_values(row, problem.solve(row))["local"]
        assert abs(answer.outputs["local"] - exact) <= answer.output_errors["local"] < 1e-3
        assert model.solve(row, estimate=False).outputs == answer.outputs


@pytest.mark.parametrize("interpolation", ["eim", "geim"])
def test_a_moving_interface(interpolation):
    problem = poisson(line(20), {"s": (0.2, 0.8)}, lambda x, mu: np.where(x[0] < mu.s, 1, 10))
    found = errors(problem, rbeim.build(problem, 1e-3, interpolation=interpolation), 100)
    assert found.relative.max() <= 2e-3


def test_several_nonlinear_terms_beside_non_affine_ones_and_boundary_data():
    problem = rbeim.Problem(square(10), {"c": (0.3, 0.7), "g": (0.5, 1.5)})
    problem.lhs(laplace, lambda u: np.sqrt(1 + dot(u.grad, u.grad)))
    problem.lhs(unit_load, lambda u, x: np.sinh(u) * (1 + x[0]))
    problem.lhs(unit_load, lambda u: u**4, boundary="right")
    problem.rhs(unit_load, lambda x, mu: 10 * bump(x, mu))
    problem.dirichlet("left", lambda mu: mu.g)
    assert_promises(problem, rbeim.build(problem), 40, certified=False)


def test_oversampled_interpolation_keeps_the_promises(monkeypatch):
    monkeypatch.setattr(pod_reducer, "_Choice", partial(pod_reducer._Choice, oversampled=True))
    problem = cubic()
    model = rbeim.build(problem)
    load = model._engine.reduced.cells[0].load[1:]  # the reaction's, one row per reading
    assert np.linalg.matrix_rank(load) < len(load) == model.eim_size
    assert_promises(problem, model, certified=False)


def test_a_nonlinear_vector_problem():
    problem = rbeim.Problem(square(5, skfem.ElementVector(skfem.ElementTriP1())), {"f": (0.1, 1)})
    problem.lhs(linear_elasticity(), lambda u: 1 + u.grad[0, 0] ** 2 + u @ u)
    problem.rhs(skfem.LinearForm(lambda v, _: v[1]), lambda mu: mu.f, boundary="right")
    problem.dirichlet("left")
    assert_promises(problem, rbeim.build(problem), certified=False)


def test_external_functions_are_supplied_again_by_name(tmp_path):
    bessel, soft = rbeim.external("bessel", special.jv), rbeim.external("soft", np.sinh)
    problem = poisson(square(6), {"n": (0, 2)}, lambda mu: 1 + bessel(mu.n, 1.0))
    problem.rhs(unit_load, lambda x, mu: 30 * bessel(mu.n, 3 * x[0]))
    problem.lhs(unit_load, lambda u: soft(u))
    rbeim.build(problem).save(tmp_path / "model.h5")
    with pytest.raises(rbeim.RbeimError, match=r"functions=.*'bessel'"):
        rbeim.load(tmp_path / "model.h5", functions={"soft": np.sinh})
    model = rbeim.load(tmp_path / "model.h5", functions={"bessel": special.jv, "soft": np.sinh})
    assert_promises(problem, model, certified=False)
    broken = rbeim.load(
        tmp_path / "model.h5", functions={"bessel": np.abs, "soft": lambda u: 1 / 0}
    )
    with pytest.raises(rbeim.RbeimError, match="external function"):
        broken.solve([1])


def test_hp_splits_the_direction_that_helps_in_its_own_scale():
    parameters = {"idle": (1, 1000), "c": rbeim.Range(0.05, 0.8, scale="log")}
    source = lambda x, mu: mu.idle * np.exp(-200 * (x[0] - mu.c) ** 2)  # noqa: E731
    problem = poisson(line(100), parameters, source=source)
    model = rbeim.build(problem, hp=7)
    partition = model._engine.partition
    inner = partition.nodes[:, 0] >= 0
    assert model.cells > 2 and (partition.nodes[inner, 0] == 1).all()
    assert partition.thresholds[0] == pytest.approx(0.2)
    borders = [[5, c] for c in (0.05, 0.8, *partition.thresholds[inner])]
    assert errors(problem, model, rows=np.array(borders)).relative.max() <= 2e-4


def test_a_limit_on_cells_ends_a_hopeless_case():
    problem = blocks(6)
    with pytest.warns(rbeim.RbeimWarning, match="max_cells = 5"):
        model = rbeim.build(problem, 1e-8, hp=2, max_cells=5)
    assert model.cells == 5 and errors(problem, model).covered.all()


def test_a_screened_model_still_uses_every_parameter():
    parameters = {"k": (0.1, 10), "weak": (0.9999, 1.0001)}
    problem = poisson(square(6), parameters, lambda x, mu: 1 + mu.k * x[0], lambda mu: mu.weak)
    model = rbeim.build(problem, 1e-2, screen=True)
    assert model.report.important == ["k"]
    low, high = (model.solve([1, weak]).outputs["mean"] for weak in (0.9999, 1.0001))
    assert high / low == pytest.approx(1.0001 / 0.9999, rel=1e-12)


def test_hp_and_screening_in_time():
    problem = heating(sliding(6), 6)
    model = rbeim.build(problem, 1e-2, hp=6, screen=True)
    assert model.cells > 1
    assert_promises(problem, model, certified=False)


def test_progress_goes_to_a_function():
    lines = []
    model = rbeim.build(blocks(4), 1e-2, progress=lines.append)
    assert sum("largest error figure" in line for line in lines) == model.size
