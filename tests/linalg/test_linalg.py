"""Compensated sums, refinement and orthogonalisation, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from kit import square
from scipy import linalg, sparse
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass

from rbeim.linalg.compensated import EPSILON, CompensatedSum, inner_products
from rbeim.linalg.factor import Factor
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.linalg.refinement import SingularError, refine
from rbeim.linalg.spectra import least_scaled_eigenvalue

exact = np.vectorize(Fraction, otypes=[object])
SEEDS = st.integers(0, 10**6)


@given(SEEDS)
def test_a_residual_that_cancels_is_right_to_one_rounding(seed):
    generator = np.random.default_rng(seed)
    matrix, x, factor = generator.normal(size=(6, 37)), generator.normal(size=37), 0.1
    load = factor * (matrix @ x) + 1e-10 * generator.normal(size=6)
    total = CompensatedSum(6).add(1, load).add_product(-factor, sparse.csr_array(matrix), x)
    right = exact(load) - Fraction(factor) * (exact(matrix) @ exact(x))
    np.testing.assert_allclose(total.value, right.astype(float), rtol=EPSILON)
    np.testing.assert_allclose(total.magnitude, abs(load) + factor * abs(matrix) @ abs(x))
    across = linalg.null_space(matrix)[:, :2].T + 1e-10 * x
    right = exact(matrix) @ exact(across.T)
    np.testing.assert_allclose(inner_products(matrix, across), right.astype(float), rtol=EPSILON)


@given(SEEDS, st.sampled_from([1.0, 1e-4, 1e-8]))
def test_nearly_dependent_blocks_give_orthonormal_rows_and_honest_remainders(seed, reaction):
    generator, basis = np.random.default_rng(seed), square(6)
    product = sparse.csr_array(laplace.assemble(basis) + reaction * mass.assemble(basis))
    span, x = OrthonormalRows(product), basis.doflocs[0] + basis.doflocs[1] / 3
    for _ in range(8):
        vectors = np.exp(-generator.uniform(0, 1, (5, 1)) * x)
        found = span.extend(vectors, 1e-16 * span.lengths(vectors))
        left = span.lengths(vectors - found.coefficients @ span.rows)
        assert (left <= 2 * found.remainders + 1e-14).all()
        assert left.max() < 1e-14 * (3 + reaction**-0.5)  # a unit constant has entries of that size
    gram = span.rows.astype(np.longdouble) @ product.toarray() @ span.rows.T
    assert np.abs(gram - np.eye(span.count)).max() <= span.defect + 1e-13 / reaction < 1e-3


@pytest.mark.parametrize(
    ("form", "element"),
    [
        (laplace, skfem.ElementTriP1()),
        (laplace, skfem.ElementTriP2()),
        (linear_elasticity(), skfem.ElementVector(skfem.ElementTriP1())),
    ],
)
def test_the_least_scaled_eigenvalue_is_bounded_from_below_and_closely(form, element):
    basis = square(6, element)
    free = basis.complement_dofs(basis.get_dofs("left"))
    matrix = sparse.csr_array(form.assemble(basis)[free][:, free])
    least = linalg.eigvalsh(matrix.toarray(), np.diag(matrix.diagonal()))[0]
    assert least / 3 <= least_scaled_eigenvalue(matrix, Factor(matrix).solve, proven=True) <= least


def test_a_refinement_that_stalls_calls_the_system_singular():
    matrix, load = np.ones((2, 2)), np.array([1.0, 2.0])

    def residual(x):
        return load - matrix @ x, matrix @ abs(x) + load

    with pytest.raises(SingularError, match="does not converge"):
        refine(lambda left: np.linalg.pinv(matrix) @ left, residual, np.zeros(2), np.ones(2))
