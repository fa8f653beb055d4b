"""The kernels' own linear algebra, against LAPACK, at every size around a whole quad."""

import itertools

import numpy as np
import pytest

from rbeim.compiled import kernel
from rbeim.compiled.quads import WIDE
from rbeim.online.kernels.dense import add_rows, add_transposed_product, padded
from rbeim.online.kernels.factoring import (
    GENERAL,
    PACKED,
    SYMMETRIC,
    factorise,
    has_negative_determinant,
    subtract_packed_product,
)
from rbeim.online.kernels.plain.definite import place, room_length, solve_in_strips, strips_length
from rbeim.online.kernels.substitution import substitute, substitute_transposed


@kernel
def solve_both_ways(columns, form, factor, pivots, x, y, product, left, right):
    add_transposed_product(product, left, right)
    if form == PACKED:
        subtract_packed_product(product[0], columns, x)
    if not factorise(columns, form, 8.0, factor, pivots):
        return 0
    substitute(factor, pivots, x)
    substitute_transposed(factor, pivots, y)
    return -1 if has_negative_determinant(factor, pivots) else 1


def solved(matrix, form, generator):
    """Everything that the kernel must not read is NaN."""
    size, n = len(matrix), padded(len(matrix))
    room = np.full(size * size + 4, np.nan)
    columns = room[: size * size].reshape(size, size)
    quads = np.arange(size) // 4
    is_read = (form == GENERAL) | (quads >= quads[:, None])
    if form == PACKED:
        room[: is_read.sum()] = matrix.T[is_read]
    else:
        columns[is_read] = matrix.T[is_read]
    load = generator.normal(size=size)
    x, y, factor = load.copy(), load.copy(), np.full((2, n + 1, n), np.nan)
    left, right = generator.normal(size=(5, size + 2)), generator.normal(size=(5, size))
    product = np.ones((size + 2, size))
    sign = solve_both_ways(columns, form, factor, np.empty(n + 1), x, y, product, left, right)
    product[0] += matrix @ load if form == PACKED else 0.0
    np.testing.assert_allclose(product, 1 + left.T @ right, atol=1e-11)
    return sign, x, y, load


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("general", GENERAL),
        *itertools.product(["definite", "indefinite", "zero diagonal"], [SYMMETRIC, PACKED]),
    ],
)
def test_solves_and_the_sign_of_the_determinant(kind, form):
    generator = np.random.default_rng(0)
    for size in [*range(2, 19), 41, 66]:
        matrix = generator.normal(size=(size, size))
        matrix = {
            "definite": matrix @ matrix.T + np.eye(size),
            "indefinite": matrix + matrix.T,
            "general": matrix,
            "zero diagonal": (matrix + matrix.T) * (1 - np.eye(size)),
        }[kind]
        sign, x, y, load = solved(matrix, form, generator)
        assert sign == np.linalg.slogdet(matrix)[0]
        for found, system in ((x, matrix), (y, matrix.T)):
            exact = np.linalg.solve(system, load)
            assert np.abs(found - exact).max() < 1e-9 * np.abs(exact).max()


def test_a_singular_matrix_is_refused():
    matrix = np.diag([1.0, 2, 3, 4, 0, 6])
    assert solved(matrix, GENERAL, np.random.default_rng(0))[0] == 0


@kernel
def add_both_ways(one, several, left, right, length):
    add_rows(one, left[0], right, length)
    add_transposed_product(several, left, right)


def test_sums_of_every_length_touch_nothing_beyond_it():
    generator = np.random.default_rng(0)
    for length in range(140):
        left, right = generator.normal(size=(19, 21)), generator.normal(size=(19, length))
        one, several = np.ones(length + 8), np.ones((22, length))
        add_both_ways(one, several[:21], left, right, length)
        np.testing.assert_allclose(one[:length], 1 + left[0, :19] @ right, atol=1e-12)
        np.testing.assert_allclose(several[:21], 1 + left.T @ right, atol=1e-12)
        assert (one[length:] == 1).all() and (several[21] == 1).all()


@kernel
def solve_small(strips, size, x, room):
    return solve_in_strips(strips, size, x, room)


def in_strips(matrix, load):
    size = len(matrix)
    rows, columns = np.nonzero(np.arange(size)[:, None] & -WIDE <= np.arange(size))
    strips, x = np.zeros(strips_length(size)), np.append(load, [np.nan] * 3)
    strips[place(padded(size), rows, columns)] = matrix[rows, columns]
    return solve_small(strips, size, x, np.full(room_length(size), np.nan)), x[:size]


def test_a_small_definite_solve_is_backward_stable_and_sees_a_negative_eigenvalue():
    generator = np.random.default_rng(8)
    for size in range(1, 50):
        vectors = np.linalg.qr(generator.normal(size=(size, size)))[0]
        values, load = 10 ** generator.uniform(-5, 5, size), generator.normal(size=size)
        matrix = vectors * values @ vectors.T
        is_definite, x = in_strips(matrix, load)
        assert is_definite
        assert abs(matrix @ x - load).max() <= 1e-15 * abs(matrix).max() * abs(x).sum()
        values[generator.integers(size)] *= -1
        assert not in_strips(vectors * values @ vectors.T, load)[0]
