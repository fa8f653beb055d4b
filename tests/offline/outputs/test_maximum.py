"""The largest value of a field, against the dofs and the gradients of plain scikit-fem."""

import numpy as np
import pytest
import skfem
from kit import bump, heating, poisson, square
from skfem.helpers import dot, grad

import rbeim

RANGES = {"k": rbeim.Range(0.1, 10, scale="log"), "c": (0.3, 0.7)}


def conductivity(x, mu):
    return np.where(x[0] < 0.5, mu.k, 1)


def plate(cells, element=None):
    problem = poisson(square(cells, element), RANGES, conductivity, bump)
    problem.derived("flux", lambda w: -conductivity(w.x, w.mu) * grad(w.u), unit="W/m²")
    return problem


def nodal_flux(basis, u, k, cells):
    """The mean over those of some cells that meet at each vertex."""
    mesh = basis.mesh
    flux = -np.where(mesh.p[0, mesh.t].mean(axis=0) < 0.5, k, 1) * basis.interpolate(u).grad[..., 0]
    corners = mesh.t[:, cells].ravel()
    sums = [np.bincount(corners, np.tile(each[cells], 3), mesh.nvertices) for each in flux]
    with np.errstate(invalid="ignore"):
        return sums / np.bincount(corners, minlength=mesh.nvertices)


def test_the_full_model_takes_it_over_a_region():
    problem = plate(6)
    problem.maximum("hottest")
    problem.maximum("outflow", "flux", component=0, boundary="right")
    problem.maximum("upwards", "flux", component=1, subdomain=lambda x: x[0] > 0.5)
    problem.maximum("edge", "flux", component=1, subdomain=lambda x: x[0] > 0.5, boundary="top")
    basis, row = problem.basis, [5.0, 0.35]
    u, found, x = problem.solve(row), problem.evaluate(row), basis.mesh.p[0]
    right = x[basis.mesh.t].mean(axis=0) > 0.5
    assert found["hottest"] == pytest.approx(u.max())
    assert found["outflow"] == pytest.approx(nodal_flux(basis, u, 5, slice(None))[0, x == 1].max())
    assert found["upwards"] == pytest.approx(np.nanmax(nodal_flux(basis, u, 5, right)[1]))
    top = basis.mesh.p[1] == 1
    assert found["edge"] == pytest.approx(np.nanmax(nodal_flux(basis, u, 5, right)[1, top]))


@pytest.mark.parametrize("element", [skfem.ElementTriP1(), skfem.ElementTriP2()])
def test_a_peak_that_moves_is_covered_by_its_estimate(element, tmp_path):
    problem = plate(8, element)
    problem.derived("slope", lambda w: np.sqrt(dot(grad(w.u), grad(w.u))))
    problem.maximum("hottest")
    problem.maximum("steepest", "slope")
    problem.maximum("largest flux", "flux")
    rbeim.build(problem, 1e-4).save(tmp_path / "plate.h5")
    model = rbeim.load(tmp_path / "plate.h5")
    assert model.units["outputs"] == {"largest flux": "W/m²"}
    rows = model.parameters.sample(40, seed=7)
    answers, exact = model.solve_many(rows), list(map(problem.evaluate, rows))
    for name in ("hottest", "steepest", "largest flux"):
        values = np.array([each[name] for each in exact])
        assert (np.abs(answers.outputs[name] - values) <= answers.output_errors[name]).all()
        assert (answers.output_errors[name] <= 2e-3 * values).all() and not answers.certified.any()
    answer = model.solve(rows[0])
    assert answer.outputs["steepest"] == pytest.approx(answer.derived("slope").max(), rel=1e-4)
    for name, gradient in model.gradient(rows[0]).items():
        ends = [
            [model.solve(rows[0] + s * h).outputs[name] for h in np.eye(2)] for s in (1e-6, -1e-6)
        ]
        np.testing.assert_allclose(gradient, np.subtract(*ends) / 2e-6, rtol=1e-5, atol=1e-9)


def test_in_time_each_step_has_its_own():
    problem = heating(plate(6), 4)
    problem.maximum("hottest")
    model, row = rbeim.build(problem, 1e-3), np.array([2.0, 0.41])
    answer = model.solve(row)
    misses = np.abs(answer.outputs["hottest"] - problem.solve(row).max(axis=1))
    assert (misses <= answer.output_errors["hottest"]).all() and misses.max() < 1e-4
    ends = [[model.solve(row + s * h).outputs["hottest"] for h in np.eye(2)] for s in (1e-6, -1e-6)]
    np.testing.assert_allclose(
        model.gradient(row)["hottest"], np.subtract(*ends).T / 2e-6, atol=1e-7
    )


def test_the_nodes_that_a_query_reads_do_not_follow_the_mesh():
    def nodes(cells):
        problem = poisson(square(cells), {"k": (0.5, 2)}, conductivity)
        problem.maximum("hottest")
        return rbeim.build(problem, 1e-2).eim_size

    assert nodes(96) <= 2 * nodes(24) <= 20


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"field": "fluxes"}, "unknown field 'fluxes'"),
        ({"field": "flux", "component": 2}, "component from 0 to 1"),
        ({"subdomain": "core"}, "unknown subdomain"),
        ({"name": "mean"}, "already an output"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(rbeim.RbeimError, match=cause):
        plate(2).maximum(**{"name": "peak"} | keywords)
