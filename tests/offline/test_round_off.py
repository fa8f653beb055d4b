"""Bounds and full solves where round-off is the whole error."""

from fractions import Fraction

import numpy as np
import pytest
import skfem
from kit import errors, line, poisson, square, unfinished
from scipy.sparse.linalg import cg, spsolve
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


def cooled_part(cells=20, side=0.01):
    """Metal in still air: the Biot number is down to 5e-5, so the matrix is nearly singular."""
    axis = np.linspace(0, side, cells + 1)
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(axis, axis).with_defaults(), skfem.ElementQuad1()
    )
    problem = rbeim.Problem(basis, {"k": (100, 400), "h": (2, 25)})
    problem.lhs(laplace, lambda mu: mu.k)
    problem.lhs(mass, lambda mu: mu.h, boundary="left")
    problem.rhs(unit_load, 1e5)
    problem.output("heat", unit_load)
    return problem


def rational_solution(system, row):
    """Of the assembled terms, by refinement with residuals in exact arithmetic."""
    theta, exact = system.theta(np.append(row, 0)), np.vectorize(Fraction, otypes=[object])
    sums = {
        role: sum(Fraction(theta[p.factor]) * exact(dense(p.value)) for p in system.of(role))
        for role in {piece.role for piece in system.pieces}
    }
    matrix, load = (
        sums[next(r for r in sums if r.value == name)] for name in ("stiffness", "load")
    )
    u = exact(np.zeros(system.size))
    for _ in range(5):
        u = u + exact(np.linalg.solve(matrix.astype(float), (load - matrix @ u).astype(float)))
    return u.astype(float)


def dense(value):
    return value if isinstance(value, np.ndarray) else value.toarray()


def test_a_full_solve_is_right_to_the_last_digits_though_the_matrix_is_nearly_singular():
    problem = cooled_part(6)
    right = rational_solution(problem._assembled().system, [400, 2])
    np.testing.assert_allclose(problem.solve([400, 2]), right, rtol=1e-15)


@pytest.mark.parametrize("side", [0.01, 0.001])
def test_the_bound_covers_a_weakly_cooled_part_even_as_plain_scikit_fem_solves_it(side):
    problem = cooled_part(side=side)
    model, basis = rbeim.build(problem, 1e-6), problem.basis
    stiffness, film = laplace.assemble(basis), mass.assemble(basis.boundary("left"))
    load = unit_load.assemble(basis)
    assert model.report.converged
    for k, h in [(400, 2), (100, 25), *problem.parameters.sample(20, seed=1)]:
        answer = model.solve([k, h])
        for u in (problem.solve([k, h]), spsolve(k * stiffness + h * film, 1e5 * load)):
            assert answer.certified and problem.norm(u - answer.field()) <= answer.error
            assert abs(load @ u - answer.outputs["heat"]) <= answer.output_errors["heat"]


def test_the_bound_in_time_covers_a_state_that_collapses_in_one_step():
    problem = cooled_part(8)
    problem.mass(mass, 2.4e6)
    problem.evolve(1e9, 3, initial=1e9)
    found = errors(problem, unfinished(problem, 1e-9), 10)
    assert found.answers.certified.all() and found.covered.all()


def test_a_floor_over_the_tolerance_is_reported_and_never_hidden():
    problem = cooled_part(side=1e-6)
    with pytest.warns(rbeim.RbeimWarning, match="round-off"):
        model = rbeim.build(problem, 1e-8)
    found = errors(problem, model, 10)
    assert found.covered.all() and (found.answers.relative_error > 1e-8).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_the_dual_norm_when_representers_are_nearly_dependent(seed):
    basis = line(400)
    problem = poisson(basis, {"e": (1e-3, 1), "b": (0.5, 1), "c": (0, 1)}, lambda mu: mu.e)
    problem.lhs(skfem.BilinearForm(lambda u, v, _: u.grad[0] * v), lambda mu: mu.b)
    problem.lhs(mass, lambda mu: mu.c)
    model = rbeim.build(problem, 1e-4, seed=seed)
    assert model.report.converged
    assert model.solve_many(model.report.snapshot_rows).relative_error.max() < 1e-8
    rows = np.array([[e, 0.7, 0.5] for e in np.geomspace(1e-3, 1, 20)])
    found = errors(problem, model, rows=rows)
    assert found.covered.all() and found.relative.max() <= 1e-4


def test_a_stiff_clamped_part_does_not_raise_the_floor_by_its_contrast():
    problem = rbeim.Problem(line(200), {"k": rbeim.Range(1, 1e6, scale="log")})
    problem.lhs(laplace, lambda mu: mu.k, subdomain="low")
    problem.lhs(laplace, subdomain="high")
    problem.rhs(unit_load)
    problem.dirichlet("left")
    model = rbeim.build(problem, 1e-8)
    assert model.report.converged and errors(problem, model, 10).covered.all()


def test_the_history_starts_at_one_when_the_lifting_has_no_norm():
    problem = rbeim.Problem(square(16), {"k": (1, 5), "wall": (273, 293)})
    problem.lhs(laplace, lambda x, mu: 1 + mu.k * (x[0] > 0.5))
    problem.rhs(unit_load)
    problem.dirichlet("top", lambda mu: mu.wall)
    assert rbeim.build(problem).report.history[0] == 1


WRONG = {
    "scaled": lambda matrix, load: 1.5 * spsolve(matrix, load),
    "tiny": lambda matrix, load: 1e-3 * spsolve(matrix, load),
    "few sweeps": lambda matrix, load: cg(matrix, load, maxiter=3)[0],
    "zero": lambda matrix, load: 0 * load,
    "shifted": lambda matrix, load: spsolve(matrix, load) + 0.05,
}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_wrong_solver_is_refused_by_name(name, nonlinear):
    problem = poisson(square(30), {"k": (1, 2)}, lambda mu: mu.k, solver=WRONG[name])
    if nonlinear:
        problem.lhs(unit_load, lambda u: u**3)
    with pytest.raises(rbeim.RbeimError, match="own solver did not return a solution"):
        problem.solve([1])


@pytest.mark.parametrize(
    "solver",
    [
        lambda matrix, load: cg(matrix, load, rtol=1e-4)[0],
        lambda matrix, load: cg(matrix, load, rtol=0, atol=1e-8)[0],
        lambda matrix, load: spsolve(matrix.astype(np.float32), load.astype(np.float32)),
    ],
)
def test_an_inexact_solver_is_refined(solver):
    basis = square(30)
    plain = skfem.solve(
        *skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    )
    found = poisson(basis, {"k": (1, 2)}, lambda mu: mu.k, solver=solver).solve([1])
    np.testing.assert_allclose(found, plain, rtol=1e-11)


def test_steps_far_shorter_than_the_time_of_diffusion():
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 10, 41)), skfem.ElementLineP1())
    problem = rbeim.Problem(basis, {"d": rbeim.Range(1e-12, 1e-6, scale="log")})
    problem.lhs(laplace, lambda mu: mu.d)
    problem.mass(mass)
    problem.dirichlet(lambda x: x[0] == 0, 1.0)
    problem.evolve(86400.0, 30)
    model = rbeim.build(problem, 1e-4)
    assert model.report.converged and errors(problem, model, 10).covered.all()
