"""`model.curve`, against closed formulas."""

from functools import cache

import numpy as np
import pytest
from kit import ROOT, line
from matplotlib.figure import Figure
from scipy import sparse
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import InputError, ParameterError, RbeimWarning, SolveError

NATURAL = np.array([1.2345, 2.0071, 2.7183])
LOADS = np.array([1.0, 1e-4, 0.5])  # the second peak is weak as well as narrow


def response(w, eta):
    return (LOADS / (NATURAL**2 * (1 + 1j * eta) - np.asarray(w)[..., None] ** 2)).sum(axis=-1)


@cache
def oscillators(damped=True):
    ranges = {"w": rbeim.Range(0.5, 3, unit="rad/s"), "eta": rbeim.Range(1e-6, 0.1, scale="log")}
    problem = rbeim.Problem(3, ranges)
    problem.lhs(sparse.diags(NATURAL**2), (lambda mu: 1 + 1j * mu.eta) if damped else 1.0)
    problem.lhs(sparse.identity(3), lambda mu: -(mu.w**2))
    problem.rhs(np.sqrt(LOADS))
    problem.output("$x", np.sqrt(LOADS), unit="m")
    return rbeim.build(problem, 1e-6)


@cache
def bar():
    """The mean is exactly q[0] + q[1] + 1/k, with P1's share of the last term."""
    ranges = {"k": rbeim.Range(0.01, 100, scale="log"), "q": rbeim.Range(0, 4, size=2)}
    problem = rbeim.Problem(line(4), ranges)
    problem.lhs(laplace, lambda mu: mu.k)
    problem.rhs(unit_load, 12 * 16 / 15)
    problem.dirichlet(value=lambda mu: mu.q[0] + mu.q[1])
    problem.output("mean", unit_load)
    problem.output("tilt", unit_load, lambda x: x[0] - 0.5)
    return rbeim.build(problem, 1e-8)


def axis():
    return Figure().add_subplot()


@pytest.mark.parametrize("eta", [1e-2, 1e-3, 1e-6])
def test_narrow_peaks_are_resolved(eta):
    curve = oscillators().curve("$x", "w", {"eta": eta})
    w = curve.parameter_values
    assert (w[0], w[-1]) == (0.5, 3) and (np.diff(w) > 0).all() and len(w) < 2500
    np.testing.assert_allclose(curve.values, response(w, eta), rtol=1e-6)
    between = np.outer(NATURAL, 1 + eta * np.linspace(-20, 20, 801)).ravel().clip(0.5, 3)
    np.testing.assert_allclose(np.interp(between, w, curve.values), response(between, eta), 0.01)
    assert not curve.failed.any() and curve.time is None
    assert curve.certified.all() or eta < 1e-4  # so near to no damping, round-off ends the proof


def test_the_dip_between_two_peaks_is_resolved():
    curve, w = oscillators().curve("$x", "w", {"eta": 1e-4}), np.linspace(2.2, 2.6, 400_001)
    dip = np.abs(curve.values[np.abs(curve.parameter_values - 2.4) < 0.2]).min()
    assert dip == pytest.approx(np.abs(response(w, 1e-4)).min(), rel=0.02)


def test_a_resonance_without_damping_leaves_a_gap():
    curve = oscillators(damped=False).curve("$x", "w")
    w, failed = curve.parameter_values, curve.failed
    assert np.abs(w[failed, None] / NATURAL - 1).min(axis=1).max() < 1e-4
    assert np.abs(w[failed, None] / NATURAL - 1).min(axis=0).max() < 1e-4
    assert np.isnan(curve.values[failed]).all() and not curve.certified[failed].any()
    np.testing.assert_allclose(curve.values[~failed], response(w[~failed], 0).real, rtol=1e-4)
    ax = curve.plot(axis())
    np.testing.assert_array_equal(np.isnan(ax.lines[0].get_ydata()), failed)
    assert 10 < ax.get_ylim()[1] < 100
    with pytest.raises(SolveError, match=r"no point along 'eta'.*resonance"):
        oscillators(damped=False).curve("$x", "eta", {"w": NATURAL[0]})


def test_a_log_range_and_the_entries_of_a_vector():
    curve = bar().curve("mean", "k", {"q[1]": 0.5})
    np.testing.assert_allclose(curve.parameter_values, np.geomspace(0.01, 100, 257))
    np.testing.assert_allclose(curve.values, 2.5 + 1 / curve.parameter_values, rtol=1e-7)
    assert curve.plot(axis()).get_xscale() == "log"
    for mu in ({"k": 4, "q": [1, 99]}, [4, 1, np.nan], {"k": 4, "q[0]": 1}):
        curve = bar().curve("mean", "q[1]", mu)
        np.testing.assert_allclose(curve.values, 1.25 + curve.parameter_values, rtol=1e-7)
    assert repr(curve) == "<Curve of mean along q[1]: 257 points; 257 certified; 0 failed>"


