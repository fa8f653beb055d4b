"""Models with shape parameters: their promises, gradients, pictures and files."""

import runpy
from functools import cache

import meshio
import numpy as np
import pytest
import skfem
from export_kit import assert_exports
from kit import ROOT, assert_promises, errors, heating, square
from skfem.helpers import dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load
from solid_kit import block

import rbeim


def gallery(name, size):
    return runpy.run_path(str(ROOT / "problems" / f"{name}.py"))[name](size)


def bulging(cells=6, element=None):
    problem = rbeim.Problem(square(cells, element), {"bulge": (-0.2, 0.3), "length": (0.7, 2)})
    problem.lhs(laplace)
    problem.rhs(unit_load)
    problem.dirichlet("left", lambda x: 0.1 * x[1])
    problem.dirichlet("right")
    problem.deform(lambda x, mu: [mu.length * x[0], x[1] * (1 + 4 * mu.bulge * x[0] * (1 - x[0]))])
    problem.output("heat", unit_load)
    problem.reaction("inflow", "left")
    problem.derived("flux", lambda w: -grad(w.u))
    problem.probe("slope", (0.3, 0.6), field="flux", component=0)
    problem.maximum("steepest", "flux")
    return problem


@cache
def built():
    problem = bulging(element=skfem.ElementTriP2())
    return problem, rbeim.build(problem)


def assert_gradients(model, row):
    steps = 1e-5 * np.diag(model.parameters.box.high - model.parameters.box.low)
    for name, gradient in model.gradient(row).items():
        ends = [[model.solve(row + s * h).outputs[name] for h in steps] for s in (1, -1)]
        expected = np.subtract(*ends).T / 2e-5
        found = gradient * steps.diagonal() / 1e-5
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def assert_near_plain(problem, model, solve, count):
    """Against scikit-fem on the moved mesh, at fresh parameters."""
    for row in model.parameters.sample(count, seed=20261):
        basis = skfem.Basis(problem.mesh_at(row), problem.basis.elem)
        u, answer = solve(basis, *row), model.solve(row)
        error = problem.norm(answer.field() - u)
        assert error <= 2e-4 * problem.norm(u) and (error <= answer.error or not answer.certified)
    assert_gradients(model, row)


def test_a_model_keeps_its_promises_in_every_output():
    problem, model = built()
    assert_promises(problem, model, certified=False)
    for row in model.parameters.sample(10, seed=3):
        answer = model.solve(row)
        for name, exact in problem.evaluate(row).items():
            assert abs(answer.outputs[name] - exact) <= answer.output_errors[name] < 0.01
    assert_gradients(model, row)


def test_pictures_and_files_show_the_moved_shape(tmp_path):
    built()[1].save(tmp_path / "model.h5")
    problem, model, row = built()[0], rbeim.load(tmp_path / "model.h5"), [0.25, 1.9]
    basis, answer = skfem.Basis(problem.mesh_at(row), problem.basis.elem), model.solve(row)
    points = answer.points()
    assert np.abs(points[:, None] - basis.doflocs.T).sum(axis=2).min(axis=1).max() < 1e-14
    assert (model.solve_many([row])[0].points() == points).all()
    answer.export(tmp_path / "moved.vtu")
    assert (meshio.read(tmp_path / "moved.vtu").points[:, :2] == points).all()
    assert answer.plot().get_xlim() == pytest.approx((0, 1.9))
    corner = skfem.Basis(basis.mesh, basis.elem, quadrature=(np.zeros((2, 1)), np.ones(1)))
    cell = np.flatnonzero(basis.mesh.t[0] == 0)
    slopes = corner.interpolate(answer.field()).grad[:, cell, 0].mean(axis=1)
    assert answer.derived("flux")[np.abs(points).sum(axis=1).argmin()] == pytest.approx(-slopes)


def test_the_report_gives_the_worst_cell_quality():
    problem, model = built()
    least = 1.0
    for row in model.parameters.box.corners(4, np.random.default_rng(0)):
        corners = (mesh := problem.mesh_at(row)).p[:, mesh.t]
        edges = corners - np.roll(corners, 1, axis=1)
        areas = np.abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0]) / 2
        least = min(least, (4 * 3**0.5 * areas / np.sum(edges**2, axis=(0, 1))).min())
    assert model.report.cell_quality == pytest.approx(least) and "worst cell quality" in str(model)


def test_outside_the_ranges_a_folded_mesh_gives_no_answer():
    model, fine, folded = built()[1], [0.35, 2.1], [-1.5, 1]
    assert np.isfinite(model.solve(fine, extrapolate=True).outputs["heat"])
    for ask in (model.solve, model.gradient):
        with pytest.raises(rbeim.RbeimError, match=r"bulge=-1\.5.*folds the cell around"):
            ask(folded, extrapolate=True)
    with pytest.warns(rbeim.RbeimWarning, match="folds the cell"):
        answers = model.solve_many([fine, folded], extrapolate=True)
    assert answers.failed.tolist() == [False, True] and np.isnan(answers.outputs["heat"][1])


