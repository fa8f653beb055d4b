import tracemalloc

import h5py
import numpy as np
import pytest
from approx.families import inner_products, mass_matrix, matrices, relative, with_spectrum
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from rbeim.approx import pod
from rbeim.approx.common import columns, svd


@given(matrices(), st.integers(0, 5), st.integers(0, 3))
def test_the_error_is_the_tail_of_the_singular_values(matrix, rank, which):
    product, dense = inner_products(len(matrix))[which]
    root = np.linalg.cholesky(dense).conj().T
    values = np.linalg.svd(root @ matrix, compute_uv=False)
    modes = pod(matrix, rank=rank, inner_product=product)
    basis = modes.basis
    error = np.linalg.norm(root @ (matrix - basis @ basis.conj().T @ dense @ matrix))
    assert_allclose(basis.conj().T @ dense @ basis, np.eye(rank), atol=1e-13)
    assert_allclose(modes.singular_values, values[:rank], rtol=1e-10)
    assert_allclose([error, modes.errors[-1]], np.linalg.norm(values[rank:]), rtol=1e-9)


@pytest.mark.parametrize("method", ["exact", "randomized", "stream"])
@pytest.mark.parametrize("weighted", [False, True])
def test_singular_values_down_to_1e_minus_11(method, weighted):
    values = np.logspace(0, -11, 23)
    matrix, product = with_spectrum(values, 400, 260), mass_matrix(400) if weighted else None
    if weighted:
        matrix = np.linalg.solve(np.linalg.cholesky(product.toarray()).T, matrix)
    if method == "stream":
        modes = pod(iter(matrix.T), inner_product=product)
    else:
        modes = pod(matrix, inner_product=product, method=method)
    assert_allclose(modes.singular_values, values, rtol=1e-3)
    assert modes.stop_reason == "rank"


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("power", [0.1, 1, 2, 5])
def test_the_randomised_method_is_right_however_slow_the_decay(power, is_complex):
    values = np.arange(1, 401.0) ** -power
    matrix = with_spectrum(values, 500, 400, is_complex=is_complex)
    modes = pod(matrix, rank=8, method="randomized")
    assert_allclose(modes.singular_values, values[:8], rtol=1e-6)
    assert_allclose(modes.errors[-1], np.linalg.norm(values[8:]), rtol=1e-6)


def test_large_data_with_a_noise_floor_needs_no_full_decomposition(monkeypatch):
    values = np.append(np.logspace(0, -3, 10), np.full(440, 1e-5))
    monkeypatch.setattr(svd, "exact", lambda *_: pytest.fail("it fell back"))
    assert_allclose(pod(with_spectrum(values, 500, 450), rank=10).singular_values, values[:10])


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("tol", [0.3, 1e-3, 1e-9])
def test_a_tolerance_gives_the_least_rank_that_meets_it(method, tol):
    matrix = with_spectrum(0.6 ** np.arange(200), 300, 200)
    modes = pod(matrix, tol=tol, method=method)
    basis, fewer = modes.basis, modes.basis[:, :-1]
    assert relative(basis @ (basis.T @ matrix), matrix) <= tol
    assert relative(fewer @ (fewer.T @ matrix), matrix) > tol
    assert modes.stop_reason == "tolerance"


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("tol", [0.2, 1e-2])
def test_a_stream_meets_its_tolerance_and_bounds_its_error(center, tol):
    matrix = with_spectrum(1 / np.arange(1, 301.0) ** 1.5, 300, 400, is_complex=True) + 1e-3
    modes = pod(iter(np.array_split(matrix, 9, axis=1)), tol=tol, center=center)
    centred = matrix - center * matrix.mean(axis=1, keepdims=True)
    error = np.linalg.norm(centred - modes.basis @ (modes.basis.conj().T @ centred))
    assert error <= modes.errors[-1] * (1 + 1e-9) <= tol * np.linalg.norm(centred)
    assert_allclose(modes.mean, center * matrix.mean(axis=1), atol=1e-15)
    assert len(modes.singular_values) <= len(pod(centred, tol=tol).singular_values) + 1


def test_a_stream_may_reuse_its_buffer():
    matrix, buffer = with_spectrum([3, 2, 1], 10, 70), np.empty(10)

    def stream():
        for column in matrix.T:
            buffer[:] = column
            yield buffer

    assert_allclose(pod(stream()).singular_values, [3, 2, 1])


def test_a_dataset_is_never_held_whole(tmp_path, monkeypatch):
    matrix = with_spectrum([3, 2, 1], 500, 3000)
    monkeypatch.setattr(columns, "BLOCK_BYTES", 2**18)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = file.create_dataset("snapshots", data=matrix)
        tracemalloc.start()
        modes = pod(dataset)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_allclose(modes.singular_values, [3, 2, 1])
    assert peak < matrix.nbytes / 3


def test_the_rank_never_passes_that_of_the_data():
    generator = np.random.default_rng(0)
    v, w = generator.standard_normal((2, 30))
    assert pod(generator.standard_normal((3, 50)), tol=0).basis.shape == (3, 3)
    assert pod(np.zeros((7, 4)), tol=0).basis.shape == (7, 0)
    assert pod(np.zeros((7, 4)), method="randomized", inner_product=mass_matrix(7)).errors == [0]
    modes = pod(iter([0 * v, v, v, 2 * v, w]), tol=0)
    assert (modes.basis.shape, modes.stop_reason) == ((30, 2), "rank")
    assert pod(np.tile(v[:, None] / 3, 1001), center=True).basis.shape == (30, 0)


@pytest.mark.parametrize("product", [None, mass_matrix(101)])
def test_near_copies_are_dropped_and_the_boundary_stays_zero(product):
    noise = 1e-13 * np.random.default_rng(0).standard_normal((101, 20))
    matrix = np.sin(np.linspace(0, np.pi, 101))[:, None] + noise
    matrix[[0, -1]] = 0
    basis = pod(matrix, tol=0, inner_product=product).basis
    assert basis.shape == (101, 1)
    assert not basis[[0, -1]].any()


def test_a_seminorm_serves_data_that_is_zero_on_the_boundary():
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(19, 20))
    matrix = np.pad(with_spectrum([3, 2, 1], 18, 30), ((1, 1), (0, 0)))
    modes = pod(matrix, inner_product=difference.T @ difference)
    assert_allclose(modes.singular_values, np.linalg.svd(difference @ matrix)[1][:3])


def test_weights_may_span_many_orders():
    weights = np.logspace(-30, 30, 12)
    matrix = with_spectrum([3, 2, 1], 12, 8) / np.sqrt(weights)[:, None]
    for product in (weights, sparse.diags_array(weights), np.diag(weights)):
        assert_allclose(pod(matrix, inner_product=product).singular_values, [3, 2, 1])
