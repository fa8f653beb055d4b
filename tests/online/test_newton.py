"""Newton's starts and the reduced tensors, against plain NumPy on a cell's own arrays."""

from dataclasses import replace

import numpy as np
import pytest
from export_kit import Exported, assert_agrees, rows_for, stored
from kit import heating, line, poisson, unfinished
from numpy.polynomial.chebyshev import chebval
from skfem import LinearForm
from skfem.models import unit_load

import rbeim
from rbeim.online.kernels.data.layout import Slot, no_series


def with_cells(model, change, **functions):
    reduced = model._contents.reduced
    cells = tuple(replace(cell, **change(cell)) for cell in reduced.cells)
    return rbeim.Model(replace(model._contents, reduced=replace(reduced, cells=cells)), functions)


def without_series(model, **functions):
    return with_cells(model, lambda cell: no_series(cell.size), **functions)


def assert_close(found, expected, share):
    gaps = np.linalg.norm(found - expected, axis=-1)
    assert (gaps <= share * np.linalg.norm(expected, axis=-1)).all()


def smooth(cube):
    parameters = {"a": rbeim.Range(1, 3, scale="log"), "f": (20, 30)}
    problem = poisson(line(24), parameters, source=lambda x, mu: mu.f * (1 + x[0]))
    problem.lhs(unit_load, lambda u, mu: mu.a * cube(u))
    return problem


def test_a_series_saves_steps_and_changes_no_answer():
    calls = []

    def cube(u):
        calls.append(1)
        return u**3

    model = rbeim.build(smooth(rbeim.external("cube", cube)), 1e-6)
    box, found, counts = model.parameters.box, [], []
    rows = np.vstack([model.parameters.sample(30, seed=1), box.low, box.high])
    for each in (model, without_series(model, cube=cube)):
        calls.clear()
        found.append(each.solve_many(rows, estimate=False).coefficients)
        counts.append(len(calls))
    assert counts[0] < 0.6 * counts[1]
    assert_close(*found, 1e-12)


def test_each_cell_has_a_series_over_its_own_box(tmp_path):
    problem = smooth(lambda u: u**3)
    model = unfinished(problem, 1e-7, hp=3, max_cells=3)
    rows, cells = model.parameters.sample(40, seed=1), model._contents.reduced.cells
    assert model.cells > 1 and all(len(cell.series) for cell in cells)
    for row, unit in zip(rows, model.parameters.box.to_unit(rows), strict=True):
        answer = model.solve(row)
        cell = cells[int(model._engine.many(row[None], 0)[0, Slot.CELL])]
        x = 2 * (unit - cell.series_ends[0]) / np.diff(cell.series_ends, axis=0)[0] - 1
        weights = [
            np.prod([chebval(at, [0] * degree + [1]) for at, degree in zip(x, own, strict=True)])
            for own in cell.series_degrees
        ]
        assert np.abs(x).max() <= 1
        assert_close(weights @ cell.series, answer.coefficients[: cell.size], 1e-5)
    assert_agrees(Exported(model, tmp_path), rows_for(model, 30), extrapolate=True)


@pytest.mark.parametrize("factor", [-3, 1e200])
def test_a_wrong_series_is_passed_over(factor):
    model = rbeim.build(smooth(lambda u: u**3), 1e-4)
    wrong = with_cells(model, lambda cell: {"series": factor * cell.series})
    rows = model.parameters.sample(20, seed=1)
    expected = without_series(model).solve_many(rows)
    assert len(model._contents.reduced.cells[0].series)
    np.testing.assert_array_equal(wrong.solve_many(rows).coefficients, expected.coefficients)


def test_a_solution_that_jumps_gets_no_series():
    problem = poisson(line(24), {"f": (1, 2)}, source=lambda mu: np.where(mu.f < 1.4, 10, 30))
    problem.lhs(unit_load, lambda u: u**3)
    assert not len(rbeim.build(problem, 1e-4)._contents.reduced.cells[0].series)


def burgers(terms):
    """Each term of degree two has a third of the line, and a parameter of its own."""
    problem = poisson(line(48), {"c": rbeim.Range(2, 20, size=terms)}, source=8)
    for i in range(terms):
        convection = LinearForm(lambda v, w, i=i: (w.x[0] * 3 // 1 == i) * w.u * w.u.grad[0] * v)
        problem.lhs(convection, lambda mu, i=i: mu.c[i])
    return problem


@pytest.mark.parametrize(("terms", "steps"), [(2, 0), (3, 0), (2, 4)])
def test_tensors_are_read_term_by_term_or_summed(terms, steps, tmp_path):
    problem = heating(burgers(terms), steps) if steps else burgers(terms)
    model, system = rbeim.build(problem, 1e-4), problem._assembled().system
    (cell,), row = model._contents.reduced.cells, model.parameters.sample(1, seed=1)[0]
    assert len(cell.tensors) == terms and not cell.known
    theta, states = system.theta(np.append(row, 0.0)), np.atleast_2d(model.solve(row).coefficients)
    z, load = states[-1], theta[cell.load_factors] @ cell.load
    tensors = cell.tensors.reshape(terms, *[cell.size] * 3)
    left = np.einsum("q,qij,i->j", theta[cell.stiffness_factors], cell.stiffness, z)
    left += np.einsum("q,qijk,i,j->k", theta[cell.tensor_factors], tensors, z, z) / 2
    if steps:
        rate = (z - states[-2]) / model.times[1]
        left += np.einsum("q,qij,i->j", theta[cell.mass_factors], cell.mass, rate)
    assert_close(left, load, 1e-11)
    assert_agrees(Exported(model, tmp_path), rows_for(model, 30))


def test_extrapolated_steps_are_as_exact_as_those_of_newtons_method():
    """A stepper starts each step afresh. Many short steps let most end after one correction."""
    contents = stored("transient_nonlinear")._contents
    frame = replace(contents.reduced.frame, steps=200, step=1e-3)
    model = rbeim.Model(replace(contents, reduced=replace(contents.reduced, frame=frame)))
    stepper, row = model.stepper(), model.parameters.box.high
    fresh = [stepper.step(row, estimate=False).coefficients for _ in range(200)]
    assert_close(model.solve(row).coefficients[1:], np.array(fresh), 1e-11)
