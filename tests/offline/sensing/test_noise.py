"""Observers that know their noise: against exact posteriors, regression and seeded trials."""

import numpy as np
import pytest
import skfem
from kit import block_conductivity, built, line, poisson, square
from scipy import stats
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, unit_load

import rbeim
from rbeim.errors import InputError, SolveError

pytestmark = pytest.mark.filterwarnings("error")

WELL = np.linspace(200, 2000, 6)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def noisy(readings, noise):
    return readings + noise * np.random.default_rng(0).standard_normal(readings.shape)


def regression_error(readings, values):
    """Of the best linear fit to these very data, which flatters it."""
    design = np.column_stack([np.ones(len(values)), readings - readings.mean(axis=0)])
    return rms(design @ np.linalg.lstsq(design, values)[0] - values)


def assert_calibrated(errors, deviations):
    scores = np.abs(errors) / deviations
    assert 0.7 < rms(scores) < 1.2 and np.mean(scores < 2) > 0.92 and np.mean(scores < 1) < 0.88


def ground_temperature(depth, rows):
    """The exact solution: 1 km of sediment on rock, down to 4 km."""
    sediment, rock, flux, surface = rows.T[:, :, None]
    return surface + flux * (np.minimum(depth, 1e3) / sediment + np.maximum(depth - 1e3, 0) / rock)


@pytest.fixture(scope="module")
def ground():
    ranges = {"ks": (1, 3), "kr": (2.5, 3.5), "q": (0.04, 0.09), "T0": (273.15, 293.15)}
    mesh = skfem.MeshLine(np.linspace(0, 4000, 21))
    problem = rbeim.Problem(skfem.Basis(mesh, skfem.ElementLineP1()), ranges)
    problem.lhs(laplace, lambda x, mu: mu.ks * (x[0] < 1000) + mu.kr * (x[0] > 1000))
    problem.rhs(unit_load, lambda mu: mu.q, boundary=lambda x: x[0] == 4000)
    problem.dirichlet(lambda x: x[0] == 0, lambda mu: mu.T0)
    problem.probe("deep", [3000])
    problem.output("gradient", skfem.LinearForm(lambda v, _: v.grad[0]), lambda mu: mu.kr / 4000)
    return rbeim.build(problem, 1e-8)


@pytest.mark.parametrize("dead", [[], [0, 5]])
@pytest.mark.parametrize("noise", [0.1, [0.01, 0.01, 0.1, 0.1, 1, 3]])
def test_a_borehole_in_kelvin_beats_regression_and_is_calibrated(ground, noise, dead):
    observer = rbeim.build_observer(ground, points=WELL, count=6, noise=noise)
    assert np.array_equal(observer.noise, np.broadcast_to(noise, 6))
    rows = ground.parameters.sample(1500, seed=4)
    readings = noisy(ground_temperature(WELL, rows), observer.noise)
    readings[:, dead] = np.nan
    seen, living = observer.observe(readings), np.delete(readings, dead, axis=1)
    top, deep, bottom = ground_temperature(np.array([0, 3e3, 4e3]), rows).T
    for name, exact in {"deep": deep, "gradient": rows[:, 1] * (bottom - top) / 4000}.items():
        assert rms(seen.outputs[name] - exact) < 1.04 * regression_error(living, exact)
        assert_calibrated(seen.outputs[name] - exact, seen.output_errors[name])
    for name, exact in zip(ground.parameters, rows.T, strict=True):
        assert_calibrated(seen.parameters[name] - exact, seen.parameter_errors[name])
    misses = seen.field() - ground_temperature(np.linspace(0, 4000, 21), rows)
    left, right = misses[:, :-1], misses[:, 1:]
    squares = np.sum(left**2 + left * right + right**2, axis=1) * 200 / 3
    assert rms(seen.error) == pytest.approx(np.sqrt(squares.mean()), rel=0.1)


