"""Nonlinear problems that start from rest: a body with no load, and a voltage switched on."""

import numpy as np
import pytest
import skfem
from kit import assert_promises
from skfem.helpers import ddot, det, dot, grad, identity, inv, transpose

import rbeim


def strip(cells, element):
    sides = np.linspace(0, 0.01, cells + 1), np.linspace(0, 0.002, cells + 1)
    return skfem.Basis(skfem.MeshTri.init_tensor(*sides).with_defaults(), element)


def neo_hooke(f, cofactor, shear):
    return shear * (f - cofactor) + 2e6 * np.log(det(f)) * cofactor


def isochoric(f, cofactor, shear):
    volume = det(f)
    return shear / volume * (f - ddot(f, f) / 2 * cofactor) + 2e6 * (volume - 1) * volume * cofactor


SHEAR = {
    "uniform": lambda w: w.mu.E / 2.9,
    "two layers": lambda w: np.where(w.x[0] < 0.005, w.mu.E, 1e6),
}


def rubber(law, shear, stretched):
    def balance(v, w):
        f = grad(w.u) + identity(w.u)
        return ddot(law(f, transpose(inv(f)), SHEAR[shear](w)), grad(v))

    basis = strip(4, skfem.ElementVector(skfem.ElementTriP1()))
    problem = rbeim.Problem(basis, {"E": rbeim.Range(3e5, 1e7, scale="log"), "d": (0, 0.05)})
    problem.lhs(skfem.LinearForm(balance))
    problem.dirichlet("left")
    if stretched:
        problem.dirichlet("right", lambda mu: [0.01 * mu.d, 0])
    else:
        problem.rhs(skfem.LinearForm(lambda v, w: 3e5 * w.mu.d * v[0]), boundary="right")
    return problem


@pytest.mark.parametrize("shear", SHEAR)
@pytest.mark.parametrize("law", [neo_hooke, isochoric])
def test_a_body_with_no_load_stays_at_rest(law, shear):
    problem = rubber(law, shear, stretched=True)
    for young in np.geomspace(3e5, 1e7, 15):
        assert np.abs(problem.solve([young, 0])).max() <= 1e-16


@pytest.mark.parametrize("shear", SHEAR)
def test_a_small_strain_is_as_accurate_as_a_large_one(shear):
    problem = rubber(neo_hooke, shear, stretched=False)
    model = rbeim.build(problem, 1e-3)
    rows = np.column_stack([np.geomspace(3e5, 1e7, 12), np.geomspace(0.05, 1e-7, 12)])
    assert_promises(problem, model, rows=rows, certified=False)


@pytest.mark.parametrize("capacitance", [0.0, 1e-3])
@pytest.mark.parametrize(("cells", "volts"), [(6, 0.1), (12, 0.06), (12, 0.07)])
def test_joule_heating_finds_the_root_of_its_evolution(cells, volts, capacitance):
    """The potential starts at zero. The reference iterates on linear problems."""
    basis = strip(cells, skfem.ElementTriP1() * skfem.ElementTriP1())

    def balance(v, t, a, b, state):
        conductivity = 5.8e7 / (1 + 0.0039 * (state[1] - 293))
        electric = dot(grad(v), grad(a)) - dot(grad(state[0]), grad(v)) * b
        return conductivity * electric + 50 * dot(grad(t), grad(b))

    storage = skfem.BilinearForm(lambda v, t, a, b, w: capacitance * v * a + 3.4e6 * t * b)
    problem = rbeim.Problem(basis, {"V": (0.01, 0.1)}, fields=("V", "T"))
    problem.lhs(skfem.LinearForm(lambda a, b, w: balance(*w.u, a, b, w.u)))
    problem.dirichlet("left", [0, 293])
    problem.dirichlet("right", lambda mu: [mu.V, 293])
    problem.mass(storage)
    problem.evolve(0.08, 2, initial={"T": 293})

    inertia, ends = storage.assemble(basis) / 0.04, basis.zeros()
    ends[basis.split_indices()[1]] = 293
    states = [ends.copy()]
    ends[basis.get_dofs("right").all("u^1")] = volts
    frozen = skfem.BilinearForm(lambda v, t, a, b, w: balance(v, t, a, b, w.state))
    for _ in range(2):
        u = states[-1]
        for _ in range(20):
            matrix = inertia + frozen.assemble(basis, state=basis.interpolate(u))
            system = matrix, inertia @ states[-1]
            u = skfem.solve(*skfem.condense(*system, x=ends, D=basis.get_dofs(["left", "right"])))
        states.append(u)
    assert problem.solve([volts]) == pytest.approx(np.array(states), rel=1e-6, abs=1e-9)
