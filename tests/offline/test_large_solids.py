"""The ways of a large build, forced on small solids: iterated snapshots, tearing and multigrid."""

import numpy as np
import pytest
import skfem
from kit import assert_promises, unfinished
from scipy import linalg
from skfem.helpers import ddot, div, dot, grad, sym_grad
from solid_kit import block

import rbeim
from rbeim import memory
from rbeim.fem import norms
from rbeim.fem.space import tearing
from rbeim.linalg import factor, multigrid
from rbeim.offline.bases import iterated

SHEAR = skfem.BilinearForm(lambda u, v, _: ddot(sym_grad(u), sym_grad(v)))
SWELL = skfem.BilinearForm(lambda u, v, _: div(u) * div(v))
H1 = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v)) + dot(u, v))


def bar(modulus=lambda x, mu: np.where(x[0] < 0.5, mu.E, 1e11), cells=(10, 3, 3), **options):
    problem = rbeim.Problem(
        block((1, 0.3, 0.3), cells), {"E": (5e10, 2e11), "d": (0, 1e-4)}, **options
    )
    problem.lhs(SHEAR, modulus)
    problem.lhs(SWELL, 7e10)
    problem.rhs(skfem.LinearForm(lambda v, _: -1e6 * v[2]), boundary="right")
    problem.dirichlet("left", lambda x, mu: [mu.d * x[1] ** 2, 0, 0])
    problem.probe("tip", (1, 0.15, 0.15), component=2)
    problem.reaction("support", "left", component=2)
    return problem


def graded(x, mu):
    return 1e11 * (mu.E / 1e11) ** x[0]


@pytest.fixture
def factors(monkeypatch):
    """Every factor counts as dear. Gives the list of their sizes."""
    made, real = [], factor.Factor.__init__

    def dear(self, matrix, **options):
        real(self, matrix, **options)
        made.append(matrix.shape[0])
        self.solves, self.bytes = 60, norms._LARGE_FACTOR

    monkeypatch.setattr(factor.Factor, "__init__", dear)
    monkeypatch.setattr(tearing, "_PATCH_DOFS", 150)
    return made


def refuse_factors(monkeypatch, size):
    """Memory holds no factor of the whole mesh."""
    real = factor.Factor.__init__

    def refusing(self, matrix, **options):
        if matrix.shape[0] == size:
            raise memory.TooLargeError("the factor would need at least 1 PB")
        real(self, matrix, **options)

    monkeypatch.setattr(factor.Factor, "__init__", refusing)
    monkeypatch.setattr(multigrid, "_COARSEST", 20)


def assert_outputs_covered(problem, model):
    for row in model.parameters.sample(5, seed=3):
        answer, exact = model.solve(row), problem.evaluate(row)
        assert all(abs(answer.outputs[k] - exact[k]) <= answer.output_errors[k] for k in exact)
        assert answer.outputs["support"] == pytest.approx(9e4, rel=1e-8)


@pytest.mark.parametrize("certified", [True, False])
def test_snapshots_are_iterated_on_one_factor(factors, certified, tmp_path):
    problem = bar() if certified else bar(graded)
    model = rbeim.build(problem, 1e-4, cache=tmp_path)
    assert factors.count(480) == 1 < model.report.truth_solves
    again = rbeim.build(problem, 1e-4, cache=tmp_path)
    assert again.report.truth_solves == 0
    for other in (again, rbeim.build(problem, 1e-4)):
        assert (other.solve([1e11, 5e-5]).field() == model.solve([1e11, 5e-5]).field()).all()
    assert_promises(problem, model, 10, certified=certified)
    assert_outputs_covered(problem, model)


def test_snapshots_that_are_too_rough_are_replaced_by_full_solves(factors, monkeypatch):
    def rough(apply, precondition, residual, *_):
        return 1e-30 * precondition(residual)

    monkeypatch.setattr(iterated, "minimal_residual", rough)
    problem = bar()
    assert_promises(problem, rbeim.build(problem, 1e-4), 10, certified=True)


@pytest.mark.parametrize("options", [{}, {"inner_product": H1}])
@pytest.mark.parametrize("element", [skfem.ElementTetP1(), skfem.ElementTetP2()])
def test_the_torn_mesh_has_the_same_energy_and_a_lower_eigenvalue(factors, options, element):
    cells = (8, 3, 3) if element.maxdeg == 1 else (4, 2, 2)
    problem = rbeim.Problem(block((1, 0.3, 0.3), cells, element), {"k": (1, 2)}, **options)
    problem.lhs(SHEAR, lambda x, mu: mu.k + x[0])
    problem.lhs(skfem.BilinearForm(lambda u, v, _: dot(u, v)), boundary="right")
    problem.lhs(np.diag(1.0 * (np.arange(problem.basis.N) == 100)))
    problem.rhs(np.ones(problem.basis.N))
    problem.dirichlet("left")
    product = problem._assembled().product
    whole, (torn, origins) = product.restricted.toarray(), product.torn(product.free)
    assert len(origins) > len(whole)
    copying, torn = np.eye(len(whole))[origins], torn.toarray()
    np.testing.assert_allclose(copying.T @ torn @ copying, whole, atol=1e-13)
    true, lower = (linalg.eigvalsh(a, np.diag(a.diagonal()))[0] for a in (whole, torn))
    assert true / 20 < lower <= true


@pytest.mark.parametrize("certified", [True, False])
def test_multigrid_stands_in_for_a_factor_that_does_not_fit(factors, certified, monkeypatch):
    problem = bar() if certified else bar(graded)
    direct = problem.solve([1e11, 5e-5])
    with monkeypatch.context() as patch:
        refuse_factors(patch, 480)
        np.testing.assert_allclose(problem.solve([1e11, 5e-5]), direct, atol=1e-15)
        model = rbeim.build(problem, 1e-3)
    assert_promises(problem, model, 10, certified=certified)
    assert_outputs_covered(problem, model)


def test_the_bound_covers_solves_that_are_far_from_exact(factors, monkeypatch):
    problem = bar()
    with monkeypatch.context() as patch:
        refuse_factors(patch, 480)
        real = norms.Unfactorised.__init__

        def short(self, *arguments):
            real(self, *arguments)
            self.solve = lambda loads, solve=self.solve: 0.5 * solve(loads)

        patch.setattr(norms.Unfactorised, "__init__", short)
        model = unfinished(problem, 1e-6, max_size=2)
    for row in model.parameters.sample(5, seed=3):
        answer = model.solve(row)
        assert (
            answer.certified and problem.norm(answer.field() - problem.solve(row)) <= answer.error
        )


def test_a_proof_that_needs_the_factor_gives_way_to_an_estimate(factors, monkeypatch):
    problem = bar(inner_product=H1, cells=(6, 2, 2))
    with monkeypatch.context() as patch:
        patch.setattr(tearing, "_PATCH_DOFS", 100)
        refuse_factors(patch, 162)
        with pytest.warns(rbeim.RbeimWarning, match="its proof needs a factor.*1 PB"):
            model = rbeim.build(problem, 1e-2)
    assert not model.solve([1e11, 0]).certified


def test_a_build_that_cannot_fit_says_so_before_it_assembles(monkeypatch):
    problem = bar()
    monkeypatch.setattr(memory, "_SMALL_BYTES", 0)
    monkeypatch.setattr(memory, "_limits", lambda _: [(10**5, 10**5, "this machine")])
    with pytest.raises(rbeim.RbeimError, match=r"528 dofs would need at least \d+ kB.*100 kB"):
        rbeim.build(problem)
    assert problem._cache is None
