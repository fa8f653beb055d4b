"""A traced coefficient must assemble as the same function does in plain scikit-fem."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from kit import poisson, square
from scipy import special
from skfem import LinearForm, condense, solve
from skfem.models.poisson import laplace, unit_load

import rbeim
from rbeim.symbolic.expression import Inputs, node
from rbeim.tape import Op
from rbeim.tape.opcodes import FIRST_BINARY, FIRST_UNARY

BASIS = square(6)
PARAMETERS = {"a": (0.2, 0.9), "v": rbeim.Range(1, 2, size=3)}
MU = SimpleNamespace(a=0.37, v=np.array([1.1, 1.7, 1.3]))
ROW = [MU.a, *MU.v]
TABLE = [0, 0.3, 1], [1, 4, 2]
BESSEL = rbeim.external("bessel", special.jv)

AFFINE = [
    lambda x, mu: (x[0] - mu.a) ** 2 + (x[1] - mu.v[0]) ** 3,
    lambda x, mu: (x[0] + mu.a) * (x[0] + mu.a),
    lambda x, mu: np.where(x[0] < 0.5, mu.a, mu.v[1] * x[1]),
    lambda x, mu: np.where(mu.a < 0.5, x[0], np.sqrt(mu.a - 0.5) * x[1]),
    lambda x, mu: np.exp(x[0] - 3 * mu.a) / (mu.v[2] * (1 + x[1])),
    lambda x, mu: np.sqrt(x[0] * mu.a) + abs(-mu.a * (x[1] - 0.5)),
    lambda x, mu: ((x[0] > 0.3) & ~(x[1] >= 0.6) | (x[0] <= 0.1)) * mu.v[:2].sum(),
    lambda x, mu: (1 + ((x[0] > 0.3) + (x[1] > 0.3))) * np.prod(mu.v),
    lambda x, mu: np.sum(x > 0.4, axis=0) * np.linalg.norm(mu.v) * (mu.v @ mu.v),
    lambda x, mu: np.interp(x[0], *TABLE) * np.dot(mu.v[::2], [1, 2]) * np.max(mu.v),
    lambda x, mu: np.interp(x[0], [0, 0.5, 1], [1, mu.a, 2]),
    lambda x, mu: np.clip(mu.a, 0.3, None) * np.ones_like(x[0]) * np.mean(np.log10(mu.v)),
    lambda x, mu: sum(mu.v[i] * np.sin((i + 1) * np.pi * x[0]) for i in range(3)),
    lambda x, mu: (x[0] // 0.25 + x[1] % 0.3 + np.ceil(3 * x[0])) * mu.a,
    lambda x, mu: np.polyval([mu.a, 2, mu.v[0]], x[0]),
    lambda x, mu: np.select([x[0] < 0.3, x[0] < 0.6], [mu.a, 2.0], mu.v[0]),
]
NON_AFFINE = [
    lambda x, mu: np.minimum(x[0], mu.a) + np.maximum(x[1], mu.a) + np.clip(x[0], mu.a, 0.95),
    lambda x, mu: np.interp(x[0] * mu.v[0], *TABLE, left=-1, right=7),
    lambda x, mu: np.linalg.norm(x - mu.v[:2, None, None], axis=0),
    lambda x, mu: np.hypot(x[0], mu.a) + np.arctan2(x[1], mu.a) + x[0] ** mu.a,
    lambda x, mu: (x[0] < mu.a).astype(float) + np.heaviside(x[1] - mu.a, 0.5),
    lambda x, mu: special.erf(x[0] * mu.a) + special.expit(x[1] - mu.a) + np.sinc(x[0] * mu.a),
    lambda x, mu: np.logaddexp(x[0], mu.a) + np.cbrt(x[0] - mu.a) + np.fmod(-x[0], mu.a),
    lambda x, mu: special.expit(90 * (mu.a - np.hypot(x[0], x[1]))),
    lambda x, mu: BESSEL(mu.v[0], x[0]),
    lambda x, mu: ((x[0] + x[1] + mu.a + mu.v[0]) / 4) ** 400,  # must not be expanded
    lambda x, mu: np.exp(900 * x[0] - 900 * mu.a - 500),  # its factors would overflow
    lambda x, mu: ((x[0] + 1e4) - (mu.a + 1e4)) ** 4,  # its expansion would cancel
]


@pytest.mark.parametrize("source", AFFINE + NON_AFFINE)
def test_a_source_gives_the_plain_solution(source):
    problem = poisson(BASIS, PARAMETERS, source=source)
    with np.errstate(invalid="ignore"):
        load = LinearForm(lambda v, w: source(np.array(w.x), MU) * v).assemble(BASIS)
    expected = solve(*condense(laplace.assemble(BASIS), load, D=BASIS.get_dofs()))
    assert np.abs(problem.solve(ROW) - expected).max() <= 1e-10 * np.abs(expected).max()
    assert bool(problem._assembled().system.groups) == (source in NON_AFFINE)


def test_only_the_rest_of_a_sum_is_interpolated():
    source = lambda x, mu: mu.a * x[0] + 1 + np.sin(mu.a * x[1])  # noqa: E731
    term = poisson(BASIS, PARAMETERS, source=source)._assembled().system.terms[1]
    assert (term["affine"], term["rest"]) == (2, "non-affine")


@pytest.mark.parametrize("op", [op for op in Op if op >= FIRST_BINARY])
def test_each_opcode_matches_numpy_and_its_own_differences(op):
    state = np.random.default_rng(0).uniform(0.1, 0.9, (2 if op < FIRST_UNARY else 1, 50))
    state += op == Op.ARCCOSH
    root = node(op, *(node(Op.STATE, payload=index) for index in range(len(state))))
    inputs, name = Inputs([root], 1), op.name.lower()
    tape = inputs.tape([root])
    (values,), (slopes,) = tape.linearised(np.zeros(2), inputs.externals, np.empty((0, 50)), state)
    function = getattr(np, name, None) or getattr(special, name)
    np.testing.assert_allclose(values, function(*state), rtol=1e-13)
    for row, step in enumerate(1e-7 * np.eye(len(state))[:, :, None]):
        change = 1.0 * function(*(state + step)) - function(*(state - step))
        np.testing.assert_allclose(slopes[row], change / 2e-7, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        (lambda mu: 1 if mu.a > 0.5 else 2, "np.where"),
        (lambda mu: max(mu.a, 0.5), "np.maximum"),
        (lambda mu: math.exp(mu.a), "np.exp"),
        (lambda mu: special.gamma(mu.a), "rbeim.external"),
        (lambda mu: mu.aa, "unknown parameter 'aa' .did you mean 'a'"),
        (lambda y: y, "argument 'y'"),
        (lambda mu: mu.v, "3 values"),
        (lambda x: None, "not a number"),
        (lambda t: 1 + t, "steady"),
        (lambda x: 1 + x[0] * np.random.default_rng().random(), "mismatch"),
        (lambda mu: 2.0 if isinstance(mu.a, float) else 1.0, "mismatch"),
        (lambda x: np.log(x[0] - 0.5), "not finite at x="),
        (lambda mu: np.log(mu.a - 0.5), "not finite at a=0.37"),
        (lambda x, mu: np.sqrt(x[0] - mu.a), "not finite at a=0.37"),
        (np.nan, "not finite"),
    ],
)
def test_a_bad_coefficient_names_its_term_and_the_cause(coefficient, message):
    with pytest.raises(rbeim.RbeimError, match=rf"lhs term 1 \(laplace\).*{message}"):
        poisson(BASIS, PARAMETERS, coefficient).solve(ROW)


def test_arguments_come_in_any_order_and_defaults_are_left_alone():
    plain = poisson(BASIS, PARAMETERS, lambda x, mu: 3 + mu.a * x[0]).solve(ROW)
    other = poisson(BASIS, PARAMETERS, lambda mu, x, t=3: t + mu["a"] * x[0]).solve(ROW)
    np.testing.assert_array_equal(plain, other)


def test_lambdas_that_share_a_loop_variable_are_refused():
    problem = poisson(BASIS, PARAMETERS)
    for i in range(3):
        problem.rhs(unit_load, lambda x, mu: mu.v[i] * x[0] ** i)  # noqa: B023
    with pytest.raises(rbeim.RbeimError, match="loop variable"):
        problem.solve(ROW)


def test_a_form_or_a_second_variable_in_a_loop_is_refused_too():
    forms, partly = poisson(BASIS, PARAMETERS), poisson(BASIS, PARAMETERS)
    for i, scale in enumerate([1.0, 5.0]):
        forms.rhs(LinearForm(lambda v, _: v.grad[i]))  # noqa: B023
        partly.rhs(unit_load, lambda mu, i=i: scale * mu.v[i])  # noqa: B023
    for problem, name in ((forms, "i"), (partly, "scale")):
        with pytest.raises(rbeim.RbeimError, match=f"loop variable '{name}'"):
            problem.solve(ROW)


def test_fields_of_tags_and_of_truth_values():
    tags, results = np.arange(BASIS.mesh.nelements) % 3, []
    for way in (
        lambda f: f(tags).astype(bool),
        lambda f: ~f(tags == 0),
        lambda f: f(1.0 * (tags > 0)),
    ):
        problem = poisson(BASIS, PARAMETERS)
        problem.rhs(unit_load, way(problem.field))
        results.append(problem.solve(ROW))
    np.testing.assert_allclose(results[:2], [results[2]] * 2)
    with pytest.raises(rbeim.RbeimError, match="need conditions"):
        problem.field(tags) & 1


def test_a_changed_closure_is_seen():
    scale = [1.0]
    problem = poisson(BASIS, PARAMETERS, source=lambda mu: scale[0] * mu.a)
    first = problem.solve(ROW)
    scale[0] = 2.0
    np.testing.assert_allclose(problem.solve(ROW), 2 * first)
