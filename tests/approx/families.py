"""Matrices whose properties are known, and the strategies that draw them."""

from itertools import product

import numpy as np
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

seeds = st.integers(0, 2**32 - 1)


def normal(generator, shape, is_complex=False):
    real = generator.standard_normal(shape)
    return real + 1j * generator.standard_normal(shape) if is_complex else real


def with_spectrum(values, rows, columns, seed=0, is_complex=False):
    generator = np.random.default_rng(seed)
    left, right = (
        np.linalg.qr(normal(generator, (size, len(values)), is_complex))[0]
        for size in (rows, columns)
    )
    return left * values @ right.T


@st.composite
def matrices(draw):
    """Real or complex, tall or wide, of full rank, with singular values from 1 to 1e-3."""
    rows, columns = draw(st.integers(6, 24)), draw(st.integers(6, 24))
    values = np.geomspace(1, 1e-3, min(rows, columns))
    return with_spectrum(values, rows, columns, draw(seeds), draw(st.booleans()))


def square(low, high, count):
    return np.array(list(product(np.linspace(low, high, count), repeat=2)))


def inverse_distance(x, y):
    return 1 / cdist(x, y)


def symmetric_family():
    """It is the same when both pairs of coordinates swap, so its pivots tie."""
    return inverse_distance(square(0, 1, 13), square(-1, -0.01, 9))


def mass_matrix(size):
    return sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) / (6 * size)


def inner_products(size):
    """Pairs of an inner product as it is given and as a dense matrix."""
    generator = np.random.default_rng(size)
    weights, factor = generator.uniform(0.1, 10, size), normal(generator, (size, size), True)
    hermitian = factor @ factor.conj().T + np.eye(size)
    return [
        (None, np.eye(size)),
        (weights, np.diag(weights)),
        (mass_matrix(size), mass_matrix(size).toarray()),
        (hermitian, hermitian),
    ]


def relative(approximation, truth):
    return np.linalg.norm(approximation - truth) / np.linalg.norm(truth)
