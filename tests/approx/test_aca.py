import tracemalloc

import numpy as np
import pytest
from approx.families import (
    inverse_distance,
    matrices,
    normal,
    relative,
    seeds,
    square,
    with_spectrum,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from rbeim import RbeimWarning, approx
from rbeim.approx import aca


def by_entries(matrix, **options):
    return aca(lambda i, j: matrix[np.ix_(i, j)], shape=matrix.shape, **options)


def clouds(count, seed=0):
    x, y = np.random.default_rng(seed).random((2, count, 3))
    return x, y + np.array([3, 0, 0])


@given(matrices())
def test_global_pivoting_is_complete_elimination_and_eim(matrix):
    cross, found, remainder = (
        aca(matrix, rank=5, pivoting="global"),
        approx.eim(matrix, rank=5),
        matrix,
    )
    for row, column in zip(cross.rows, cross.columns, strict=True):
        assert (row, column) == divmod(np.abs(remainder).argmax(), matrix.shape[1])
        remainder = (
            remainder - np.outer(remainder[:, column], remainder[row]) / remainder[row, column]
        )
    assert_allclose(cross.u @ cross.v.T, matrix - remainder, atol=1e-13)
    assert_allclose(found.interpolate(matrix[found.points]), matrix - remainder, atol=1e-13)
    assert_array_equal([cross.rows, cross.columns], [found.points, found.samples])
    assert_allclose(cross.error, np.abs(remainder).max())


@given(
    seeds, st.booleans(), st.sampled_from([{"pivoting": "global"}, {}, {"row_choice": "random"}])
)
def test_the_rank_falls_by_one_a_step(seed, is_complex, options):
    matrix = with_spectrum(np.linspace(1, 2, 5), 17, 13, seed, is_complex)
    cross = by_entries(matrix, **options)
    assert (len(cross.rows), cross.stop_reason) == (5, "rank")
    for step in range(6):
        remainder = matrix - cross.u[:, :step] @ cross.v[:, :step].T
        assert np.linalg.matrix_rank(remainder, 1e-10) == 5 - step


@given(matrices())
def test_partial_pivoting_gives_the_skeleton_of_its_crosses(matrix):
    cross = aca(matrix, rank=4)
    i, j = cross.rows, cross.columns
    skeleton = matrix[:, j] @ np.linalg.solve(matrix[np.ix_(i, j)], matrix[i])
    assert_allclose(cross.u @ cross.v.T, skeleton, atol=1e-12)
    assert i[1] == np.where(np.arange(len(matrix)) == i[0], 0, np.abs(cross.u[:, 0])).argmax()


@pytest.mark.parametrize("row_choice", ["cyclic", "random", "leja"])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("wavenumber", [0, 3j])
def test_each_row_choice_meets_the_tolerance(row_choice, tol, wavenumber):
    x, y = clouds(600)
    matrix = inverse_distance(x, y[:500])
    matrix = matrix * np.exp(wavenumber / matrix)
    places = x if row_choice == "leja" else None
    cross = by_entries(matrix, tol=tol, row_choice=row_choice, coordinates=places)
    assert relative(cross.u @ cross.v.T, matrix) <= tol
    assert cross.evaluations <= (len(cross.rows) + 25) * sum(matrix.shape)


def test_leja_rows_on_a_line_in_space_are_leja_points():
    t = np.random.default_rng(0).random(200)
    matrix = 1 / (t[:, None] + np.linspace(0.1, 1, 90))
    rows = aca(matrix, rank=6, row_choice="leja", coordinates=np.outer(t, [1, 2, 0]) + 5).rows
    for step in range(1, 6):
        assert rows[step] == np.abs(np.prod(t[:, None] - t[rows[:step]], axis=1)).argmax()


def test_a_kernel_block_of_ten_thousand_million_entries():
    x, y = clouds(100_000)
    tracemalloc.start()
    cross = aca(lambda i, j: inverse_distance(x[i], y[j]), shape=(len(x), len(y)), tol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert relative(cross.u[::97] @ cross.v[::89].T, inverse_distance(x[::97], y[::89])) <= 1e-8
    assert peak < 600e6


@pytest.mark.parametrize("small", [1, 5, 400])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("method", [aca, by_entries])
def test_every_block_of_a_block_diagonal_matrix_is_found(small, shuffled, method):
    x, y = clouds(400)
    block = inverse_distance(x, y)
    matrix = linalg.block_diag(block[:150], 1e-2 * block[:small, :small], np.zeros((3, 3)))
    if shuffled:
        generator = np.random.default_rng(1)
        matrix = generator.permutation(generator.permutation(matrix), axis=1)
    cross = method(matrix, tol=1e-8)
    assert relative(cross.u @ cross.v.T, matrix) <= 1e-8


@given(seeds)
def test_the_last_few_crosses_of_a_nearly_full_rank_are_found(seed):
    generator = np.random.default_rng(seed)
    matrix = np.vstack([normal(generator, (60, 64)), np.zeros((60, 64))])
    cross = by_entries(generator.permutation(matrix), row_choice="random")
    assert len(cross.rows) == 60


def test_one_stray_entry_of_an_array_is_found():
    matrix = np.ones((300, 200))
    matrix[211, 17] = 2
    cross = aca(matrix, tol=1e-6)
    assert_allclose(cross.u @ cross.v.T, matrix)


@pytest.mark.parametrize(
    "matrix", [np.zeros((9, 20)), np.eye(20), np.ones((1, 1)), np.ones((30, 1))]
)
@pytest.mark.parametrize("pivoting", ["partial", "global"])
def test_degenerate_matrices_stop_at_their_rank(matrix, pivoting):
    cross = by_entries(matrix, tol=0, pivoting=pivoting).recompress()
    assert_allclose(cross.u @ cross.v.T, matrix, atol=1e-15)
    assert (cross.u.shape[1], cross.stop_reason) == (np.linalg.matrix_rank(matrix), "rank")


@given(matrices())
def test_recompression_is_the_truncated_svd(matrix):
    short = aca(matrix).recompress(rank=3)
    tail = np.linalg.norm(linalg.svdvals(matrix)[3:])
    assert_allclose([np.linalg.norm(matrix - short.u @ short.v.T), short.error], tail)


def test_a_function_is_approximated_between_its_points():
    found = approx.function_aca(inverse_distance, square(0, 1, 25), square(3, 4, 25), tol=1e-9)
    x, y = square(0.01, 0.98, 9), square(3.02, 3.97, 8)
    h, g = found.factors(inverse_distance, x, y)
    assert relative(h @ g.T, inverse_distance(x, y)) <= 1e-8


@given(matrices(), seeds, st.booleans())
def test_the_remainder_vanishes_under_the_functionals_taken(matrix, seed, is_complex):
    generator = np.random.default_rng(seed)
    left, right = (normal(generator, (9, size), is_complex) for size in matrix.shape)
    cross = approx.functional_aca(matrix, left, right, rank=4)
    remainder = matrix - cross.u @ cross.v.T
    assert len(cross.rows) == 4
    assert_allclose(left[cross.rows] @ remainder, 0, atol=1e-12)
    assert_allclose(remainder @ right[cross.columns].T, 0, atol=1e-12)
    assert_allclose(cross.error, np.abs(remainder).max())


@given(matrices())
def test_point_functionals_give_global_pivoting(matrix):
    general = approx.functional_aca(matrix, *map(np.eye, matrix.shape), rank=5)
    plain = aca(matrix, rank=5, pivoting="global")
    assert_array_equal([general.rows, general.columns], [plain.rows, plain.columns])
    blind = approx.functional_aca(matrix, np.eye(2, len(matrix)), np.eye(matrix.shape[1]))
    assert (len(blind.rows), blind.stop_reason) == (2, "functionals")


def test_the_two_sided_form_with_nested_index_sets():
    x = np.linspace(0, 1, 400)
    matrix = np.exp(2j * np.abs(x[:, None] - x) ** 1.5) / (np.abs(x[:, None] - x) + 1e-3)
    halves = [
        approx.cluster_basis(matrix, range(k, k + 50), range(150, 400), tol=1e-9) for k in (0, 50)
    ]
    parent = approx.cluster_basis(matrix, halves, range(200, 400), tol=1e-9)
    assert set(parent.pivots) <= {*halves[0].pivots, *halves[1].pivots}
    assert_allclose(
        parent.basis, linalg.block_diag(*(h.basis for h in halves)) @ parent.transfer, atol=1e-14
    )
    for start in (200, 300):  # one basis serves every block of its rows
        other = approx.cluster_basis(
            matrix, range(start, start + 100), range(100), side="columns", tol=1e-9
        )
        core = matrix[np.ix_(parent.pivots, other.pivots)]
        block = parent.basis @ core @ other.basis.T
        assert relative(block, matrix[:100, start : start + 100]) <= 1e-8
        assert_allclose(block[np.ix_(parent.pivots, other.pivots - start)], core)


def test_a_cluster_that_sees_nothing_has_an_empty_basis():
    child = approx.cluster_basis(np.eye(6), [0, 1], [4, 5])
    assert approx.cluster_basis(np.eye(6), [child], [4, 5]).basis.shape == (2, 0)


@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 7), (9, 8, 7, 6), (6, 5, 7, 4, 5)])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_recursive_splitting_meets_the_tolerance(shape, tol):
    def tensor(*indices):
        return 1 / (3 + 1j + sum((axis + 1) * index / 9 for axis, index in enumerate(indices)))

    everywhere = np.indices(shape)
    for given_as in (tensor, tensor(*everywhere)):
        found = approx.multivariate_aca(given_as, shape=shape, tol=tol)
        assert relative(found.at(*everywhere), tensor(*everywhere)) <= tol


