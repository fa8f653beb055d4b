"""Derived fields at the display's points, and their probes."""

import subprocess
import sys

import numpy as np
import pytest
import skfem
from kit import poisson, square
from output_kit import (
    AMBIENT,
    assert_covered,
    assert_gradients,
    assert_steps_agree,
    bracket,
    conductivity,
    heated_bracket,
    plate,
    stress,
)
from skfem.helpers import ddot, grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim import storage
from rbeim.errors import FileError, InputError, ProblemError


def von_mises(w):
    tensor = stress(w.u, w.mu)
    return np.sqrt(ddot(tensor, tensor))


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine().refined(2), skfem.ElementLineP2()),
        (skfem.MeshTri().refined(1), skfem.ElementTriP2()),
        (skfem.MeshQuad().refined(1), skfem.ElementQuad2()),
        (skfem.MeshQuad().refined(1), skfem.ElementQuad1()),
        (skfem.MeshTet(), skfem.ElementTetP1()),
        (skfem.MeshHex().refined(1), skfem.ElementHex1()),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_continuous_quantity_is_exact(mesh, element):
    """The solution is the projection of a function that lies in the space."""
    power = 2 if type(element).__name__.endswith("2") else 1
    problem = rbeim.Problem(skfem.Basis(mesh, element), {"a": (1, 2)})
    problem.lhs(mass)
    problem.rhs(unit_load, lambda x, mu: mu.a * x[0] ** power + 2 * x[-1])
    height = problem.field(mesh.p[0] ** 1.0, per="vertex")
    problem.derived("slope", lambda w: grad(w.u))
    problem.derived("mixed", lambda w: [np.sin(w.u) * w.mu.a + w.x[-1], height * w.u, 0, 1])
    answer = rbeim.build(problem, 1e-10).solve([1.5])
    x = answer.points().T
    u, slope = 1.5 * x[0] ** power + 2 * x[-1], np.zeros(x.shape)
    slope[0] += 1.5 * power * x[0] ** (power - 1)
    slope[-1] += 2
    np.testing.assert_allclose(answer.derived("slope"), slope.T, atol=1e-12)
    expected = [1.5 * np.sin(u) + x[-1], x[0] * u, 0 * u, 0 * u + 1]
    np.testing.assert_allclose(answer.derived("mixed"), np.transpose(expected), atol=1e-12)


def test_a_flux_is_continuous_across_materials_and_a_jump_is_averaged():
    problem = rbeim.Problem(square(4), {"k": (0.5, 4)})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] < 0.5, mu.k, 1))
    problem.rhs(unit_load, boundary="right")
    problem.dirichlet("left")
    problem.derived("flux", lambda w: -conductivity(w) * grad(w.u))
    problem.derived("slope", lambda w: w.u.grad[0])
    problem.probe("through", (0.5, 0.5), field="flux", component=0)
    problem.probe("between", (0.5, 0.4), field="slope")
    answer = rbeim.build(problem, 1e-8).solve([4])
    np.testing.assert_allclose(answer.derived("flux") - [-1, 0], 0, atol=1e-9)
    x, y = answer.points().T
    inside = (y > 0) & (y < 1)
    expected = np.select([x < 0.5, x > 0.5], [0.25, 1], 0.625)
    np.testing.assert_allclose(answer.derived("slope")[inside], expected[inside])
    assert answer.certified
    assert answer.outputs == pytest.approx({"through": -1, "between": 0.625})


def test_probes_of_a_tensor_stay_certified_while_they_are_at_most_quadratic():
    problem, point, mu = bracket(3, skfem.ElementTriP2()), (0.3, 0.8), [6e10, 2]
    problem.derived("stress", lambda w: stress(w.u, w.mu))
    problem.derived("damped", lambda w: np.exp(-w.mu.ratio * w.x[0] ** 2) * w.u[1] ** 2)
    problem.probe("shear", point, field="stress", component=(0, 1))
    problem.probe("normal", point, field="stress", component=0)
    problem.probe("damped", point, field="damped")
    u, step = problem.solve(mu), 1e-4
    places = np.array(point)[:, None] + step * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    values = np.array([basis.probes(places) @ part for part, basis in problem.basis.split(u)])
    (xx, xy), (yx, yy) = (values[:, 1::2] - values[:, 2::2]) / (2 * step)
    expected = {
        "shear": 6e10 * (xy + yx),
        "normal": 6e10 * (2 * xx + 2 * (xx + yy)),
        "damped": np.exp(-2 * 0.09) * values[1, 0] ** 2,
    }
    assert problem.evaluate(mu) == pytest.approx(expected, rel=1e-8, abs=0)
    model = rbeim.build(problem, 1e-5)
    assert_covered(problem, model, certified=True, share=0.01)
    assert model.solve(mu).derived("stress").shape == (49, 2, 2)


