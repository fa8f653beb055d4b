import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from kit import KINDS, built, bump, heating, line, poisson, square
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


@pytest.mark.parametrize("count", [0, 1, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_gives_the_numbers_of_a_loop_under_one_shape_rule(kind, count):
    model = built(kind)[1]
    rows = model.parameters.sample(count, seed=1)
    answers, single = model.solve_many(rows), model.solve(model.parameters.reference)
    assert answers.outputs["mean"].shape == (count, *np.shape(single.outputs["mean"]))
    assert answers.coefficients.shape == (count, *single.coefficients.shape)
    assert answers.error.shape == answers.certified.shape == answers.failed.shape == (count,)
    for index in range(0, count, 7):
        one = model.solve(rows[index])
        np.testing.assert_allclose(answers.outputs["mean"][index], one.outputs["mean"], rtol=1e-12)
        np.testing.assert_allclose(answers.field(index), one.field(), atol=1e-12)
        np.testing.assert_allclose(
            answers.output_errors["mean"][index], one.output_errors["mean"], rtol=1e-6, atol=1e-15
        )
        assert answers.error[index] == pytest.approx(one.error, rel=1e-6, abs=1e-14)
        assert answers.certified[index] == one.certified


def test_a_value_may_come_in_any_usual_shape():
    model, k = built("affine")[1], [0.25, 0.5, 0.75, 1]
    expected = model.solve(k).outputs
    by_entry = {f"k[{i}]": value for i, value in reversed(list(enumerate(k)))}
    for mu in ({"k": k}, {"k": np.float32(k)}, by_entry, tuple(k), np.array([k, k]).T[:, 0]):
        assert model.solve(mu).outputs == expected
    frozen = np.asfortranarray([k, k])
    frozen.flags.writeable = False
    columns = {name: [value, value] for name, value in by_entry.items()} | {"k[3]": 1}
    for rows in ({"k": [k, k]}, columns, frozen, [{"k": k}, by_entry]):
        assert model.solve_many(rows).outputs["mean"] == pytest.approx([expected["mean"]] * 2)


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        ({"k": 1}, "'c' is missing"),
        ({"k": 1, "C": 0.5}, "unknown parameter 'C'"),
        ({"k": 1, "c": 0.5, "d": 1}, "unknown parameter 'd'"),
        ({"k": np.nan, "c": 0.5}, "'k' is NaN"),
        ({"k": 11, "c": 0.5}, r"'k' is 11.0, outside its range \[0.1, 10.0\]"),
        ({"k": "1", "c": 0.5}, "real numbers"),
        ({"k": None, "c": 0.5}, "real numbers"),
        ({"k": 1j, "c": 0.5}, "real numbers"),
        ({"k": [1, 2], "c": 0.5}, "takes 1 value"),
        ([1, 0.5, 2], r"shape \(2,\)"),
        (np.ones((1, 2)), r"shape \(2,\)"),
    ],
)
def test_bad_values(mu, message):
    problem, model = built("eim")
    for call in (model.solve, model.gradient, problem.solve):
        with pytest.raises(rbeim.RbeimError, match=message):
            call(mu)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 0.5], [1, 0.5], [1, 0.9]], "row 2: parameter 'c' is 0.9"),
        ([[1, 0.5], [np.nan, 0.5]], "row 1: parameter 'k' is NaN"),
        ([1, 0.5], r"shape \(n, 2\)"),
        ({"k": [1, 2], "c": [0.5]}, "differ in length"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        built("eim")[1].solve_many(rows)


def test_extrapolation_and_a_skipped_estimate_are_never_certified():
    problem, model = built("affine")
    outside, inside = [1.2, 0.5, 0.5, 0.5], [0.5] * 4
    answer = model.solve(outside, extrapolate=True)
    assert not answer.certified
    assert problem.norm(answer.field() - problem.solve(outside, extrapolate=True)) < 1e-2
    assert model.solve_many([outside, inside], extrapolate=True).certified.tolist() == [False, True]
    quick = model.solve(inside, estimate=False)
    assert np.isnan([quick.error, quick.output_errors["mean"]]).all() and not quick.certified
    assert quick.outputs == model.solve(inside).outputs
    with pytest.raises(rbeim.RbeimError, match="not finite"):
        model.solve([np.inf, 1, 1, 1], extrapolate=True)
    with pytest.raises(rbeim.RbeimError, match="singular"):
        model.solve([0, 0, 0, 0], extrapolate=True)


def test_a_failed_newton_loop_gives_no_number():
    problem = poisson(line(16), {"load": (0.1, 3)}, source=lambda u, mu: mu.load * np.exp(u))
    model = rbeim.build(problem)
    with pytest.raises(rbeim.RbeimError, match=r"Newton.*residual \d.* at load=20"):
        model.solve([20], extrapolate=True)
    with pytest.warns(rbeim.RbeimWarning, match="1 of 3 rows failed.*row 1"):
        answers = model.solve_many([[1], [20], [2]], extrapolate=True)
    assert answers.failed.tolist() == np.isnan(answers.outputs["mean"]).tolist() == [0, 1, 0]
    assert answers.outputs["mean"][2] == pytest.approx(model.solve([2]).outputs["mean"])
    with pytest.raises(rbeim.RbeimError, match="row 1"):
        answers.field(1)


@pytest.mark.parametrize("kind", ["affine", "hp", "nonlinear"])
def test_threads_share_a_model_and_a_pickle_copies_it(kind):
    model = built(kind)[1]
    rows = model.parameters.sample(3000, seed=1)
    expected = [model.solve(row).error for row in rows]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda row: model.solve(row).error, rows)) == expected
    assert pickle.loads(pickle.dumps(model)).solve(rows[0]).error == expected[0]