def test_it_comes_near_the_posterior_of_brute_force(ground):
    states = ground.parameters.sample(200_000, seed=1)
    exact = ground_temperature(np.append(WELL, 3e3), states)
    readings = noisy(ground_temperature(WELL, ground.parameters.sample(20, seed=2)), 1.5)
    seen = rbeim.build_observer(ground, points=WELL, count=6, noise=1.5).observe(readings)
    gaps, ratios = [], []
    for row, one in zip(readings, seen, strict=True):
        weights = np.exp(-np.sum((exact[:, :6] - row) ** 2, axis=1) / (2 * 1.5**2))
        mean = np.average(exact[:, 6], weights=weights)
        deviation = np.average((exact[:, 6] - mean) ** 2, weights=weights) ** 0.5
        gaps.append((one.outputs["deep"] - mean) / deviation)
        ratios.append(one.output_errors["deep"] / deviation)
    assert rms(gaps) < 0.25 and min(ratios) > 0.8 and max(ratios) < 1.4


def test_conductivities_over_decades_are_found_from_full_solves():
    ranges = {"k": rbeim.Range(0.03, 3, size=4, scale="log"), "idle": (-1, 1)}
    problem = poisson(square(8), ranges, block_conductivity)
    model = rbeim.build(problem, 1e-7)
    observer = rbeim.build_observer(model, count=16, noise=1e-5)
    rows = problem.parameters.sample(150, seed=8)
    fields = np.array([problem.solve(row) for row in rows])
    readings = noisy(fields @ problem.basis.probes(observer.points.T).T, 1e-5)
    seen = observer.observe(readings)
    found, errors = seen.parameters["k"], seen.parameter_errors["k"]
    linear = regression_error(readings, np.log(rows[:, 0]))
    assert rms(np.log(found / rows[:, :4])) < min(0.01, linear / 50)
    assert_calibrated(found - rows[:, :4], errors)
    assert seen.parameter_spreads["k"].max() < 0.05
    assert seen.parameter_spreads["idle"] == pytest.approx(np.ones(150), abs=0.2)
    again = model.solve_many(seen.parameters).outputs["mean"]
    assert again == pytest.approx(seen.outputs["mean"], rel=0.02)
    assert model.solve(seen[3].parameters).outputs["mean"] == pytest.approx(again[3])


@pytest.fixture(scope="module")
def bar():
    """u = f x (1 - x) / 2k, so readings tell f / k and nothing else."""
    ranges = {name: rbeim.Range(1, 100, scale="log") for name in ("k", "f")}
    return rbeim.build(poisson(line(8), ranges, lambda mu: mu.k, lambda mu: mu.f), 1e-8)


def test_parameters_that_only_act_together_keep_their_spread(bar):
    observer = rbeim.build_observer(bar, points=[0.5], noise=1e-6)
    # With f / k = 1 the whole diagonal fits. With 10, k is uniform over half of its logarithms.
    diagonal, half = observer.observe([[1 / 8], [10 / 8]])
    assert diagonal.parameter_spreads["k"] == pytest.approx(1, abs=0.2)
    assert half.parameter_spreads["k"] == pytest.approx(0.5, abs=0.15)
    assert diagonal.parameters["k"] == pytest.approx(10, rel=0.25)
    exact = stats.loguniform(1, 100).expect(lambda k: (k - 10) ** 2) ** 0.5
    assert diagonal.parameter_errors["k"] == pytest.approx(exact, rel=0.25)


def test_the_low_end_of_a_linear_range_over_decades_is_covered():
    ranges = {"k": (0.002, 100), "f": (1, 2)}
    problem = poisson(
        square(6), ranges, lambda x, mu: 1 + (mu.k - 1) * (x[0] < 0.5), lambda mu: mu.f
    )
    observer = rbeim.build_observer(rbeim.build(problem, 1e-7), count=3, noise=1e-3)
    rows = np.column_stack([np.geomspace(0.002, 100, 40), np.tile([1, 2, 1.3, 1.7], 10)])
    fields = np.array([problem.solve(row) for row in rows])
    seen = observer.observe(noisy(observer.measure(fields), 1e-3))
    misses = seen.outputs["mean"] - fields @ unit_load.assemble(problem.basis)
    assert (np.abs(misses) < 4 * seen.output_errors["mean"]).all()
    assert (np.abs(seen.parameters["k"] - rows[:, 0]) < 4 * seen.parameter_errors["k"]).all()