def test_a_nonlinear_probe_agrees_with_its_field_at_a_node():
    problem = bracket()
    problem.derived("von Mises", von_mises)
    problem.probe("peak", (0.25, 0.75), field="von Mises")
    model = rbeim.build(problem, 1e-4)
    assert_covered(problem, model, certified=False, share=0.02)
    assert_gradients(model)
    rows = model.parameters.sample(3, seed=2)
    answers = model.solve_many(rows)
    rows[:] = rows[0]  # a batch keeps its own copy
    for answer in answers:
        node = np.linalg.norm(answer.points() - [0.25, 0.75], axis=1).argmin()
        assert answer.derived("von Mises")[node] == pytest.approx(answer.outputs["peak"], rel=1e-4)


def test_a_composite_element_and_an_external_function(tmp_path):
    problem, functions = heated_bracket(2), {"twice": lambda value: 2 * value}
    twice = rbeim.external("twice", functions["twice"])
    problem.derived("scaled", lambda w: w.u[0] * twice(w.u[1]))
    problem.probe("T", (1, 1), field="T")
    problem.probe("sag", (1, 1), field="u", component=1)
    rbeim.build(problem, 1e-3).save(tmp_path / "model.h5")
    answer = rbeim.load(tmp_path / "model.h5", functions=functions).solve([6e10, 1])
    node = np.linalg.norm(answer.points() - 1, axis=1).argmin()
    expected = 2 * answer.outputs["T"] * answer.outputs["sag"]
    assert answer.derived("scaled")[node, 1] == pytest.approx(expected, rel=1e-12)


def test_in_time_and_from_a_file_without_scikit_fem(tmp_path):
    problem = plate(4, steps=4)
    problem.derived("dose", lambda w: w.t * w.mu.q * (w.u - AMBIENT))
    problem.probe("dose", (0.6, 0.3), field="dose")
    model = rbeim.build(problem, 1e-3)
    answer = model.solve([1, 2])
    expected = 2 * model.times[:, None] * (answer.field() - AMBIENT)
    np.testing.assert_allclose(answer.derived("dose"), expected, atol=1e-12)
    assert_covered(problem, model, certified=True, share=0.1, count=4)
    assert_steps_agree(model)
    model.save(tmp_path / "model.h5")
    program = (
        f"import sys, rbeim; answer = rbeim.load({str(tmp_path / 'model.h5')!r}).solve([1, 2]);"
        "print(answer.derived('dose').sum(), *{'skfem', 'sympy'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert float(printed) == pytest.approx(expected.sum())


@pytest.mark.parametrize("path", ["code", "results", "jets/columns", "means/starts", "data"])
def test_a_damaged_derived_field_is_refused(path, tmp_path):
    problem = poisson(square(2), {"k": (1, 2)}, lambda mu: mu.k)
    problem.derived("flux", lambda w: w.x[0] * grad(w.u))
    rbeim.build(problem).save(tmp_path / "model.h5")
    tree = storage.read(tmp_path / "model.h5", "model")
    *group, name = path.split("/")
    place = tree["derived"]["0"][group[0]] if group else tree["derived"]["0"]
    if isinstance(old := place[name], storage.Bulk):
        place[name] = storage.Bulk.of(old.read()[:0] if name == "data" else old.read() + 1000)
    else:
        place[name] = old + 1000
    del tree["kind"]
    storage.write(tmp_path / "bad.h5", "model", tree)
    with pytest.raises(FileError):
        rbeim.load(tmp_path / "bad.h5").solve([1]).derived("flux")


def test_mistakes_are_named():
    problem = bracket(2)
    problem.derived("stress", lambda w: stress(w.u, w.mu))
    mistakes = {
        "already a field named 'stress'": lambda: problem.derived("stress", von_mises),
        "already a field named 'displacement'": lambda: problem.derived("displacement", von_mises),
        "needs a function of w": lambda: problem.derived("load", unit_load),
        r"0 to 3, or indices up to \(1, 1\)": lambda: problem.probe("p", (0, 0), field="stress"),
        "unknown field 'stres'.*stress": lambda: problem.probe("p", (0, 0), field="stres"),
        "outside the mesh": lambda: problem.probe("p", (2, 0), field="stress", component=0),
        "needs a mesh": lambda: rbeim.Problem(3, {"k": (1, 2)}).derived("s", von_mises),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ProblemError, match=message):
            mistake()
    with pytest.raises(InputError, match="unknown derived field 'strain'"):
        rbeim.build(problem, 0.1).solve([6e10, 1]).derived("strain")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda basis: lambda w: [w.u, grad(w.u)], "rows of one size"),
        (lambda basis: lambda w: w.t * w.u, "the problem is steady"),
        (lambda basis: lambda w: max(w.u, 0), "derived field 'd'"),
        (lambda basis: lambda w: None, "not a number"),
        (lambda basis: lambda w, area=basis.dx: area * w.u, "problem.field"),
    ],
)
def test_a_bad_function_stops_the_build_at_its_start(make, message):
    problem, lines = plate(3), []
    problem.derived("d", make(problem.basis))
    with pytest.raises(ProblemError, match=message):
        rbeim.build(problem, progress=lines.append)
    assert lines == ["assembly"]


def test_a_loop_variable_is_not_read_late():
    problem = plate(2)
    for axis in range(2):
        problem.derived(f"slope {axis}", lambda w: w.u.grad[axis])  # noqa: B023
    with pytest.raises(ProblemError, match="loop variable 'axis'"):
        rbeim.build(problem)
