"""Several fields: each has its own norm, figure and tolerance, whatever its units."""

import numpy as np
import pytest
import skfem
from export_kit import assert_exports
from kit import gallery, square
from scipy.sparse.linalg import spsolve
from skfem import BilinearForm, LinearForm
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, unit_load

import rbeim

PAIR = skfem.ElementTriP1() * skfem.ElementTriP1()


def pair(unit=1.0, forth=5.0, back=0.0, **keywords):
    """Two conductors, of which the second is stated in another `unit`."""
    parameters = {"k": rbeim.Range(0.1, 10, scale="log"), "d": (0.2, 5), "f": (0, 1)}
    problem = rbeim.Problem(square(8, PAIR), parameters, fields=("a", "b"), **keywords)

    def operator(a, b, v, z, w):
        first, second = np.where(w.x[0] < 0.5, w.mu.k, 1), np.where(w.x[1] < 0.5, w.mu.d, 1)
        own = first * dot(grad(a), grad(v)) + second * dot(grad(b), grad(z))
        return own - forth * unit * a * z + back / unit * b * v

    problem.lhs(BilinearForm(operator))
    problem.rhs(LinearForm(lambda v, z, w: v + unit * w.mu.f * w.x[0] * z))
    problem.dirichlet()
    problem.probe("b", (0.4, 0.6), field="b")
    return problem


def compared(problem, model, count=20):
    """(rows, fields) of true errors, figures and norms, and the answers."""
    box = model.parameters.box
    rows = np.vstack([box.low, box.high, model.parameters.sample(count, seed=7)])
    answers, true, norms = model.solve_many(rows), [], []
    for index, row in enumerate(rows):
        u = problem.solve(row)
        true.append([problem.norm(u - answers.field(index), name) for name in model.fields])
        norms.append([problem.norm(u, name) for name in model.fields])
        assert problem.norm(u - answers.field(index)) <= answers.error[index]
        for name, value in problem.evaluate(row, u).items():
            miss = np.abs(answers.outputs[name][index] - value)
            assert np.all(miss <= answers.output_errors[name][index])
    figures = np.transpose([answers.field_errors[name] for name in model.fields])
    return np.array(true), figures, np.array(norms), answers


def assert_each_field(problem, tol, *, certified, count=20, **options):
    model = rbeim.build(problem, tol, **options)
    true, figures, norms, answers = compared(problem, model, count)
    assert model.report.converged and (answers.certified == certified).all()
    assert (true <= tol * norms).all() and (true <= figures).all()
    return model


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("back", [0.0, 0.1])
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_each_field_is_certified_in_any_units(unit, back, method):
    assert_each_field(pair(unit, back=back), 1e-5, certified=True, method=method)


def test_the_full_solve_does_not_depend_on_the_units():
    first, second = pair().basis.split_indices()
    plain = pair(back=1.0).solve([2, 3, 0.5])
    for unit in (1e-15, 1e15):
        u = pair(unit, back=1.0).solve([2, 3, 0.5])
        np.testing.assert_allclose(u[first], plain[first], rtol=1e-12)
        np.testing.assert_allclose(u[second] / unit, plain[second], rtol=1e-12)


def test_a_field_has_the_norm_of_its_own_block():
    problem, scalar = pair(1e6), square(8)
    v = np.random.default_rng(0).standard_normal(problem.basis.N)
    part = v[problem.basis.split_indices()[0]]  # at the reference, its conductivity is 1
    expected = np.sqrt(part @ laplace.assemble(scalar) @ part)
    assert problem.norm(v, "a") == problem.norm(v, field=0) == pytest.approx(expected)
    with pytest.raises(rbeim.RbeimError, match=r"unknown field 'c'.*'a', 'b'"):
        problem.norm(v, "c")


def test_a_strong_skew_coupling_is_certified_as_a_whole():
    assert_each_field(pair(forth=300.0, back=300.0), 1e-4, certified=True)


def test_a_norm_that_couples_the_fields_with_a_given_coercivity():
    def product(a, b, v, z, _):
        return dot(a.grad + b.grad, v.grad + z.grad) + 0.1 * dot(a.grad - b.grad, v.grad - z.grad)

    problem = pair(forth=0.0, inner_product=BilinearForm(product), coercivity=0.049)
    model = assert_each_field(problem, 1e-4, certified=True)
    answer = model.solve([1, 1, 1])
    assert answer.error / answer.relative_error == pytest.approx(problem.norm(answer.field()))