def test_readings_beyond_the_model_warn_and_estimates_stay_in_range(ground):
    observer = rbeim.build_observer(ground, points=WELL, count=6, noise=0.1)
    corners = ground.parameters.box.corners(16, None)
    readings = noisy(ground_temperature(WELL, corners), 0.1)
    ground.parameters.check(ground.parameters.rows(observer.observe(readings).parameters))
    with pytest.warns(rbeim.RbeimWarning, match="fit no state"):
        celsius = observer.observe(readings[0] - 273.15)
    ground.parameters.check(ground.parameters.row(celsius.parameters))
    readings[5, 2] += 8
    with pytest.warns(rbeim.RbeimWarning, match="1 of 16 rows, first row 5"):
        assert np.abs(observer.observe(readings).residuals[5]).argmax() == 2


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("hp", {}),
        ("nonlinear", {"radius": 0.1}),
        ("transient", {"subdomain": lambda x: x[0] < 0.6}),
    ],
)
def test_every_kind_of_model_is_calibrated(kind, options):
    problem, model = built(kind)
    rows = problem.parameters.sample(40 if kind == "transient" else 120, seed=6)
    fields = np.vstack([problem.solve(row) for row in rows])
    noise = 0.02 * fields.std(axis=0).max()
    observer = rbeim.build_observer(model, count=5, noise=noise, **options)
    readings = noisy(observer.measure(fields), noise)
    seen, means = observer.observe(readings), fields @ unit_load.assemble(problem.basis)
    assert rms(seen.outputs["mean"] - means) < 1.1 * regression_error(readings, means)
    assert_calibrated(seen.outputs["mean"] - means, seen.output_errors["mean"])


def test_a_vector_field_takes_one_noise_for_each_point():
    basis = square(4, skfem.ElementVector(skfem.ElementTriP1()))
    problem = rbeim.Problem(basis, {"f": rbeim.Range(-1e6, 1e6, size=2)})
    problem.lhs(linear_elasticity(1e11, 8e10))
    for i in range(2):
        problem.rhs(skfem.LinearForm(lambda v, _, i=i: v[i]), lambda mu, i=i: mu.f[i])
    problem.dirichlet("left")
    points, noise = [[1, 1], [0.1, 0.5], [1, 0]], [1e-8, 1.0, 3e-8]
    observer = rbeim.build_observer(
        rbeim.build(problem), points=points, noise=noise, allowed=lambda x: x[0] > 0.5
    )
    assert observer.components.tolist() == [0, 1, 0, 1]
    assert observer.noise.tolist() == [1e-8, 1e-8, 3e-8, 3e-8]
    # The readings are linear in f and precise, so the covariance is that of weighted least squares.
    slopes = observer.measure([problem.solve(row) for row in np.eye(2)]) / observer.noise
    seen = observer.observe(observer.measure(problem.solve([3e5, -2e5])))
    exact = np.linalg.inv(slopes @ slopes.T).diagonal() ** 0.5
    assert seen.parameter_errors["f"] == pytest.approx(exact, rel=0.05)
    assert (np.abs(seen.parameters["f"] - [3e5, -2e5]) < 0.2 * exact).all()


def test_sensors_are_chosen_for_the_noise(bar, block):
    sites = [0.125, 0.25, 0.5]
    assert rbeim.build_observer(bar, points=sites, count=1, noise=0.1).points == 0.5
    assert rbeim.build_observer(bar, points=sites, count=1, noise=[1, 0.1, 1]).points == 0.25
    instruments = rbeim.build_observer(bar, noise=[5.0, 0.1])
    assert instruments.noise.tolist() == [5, 0.1] and instruments.points[1] == 0.5

    def error(observer):
        seen = observer.observe(noisy(observer.measure(np.tile(block.fields, (10, 1))), 0.02))
        return rms(block.norms(seen.field() - np.tile(block.fields, (10, 1))))

    blind = rbeim.build_observer(block.model, size=8, count=8)
    same_sites = rbeim.build_observer(block.model, points=blind.points, count=8, noise=0.02)
    chosen = rbeim.build_observer(block.model, count=8, noise=0.02)
    assert error(chosen) < error(same_sites) < 0.8 * error(blind)