def test_recursive_splitting_reads_little_and_finds_exact_ranks():
    found = approx.multivariate_aca(lambda *i: np.sin(sum(i) / 50), shape=(60,) * 4)
    assert [factor.shape[1] for factor in found.factors] == [4] * 4
    assert found.at(1, 2, 3, 59) == pytest.approx(np.sin(65 / 50))
    assert found.evaluations < 60**4 / 50
    assert approx.multivariate_aca(np.zeros((2, 3, 4))).at(1, 2, 3) == 0


@given(seeds, st.booleans(), st.integers(1, 3))
def test_the_trivariate_remainder_vanishes_on_every_pivot_plane(seed, is_complex, rank):
    generator = np.random.default_rng(seed)
    x, y, z = np.ix_(*(generator.random(size) for size in (9, 8, 7)))
    tensor = 1 / (1 + 0.5j * is_complex + x + y + z)
    tensor = tensor if is_complex else tensor.real
    found = approx.trivariate_aca(tensor, rank=rank)
    remainder = tensor - found.full()
    assert len(found.pivots) == rank
    for axis in range(3):
        assert_allclose(remainder.take(found.pivots[:, axis], axis), 0, atol=1e-12)
    assert_allclose(found.errors[-1], np.abs(remainder).max(), atol=1e-13)


def test_the_trivariate_form_converges_or_says_that_it_cannot():
    x, y, z = np.ix_(*[np.linspace(0, 1, 20)] * 3)
    found = approx.trivariate_aca(np.exp(-x * y * z), tol=1e-8)
    assert_allclose(found.full(), np.exp(-x * y * z), atol=1e-8, rtol=0)
    wave = np.sin(3 * (x + y + z))
    with pytest.warns(RbeimWarning, match="no stable pivot"):
        found = approx.trivariate_aca(wave, tol=1e-8)
    assert found.stop_reason == "unstable"
    assert np.abs(wave - found.full()).max() == pytest.approx(found.errors[-1])
