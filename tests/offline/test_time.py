import numpy as np
import pytest
from kit import (
    assert_promises,
    blocks,
    built,
    bump,
    errors,
    heating,
    line,
    poisson,
    sliding,
    square,
    unfinished,
)
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementLineP2, MeshLine
from skfem.helpers import dot
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


@pytest.mark.slow
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("crank-nicolson", 2)])
def test_a_manufactured_solution_shows_the_order_in_time(scheme, order, nonlinear):
    """u = (1 + x²) cos t, which P2 holds exactly, for a capacity c and a conductivity 1 + t."""
    basis, found = Basis(MeshLine().refined(2), ElementLineP2(), intorder=6), []
    for steps in (20, 40):
        problem = rbeim.Problem(basis, {"c": (1, 2)})
        problem.mass(mass, lambda mu: mu.c)
        problem.lhs(laplace, lambda t: 1 + t)
        problem.rhs(
            unit_load,
            lambda x, t, mu: -mu.c * (1 + x[0] ** 2) * np.sin(t) - 2 * (1 + t) * np.cos(t),
        )
        if nonlinear:
            problem.lhs(unit_load, lambda u, x, t: u**2 - ((1 + x[0] ** 2) * np.cos(t)) ** 2)
        problem.dirichlet(value=lambda x, t: (1 + x[0] ** 2) * np.cos(t))
        problem.evolve(1, steps, initial=lambda x: 1 + x[0] ** 2, scheme=scheme)
        model = rbeim.build(problem, 1e-8)
        exact = np.outer(np.cos(model.times), 1 + basis.doflocs[0] ** 2)
        found.append(
            [problem.norm(u - exact) for u in (problem.solve([1.5]), model.solve([1.5]).field())]
        )
    np.testing.assert_allclose(np.log2(np.divide(*found)), order, atol=0.06)


def test_the_norm_of_a_trajectory_skips_the_initial_state():
    problem = heating(poisson(square(3), {"a": (1, 2)}), 4)
    v = np.random.default_rng(0).normal(size=(5, 16))
    assert problem.norm(v) ** 2 == pytest.approx(
        0.05 * sum(problem.norm(row) ** 2 for row in v[1:])
    )


@pytest.mark.parametrize("size", [0, 1, 3])
def test_the_bound_covers_an_initial_state_outside_the_basis(size):
    problem = poisson(square(8), {"k": (0.1, 1), "a": (0, 1)}, lambda mu: mu.k, 0.0)
    heating(problem, initial=lambda x, mu: mu.a * (x[0] > 0.5) + np.sin(9 * x[1]))
    found = errors(problem, unfinished(problem, 1e-9, max_size=size))
    assert found.answers.certified.all() and found.covered.all() and found.relative.max() > 1e-3


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_boundary_and_initial_value_one_stay_one(scheme):
    problem = rbeim.Problem(square(6), {"k": (0.1, 1)})
    problem.lhs(laplace, lambda mu: mu.k)
    problem.dirichlet(value=1.0)
    problem.output("mean", unit_load)
    model = rbeim.build(heating(problem, initial=1.0, scheme=scheme))
    assert model.report.converged and model.solve([0.3]).field().shape == (11, 49)
    for values in (
        problem.solve([0.3]),
        model.solve([0.3]).field(),
        model.solve([1]).outputs["mean"],
    ):
        np.testing.assert_allclose(values, 1, atol=1e-12)


def test_parametric_capacity_and_moving_boundary_values_are_certified():
    problem = poisson(square(6), {"c": (-0.5, 0.5), "g": (1, 2)}, lambda t, mu: mu.g + t)
    problem.mass(mass, lambda x, mu: 1 + mu.c * x[0])
    problem.dirichlet("left", lambda t, mu, x: mu.g * np.sin(9 * t) * x[1])
    problem.evolve(0.5, 12, initial=lambda x, mu: mu.c * x[1])
    model, system = rbeim.build(problem), problem._assembled().system
    assert_promises(problem, model, certified=True)
    answer, row = model.solve([0.2, 1.1]), np.array([0.2, 1.1])
    exact = system.output_values(row, problem.solve(row))["mean"]
    assert (abs(answer.outputs["mean"] - exact) <= answer.output_errors["mean"] + 1e-16).all()


def test_a_source_that_moves_in_time_and_a_non_affine_initial_state():
    source = lambda x, t, mu: 50 * np.exp(-20 * (x[0] - 4 * t * mu.c) ** 2)  # noqa: E731
    problem = heating(poisson(square(8), {"c": (0.2, 0.8)}, source=source), initial=bump)
    assert_promises(problem, rbeim.build(problem, 1e-3), certified=False)


