"""An observer against full solves, and against its own figures."""

import numpy as np
import pytest
from scipy import linalg
from skfem.models.poisson import unit_load

import rbeim
from rbeim.errors import InputError, SolveError


@pytest.mark.parametrize(("count", "radius"), [(8, 0), (24, 0), (8, 0.1), (24, 0.1)])
def test_the_noise_free_error_is_within_the_lebesgue_bound(block, count, radius):
    observer = rbeim.build_observer(block.model, size=8, count=count, radius=radius)
    root = linalg.cholesky(block.gram.toarray())
    # The whole operator, in coordinates whose length is the L2 norm.
    operator = root @ observer.observe(observer.measure(linalg.inv(root).T)).field().T
    left, values, _ = np.linalg.svd(operator)
    assert values[0] == pytest.approx(observer.lebesgue_constant, rel=1e-8)
    assert values[7] > 0.999 and values[8] < 1e-10
    assert np.allclose(operator @ operator, operator, atol=1e-9)
    fields = root @ block.fields.T
    best = np.linalg.norm(left[:, 8:].T @ fields, axis=0)
    errors = block.norms(observer.observe(observer.measure(block.fields)).field() - block.fields)
    assert (best <= errors).all() and (errors <= observer.lebesgue_constant * best).all()
    assert 0.05 * observer.noise_free_error < errors.max() <= observer.noise_free_error


def test_with_noise_three_times_the_sensors_do_better(sensor_program):
    few, _, many, wounded = sensor_program["study"](cells=12, noise=0.01, size=14, plates=60)
    assert (few.sensors, many.sensors) == (14, 42)
    assert many.noisy < 0.75 * few.noisy and wounded.noisy < 0.75 * few.noisy
    assert many.noisy == pytest.approx(many.predicted_from_noise, rel=0.2)


def test_a_tolerance_holds_for_the_field_and_outputs_follow_it(block):
    observer = rbeim.build_observer(block.model, 1e-4)
    assert len(observer.points) == 2 * observer.size == len(np.unique(observer.points, axis=0))
    probes = block.problem.basis.probes(observer.points.T)
    seen = observer.observe((probes @ block.fields.T).T)
    assert block.norms(seen.field() - block.fields).max() < 1e-4 * block.norms(block.fields).max()
    centre = block.problem.basis.probes(np.array([[0.5], [0.5]])).toarray()[0]
    for name, row in {"mean": unit_load.assemble(block.problem.basis), "centre": centre}.items():
        assert np.allclose(seen.outputs[name], seen.field() @ row, rtol=1e-9, atol=0)
        misses = np.abs(seen.outputs[name] - block.fields @ row)
        assert (misses <= seen.noise_free_output_errors[name] + 1e-7).all()


@pytest.mark.parametrize("dead", [[], [0, 7, 11], list(range(14))])
def test_amplification_is_what_noise_does(block, dead):
    noise = np.random.default_rng(0).standard_normal((4000, 20))
    noise[:, dead] = np.nan
    seen = block.observer.observe(noise)
    spread = np.sqrt(np.mean(block.norms(seen.field()) ** 2))
    assert seen.amplification == pytest.approx(spread, rel=0.05)
    assert seen.output_amplifications["mean"] == pytest.approx(seen.outputs["mean"].std(), rel=0.05)
    assert (seen.amplification[0] == block.observer.amplification) == (not dead)


@pytest.mark.parametrize("count", [8, 20])
def test_any_sensor_may_die_and_the_figures_say_what_it_costs(block, count):
    observer = rbeim.build_observer(block.model, size=8, count=count)
    for sensor in range(count):
        readings = observer.measure(block.fields)
        readings[:, sensor] = np.nan
        seen = observer.observe(readings)
        errors = block.norms(seen.field() - block.fields)
        assert 0.03 * seen.noise_free_error[0] < errors.max() <= seen.noise_free_error[0]
        assert seen.amplification[0] <= 10 * observer.amplification
        if count > 8:
            assert seen.noise_free_error[0] < 3 * observer.noise_free_error


def test_a_batch_gives_the_numbers_of_a_loop(block):
    observer = block.observer
    readings = observer.measure(block.fields[:6])
    readings[1, 3] = readings[4, 3] = readings[2, :15] = readings[5] = np.nan
    with pytest.warns(rbeim.RbeimWarning, match="1 of 6 rows.*row 5"):
        batch = observer.observe(readings)
    assert batch.failed.tolist() == [False] * 5 + [True] and "1 failed" in repr(batch)
    assert np.isnan(batch.field(5)).all() and np.isnan(batch.outputs["mean"][5])
    for index in range(5):
        masked = np.ma.array(np.nan_to_num(readings[index], nan=99), mask=np.isnan(readings[index]))
        one = observer.observe(masked)
        assert np.allclose(one.field(), batch.field(index), atol=1e-13)
        assert one.outputs["mean"] == pytest.approx(batch.outputs["mean"][index])
        assert one.amplification == batch.amplification[index] and not one.failed
    with pytest.raises(SolveError, match="dead"):
        observer.observe(readings[5])
    for count in (0, 1):
        some = observer.observe(readings[:count])
        assert some.outputs["mean"].shape == some.amplification.shape == (count,)


def test_a_faulty_sensor_shows_in_the_residuals(block):
    observer = rbeim.build_observer(block.model, size=8, count=40)
    readings = observer.measure(block.fields[0])
    readings[9] += 0.5 * readings.max()
    assert np.abs(observer.observe(readings).residuals).argmax() == 9


def test_bad_readings_are_named(block):
    for readings, message in [
        (np.zeros(19), r"each sensor: the shape \(20,\)"),
        (np.zeros((20, 3)), "each sensor"),
        (np.zeros(20, complex), "real numbers"),
        (["1"] * 20, "real numbers"),
        ([0.0] * 19 + [np.inf], "sensor 19 in row 0 is infinite"),
    ]:
        with pytest.raises(InputError, match=message):
            block.observer.observe(readings)
    with pytest.raises(InputError, match="no row 2"):
        block.observer.observe(np.zeros((2, 20))).field(2)
    with pytest.raises(InputError, match="each dof"):
        block.observer.measure(np.zeros(3))
