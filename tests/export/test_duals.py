"""Dual problems and truncated residuals, in C."""

import numpy as np
import pytest
from export_kit import Exported, assert_agrees, assert_steps_agree, rows_for
from kit import block_conductivity, heating, poisson, square
from skfem import BilinearForm
from skfem.models.poisson import laplace, mass

import rbeim

DRIFT = BilinearForm(lambda u, v, _: u.grad[0] * v)


def probed(cells, **more):
    problem = poisson(square(cells), {"k": rbeim.Range(0.5, 3, size=4), **more}, block_conductivity)
    problem.probe("probe", (0.3, 0.65))
    return problem


def drifting():
    problem = probed(8, b=(0, 5))
    problem.lhs(DRIFT, lambda mu: mu.b)
    problem.dirichlet("right", lambda x, mu: 0.05 * mu.k[0] * x[1] * (1 - x[1]))
    return rbeim.build(problem, 1e-3, goal="outputs")


def in_time():
    problem = heating(probed(8), initial=lambda x: np.sin(3 * x[0]) * x[1])
    return rbeim.build(problem, 1e-2, goal="outputs")


def damped():
    problem = probed(8, omega=(1, 5))
    problem.lhs(mass, lambda mu: -(mu.omega**2))
    problem.lhs(laplace, 0.3j)
    return rbeim.build(problem, 1e-3, goal="outputs")


def truncated():
    def strips(x, mu):
        return sum(mu.k[i] * (3 * x[0] // 1 + 3 * (3 * x[1] // 1) == i) for i in range(9))

    problem = poisson(square(18), {"k": rbeim.Range(0.5, 3, size=9)}, strips)
    problem.probe("probe", (0.3, 0.65))
    model = rbeim.build(problem, 1e-7, goal="outputs")
    assert len(model._contents.reduced.cells[0].rank_terms)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("make", [drifting, in_time, damped, truncated])
def test_dual_problems_lower_the_bounds_as_in_python(make, tmp_path):
    model = make()
    assert model._contents.reduced.duals[0]
    exported, rows = Exported(model, tmp_path), rows_for(model)
    assert assert_agrees(exported, rows).certified[:-8].all()
    assert_agrees(exported, rows[-20:], extrapolate=True)
    if model.times is not None:
        assert_steps_agree(exported)