def test_an_insulated_body_gets_an_estimate():
    problem = rbeim.Problem(line(20), {"k": (0.1, 1)})
    problem.lhs(laplace, lambda mu: mu.k)
    problem.rhs(unit_load, boundary="left")
    assert_promises(problem, rbeim.build(heating(problem)), certified=False)


@pytest.mark.parametrize("kind", ["transient", "transient_nonlinear"])
def test_a_stepper_with_steady_parameters_retraces_the_trajectory(kind):
    model = built(kind)[1]
    row, stepper = model.parameters.sample(1, seed=1)[0], model.stepper()
    answer, steps = model.solve(row), [stepper.step(row) for _ in range(10)]
    np.testing.assert_allclose([step.field() for step in steps], answer.field()[1:], atol=1e-10)
    assert (steps[-1].error, steps[-1].time) == pytest.approx((answer.error, 0.2), rel=1e-5)
    with pytest.raises(rbeim.RbeimError, match="outside"):
        stepper.step(-row)
    assert stepper.steps == 10
    stepper.reset()
    assert stepper.step(row).outputs == steps[0].outputs


def plain_steps(basis, conductivities, loads):
    free, inertia = basis.complement_dofs(basis.get_dofs()), mass.assemble(basis) / 0.02
    states = [basis.zeros()]
    for k, load in zip(conductivities, loads, strict=True):
        stiffness = BilinearForm(lambda u, v, w, k=k: k(w.x) * dot(u.grad, v.grad)).assemble(basis)
        states.append(basis.zeros())
        block = (inertia + stiffness)[free][:, free].tocsc()
        states[-1][free] = splu(block).solve((inertia @ states[-2] + load)[free])
    return np.array(states)


@pytest.mark.parametrize("hp", [None, 12])
def test_a_stepper_follows_changing_parameters(hp):
    problem = heating(blocks(6))
    model = unfinished(problem, 1e-3, hp=hp, max_cells=4)
    rows, stepper = model.parameters.sample(10, seed=1), model.stepper()
    steps = [stepper.step(row) for row in rows]
    conductivities = [lambda x, k=k: k[(x[0] > 0.5) + 2 * (x[1] > 0.5)] for k in rows]
    exact = plain_steps(problem.basis, conductivities, [unit_load.assemble(problem.basis)] * 10)
    error = problem.norm(exact - [exact[0], *(step.field() for step in steps)])
    assert error <= steps[-1].error and error < 0.1 * problem.norm(exact)
    assert steps[-1].certified == (hp is None)


def test_a_given_coercivity_is_not_trusted_past_the_end():
    problem = poisson(
        line(8), {"k": (1, 2)}, lambda mu, t: mu.k * np.exp(-t),
        inner_product=laplace, coercivity=lambda mu: mu.k * np.exp(-0.2),
    )  # fmt: skip
    stepper = rbeim.build(heating(problem, 3)).stepper()
    assert [stepper.step([1.5]).certified for _ in range(5)] == [True] * 3 + [False] * 2


def test_only_a_time_dependent_model_has_a_stepper():
    with pytest.raises(rbeim.RbeimError, match="steady"):
        rbeim.build(sliding(3), 0.1).stepper()


def test_a_kept_factor_does_not_outlast_a_stiff_term():
    """A stop of stiffness 1e9 holds the rod until t = 0.5, and then lets go. A stepper takes
    Newton's method afresh in each step."""
    basis = line(8)
    problem = rbeim.Problem(basis, {"k": (1, 2)})
    problem.mass(mass)
    problem.lhs(laplace, lambda mu: mu.k)
    problem.lhs(mass, lambda x, t: np.where((t < 0.5) & (x[0] > 0.75), 1e9, 0.0))
    problem.lhs(unit_load, lambda u: u**2)
    problem.rhs(unit_load)
    problem.dirichlet(lambda x: x[0] == 0)
    problem.output("mean", unit_load)
    problem.evolve(1, 40)
    model = rbeim.build(problem, 1e-2)
    stepper, found = model.stepper(), model.solve([1.3], estimate=False).outputs["mean"]
    fresh = [stepper.step([1.3], estimate=False).outputs["mean"] for _ in range(40)]
    np.testing.assert_allclose(found[1:], fresh, rtol=1e-7)  # the stop costs nine digits
