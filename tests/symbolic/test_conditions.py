"""Conditions combine as in NumPy, and the check of a trace enters their rare outcomes."""

from types import SimpleNamespace

import numpy as np
import pytest
from kit import poisson, square
from skfem import LinearForm, condense, solve
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.symbolic import checking

BASIS = square(4)
PARAMETERS = {"a": (0, 1), "b": (-2, 3), "k": rbeim.Range(1e-12, 1e3, scale="log")}
MU = {"a": 0.37, "b": 0.5, "k": 2.0}


def plain_solution(source):
    """With the source called at one point after another."""
    x = np.array(BASIS.global_coordinates())
    values = np.apply_along_axis(lambda point: float(source(point, SimpleNamespace(**MU))), 0, x)
    load = LinearForm(lambda v, _: values * v).assemble(BASIS)
    return solve(*condense(laplace.assemble(BASIS), load, D=BASIS.get_dofs()))


@pytest.mark.parametrize(
    "combine",
    [
        np.dot,
        np.inner,
        np.vdot,
        np.vecdot,
        lambda p, q: p @ q,
        lambda p, q: p.dot(q),
        lambda p, q: p @ q + q @ q,
        lambda p, q: p @ np.array([True, True]),
        lambda p, q: p @ np.ones(2) + p @ (1.0 * q),
        lambda p, q: np.einsum("i,i", p, q),
        lambda p, q: np.einsum("i->", p),
        lambda p, q: np.tensordot(p, q, 1),
        lambda p, q: np.convolve(p, q)[1],
        lambda p, q: np.trace(np.outer(p, q)),
        lambda p, q: np.cumsum(p)[0] + np.cumsum(q)[1],
        lambda p, q: np.diff(p)[0],
        lambda p, q: np.diff(np.concatenate([p, q]), 2)[0],
        lambda p, q: np.sum(p, dtype=bool),
        lambda p, q: np.any(p) + np.all(q),
        lambda p, q: np.append(p, 1.0)[0] + q[0],
    ],
)
def test_arrays_of_conditions_combine_as_in_numpy(combine):
    source = lambda x, mu: 1.0 * combine(x > mu.a, x > 0.1)  # noqa: E731
    found = poisson(BASIS, PARAMETERS, source=source).solve(MU)
    np.testing.assert_allclose(found, plain_solution(source), atol=1e-14)


def untraceable(mu):
    """1 on numbers, and 2 in a trace."""
    return 1.0 if isinstance(mu.a, float) else 2.0


# Each is zero but for a small part of the box.
WINDOWS = {
    "one per cent": lambda x, mu, t: abs(mu.a - 0.3337) < 5e-3,
    "two bounds": lambda x, mu, t: (mu.a > 0.3337) & (mu.a < 0.3337 + 1e-8),
    "a value": lambda x, mu, t: mu.b == 0.123,
    "a small scale": lambda x, mu, t: abs(np.log10(mu.k) + 9.3) < 1e-5,
    "a disc": lambda x, mu, t: (mu.a - 0.3) ** 2 + (mu.b + 1.1) ** 2 < 1e-10,
    "a diagonal": lambda x, mu, t: np.isclose(mu.a + mu.b, 1.234),
    "a peak": lambda x, mu, t: np.sin(5 * mu.a) > 1 - 1e-9,
    "a bell": lambda x, mu, t: np.exp(-(((mu.a - 0.7) / 1e-6) ** 2)) > 0.5,
    "a corner": lambda x, mu, t: (mu.a > 0.999) & (mu.b < -1.999) & (mu.k > 999),
    "two windows": lambda x, mu, t: (abs(mu.a - 0.2) < 1e-5) & (abs(mu.k - 7) < 1e-4),
    "a maximum": lambda x, mu, t: np.maximum(1e-6 - abs(mu.b - 0.77), 0) * 1e6,
    "a table": lambda x, mu, t: np.interp(mu.a, [0, 0.4, 0.400001, 0.400002, 1], [0, 0, 1, 0, 0]),
    "a pulse": lambda x, mu, t: (t > 41.3) & (t < 41.3001),
    "a moving spot": lambda x, mu, t: np.hypot(x[0] - mu.a, x[1] - mu.b) < 1e-5,
}


