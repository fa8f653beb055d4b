"""Laws and outputs that change only past a threshold, which one corner of the box reaches."""

import warnings

import numpy as np
import pytest
import skfem
from kit import errors, line
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

HOT = np.array([[1, 2, 1, 1, 1], [1, 1.9, 1, 1, 1], [1.02, 1.9, 0.99, 0.99, 0.98]])


def wall():
    """The temperature peaks at q·r·s / 2k, at the insulated end. So it is 1 at one corner."""
    ranges = {"k": (1, 2), "q": (0, 2), "r": (0, 1), "s": (0, 1), "z": (0, 1)}
    problem = rbeim.Problem(line(20), ranges)
    problem.lhs(laplace, lambda mu: mu.k)
    problem.rhs(unit_load, lambda mu: mu.q * mu.r * mu.s)
    problem.dirichlet(point=(0,))
    return problem


LAWS = {
    "cooler": (unit_load, lambda u, mu: 100 * np.maximum(mu.z * u - 0.8, 0)),
    "table": (laplace, lambda u, mu: np.interp(u + mu.z, [1.75, 2], [0, 3])),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("law", LAWS)
def test_a_law_that_acts_in_one_corner_is_found(law, seed):
    problem = wall()
    problem.lhs(*LAWS[law])
    assert problem.solve(HOT[0]).max() < 0.95
    model = rbeim.build(problem, 1e-4, seed=seed)
    assert model.report.converged and errors(problem, model, rows=HOT).relative.max() <= 2e-4


@pytest.mark.parametrize("seed", [0, 1])
def test_an_output_that_is_zero_but_in_one_corner(seed):
    problem = wall()
    problem.output("over", skfem.Functional(lambda w: np.maximum(w.u - 1.9 + w.mu.z, 0)))
    model, basis = rbeim.build(problem, 1e-4, seed=seed), problem.basis
    x = basis.doflocs[0]
    for k, q, r, s, z in HOT:
        u = basis.interpolate(q * r * s / k * (x - x**2 / 2))
        exact = np.sum(np.maximum(u - 1.9 + z, 0) * basis.dx)
        answer = model.solve([k, q, r, s, z])
        assert abs(answer.outputs["over"] - exact) <= answer.output_errors["over"] <= 1e-4
        assert answer.outputs["over"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "warns"),
    [
        (lambda x, t: np.exp(-20 * (x[0] - 0.3 * t) ** 2), True),
        (lambda u: 1 / (1 + u**2), True),
        (lambda x, mu, t: np.sin(t) + np.exp(-mu.k * x[0] ** 2), False),
    ],
)
def test_a_stepper_says_when_it_leaves_what_was_trained(source, warns):
    problem = rbeim.Problem(line(10), {"k": (0.1, 1)})
    problem.lhs(laplace, lambda mu: mu.k)
    problem.mass(mass)
    problem.rhs(unit_load, source)
    problem.dirichlet()
    problem.evolve(1, 3)
    stepper = rbeim.build(problem, 1e-2).stepper()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = [stepper.step([0.5]) and len(caught) for _ in range(6)]
    assert counts == [0, 0, 0, warns, warns, warns]
    assert all("passes the end time 1," in str(each.message) for each in caught)
