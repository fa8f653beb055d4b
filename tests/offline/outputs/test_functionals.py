"""Outputs from a Functional: their values, their proven bounds and their estimates."""

from functools import cache

import numpy as np
import pytest
from kit import cubic, poisson, square
from output_kit import (
    AMBIENT,
    assert_covered,
    assert_gradients,
    assert_steps_agree,
    compared,
    conductivity,
    heated_bracket,
    plate,
    stress,
)
from scipy.linalg import eigvalsh
from skfem import BilinearForm, FacetBasis, Functional
from skfem.helpers import ddot, dot, grad, sym_grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.cli.comparison import compare, verdict
from rbeim.errors import ProblemError


def with_quadratics(problem):
    problem.output("energy", Functional(lambda w: conductivity(w) * dot(grad(w.u), grad(w.u)) / 2))
    problem.output("excess", Functional(lambda w: (w.u - AMBIENT) ** 2))
    problem.output("inflow", Functional(lambda w: w.mu.k * dot(grad(w.u), w.n)), boundary="left")
    problem.output("cost", Functional(lambda w: w.x[0] * w.mu.q**2))
    problem.output("cost", unit_load, 2.0)
    return problem


def with_others(problem):
    problem.output("radiated", Functional(lambda w: w.u**4 - AMBIENT**4), 5.67e-8, boundary="right")
    problem.output("slope", Functional(lambda w: np.sqrt(dot(grad(w.u), grad(w.u)))))
    problem.output("wave", Functional(lambda w: np.sin(2 * (w.u - AMBIENT)) - 0.6))
    problem.output("spot", Functional(lambda w: np.exp(-w.mu.k * w.x[0] ** 2) * (w.u - AMBIENT)))
    problem.output("excess", Functional(lambda w: (w.u - AMBIENT) ** 2))
    return problem


@cache
def built(add, steps):
    problem = add(plate(steps=steps))
    return problem, rbeim.build(problem, 1e-4)


def test_full_values_are_those_of_plain_scikit_fem():
    problem, mu = with_others(plate()), {"k": 2.0, "q": 1.5}
    problem.output("energy", Functional(lambda w: conductivity(w) * dot(grad(w.u), grad(w.u))))
    problem.output(
        "norm", Functional(lambda w: np.linalg.norm(grad(w.u), axis=0) ** 2), lambda u: 2
    )
    basis, u = problem.basis, problem.solve(mu)
    right = FacetBasis(basis.mesh, basis.elem, facets="right")

    def plain(function, where=basis):
        return Functional(lambda w: function(w.T, w.x)).assemble(where, T=where.interpolate(u))

    expected = {
        "radiated": plain(lambda T, x: 5.67e-8 * (T**4 - AMBIENT**4), right),
        "slope": plain(lambda T, x: np.hypot(*T.grad)),
        "wave": plain(lambda T, x: np.sin(2 * (T - AMBIENT)) - 0.6),
        "spot": plain(lambda T, x: np.exp(-2 * x[0] ** 2) * (T - AMBIENT)),
        "excess": plain(lambda T, x: (T - AMBIENT) ** 2),
        "energy": plain(lambda T, x: np.where(x[0] < 0.5, 2, 1) * dot(T.grad, T.grad)),
        "norm": plain(lambda T, x: 2 * dot(T.grad, T.grad)),
    }
    assert problem.evaluate(mu) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("steps", [0, 5])
def test_quadratic_outputs_are_certified(steps):
    problem, model = built(with_quadratics, steps)
    assert_covered(problem, model, certified=True, share=3e-3)
    assert_gradients(model)
    assert verdict(model, compare(model, problem, 4, 0, lambda _: None))[1] is None


@pytest.mark.parametrize("steps", [0, 5])
def test_other_outputs_are_estimated_and_leave_the_equation_linear(steps):
    problem, model = built(with_others, steps)
    assert model.report.method == "greedy" and "nonlinear" not in repr(model)
    assert_covered(problem, model, certified=False, share=0.02, count=30)
    assert_gradients(model)
    assert verdict(model, compare(model, problem, 4, 0, lambda _: None))[1] is None