def heated(source, *, as_form):
    problem = poisson(BASIS, PARAMETERS)
    problem.mass(mass)
    problem.evolve(100.0, 1)
    if as_form:
        problem.rhs(LinearForm(lambda v, w: source(w.x, w.mu, w.t) * v))
    else:
        problem.rhs(unit_load, source)
    return problem


@pytest.mark.parametrize("as_form", [False, True])
@pytest.mark.parametrize("name", WINDOWS)
def test_a_mismatch_in_a_rare_outcome_is_seen(name, as_form):
    window = WINDOWS[name]
    right = heated(lambda x, mu, t: 1 + window(x, mu, t) * 2.0, as_form=as_form)
    assert np.isfinite(right.solve(MU)).all()
    wrong = heated(lambda x, mu, t: 1 + window(x, mu, t) * untraceable(mu), as_form=as_form)
    with pytest.raises(rbeim.RbeimError, match="mismatch"):
        wrong.solve(MU)


@pytest.mark.parametrize("as_form", [False, True])
def test_on_a_large_mesh_the_point_of_the_outcome_is_checked(monkeypatch, as_form):
    monkeypatch.setattr(checking, "_CHECKED_VALUES", 1)
    monkeypatch.setitem(globals(), "BASIS", square(20))
    spot = WINDOWS["a moving spot"]
    with pytest.raises(rbeim.RbeimError, match="mismatch"):
        heated(lambda x, mu, t: 1 + spot(x, mu, t) * untraceable(mu), as_form=as_form).solve(MU)


@pytest.mark.parametrize("as_form", [False, True])
@pytest.mark.parametrize(
    "source",
    [
        lambda x, mu, t: np.where(mu.a < 1e-9, 1, (np.exp(mu.a) - 1) / mu.a) + (mu.a > 2e-9),
        lambda x, mu, t: 1.0 * (np.log10(mu.k) < -3) + 2 * (mu.k >= 1e-3) + np.sinc(mu.b),
        lambda x, mu, t: np.maximum(np.exp(mu.a) - 1.5, 0) ** 3 * (np.exp(mu.a) < 1.5 + 1e-9),
        lambda x, mu, t: np.where(abs(mu.b) < 1e-7, (np.cosh(mu.b) - 1) / (mu.b**2 + 1e-30), 1),
    ],
)
def test_round_off_in_a_rare_outcome_is_no_mismatch(source, as_form):
    value = source(None, SimpleNamespace(**MU), 0.0)
    expected = heated(lambda x, mu, t: value, as_form=as_form).solve(MU)
    np.testing.assert_allclose(heated(source, as_form=as_form).solve(MU), expected)


def ramp(z):
    return 0 if z < 0.3 else z / 2


@pytest.mark.parametrize(
    "function",
    [
        np.vectorize(ramp),
        np.vectorize(lambda z: z > 0.3 and z / 2),
        lambda z: 3 * np.vectorize(lambda z: 0.5 if 0.2 < z < 0.25 else int(z > 0.2))(z),
        lambda z: np.apply_along_axis(lambda entry: ramp(entry[0]), 0, z[None]),
        lambda z: (10 * z).astype(int),
    ],
)
def test_an_external_function_is_not_truncated_to_the_type_of_its_first_value(function):
    wrapped = rbeim.external("ramp", function)
    found = poisson(BASIS, PARAMETERS, source=lambda x, mu: wrapped(mu.k * x[0])).solve(MU)
    expected = plain_solution(lambda x, mu: function(mu.k * x[:1])[0])
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_whole_numbers_do_not_excuse_coupled_entries():
    largest = rbeim.external("largest", lambda z: (z == z.max()).astype(int))
    with pytest.raises(rbeim.RbeimError, match="couples"):
        poisson(BASIS, PARAMETERS, source=lambda x, mu: largest(mu.k * x[0])).solve(MU)
