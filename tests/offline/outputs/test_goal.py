"""`goal="outputs"`: the tolerance holds for each output, by a bound from its dual problem."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from skfem import (
    Basis,
    BilinearForm,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    LinearForm,
    MeshTri,
)
from skfem.helpers import ddot, div, grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

DRIFT = BilinearForm(lambda u, v, _: u.grad[0] * v)
POINT = (0.3, 0.65)


def square(cells=12):
    axis = np.linspace(0, 1, cells + 1)
    return Basis(MeshTri.init_tensor(axis, axis).with_defaults(), ElementTriP1())


def blocks(basis, count=2):
    return [
        basis.with_elements(lambda x, i=i: count * x[0] // 1 + count * (count * x[1] // 1) == i)
        for i in range(count**2)
    ]


def conducting(basis, count=2, **more):
    problem = rbeim.Problem(basis, {"k": rbeim.Range(0.5, 3, size=count**2), **more})
    for i, part in enumerate(blocks(basis, count)):
        problem.lhs(laplace.assemble(part), lambda mu, i=i: mu.k[i])
    problem.rhs(unit_load)
    problem.probe("probe", POINT)
    return problem


def compared(problem, model, tol, count=25):
    """Each output's median effectivity, once its bound and `tol` hold at fresh rows."""
    rows = np.vstack(
        [
            model.parameters.sample(count, seed=7),
            model.parameters.box.corners(4, np.random.default_rng(1)),
        ]
    )
    answers, exact = model.solve_many(rows), [problem.evaluate(row) for row in rows]
    assert model.report.converged and model.report.goal == "outputs"
    found = {}
    for name in model.outputs:
        values = np.array([each[name] for each in exact])
        errors, figures = abs(answers.outputs[name] - values), answers.output_errors[name]
        assert (errors <= figures + 1e-14 * abs(values).max()).all(), name
        assert figures.max() <= 1.3 * tol * abs(values).max(), name  # the box has larger values
        single = model.solve(rows[3]).output_errors[name]
        np.testing.assert_allclose(single, figures[3], rtol=1e-4, atol=1e-9 * figures.max())
        found[name] = np.median(figures[errors > 0] / errors[errors > 0])
    return answers, found


def test_a_probe_under_drift_and_boundary_values(tmp_path):
    basis = square()
    problem = conducting(basis, b=(0, 5))
    problem.lhs(DRIFT, lambda mu: mu.b)
    problem.dirichlet(["left", "top", "bottom"])
    problem.dirichlet("right", lambda x, mu: 0.05 * mu.k[0] * x[1] * (1 - x[1]))
    problem.reaction("flow", "left")
    model, default = rbeim.build(problem, goal="outputs"), rbeim.build(problem)
    answers, effectivities = compared(problem, model, 1e-4)
    assert answers.certified.all() and max(effectivities.values()) < 200
    assert model.size < default.size and "of the outputs" in repr(model)

    k, b = np.array([0.6, 2.0, 1.1, 2.9]), 4.0
    matrix = b * DRIFT.assemble(basis)
    matrix += sum(c * laplace.assemble(part) for c, part in zip(k, blocks(basis), strict=True))
    u, free, right = basis.zeros(), basis.complement_dofs(basis.get_dofs()), basis.get_dofs("right")
    u[right] = 0.05 * k[0] * basis.doflocs[1, right] * (1 - basis.doflocs[1, right])
    u[free] = spsolve(matrix[free][:, free], (unit_load.assemble(basis) - matrix @ u)[free])
    model.save(tmp_path / "goal.h5")
    answer = rbeim.load(tmp_path / "goal.h5").solve({"k": k, "b": b})
    error = abs(answer.outputs["probe"] - (basis.probes(np.transpose([POINT])) @ u)[0])
    assert error <= answer.output_errors["probe"] == model.solve([*k, b]).output_errors["probe"]
    assert problem.norm(answer.field() - u) <= answer.error


def test_large_residuals_are_truncated_and_still_bound_the_error():
    problem = conducting(square(18), 3)
    problem.dirichlet()
    model = rbeim.build(problem, 1e-7, goal="outputs")
    reduced = model._contents.reduced
    assert len(reduced.cells[0].rank_terms) and len(reduced.duals[0][0].cell.rank_terms)
    assert compared(problem, model, 1e-7)[0].certified.all()


def test_in_time_and_past_a_stepper():
    problem = conducting(square(8))
    problem.dirichlet("left", 0.2)
    problem.mass(mass)
    problem.output("mean", unit_load)
    problem.evolve(0.5, 20, initial=lambda x: 0.2 + np.sin(3 * x[0]) * x[1])
    model = rbeim.build(problem, 1e-3, goal="outputs")
    assert compared(problem, model, 1e-3, 8)[0].certified.all()
    stepper, row = model.stepper(), model.parameters.sample(1, seed=3)[0]
    for exact in problem.evaluate(row)["probe"][1:]:
        step = stepper.step(row)
        assert abs(step.outputs["probe"] - exact) <= step.output_errors["probe"]


def test_a_complex_probe():
    problem = conducting(square(10), omega=(1, 5))
    problem.lhs(mass, lambda mu: -(mu.omega**2))
    problem.lhs(laplace, 0.3j)
    problem.dirichlet("left")
    model = rbeim.build(problem, goal="outputs")
    assert compared(problem, model, 1e-4)[0].certified.all()
    assert len(model._contents.reduced.duals[0]) == 2


def test_the_drag_of_a_saddle_point():
    basis = Basis(square(4).mesh, ElementVector(ElementTriP2()) * ElementTriP1())
    problem = rbeim.Problem(basis, {"a": (1e-3, 5e-3), "b": (0, 2e-3)}, fields=("u", "p"))
    viscous = BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v)))
    problem.lhs(viscous, lambda x, mu: mu.a + mu.b * x[0] * x[1])
    problem.lhs(BilinearForm(lambda u, p, v, q, _: -div(u) * q - div(v) * p))
    problem.dirichlet(["top", "bottom"], field="u")
    problem.dirichlet("left", lambda x: [x[1] * (1 - x[1]), 0], field="u")
    problem.reaction("drag", "bottom", field="u", component=0)
    problem.output("pressure", LinearForm(lambda v, q, _: q))
    model = rbeim.build(problem, 1e-5, goal="outputs")
    assert compared(problem, model, 1e-5, 8)[0].certified.all()
    assert len(model._contents.reduced.duals[0]) == 2


@pytest.mark.parametrize("kind", ["interpolated", "nonlinear"])
def test_a_model_with_estimates_holds_the_tolerance_too(kind):
    problem = rbeim.Problem(square(8), {"c": (0.2, 2)})
    problem.lhs(laplace, lambda x, mu: np.exp(mu.c * x[0]) if kind == "interpolated" else mu.c)
    if kind == "nonlinear":
        problem.lhs(unit_load, lambda u: 30 * u**3)
        problem.derived("flux", lambda w: grad(w.u))
        problem.maximum("largest flux", "flux")
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.probe("probe", POINT)
    model = rbeim.build(problem, 1e-3, goal="outputs")
    assert not compared(problem, model, 1e-3, 8)[0].certified.any()


def test_a_goal_needs_outputs_and_a_known_name():
    problem = rbeim.Problem(square(2), {"k": (1, 2)})
    with pytest.raises(rbeim.RbeimError, match="needs an output"):
        rbeim.build(problem, goal="outputs")
    with pytest.raises(rbeim.RbeimError, match="goal"):
        rbeim.build(problem, goal="output")
