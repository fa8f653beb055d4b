"""Full solves past the fold of an S-shaped solution curve."""

import numpy as np
import pytest
from kit import line, poisson
from skfem import Basis, BilinearForm, ElementLineP1, LinearForm, MeshLine, condense, solve
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, unit_load

import rbeim

BASIS = line(12)


def heat(u, saturation=0.2):
    return np.exp(u / (1 + saturation * u))


def picard(load, saturation):
    """From zero the iterates rise to the least solution."""
    u, matrix = BASIS.zeros(), laplace.assemble(BASIS)
    source = LinearForm(lambda v, w: load * heat(w.u, saturation) * v)
    for _ in range(80):
        vector = source.assemble(BASIS, u=BASIS.interpolate(u))
        u = solve(*condense(matrix, vector, D=BASIS.get_dofs()))
    return u


@pytest.mark.parametrize(
    ("saturation", "length", "unit", "sign"),
    [(0.2, 1, 1, 1), (0.2, 1e-6, 1e8, -1), (0.05, 1e4, 1e-7, 1)],
)
def test_ignition_gives_the_solution_of_picard_iteration(saturation, length, unit, sign):
    basis = Basis(MeshLine(length * BASIS.mesh.p[0]), ElementLineP1())
    scale = sign * unit / length**2
    source = lambda u, mu: scale * mu.load * heat(u / unit, saturation)  # noqa: E731
    found = poisson(basis, {"load": (0.1, 6)}, sign, source).solve([6])
    np.testing.assert_allclose(found / unit, picard(6, saturation), rtol=1e-8)


@pytest.mark.parametrize(("unit", "weight"), [(1e9, 1e-6), (1e-9, -1e6)])
def test_the_units_of_a_second_field_do_not_matter(unit, weight):
    """The second field equals the first, in another unit, and feeds half of the source."""
    basis = Basis(BASIS.mesh, ElementLineP1() * ElementLineP1(), quadrature=BASIS.quadrature)

    @BilinearForm
    def diffusion(u, p, v, q, _):
        return dot(grad(u), grad(v)) + weight * dot(grad(p) - unit * grad(u), grad(q))

    problem = rbeim.Problem(basis, {"load": (0.1, 6)})
    problem.lhs(diffusion)
    problem.rhs(LinearForm(lambda v, q, w: w.mu.load * heat((w.u[0] + w.u[1] / unit) / 2) * v))
    problem.dirichlet()
    found = problem.solve([6])[basis.split_indices()[0]]
    np.testing.assert_allclose(found, picard(6, 0.2), rtol=1e-8)


def test_an_unstable_solution_behind_a_singular_jacobian_is_still_found():
    problem = rbeim.Problem(BASIS, {"f": (1, 8)})
    problem.lhs(laplace)
    problem.rhs(unit_load, lambda u, mu: u**3 + mu.f)
    np.testing.assert_allclose(problem.solve([8]), -2)


def test_just_past_bratus_fold_there_is_no_solution():
    problem = poisson(BASIS, {"load": (1, 4)}, source=lambda u, mu: mu.load * np.exp(u))
    with pytest.raises(rbeim.RbeimError, match="may have no solution"):
        problem.solve([3.6])


@pytest.mark.slow
def test_a_build_across_the_fold_names_the_several_solutions():
    problem = poisson(BASIS, {"load": (0.1, 6)}, source=lambda u, mu: mu.load * heat(u))
    with pytest.warns(rbeim.RbeimWarning, match="several solutions at load="):
        assert not rbeim.build(problem).report.converged