def everything(nonlinear, scheme):
    """The parameters enter through every kind of term."""
    problem = rbeim.Problem(square(5), {"a": (1, 2), "c": (0.2, 0.8)})
    problem.lhs(laplace, lambda x, mu: np.exp(mu.c * x[0]) + mu.a)
    problem.rhs(unit_load, lambda mu: mu.a**2)
    problem.dirichlet("left", lambda x, mu: np.sin(x[1] * mu.a))
    problem.dirichlet("right", lambda mu: mu.c)
    problem.output("local", unit_load, bump)
    problem.probe("point", (0.4, 0.4))
    if nonlinear:
        problem.lhs(laplace, lambda u, mu: mu.a * u * u)
        problem.lhs(unit_load, lambda u, mu: np.sin(u * mu.c))
    if scheme:
        problem.mass(mass, lambda mu: mu.c)
        problem.rhs(unit_load, lambda t, mu, x: np.sin(t * mu.c + x[0]))
        heating(problem, 4, initial=lambda x, mu: np.sin(x[1] * mu.a), scheme=scheme)
    return rbeim.build(problem, 1e-2)


def assert_gradients(model):
    for row in model.parameters.sample(3, seed=1):
        steps = 1e-5 * np.diag(np.abs(row))
        for name, gradient in model.gradient(row).items():
            changes = [
                model.solve(row + h).outputs[name] - model.solve(row - h).outputs[name]
                for h in steps
            ]
            expected = np.stack(changes, axis=-1) / (2 * steps.diagonal())
            assert np.abs(gradient - expected).max() <= 1e-6 * np.abs(expected).max()


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_central_differences(kind):
    assert_gradients(built(kind)[1])


@pytest.mark.parametrize("scheme", [None, "euler", "crank-nicolson"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_gradients_pass_through_interpolation_lifting_and_time(nonlinear, scheme):
    assert_gradients(everything(nonlinear, scheme))


def test_names_stay_text_in_notebooks():
    name = "<img src=x>"
    problem = poisson(square(3), {name: (1, 2)}, lambda mu: mu[name])
    problem.probe(name, (0.5, 0.5))
    model = rbeim.build(problem)
    for thing in (problem, model, model.solve([1]), model.solve_many([[1]])):
        assert name in repr(thing)
        assert name not in thing._repr_html_() and "&lt;img" in thing._repr_html_()
