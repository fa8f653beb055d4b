import numpy as np
import pytest
from approx.families import (
    inner_products,
    matrices,
    normal,
    relative,
    seeds,
    symmetric_family,
    with_spectrum,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rbeim import RbeimWarning
from rbeim.approx import eim, gappy, place_sensors, pod, repair
from rbeim.errors import InputError


@given(matrices(), st.integers(0, 3))
def test_as_many_points_as_modes_is_interpolation(matrix, which):
    found = eim(matrix, rank=4)
    fit = gappy(found.basis, found.points, inner_product=inner_products(len(matrix))[which][0])
    values = matrix[found.points]
    assert_allclose(fit.reconstruct(values), found.interpolate(values), atol=1e-12)


@given(matrices(), st.integers(0, 3), seeds)
def test_the_gappy_projection_solves_its_normal_equations(matrix, which, seed):
    product, dense = inner_products(len(matrix))[which]
    basis, points = matrix[:, :3], np.random.default_rng(seed).permutation(len(matrix))[:5]
    fit = gappy(basis, points, inner_product=product)
    dual = basis[points].conj().T @ dense[np.ix_(points, points)]
    expected = np.linalg.solve(dual @ basis[points], dual @ matrix[points])
    assert_allclose(fit.coefficients(matrix[points]), expected, atol=1e-7)
    assert_allclose(fit.condition_number, np.linalg.cond(dual @ basis[points]), rtol=1e-6)


def test_dependent_columns_do_no_harm_but_blind_points_are_refused():
    basis = with_spectrum([2, 1], 10, 4)
    fit = gappy(basis, [0, 3, 5])
    assert_allclose(fit.reconstruct(basis[[0, 3, 5]]), basis)
    assert fit.stop_reason == "rank"
    with pytest.raises(InputError, match="3 points determine only 1 of the 2"):
        gappy(np.eye(5, 2), [1, 2, 3])


@given(seeds, st.booleans(), st.integers(2, 5))
def test_each_extra_sensor_gives_the_least_condition_number(seed, is_complex, rank):
    basis = normal(np.random.default_rng(seed), (30, rank), is_complex)
    sensors = place_sensors(basis, rank + 4, criterion="condition").tolist()
    for step in range(rank, rank + 4):
        free = sorted(set(range(30)) - set(sensors[:step]))
        conditions = [np.linalg.cond(basis[[*sensors[:step], site]]) for site in free]
        assert sensors[step] == free[np.argmin(conditions)]


def test_extra_sensors_after_eim_go_where_the_error_is_and_damp_noise():
    matrix = symmetric_family()
    found = eim(matrix, rank=8)
    sensors = place_sensors(
        found.basis, 24, criterion="error", start=found.points, snapshots=matrix
    )
    assert_array_equal(sensors[:8], found.points)
    errors = np.abs(matrix - found.interpolate(matrix[found.points])).max(axis=1)
    assert errors[sensors[8]] == pytest.approx(errors.max())
    gains = [
        np.linalg.norm(gappy(found.basis, sensors[:n]).reconstruct(np.eye(n))) for n in (8, 24)
    ]
    assert gains[1] < 0.7 * gains[0]


@pytest.mark.parametrize("criterion", ["condition", "error"])
@pytest.mark.parametrize("rank", [1, 5])
def test_sensors_keep_to_the_allowed_sites(criterion, rank):
    basis, mask = with_spectrum(np.ones(rank), 100, rank), np.arange(100) % 2 == 1
    sensors = place_sensors(basis, 20, criterion=criterion, allowed=mask)
    assert len(set(sensors)) == 20
    assert mask[sensors].all()
    every = place_sensors(basis, 50, criterion=criterion, allowed=range(1, 100, 2))
    assert_array_equal(every[:20], sensors)
    assert_array_equal(np.sort(every), np.flatnonzero(mask))
    assert_array_equal(place_sensors(basis, 2, criterion=criterion, allowed=mask), sensors[:2])
    with pytest.raises(InputError, match="60 sensors do not fit on the 50 allowed"):
        place_sensors(basis, 60, criterion=criterion, allowed=mask)


@pytest.mark.parametrize("criterion", ["condition", "error"])
@pytest.mark.parametrize("allowed", [[1, 4, 5], [3, 4, 5]])
def test_a_mode_that_no_allowed_site_sees_is_reported(criterion, allowed):
    with pytest.warns(RbeimWarning, match="of the 2 columns"):
        sensors = place_sensors(np.eye(6, 2), 3, criterion=criterion, allowed=allowed)
    assert sensors.tolist() == allowed


def test_sensors_in_the_wake_of_a_cylinder(shared_data):
    snapshots = np.load(shared_data / "snapshots/cylinder/snapshots_vx.npy").T
    basis, unseen = pod(snapshots[:, ::2], rank=10).basis, snapshots[:, 1::2]

    def error(count, criterion):
        sensors = place_sensors(basis, count, criterion=criterion)
        return relative(gappy(basis, sensors).reconstruct(unseen[sensors]), unseen)

    assert relative(basis @ (basis.T @ unseen), unseen) == pytest.approx(0.0070, abs=1e-4)
    assert error(10, "condition") == pytest.approx(0.0115, abs=1e-4)
    assert error(20, "condition") == pytest.approx(0.0091, abs=1e-4)
    assert error(20, "error") <= 0.0092


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("options", [{"rank": 3}, {"rank": 6}, {"tol": 1e-10}, "basis"])
def test_repair_recovers_data_of_low_rank(is_complex, options):
    matrix = with_spectrum([1, 0.1, 1e-3], 60, 40, is_complex=is_complex)
    gaps = np.random.default_rng(1).random(matrix.shape) < 0.3
    options = {"basis": matrix[:, :3]} if options == "basis" else options
    mended = repair(np.where(gaps, np.nan, matrix), **options)
    assert_array_equal(mended.snapshots[~gaps], matrix[~gaps])
    assert relative(mended.snapshots, matrix) < 1e-9
    assert mended.basis.shape == (60, 3)


def test_repair_says_when_the_gaps_are_not_determined():
    matrix = with_spectrum([3, 2, 1], 12, 10)
    matrix[4, 1:] = np.nan
    with pytest.raises(InputError, match="row 4 has 1 known values"):
        repair(matrix, rank=2)
    with pytest.raises(InputError, match="column 1 has too many gaps"):
        repair(matrix, basis=np.eye(12, 5))
    with pytest.raises(InputError, match="share no row"):
        repair(np.where(np.kron(np.eye(2), np.ones((4, 4))), 1.0, np.nan), rank=1)
    with pytest.warns(RbeimWarning, match="had not settled"):
        assert repair(matrix, rank=1, max_iterations=1).stop_reason == "budget"