@pytest.mark.parametrize("add", [with_quadratics, with_others])
def test_the_stepper_and_a_saved_model_give_the_same_outputs(add, tmp_path):
    _, model = built(add, 5)
    model.save(tmp_path / "model.h5")
    loaded, row = rbeim.load(tmp_path / "model.h5"), model.parameters.reference
    np.testing.assert_equal(loaded.solve(row).output_errors, model.solve(row).output_errors)
    assert_steps_agree(loaded)


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_a_level_that_cancels_does_not_swamp_the_bound(tol):
    """No lifting holds the level here, and it is a parameter. Summed term by term, the bound would
    be that of ∫u², which is 10⁵ times larger than the output."""
    problem = rbeim.Problem(square(6), {"k": (0.2, 4), "air": (280, 300)})
    problem.lhs(laplace, lambda x, mu: np.where(x[0] < 0.5, mu.k, 1))
    problem.lhs(mass, boundary="left")
    problem.rhs(unit_load, lambda mu: mu.air, boundary="left")
    problem.rhs(unit_load, lambda x: x[1])
    problem.output("excess", Functional(lambda w: (w.u - w.mu.air) ** 2))
    table, answers = compared(problem, rbeim.build(problem, tol))
    values, errors, figures = table["excess"]
    assert answers.certified.all() and (errors <= figures).all()
    assert (figures <= 4 * np.sqrt(values) * answers.error + 4 * answers.error**2 + 1e-7).all()


def test_the_bound_is_that_of_the_theorem_for_a_crude_basis_and_an_indefinite_form():
    parameters = {"k": rbeim.Range(0.02, 5, scale="log")}
    problem = poisson(square(6), parameters, conductivity_of_x, inner_product=laplace)
    problem.output("s", Functional(lambda w: (w.x[1] - 0.3) * w.u.grad[0] * w.u.grad[1] + w.u / 9))
    model, basis = rbeim.build(problem, 0.5), problem.basis
    _, errors, figures = compared(problem, model, 40)[0]["s"]
    assert (errors <= figures).all()
    free = basis.complement_dofs(basis.get_dofs())
    Q = BilinearForm(lambda u, v, w: (w.x[1] - 0.3) * u.grad[0] * v.grad[1]).assemble(basis)
    Q, X = (each.toarray()[np.ix_(free, free)] for each in (Q + Q.T, laplace.assemble(basis)))
    answer = model.solve([0.1])
    slope = Q @ answer.field()[free] + unit_load.assemble(basis)[free] / 9
    dual, norm = np.sqrt(slope @ np.linalg.solve(X, slope)), np.abs(eigvalsh(Q / 2, X)).max()
    theorem = dual * answer.error + norm * answer.error**2
    assert answer.certified and answer.relative_error > 1e-3
    assert theorem <= answer.output_errors["s"] <= 1.02 * theorem


def conductivity_of_x(x, mu):
    return np.where(x[0] + x[1] < 0.8, mu.k, 1)


def test_fields_in_different_units_share_a_certified_output():
    problem = heated_bracket()
    problem.output("energy", Functional(lambda w: ddot(stress(w.u[0], w.mu), sym_grad(w.u[0])) / 2))
    problem.output("mixed", Functional(lambda w: w.u[1] * w.u[0].grad[0, 0]))
    problem.output("mean stress", Functional(lambda w: stress(w.u[0], w.mu)[0, 1]))
    model = rbeim.build(problem, 1e-4)
    assert_covered(problem, model, certified=True, share=0.01)
    assert_gradients(model)


@pytest.mark.parametrize("options", [{}, {"hp": 3, "interpolation": "geim"}])
def test_outputs_of_a_nonlinear_problem(options):
    problem = cubic(5)
    problem.output("quartic", Functional(lambda w: w.mu.a * w.u**4 / 4))
    problem.output("steep", Functional(lambda w: np.log1p(dot(w.u.grad, w.u.grad))))
    problem.output("square", Functional(lambda w: w.u**2))
    model = rbeim.build(problem, 1e-3, **options)
    assert_covered(problem, model, certified=False, share=0.05)
    assert_gradients(model)