def test_a_batch_gives_the_numbers_of_a_loop(ground):
    observer = rbeim.build_observer(ground, points=WELL, count=6, noise=0.1)
    readings = ground_temperature(WELL, ground.parameters.sample(4, seed=1))
    readings[1, 2] = readings[2, 1:] = readings[3] = np.nan
    with pytest.warns(rbeim.RbeimWarning, match="1 of 4 rows are NaN"):
        batch = observer.observe(readings)
    assert batch.failed.tolist() == [False, False, False, True]
    for member in (batch.outputs["deep"], batch.error, batch.parameter_errors["q"]):
        assert np.isnan(member).tolist() == batch.failed.tolist()
    for row in range(3):
        one = observer.observe(readings[row])
        for member in ("outputs", "output_errors", "parameters", "parameter_errors"):
            assert getattr(one, member) == pytest.approx(getattr(batch[row], member))
        assert one.amplification == batch.amplification[row] and "±" in repr(one)
    assert batch.output_errors["deep"][2] > 10 * batch.output_errors["deep"][0]
    with pytest.raises(SolveError, match="no answer"):
        batch[3]
    assert observer.observe(readings[:0]).parameter_errors["q"].shape == (0,)


def test_amplification_is_what_noise_does(bar):
    observer = rbeim.build_observer(bar, points=[0.5], noise=1e-6)
    # The mean of the nodal parabola over its value in the middle.
    seen = observer.observe([1.0])
    assert seen.output_amplifications["mean"] == pytest.approx(2 / 3 * 63 / 64, rel=0.1)
    assert observer.noise_free_error < 1e-6 and observer.lebesgue_constant == np.inf


def test_a_model_that_is_coarser_than_the_noise_warns_and_stays_honest(block):
    coarse = rbeim.build(block.problem, 3e-2)
    with pytest.warns(rbeim.RbeimWarning, match="model's own error.*smaller tol"):
        observer = rbeim.build_observer(coarse, count=12, noise=1e-9)
    seen = observer.observe(observer.measure(block.fields))
    means = block.fields @ unit_load.assemble(block.problem.basis)
    assert 0.1 < rms((seen.outputs["mean"] - means) / seen.output_errors["mean"]) < 2


def test_sensors_that_always_read_the_same_tell_nothing():
    problem = rbeim.Problem(line(8), {"hot": (300, 400)})
    problem.lhs(laplace)
    problem.dirichlet("left", lambda mu: mu.hot)
    problem.dirichlet("right", 273.15)
    observer = rbeim.build_observer(rbeim.build(problem), points=[0.5, 1.0], noise=[0.1, 0.1])
    seen = observer.observe([310.0, 273.2])
    assert seen.parameters["hot"] == pytest.approx(2 * 310 - 273.15, abs=0.01)
    assert seen.parameter_errors["hot"] == pytest.approx(0.2, rel=0.05)
    with pytest.raises(SolveError, match="dead"):
        observer.observe([np.nan, 273.2])
    with pytest.raises(InputError, match="always reads the same"):
        rbeim.build_observer(rbeim.build(poisson(line(8), {"idle": (1, 2)})), noise=0.1)


def test_without_noise_a_ruinous_amplification_is_named(block):
    corner = np.random.default_rng(0).uniform(0.05, 0.45, (6, 2))
    with pytest.warns(rbeim.RbeimWarning, match="amplification of noise is ruinous.*noise="):
        ruined = rbeim.build_observer(block.model, size=6, points=corner, count=6)
    assert ruined.amplification > 100
    seen = block.observer.observe(block.observer.measure(block.fields[0]))
    rbeim.build_observer(block.model, 1e-5)  # well placed sensors draw no warning
    for member in ("error", "output_errors", "parameters", "parameter_errors", "parameter_spreads"):
        with pytest.raises(InputError, match="noise="):
            getattr(seen, member)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"noise": 0}, "above 0, not 0"),
        ({"noise": [0.1, -1]}, "not -1"),
        ({"noise": np.nan}, "finite"),
        ({"noise": True}, "real number"),
        ({"noise": "0.1"}, "array of numbers"),
        ({"noise": np.eye(2)}, "one a sensor"),
        ({"noise": [1, 1], "count": 3}, "2 values.*3 sensors"),
        ({"noise": [1, 1], "points": [0.2, 0.4, 0.6]}, "2 values.*3 points"),
        ({"noise": 1, "points": [0.0, 1.0]}, "no candidate sensor sees"),
    ],
)
def test_bad_noise_is_named(bar, keywords, message):
    with pytest.raises(InputError, match=message):
        rbeim.build_observer(bar, **keywords)
