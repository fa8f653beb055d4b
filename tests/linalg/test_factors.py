"""Every kind of factor against dense linear algebra, with PARDISO and without it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from scipy import linalg, sparse
from skfem.helpers import div
from skfem.models.elasticity import linear_elasticity
from solid_kit import block

from rbeim.linalg import factor, spectra
from rbeim.linalg.direct import pardiso, patterns, superlu
from rbeim.linalg.factor import Factor, SingularError, positive_factor


@pytest.fixture(params=["pardiso", "metis", "neither"], autouse=True)
def library(request, monkeypatch):
    monkeypatch.setattr(factor, "_PARDISO_FROM", 1)
    monkeypatch.setattr(superlu, "_METIS_FROM", 1)
    if request.param == "pardiso" and pardiso.library() is None:
        pytest.skip("PARDISO has no wheel here")
    if request.param != "pardiso":
        monkeypatch.setattr(pardiso, "library", lambda: None)
    if request.param == "metis":
        pytest.importorskip("pymetis")
    if request.param == "neither":
        monkeypatch.setitem(sys.modules, "pymetis", None)
    with patterns.analyses_kept():
        yield request.param


def stiffness(cells=(5, 3, 3), held=True):
    basis = block((2, 1, 1), cells)
    free = basis.complement_dofs(basis.get_dofs("left")) if held else slice(None)
    return sparse.csr_array(linear_elasticity(1e11, 8e10).assemble(basis)[free][:, free])


def saddle():
    basis = block((2, 1), (6, 3), skfem.ElementTriP2())
    free = basis.complement_dofs(basis.get_dofs("left"))
    pressures = basis.with_element(skfem.ElementTriP1())
    b = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(basis, pressures)[:, free]
    return sparse.bmat([[linear_elasticity(0, 1e9).assemble(basis)[free][:, free], b.T], [b, None]])


MATRICES = {
    "positive": stiffness,
    "indefinite": lambda: (a := stiffness()) - sparse.diags_array(0.3 * a.diagonal()),
    "not symmetric": lambda: (a := stiffness()) + 0.5 * sparse.triu(a, 1),
    "in mixed units": lambda: sparse.diags_array(1e-20 ** (np.arange(240) % 2)) @ stiffness(),
    "saddle point": saddle,
}


@pytest.mark.parametrize("kind", MATRICES)
def test_a_block_of_loads_is_solved(kind):
    matrix = MATRICES[kind]()
    x = np.random.default_rng(0).normal(size=(matrix.shape[0], 3))
    loads = matrix @ x
    found = Factor(matrix).solve(loads)
    assert (np.abs(matrix @ found - loads) <= 1e-9 * (abs(matrix) @ np.abs(found))).all()
    assert np.median(np.abs(found - x)) < 1e-8


@pytest.mark.parametrize("scale", [1e-40, 1.0, 1e40])
def test_positivity_is_never_claimed_past_the_least_eigenvalue(scale):
    """A solver that replaced small pivots would pass the matrices that are just indefinite."""
    matrix = scale * stiffness()
    diagonal = sparse.diags_array(matrix.diagonal())
    least = linalg.eigvalsh(matrix.toarray(), diagonal.toarray())[0]
    for excess in 10.0 ** -np.arange(10):
        assert not spectra.is_above(matrix, diagonal, (1 + excess) * least)
        assert spectra.is_above(matrix, diagonal, (1 - excess) * least)


@pytest.mark.parametrize("skew", [0.0, 1e-3])
def test_a_floating_body_is_singular(skew):
    matrix = stiffness(held=False)
    rows = sparse.diags_array(1 + skew * np.arange(matrix.shape[0]))
    with pytest.raises(SingularError):
        Factor(rows @ matrix)
    assert positive_factor(matrix) is None


def test_white_noise_has_the_inverse_for_its_covariance():
    class Identity:
        standard_normal = staticmethod(lambda shape: np.eye(*shape))

    matrix = stiffness()
    noise = positive_factor(matrix).white_noise(matrix.shape[0], Identity)
    np.testing.assert_allclose(noise @ noise.T @ matrix, np.eye(len(noise)), atol=1e-9)


def test_a_pattern_is_analysed_once_and_no_result_depends_on_that(library, monkeypatch):
    matrix, made = stiffness((8, 5, 5)), []
    for module, name in ((pardiso, "_Analysis"), (superlu, "_Ordering")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real: made.append(1) or real(*a))

    def solution(shift):
        return Factor(matrix + shift * sparse.eye_array(len(load))).solve(load)

    load = np.ones(matrix.shape[0])
    first = solution(1e9)
    assert (solution(2e9) != first).any() and (solution(1e9) == first).all()
    assert len(made) == (library != "neither")
    with ThreadPoolExecutor(4) as threads:
        assert all((each == first).all() for each in threads.map(solution, [1e9] * 12))
