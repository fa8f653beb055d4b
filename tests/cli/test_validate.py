"""`rbeim validate` on problems that are, and are not, the model's; and `problem.evaluate`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import skfem
from kit import KINDS, built, square
from skfem.helpers import dot
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.cli.comparison import compare, verdict
from rbeim.errors import InputError

RANGES = {"k": rbeim.Range(0.1, 10, scale="log"), "f": (0, 2)}


def plate(kind, *, where=0.5, unit=1e-15, late=0.0, name="tiny", ranges=RANGES):
    """In kelvin. At f = 0 the field is constant, and 'tilt' is always zero by symmetry."""
    problem = rbeim.Problem(square(6), ranges)
    problem.lhs(laplace, lambda x, mu: 1 + mu.k * (np.abs(x[0] - 0.5) < 1 / 6))
    if kind == "estimate":
        problem.rhs(unit_load, lambda x, mu: mu.f * np.cos(mu.f * (x[1] - 0.5)))
    else:
        problem.rhs(unit_load, lambda mu: mu.f)
    problem.dirichlet(value=300.0)
    problem.probe("T", (where, 0.5))
    problem.output("tilt", unit_load, lambda x: 1e12 * (x[0] - 0.5))
    if name:
        problem.output(name, unit_load, lambda mu: unit * mu.k)
    if kind == "time":
        problem.mass(mass)
        problem.output("late", unit_load, lambda t: 1 + late * (np.abs(t - 0.1) < 0.01))
        problem.evolve(0.2, 4, initial=300.0)
    return problem


@cache
def model_of(kind):
    return rbeim.build(plate(kind), 1e-5)


def compared(model, problem, count=6):
    return compare(model, problem, count, 1, lambda text: None)


def fault(kind, **changes):
    return verdict(model_of(kind), compared(model_of(kind), plate(kind, **changes)))[1]


@pytest.mark.parametrize("kind", ["bound", "estimate", "time"])
def test_each_output_is_held_to_its_own_figure(kind):
    assert fault(kind) is None
    moved, rescaled = fault(kind, where=0.4), fault(kind, unit=1.0001e-15)
    assert "output 'T' is off" in moved and "'tiny'" not in moved and "'tilt'" not in moved
    assert "output 'tiny' is off" in rescaled and "'T'" not in rescaled
    assert ("an estimate" in moved) == (kind == "estimate")


def test_an_output_that_is_wrong_at_one_step_is_found():
    assert "t=0.1," in fault("time", late=1e-3)


def test_names_that_differ_are_named():
    assert fault("bound", name=None) == "the problem lacks the model's output 'tiny'"
    assert "the model lacks the problem's output 'small'" in fault("bound", name="small")
    assert fault("bound", ranges=dict(reversed(RANGES.items()))) is None


def test_a_small_field_that_is_wrong_is_found_beside_a_large_one():
    def pair(load):
        basis = square(6, skfem.ElementTriP1() * skfem.ElementTriP1())
        problem = rbeim.Problem(basis, RANGES, fields=("T", "u"))
        for form, factor in (
            (lambda t, u, s, v, w: dot(t.grad, s.grad), lambda mu: mu.k),
            (lambda t, u, s, v, w: dot(u.grad, v.grad), 2e11),
        ):
            problem.lhs(skfem.BilinearForm(form), factor)
        problem.rhs(skfem.LinearForm(lambda s, v, w: 1e9 * s + load * v), lambda mu: 1 + mu.f)
        problem.dirichlet()
        return problem

    model = rbeim.build(pair(1.0), 1e-5)
    assert verdict(model, compared(model, pair(1.0)))[1] is None
    assert "under the true error" in verdict(model, compared(model, pair(1.01)))[1]


def test_an_estimate_may_fall_a_little_short_and_a_bound_may_not():
    def passes(kind, share):
        found = compared(model_of(kind), plate(kind))
        short = replace(found.outputs["T"], errors=found.outputs["T"].figures / share)
        return not verdict(model_of(kind), replace(found, outputs=found.outputs | {"T": short}))[1]

    assert passes("estimate", 0.4) and not passes("estimate", 0.05)
    assert passes("bound", 1.0) and not passes("bound", 0.4)


@pytest.mark.parametrize("count", [2, 3, 20])
def test_the_rows_hold_both_ends_of_every_range(count):
    rows = compared(model_of("bound"), plate("bound"), count).rows
    assert len(np.unique(rows, axis=0)) == len(rows) == count
    assert rows.min(axis=0).tolist() == [0.1, 0] and rows.max(axis=0).tolist() == [10, 2]


@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_of_model_draws_a_false_alarm(kind):
    problem, model = built(kind)
    rows, fault = verdict(model, compared(model, problem, 4))
    assert fault is None and "within its figure" in dict(rows)["output mean"]


def test_evaluate_gives_the_outputs_of_plain_scikit_fem():
    problem = plate("bound", where=0.4)
    problem.output("edge", unit_load, lambda x, mu: np.sin(mu.k * x[1]), boundary="left")
    basis, k, f = problem.basis, 3.0, 1.5
    stiffness = skfem.BilinearForm(
        lambda u, v, w: (1 + k * (np.abs(w.x[0] - 0.5) < 1 / 6)) * (u.grad * v.grad).sum(axis=0)
    )
    system = stiffness.assemble(basis), f * unit_load.assemble(basis)
    u = skfem.solve(*skfem.condense(*system, x=basis.zeros() + 300, D=basis.get_dofs()))
    edge = skfem.LinearForm(lambda v, w: np.sin(k * w.x[1]) * v).assemble(basis.boundary("left"))
    rows = {
        "T": basis.probes(np.array([[0.4], [0.5]])).toarray()[0],
        "tiny": 1e-15 * k * unit_load.assemble(basis),
        "edge": edge,
    }
    other = np.random.default_rng(0).random(basis.N)
    for state, found in ((u, problem.evaluate([k, f])), (other, problem.evaluate([k, f], other))):
        assert list(found) == ["T", "tilt", "tiny", "edge"]
        for name, row in rows.items():
            assert found[name] == pytest.approx(row @ state, rel=1e-11, abs=0)
    with pytest.raises(InputError, match=r"shape \(49,\)"):
        problem.evaluate([k, f], other[1:])


def test_evaluate_in_time_reads_each_step_at_its_own_time():
    problem = plate("time", late=2.0)
    states = np.random.default_rng(0).random((5, problem.basis.N))
    expected = states @ unit_load.assemble(problem.basis) * [1, 1, 3, 1, 1]
    assert problem.evaluate([1, 1], states)["late"] == pytest.approx(expected, rel=1e-12)
    assert problem.evaluate([1, 0])["T"] == pytest.approx([300] * 5, rel=1e-12)