def test_a_field_in_h_div_is_shown_as_it_turns():
    basis = skfem.Basis(skfem.MeshTri().refined(1), skfem.ElementTriRT1())
    problem = rbeim.Problem(basis, {"angle": (0, 1)})
    problem.lhs(skfem.BilinearForm(lambda u, v, _: dot(u, v)))
    problem.rhs(skfem.LinearForm(lambda v, _: v[0]))
    c, s = (lambda mu: np.cos(mu.angle)), (lambda mu: np.sin(mu.angle))
    problem.deform(lambda x, mu: [2 * c(mu) * x[0] - s(mu) * x[1], 2 * s(mu) * x[0] + c(mu) * x[1]])
    values = rbeim.build(problem, 1e-8).solve([0.7])._picture().unknown("u", 0)
    np.testing.assert_allclose(values, np.tile([1.0, 0.0], (len(values), 1)), atol=1e-7)


def nonlinear():
    problem = bulging(4)
    problem.lhs(laplace, lambda u: 5 * u)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (nonlinear, {}),
        (nonlinear, {"interpolation": "quadrature"}),
        (lambda: heating(bulging(4), 4), {}),
        (lambda: bulging(4), {"screen": True, "interpolation": "geim"}),
        pytest.param(lambda: bulging(4), {"hp": 5, "workers": 2}, marks=pytest.mark.slow),
    ],
)
def test_shapes_combine_with_the_other_options(make, options, tmp_path):
    problem = make()
    model = rbeim.build(problem, 1e-3, cache=tmp_path, **options)
    assert_promises(problem, model, 20, certified=False)
    assert_gradients(model, np.array([0.113, 1.37]))
    if model.times is not None:
        assert model.stepper().step([0.1, 1.5]).points()[:, 0].max() == pytest.approx(1.5)


def test_the_square_hole_is_certified_with_no_interpolation():
    problem = gallery("square_hole", 6)
    model = rbeim.build(problem)
    assert model.eim_size == 0 and model.solve(model.parameters.reference).certified
    assert_exports(problem, model)

    def solve(basis, a, b, h):
        assert basis.dx.sum() == pytest.approx(16 - 4 * a * b)
        matrix = laplace.assemble(basis) + h * mass.assemble(basis.boundary("air"))
        return skfem.solve(matrix, unit_load.assemble(basis.boundary("hole")))

    assert_near_plain(problem, model, solve, 100)
    text = (ROOT / "problems" / "square_hole.py").read_text()
    beside_mesh = text[: text.index("    axis =")] + text[text.index("    parameters =") :]
    assert len(list(filter(str.strip, beside_mesh.split("\n")))) <= 20


@pytest.mark.parametrize("size", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_the_bent_bar(size):
    def solve(basis, c, kappa, biot):
        matrix = laplace.assemble(basis) + biot * mass.assemble(basis.boundary("sides"))
        load, ends = unit_load.assemble(basis), basis.get_dofs("ends")
        return skfem.solve(*skfem.condense(kappa * matrix, load, D=ends))

    problem = gallery("bent_bar", size)
    model = rbeim.build(problem)
    assert_near_plain(problem, model, solve, 100)
    assert_exports(problem, model)


@pytest.mark.slow
def test_the_plate_whose_hole_moves():
    lame, shear = lame_parameters(2.1e11, 0.3)

    def solve(basis, radius, right, up):
        hole = basis.doflocs[:, basis.get_dofs("hole").all()]
        assert np.hypot(hole[0] - right, hole[1] - up) == pytest.approx(radius)
        matrix = linear_elasticity(2 * lame * shear / (lame + 2 * shear), shear).assemble(basis)
        load = skfem.LinearForm(lambda v, _: 5e7 * v[0] - 5e6 * v[1]).assemble(
            basis.boundary("end")
        )
        return skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs("wall")))

    problem = gallery("holed_plate", 6)
    model = rbeim.build(problem)
    assert_near_plain(problem, model, solve, 100)
    assert_exports(problem, model)


@pytest.mark.parametrize(("height", "kink"), [(0.1, 0.0), (0.3, 0.5)])
def test_a_beam_of_changing_length_is_certified(height, kink):
    problem = rbeim.Problem(
        block((1, height), (10, 2), skfem.ElementTriP2()),
        {"length": (0.7, 1.5), "deep": (0.7, 1.4)},
    )
    problem.lhs(linear_elasticity(*lame_parameters(2.1e11, 0.3)))
    problem.rhs(skfem.LinearForm(lambda v, _: 1e6 * v[1]), boundary="right")
    problem.dirichlet("left")
    problem.deform(
        lambda x, mu: [x[0] + (mu.length - 1) * np.maximum(x[0] - kink, 0), mu.deep * x[1]]
    )
    found = errors(problem, rbeim.build(problem))
    assert found.answers.certified.all() and found.covered.all() and found.relative.max() <= 1e-4