def test_an_output_with_no_slope_still_has_an_estimate():
    problem = plate(8)
    problem.output("hot area", Functional(lambda w: 1.0 * (w.u > AMBIENT + 0.2)))
    _, errors, figures = compared(problem, rbeim.build(problem, 1e-2), 40)[0]["hot area"]
    assert (figures > 0).all() and (errors <= figures).mean() >= 0.9


def test_a_weight_that_is_not_finite_stops_the_build_before_the_basis():
    problem, lines = plate(2), []
    problem.output("log", Functional(lambda w: np.log(w.u - AMBIENT - 0.5)))
    with pytest.raises(ProblemError, match=r"output 'log'.* is not finite"):
        rbeim.build(problem, progress=lines.append)
    assert "reduction" not in lines


def test_validate_stays_in_an_outputs_domain_and_sees_it_change():
    def made(scale):
        problem = plate(3)
        problem.output("entropy", Functional(lambda w: np.log(w.u)))
        problem.output("growth", Functional(lambda w: np.exp(w.u / 3 - 98)), scale)
        return problem

    model = rbeim.build(made(1), 1e-5)
    assert verdict(model, compare(model, made(1), 3, 0, lambda _: None))[1] is None
    assert "'growth' is off" in verdict(model, compare(model, made(1.01), 3, 0, lambda _: None))[1]


def test_outputs_leave_the_cache_valid(tmp_path):
    first = rbeim.build(cubic(4), 1e-2, cache=tmp_path)
    problem = cubic(4)
    problem.output("steep", Functional(lambda w: np.exp(w.x[0] * w.u.grad[0] / 10)))
    problem.reaction("outflow", "left")
    assert (
        rbeim.build(problem, 1e-2, cache=tmp_path).report.truth_solves < first.report.truth_solves
    )


@pytest.mark.slow
def test_workers_build_the_same_outputs():
    problem = with_others(plate(4))
    alone, shared = (rbeim.build(problem, 1e-3, hp=2, workers=count) for count in (1, 2))
    rows = alone.parameters.sample(8, seed=1)
    assert alone.cells > 1
    np.testing.assert_equal(
        alone.solve_many(rows).output_errors, shared.solve_many(rows).output_errors
    )


def test_an_observer_omits_or_estimates_what_is_not_linear():
    problem = plate()
    problem.output("mean", Functional(lambda w: w.u))
    problem.output("shifted", Functional(lambda w: w.u - AMBIENT))
    problem.output("square", Functional(lambda w: w.u.grad[0] ** 2))
    problem.output("cube", Functional(lambda w: w.u.grad[0] ** 3))
    model = rbeim.build(problem, 1e-4)
    with pytest.warns(rbeim.RbeimWarning, match="omits 'shifted', 'square', 'cube'"):
        assert rbeim.build_observer(model, 1e-5).outputs == ("mean",)
    observer, answer = rbeim.build_observer(model, count=4, noise=1e-3), model.solve([2, 2])
    seen = observer.observe(observer.measure(answer.field()))
    assert seen.outputs == pytest.approx(answer.outputs, rel=0.05)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda w: grad(w.u), "one number at a point"),
        (lambda w: w["uh"] ** 2, "reads the solution as w.u"),
        (lambda w: w.u if w.u > 0 else 0, "output 's' term 1.*np.where"),
        (lambda w: w.t * w.u, "depends on t, but the problem is steady"),
        (lambda w: w.u**2 / (0 * w.x[0] + np.floor(w.x[0])), "not finite"),
    ],
)
def test_a_bad_functional_is_named(function, message):
    problem = plate(2)
    problem.output("s", Functional(function))
    with pytest.raises(ProblemError, match=message), np.errstate(all="ignore"):
        problem.evaluate([1, 1])
