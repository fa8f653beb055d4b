import tracemalloc

import h5py
import numpy as np
import pytest
from approx.families import (
    inner_products,
    inverse_distance,
    matrices,
    normal,
    seeds,
    square,
    symmetric_family,
    with_spectrum,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from rbeim import RbeimWarning, approx
from rbeim.approx import deim, eim, geim
from rbeim.approx.common import columns

exponents = st.sampled_from([1, 1.5, 2, 7, np.inf])


@given(matrices(), exponents, seeds)
def test_it_follows_the_definition_in_every_weighted_norm(matrix, p, seed):
    weights = np.random.default_rng(seed).uniform(0.1, 2, len(matrix))
    found, residual = eim(matrix, rank=5, p=p, weights=weights), matrix
    for step in range(5):
        sizes = np.linalg.norm(weights[:, None] ** (1 / p) * residual, p, axis=0)
        sample = sizes.argmax()
        point = np.abs(residual[:, sample]).argmax()
        assert (found.samples[step], found.points[step]) == (sample, point)
        assert_allclose(found.errors[step], sizes.max())
        residual = residual - np.outer(
            residual[:, sample] / residual[point, sample], residual[point]
        )
    assert_allclose(matrix - found.interpolate(matrix[found.points]), residual, atol=1e-14)


@given(matrices(), exponents)
def test_the_interpolation_matrix_is_unit_lower_triangular_and_bounded(matrix, p):
    for found in (eim(matrix, p=p), deim(matrix)):
        triangle = found.basis[found.points]
        assert_array_equal(np.triu(triangle), np.eye(min(matrix.shape)))
        assert np.abs(found.basis).max() <= 1 + 1e-15
        assert_allclose(found.basis @ found.expansion, matrix[:, found.samples], atol=1e-13)


@given(matrices(), st.integers(1, 5), seeds)
def test_the_lebesgue_bound_and_its_limit(matrix, rank, seed):
    found = eim(matrix.real, rank=rank)
    basis, ones = found.basis, np.ones((len(matrix), 1))
    vector = np.random.default_rng(seed).standard_normal(len(matrix))
    best = optimize.linprog(
        np.eye(rank + 1)[-1],
        np.block([[basis, -ones], [-basis, -ones]]),
        np.append(vector, -vector),
        bounds=(None, None),
    ).fun
    error = np.abs(vector - found.interpolate(vector[found.points])).max()
    assert best - 1e-9 <= error <= (1 + found.lebesgue_constant()) * best + 1e-9
    assert 1 - 1e-12 <= found.lebesgue_constant() <= 2**rank - 1 + 1e-12


def test_the_limit_on_the_lebesgue_constant_is_reached():
    found = deim(np.eye(7, 6) - np.tri(7, 6, -1))
    assert found.lebesgue_constant() == pytest.approx(2**6 - 1)


@given(seeds, st.booleans())
def test_polynomials_give_leja_points(seed, is_complex):
    x = normal(np.random.default_rng(seed), 60, is_complex) / 3
    points = deim(np.vander(x, 9, increasing=True)).points
    for step in range(1, 9):
        assert points[step] == np.abs(np.prod(x[:, None] - x[points[:step]], axis=1)).argmax()


def test_errors_and_lebesgue_constants_of_the_inverse_distance():
    matrix = inverse_distance(square(0, 1, 51), square(-1, -0.01, 40))
    found = eim(matrix, rank=48)
    assert_allclose(found.errors[8::8], [2.7e-1, 8.6e-3, 6.6e-4, 1.3e-4, 1.4e-5, 1.9e-6], rtol=0.05)
    assert found.lebesgue_constant() == pytest.approx(10, rel=0.1)
    assert found.stop_reason == "limit"


def test_deim_points_stored_by_adao():
    matrix = (cdist(square(0.1, 0.9, 20), square(-1, -0.01, 15), "sqeuclidean") + 0.01) ** -0.5
    found = np.divmod(deim(approx.pod(matrix, rank=15).basis).points, 20)
    first = [0, 15, 0, 5, 0, 19, 0, 6, 2, 19, 0, 7, 15, 0, 1]
    second = [0, 0, 11, 0, 3, 19, 19, 5, 0, 0, 6, 19, 7, 1, 1]
    assert np.array(found).tolist() in ([first, second], [second, first])


@given(matrices())
def test_q_deim_takes_the_pivots_of_lapack(matrix):
    basis = np.linalg.svd(matrix)[0][:, :4]
    found = deim(basis, method="qr")
    assert_array_equal(found.points, linalg.qr(basis.conj().T, pivoting=True)[2][:4])
    assert_allclose(found.interpolate(basis[found.points]), basis, atol=1e-13)
    assert_allclose(found.lebesgue_constant(2), np.linalg.norm(linalg.inv(basis[found.points]), 2))


@pytest.mark.parametrize("method", ["greedy", "qr"])
def test_deim_leaves_out_dependent_columns_but_not_small_ones(method):
    a, b = np.random.default_rng(0).standard_normal((2, 9))
    basis = np.column_stack([a, 0 * a, a / 3, 1e-40 * b])
    found = deim(basis, method=method)
    assert (len(found.points), found.stop_reason) == (2, "rank")
    assert_allclose(found.interpolate(b[found.points]), b)


def test_it_stops_at_the_rank_of_the_family():
    x = np.linspace(0, 1, 50)[:, None]
    found = eim(np.sin(x + np.linspace(0, 3, 40)), rank=10, tol=0)
    assert (len(set(found.points)), len(found.errors), found.stop_reason) == (2, 3, "rank")
    nothing = eim(np.zeros((5, 3)), tol=1e-3)
    assert_array_equal(nothing.interpolate([]), np.zeros(5))
    assert (nothing.stop_reason, nothing.lebesgue_constant()) == ("rank", 0)


def test_near_copies_are_dropped_and_the_boundary_stays_zero():
    matrix = 1 + 1e-13 * np.random.default_rng(0).uniform(-1, 1, (50, 20))
    matrix[[0, -1]] = 0
    basis = eim(matrix, tol=0).basis
    assert basis.shape == (50, 1)
    assert not basis[[0, -1]].any()


def test_complex_waves_are_exact_at_the_points():
    x = np.linspace(0, 1, 200)
    found = eim(np.exp(1j * np.outer(x, np.linspace(1, 20, 80))), tol=1e-9)
    wave = np.exp(7.77j * x)
    guess = found.interpolate(wave[found.points])
    assert_allclose(guess[found.points], wave[found.points], atol=1e-14)
    assert_allclose(guess, wave, atol=1e-8)
    assert found.errors[-1] <= 1e-9 < found.errors[-2]


def test_the_basis_continues_between_the_points():
    x, y, between = square(0, 1, 21), square(-1, -0.3, 12), square(0.013, 0.98, 7)
    matrix = inverse_distance(x, y)
    found = eim(matrix, tol=1e-8)
    basis = found.basis_at(inverse_distance(between, y[found.samples]))
    guess = basis @ found.coefficients(matrix[found.points])
    assert_allclose(guess, inverse_distance(between, y), atol=1e-7)


@pytest.mark.parametrize("p", [2, np.inf])
def test_stored_snapshots_give_the_same_choices(tmp_path, monkeypatch, p):
    matrix = symmetric_family().astype(np.float32)
    monkeypatch.setattr(columns, "BLOCK_BYTES", 2**13)
    np.save(tmp_path / "data.npy", matrix)
    sensors = approx.gaussian_functionals(square(0, 1, 13), square(0, 1, 6), 0.05)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = file.create_dataset("snapshots", data=matrix)
        for stored in (dataset, np.load(tmp_path / "data.npy", mmap_mode="r")):
            for method, extra in ((eim, []), (geim, [sensors])):
                found, held = (method(a, *extra, rank=15, p=p) for a in (stored, matrix))
                assert_array_equal([found.points, found.samples], [held.points, held.samples])
                assert_allclose(found.errors, held.errors, rtol=1e-8)


def test_a_dataset_is_never_held_whole(tmp_path, monkeypatch):
    matrix = with_spectrum([3, 2, 1], 500, 3000)
    monkeypatch.setattr(columns, "BLOCK_BYTES", 2**18)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = file.create_dataset("snapshots", data=matrix)
        tracemalloc.start()
        found = eim(dataset)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_allclose(found.interpolate(matrix[found.points]), matrix, atol=1e-14)
    assert peak < matrix.nbytes / 3


def spike(x, y):
    return 1 / np.sqrt(cdist(x, y, "sqeuclidean") + 1e-5)


def test_refinement_resolves_what_a_first_set_of_points_misses():
    y = np.linspace(0.41, 0.42, 40)[:, None]
    found = approx.function_eim(spike, [(0, 1)], y, tol=1e-6)
    x = np.linspace(0, 1, 20001)[:, None]
    h, g = found.factors(spike, x, y)
    assert np.abs(h @ g.T - spike(x, y)).max() <= 2e-6 * 1e-5**-0.5
    assert found.stop_reason == "tolerance"
    assert found.evaluations < len(x) * len(y) / 4
    with pytest.warns(RbeimWarning, match="max_points=256"):
        short = approx.function_eim(spike, [(0, 1)], y, tol=1e-6, max_points=256)
    assert (short.stop_reason, short.evaluations) == ("budget", 256 * len(y))


@given(matrices(), exponents)
def test_geim_with_point_values_is_eim(matrix, p):
    general, plain = geim(matrix, approx.point_functionals(len(matrix)), p=p), eim(matrix, p=p)
    assert_array_equal([general.points, general.samples], [plain.points, plain.samples])
    assert_allclose(general.basis, plain.basis, atol=1e-10)


@given(matrices(), st.integers(0, 3), seeds, st.booleans())
def test_geim_matches_its_readings_and_knows_its_operator_norm(matrix, which, seed, is_complex):
    functionals = normal(np.random.default_rng(seed), (30, len(matrix)), is_complex)
    product, dense = inner_products(len(matrix))[which]
    found = geim(matrix, functionals, rank=4, inner_product=product)
    chosen, root = functionals[found.points], np.linalg.cholesky(dense).conj().T
    assert_allclose(np.triu(chosen @ found.basis), np.eye(4), atol=1e-13)
    assert np.abs(functionals @ found.basis).max() <= 1 + 1e-12
    operator = found.interpolate(chosen)
    errors = np.linalg.norm(root @ (matrix - operator @ matrix), axis=0)
    assert_allclose(found.errors[-1], errors.max())
    assert_allclose(
        found.lebesgue_constant(), np.linalg.norm(root @ operator @ linalg.inv(root), 2)
    )
    assert_allclose(found.lebesgue_constant(np.inf), np.linalg.norm(operator, np.inf))
    if which < 2:
        weighted = dense @ operator @ linalg.inv(dense)
        assert_allclose(found.lebesgue_constant(1), np.linalg.norm(weighted, 1))
        for p in (1.5, 3):
            sizes = [
                np.linalg.norm(dense ** (1 / p) @ a, p, axis=0) for a in (operator @ matrix, matrix)
            ]
            assert (sizes[0] <= found.lebesgue_constant(p) * sizes[1]).all()


def test_geim_passes_over_what_its_sensors_cannot_see():
    found = geim(np.diag([3.0, 2.0, 1.0]), [[0, 1, 0], [0, 0, 1], [0, 1, 1]])
    assert (found.samples.tolist(), found.stop_reason) == ([1, 2], "functionals")
    assert_array_equal(found.errors, [3, 3, 3])


def test_the_dictionaries_take_weighted_means():
    x = np.linspace(0, 1, 2001)
    averages = approx.average_functionals(x, [0.3, 0.5], 0.1)
    gaussians = approx.gaussian_functionals(x, [0.3, 0.5], 0.02)
    assert_allclose(averages @ x**2, np.array([0.09, 0.25]) + 0.01 / 3, atol=1e-4)
    assert_allclose(gaussians @ x**2, np.array([0.09, 0.25]) + 0.02**2)
    assert_allclose(approx.average_functionals(x, [0.5], 0.5, weights=1 + x) @ x, 5 / 9, atol=1e-4)
    assert_array_equal(approx.point_functionals(2001, [7, 3]) @ x, x[[7, 3]])