def test_a_field_that_vanishes_at_an_end_of_a_range():
    problem = pair(1e-9, forth=0.0)
    answer = assert_each_field(problem, 1e-5, certified=True).solve([1, 1, 0])
    assert problem.norm(answer.field(), "b") == 0


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_nonlinear_coupling(unit):
    problem = pair(unit)
    problem.lhs(LinearForm(lambda v, z, w: 1e3 / unit * w.u[0] * w.u[1] ** 2 * (z + v / unit)))
    assert_each_field(problem, 1e-2, certified=False, count=10)


@pytest.mark.parametrize("hp", [None, 32])
def test_fields_in_time_and_their_stepper(hp):
    problem = pair(1e8)
    problem.mass(BilinearForm(lambda a, b, v, z, _: a * v + b * z))
    problem.evolve(0.2, 5, initial={"b": lambda x: 1e6 * x[0] * (1 - x[0])})
    model = assert_each_field(problem, 1e-2, certified=True, count=5, hp=hp)
    stepper, whole = model.stepper(), model.solve([2, 3, 0.5])
    steps = [stepper.step([2, 3, 0.5]) for _ in range(5)]
    assert steps[-1].certified and steps[-1].field_errors == pytest.approx(whole.field_errors)
    moved = stepper.step([0.1, 0.3, 0.5])
    assert not moved.certified and np.isfinite(list(moved.field_errors.values())).all()


def test_uncoupled_fields_are_those_of_plain_scikit_fem():
    problem, scalar = pair(1e-10, forth=0.0), square(8)
    answer, free = (
        rbeim.build(problem, 1e-8).solve([1, 1, 1]),
        scalar.complement_dofs(scalar.get_dofs()),
    )
    loads = unit_load.assemble(scalar), 1e-10 * LinearForm(lambda v, w: w.x[0] * v).assemble(scalar)
    for dofs, load in zip(problem.basis.split_indices(), loads, strict=True):
        plain = spsolve(laplace.assemble(scalar)[free][:, free], load[free])
        np.testing.assert_allclose(answer.field()[dofs][free], plain, rtol=1e-6)


def test_each_field_of_the_heated_bracket_is_within_the_tolerance():
    problem = gallery("heated_bracket")
    assert_exports(problem, assert_each_field(problem, 1e-4, certified=True, count=200))


def test_a_stiff_field_does_not_hide_the_negative_part_of_another():
    problem = rbeim.Problem(square(6, PAIR), {"d": rbeim.Range(1e-9, 1e-7, scale="log")})

    def operator(a, b, v, z, w):
        return 1e11 * dot(grad(a), grad(v)) + w.mu.d * dot(grad(b), grad(z)) - 1.8e-8 * b * z

    problem.lhs(BilinearForm(operator))
    problem.rhs(LinearForm(lambda v, z, w: v + w.x[0] * z))
    problem.dirichlet()
    assert_each_field(problem, 0.3, certified=True)


def unlike(**keywords):
    """Two uncoupled fields, whose stiffnesses differ by 1e30 and whose loads by 1e15."""

    def operator(a, b, v, z, w):
        first = np.where(w.x[0] < 0.5, w.mu.k, np.where(w.x[1] < 0.5, w.mu.d, 1))
        return 2e11 * first * dot(grad(a), grad(v)) + 1e-19 * dot(grad(b), grad(z))

    ranges = dict.fromkeys("kd", rbeim.Range(0.1, 10, scale="log"))
    problem = rbeim.Problem(square(8, PAIR), ranges, fields=("a", "b"), **keywords)
    problem.lhs(BilinearForm(operator))
    problem.rhs(LinearForm(lambda v, z, w: 8e4 * v + 1e-10 * z))
    problem.dirichlet()
    problem.output("mean", LinearForm(lambda v, z, w: 1.0 * v))
    return problem


def test_a_load_in_small_units_does_not_pass_for_round_off():
    """Else the output would count as a multiple of the load, and get too small a bound."""
    problem = unlike()
    assert compared(problem, rbeim.build(problem, 1e-2))[-1].certified.all()


def test_the_summary_says_what_the_answers_say():
    plain = BilinearForm(lambda a, b, v, z, w: dot(grad(a), grad(v)) + dot(grad(b), grad(z)))
    problem = pair(inner_product=plain, forth=0.0)
    problem.lhs(BilinearForm(lambda a, b, v, z, w: 1e20 * dot(grad(a), grad(v))))
    problem.lhs(BilinearForm(lambda a, b, v, z, w: 1e12 * (a * z - b * v)))
    model = rbeim.build(problem, 1e-2)
    certified = model.solve_many(model.parameters.sample(100, seed=3)).certified
    assert (certified == ("certified bound" in str(model))).all()