@pytest.mark.filterwarnings("error")
def test_an_output_that_is_zero_but_for_round_off_gives_no_warning():
    assert np.abs(bar().curve("tilt", "k").values).max() < 1e-10


def test_a_step_in_time():
    problem = rbeim.Problem(line(4), {"a": (1, 3)})
    problem.lhs(laplace)
    problem.mass(mass)
    problem.rhs(unit_load, lambda mu: mu.a**2)
    problem.dirichlet(value=lambda mu, t: mu.a**2 * t)
    problem.evolve(2.0, 4)
    problem.output("mean", unit_load)
    model = rbeim.build(problem, 1e-6)
    for step, time in ((None, 2), (1, 0.5), (0, 0)):
        curve = model.curve("mean", "a", step=step)
        np.testing.assert_allclose(curve.values, time * curve.parameter_values**2, atol=1e-5)
        assert curve.plot(axis()).get_title() == f"t = {time}"


@pytest.mark.parametrize("kind", ["hp", "eim", "nonlinear"])
@pytest.mark.filterwarnings("error")
def test_each_point_is_what_solve_gives(kind):
    model = rbeim.load(ROOT / "tests" / "format1" / f"{kind}.h5")
    output, row = model.outputs[0], model.parameters.reference
    curve = model.curve(output, model.parameters.columns[0])
    answers = [model.solve([x, *row[1:]]) for x in curve.parameter_values]
    assert len(answers) < 1500
    np.testing.assert_allclose(curve.values, [a.outputs[output] for a in answers], rtol=1e-8)
    np.testing.assert_allclose(curve.errors, [a.output_errors[output] for a in answers], 1e-3, 1e-9)
    assert curve.certified.tolist() == [a.certified for a in answers]


def test_the_limit_on_points_warns():
    with pytest.warns(RbeimWarning, match="raise max_points"):
        assert len(oscillators().curve("$x", "w", max_points=300).values) == 300


@pytest.mark.parametrize(
    ("part", "of", "label"),
    [
        (None, np.abs, "$x, modulus [m]"),
        ("phase", np.angle, "$x, phase [rad]"),
        ("real", np.real, "$x, real part [m]"),
        ("imag", np.imag, "$x, imaginary part [m]"),
    ],
)
def test_the_band_holds_the_true_curve(part, of, label):
    problem = rbeim.Problem(line(30), {"w": rbeim.Range(1, 8, unit="rad/s")})
    problem.lhs(laplace, 1 + 0.2j)
    problem.lhs(mass, lambda mu: -(mu.w**2))
    problem.rhs(unit_load, lambda x: x[0])
    problem.dirichlet()
    problem.probe("$x", [0.3], unit="m")
    ax = rbeim.build(problem, 0.2).curve("$x", "w").plot(axis(), part=part, color="red")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("w [rad/s]", label)
    x, y = ax.lines[0].get_data()
    corners = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    for w, drawn in zip(x[::40], y[::40], strict=True):
        ends, true = corners[corners[:, 0] == w, 1], of(problem.evaluate([w])["$x"])
        assert ends.min() <= true <= ends.max() and ends.min() <= drawn <= ends.max()
    assert 0 < np.ptp(corners[:, 1]) < 2 * np.ptp(y[np.isfinite(y)])
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("arguments", "options", "error", "text"),
    [
        (("maen", "k"), {}, InputError, "did you mean 'mean'"),
        ((["mean"], "k"), {}, InputError, "unknown output"),
        (("mean", 0), {}, ParameterError, "unknown parameter 0"),
        (("mean", "q"), {}, ParameterError, r"name one entry, as 'q\[0\]'"),
        (("mean", "k", {"z": 1}), {}, ParameterError, "unknown parameter 'z'"),
        (("mean", "k", {"q[0]": 5}), {}, ParameterError, "outside its range"),
        (("mean", "k", [1, 2]), {}, ParameterError, "one value for each"),
        (("mean", "k"), {"step": 1}, InputError, "steady"),
        (("mean", "k"), {"max_points": 2}, InputError, "at least 3"),
        (("mean", "k"), {"max_points": 1e3}, InputError, "whole number"),
    ],
)
def test_bad_input(arguments, options, error, text):
    with pytest.raises(error, match=text):
        bar().curve(*arguments, **options)
