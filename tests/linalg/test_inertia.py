"""Counts of negative eigenvalues, and the Schur complement's bounds, beside dense algebra."""

import numpy as np
import pytest
from flow_kit import CONSTRAINT, VISCOUS, rectangle
from scipy import linalg, sparse
from skfem import BilinearForm
from skfem.helpers import grad

from rbeim.linalg import inertia
from rbeim.linalg.factor import Factor
from rbeim.offline.flows.schur import Schur


def blocks(cells, walls):
    """X, B, Y, and B for the derivative along x alone."""
    basis = rectangle(2 * cells, cells, 3.0)
    u, p = basis.split_indices()
    u = np.setdiff1d(u, basis.get_dofs(walls).all())
    forms = (
        (VISCOUS, u, u),
        (CONSTRAINT, p, u),
        (BilinearForm(lambda u, p, v, q, _: p * q), p, p),
        (BilinearForm(lambda u, p, v, q, _: -grad(u)[0, 0] * q), p, u),
    )
    return [
        sparse.csr_array(form.assemble(basis))[rows][:, columns] for form, rows, columns in forms
    ]


@pytest.mark.parametrize("cells", [3, 9])
def test_the_count_is_that_of_the_dense_spectrum_in_any_units(cells):
    primal, constraint, norm, _ = blocks(cells, ["left", "top", "bottom"])
    schur = constraint @ Factor(primal).solve(constraint.T.toarray())
    values = linalg.eigvalsh(schur, norm.toarray())
    for shift in (0.0, 0.99 * values[0], 1.01 * values[0], 0.37):
        blocks_in_units = [[1e9 * primal, constraint.T], [constraint, 1e-9 * shift * norm]]
        count = inertia.negative_eigenvalues(sparse.block_array(blocks_in_units))
        assert count == (values > shift).sum()


def test_a_singular_matrix_has_no_count():
    primal, constraint, _, _ = blocks(3, None)
    matrix = sparse.block_array([[primal, constraint.T], [constraint, None]])
    assert inertia.negative_eigenvalues(matrix) is None


def test_a_factor_with_other_signs_gives_no_count(monkeypatch):
    monkeypatch.setattr(inertia, "_SEED_PIVOT", 3.0)
    assert inertia.negative_eigenvalues(sparse.csr_array([[-1.0, 1.0], [1.0, 0.0]])) is None


@pytest.mark.parametrize("floats", [False, True])
def test_both_constants_lie_just_under_their_eigenvalues(floats):
    primal, constraint, norm, along = blocks(7, None if floats else ["left", "top", "bottom"])
    schur = Schur(primal, constraint, 0 * norm, floats)
    supremizers = Factor(primal).solve(constraint.T.toarray())
    dense = constraint @ supremizers
    least = linalg.eigvalsh(dense, norm.toarray())[int(floats)]
    assert 0.9 * least < schur.inf_sup(norm) ** 2 < least
    other, kept = constraint - 0.6 * along, slice(int(floats), None)
    crossed = (other @ supremizers)[kept, kept]
    least = linalg.eigvalsh(crossed + crossed.T, 2 * dense[kept, kept])[0]
    assert 0.6 * least < schur.alignment(other, 1.0)[0] < least
    assert schur.alignment(constraint - 3 * along, 1.0) is None
