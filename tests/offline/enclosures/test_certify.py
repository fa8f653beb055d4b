"""`certify=True` against full solves, for each kind of term that may be interpolated."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from export_kit import assert_exports
from kit import bump, cubic, errors, gallery, heating, line, poisson, sliding, square, unfinished
from skfem import (
    Basis,
    BilinearForm,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    Functional,
    LinearForm,
    MeshTri,
)
from skfem.helpers import ddot, div, dot
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.fem.groups import Role
from rbeim.offline import finishing
from rbeim.offline.certification.enclosures.interpolant import Interpolant
from rbeim.offline.certification.enclosures.proven_cell import prove
from rbeim.offline.hyperreduction import interpolation

C = {"c": (0.2, 0.8)}


def hill(x, mu):
    return np.exp(-4 * (x[0] - mu.c) ** 2)


def plain(**parameters):
    return poisson(line(12), C | parameters)


def then(problem, method, *arguments, **options):
    getattr(problem, method)(*arguments, **options)
    return problem


def in_time(capacity=None, source=None, **options):
    problem = then(poisson(line(8), C, source=source), "mass", mass, capacity)
    return then(problem, "evolve", 0.2, 5, **options)


def boundary_values():
    problem = then(rbeim.Problem(square(4), C), "lhs", laplace)
    problem.output("mean", unit_load)
    return then(problem, "dirichlet", None, bump)


def offset_output():
    misfit = Functional(lambda w: w.u + np.exp(-4 * (w.x[0] - w.mu.c) ** 2))
    return then(plain(), "output", "misfit", misfit)


def shape():
    problem = poisson(square(4), {"c": (-0.2, 0.2)})
    return then(problem, "deform", lambda x, mu: [x[0], x[1] * np.exp(mu.c * np.sin(3 * x[0]))])


def two_fields():
    problem = rbeim.Problem(square(4, ElementTriP1() * ElementTriP1()), C, fields=("a", "b"))
    problem.lhs(BilinearForm(lambda a, b, v, w, _: dot(a.grad, v.grad) + 1e3 * dot(b.grad, w.grad)))
    problem.lhs(BilinearForm(lambda a, b, v, w, _: 1e3 * a * w), hill)
    problem.rhs(LinearForm(lambda v, w, _: v))
    problem.output("mean", LinearForm(lambda v, w, _: w))
    return then(problem, "dirichlet")


def stokes():
    basis = square(2, ElementVector(ElementTriP2()) * ElementTriP1())
    problem = rbeim.Problem(basis, C, fields=("velocity", "pressure"))
    problem.lhs(BilinearForm(lambda u, p, v, q, _: ddot(u.grad, v.grad) - div(u) * q - div(v) * p))
    problem.rhs(LinearForm(lambda v, q, _: v[1]), hill)
    return then(problem, "dirichlet", field="velocity")


convection = BilinearForm(lambda u, v, _: u.grad[0] * v)
PROBLEMS = {
    "load": lambda: poisson(line(12), C, source=hill),
    "stiffness": lambda: poisson(line(12), C, lambda x, mu: 1 + 3 * hill(x, mu)),
    "dip": lambda: poisson(line(12), C, lambda x, mu: 1 - 0.7 * hill(x, mu)),
    "convection": lambda: then(plain(), "lhs", convection, hill),
    "output": lambda: then(plain(), "output", "local", unit_load, hill),
    "constant in an output": offset_output,
    "boundary": boundary_values,
    "mass": lambda: in_time(capacity=lambda x, mu: 0.1 + hill(x, mu)),
    "boundary in time": lambda: heating(boundary_values(), 4),
    "initial": lambda: in_time(initial=lambda x, mu: x[0] * (1 - x[0]) * hill(x, mu)),
    "moving in time": lambda: in_time(source=lambda x, mu, t: hill(x - t, mu)),
    "shape": shape,
    "two fields": two_fields,
    "saddle point": stokes,
    "complex load": lambda: then(
        poisson(line(12), C, source=lambda x, mu: np.exp(6j * mu.c * x[0])), "lhs", mass, 2j
    ),
    "complex stiffness": lambda: then(plain(), "lhs", mass, lambda x, mu: 5j * hill(x, mu) - 3),
}

MATRICES = ["stiffness", "dip", "convection", "shape", "complex stiffness"]


def shortfalls(problem, model, count=12):
    """The largest ratio of a true error to its figure, over the field and over the outputs."""
    box = model.parameters.box
    rows = np.vstack([box.low, box.high, model.parameters.sample(count, seed=7)])
    found, outputs = errors(problem, model, rows=rows), [0.0]
    assert found.answers.certified.all()
    for index, row in enumerate(rows):
        for name, value in problem.evaluate(row).items():
            error = np.abs(found.answers.outputs[name][index] - value)
            outputs.append(np.max(error / (found.answers.output_errors[name][index] + 1e-300)))
    return (found.true / found.answers.error).max(), max(outputs), found


def with_cell(model, cell):
    reduced = replace(model._contents.reduced, cells=(cell,))
    return rbeim.Model(replace(model._contents, reduced=reduced), {})


@cache
def certified(kind):
    problem = PROBLEMS[kind]()
    return problem, rbeim.build(problem, 1e-3, certify=True)


@pytest.mark.parametrize("kind", [*MATRICES, "output", "boundary", "mass", "saddle point"])
def test_a_bound_holds_and_meets_the_tolerance(kind):
    problem, model = certified(kind)
    of_field, of_outputs, found = shortfalls(problem, model)
    assert model.report.converged and not model.report.no_proof and "certified" in repr(model)
    assert len(model.report.interpolation_points)
    assert of_field <= 1 and of_outputs <= 1
    assert (found.answers.relative_error <= 1e-3).all()


@pytest.mark.parametrize("kind", [next(iter(MATRICES)), "mass"])
def test_the_exported_c_holds_the_remainders(kind):
    assert_exports(*certified(kind))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [each for each in PROBLEMS if each != "saddle point"])
def test_the_remainder_covers_an_interpolation_that_is_far_too_coarse(kind, monkeypatch):
    """The basis is made complete, so all of the error is the interpolation's."""
    bare, add_remainders = [], Interpolant.with_remainders

    def complete(reducer, *rest):
        reducer.add_modes(np.eye(len(reducer.fom.system.free)))
        return prove(reducer, *rest)

    def recorded(interpolant, cell, *rest):
        bare.append(cell)
        return add_remainders(interpolant, cell, *rest)

    monkeypatch.setattr(interpolation, "MAX_POINTS", 3)
    monkeypatch.setattr(finishing, "prove", complete)
    monkeypatch.setattr(Interpolant, "with_remainders", recorded)
    model = unfinished(problem := PROBLEMS[kind](), 1e-6, certify=True)
    of_field, of_outputs, found = shortfalls(problem, model)
    assert of_field <= 1 and of_outputs <= 1
    assert model.report.converged == ("output" in kind)
    assert (found.answers.relative_error >= found.relative / 2).all()
    assert max(shortfalls(problem, with_cell(model, bare[-1]))[:2]) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"interpolation": "geim", "relative": False}, {"hp": 8, "workers": 2}, {"method": "pod"}],
)
def test_it_combines_with_other_options(options):
    problem = sliding(6)
    model = rbeim.build(problem, 1e-3, certify=True, **options)
    assert model.report.converged and max(shortfalls(problem, model)[:2]) <= 1
    assert (len(model._contents.reduced.cells) > 1) == ("hp" in options)


def test_it_serves_a_build_for_the_outputs():
    problem = then(PROBLEMS["stiffness"](), "output", "local", unit_load, hill)
    model = rbeim.build(problem, 1e-3, goal="outputs", certify=True)
    of_field, of_outputs, found = shortfalls(problem, model)
    assert model.report.converged and of_field <= 1 and of_outputs <= 1
    for name, values in found.answers.outputs.items():
        assert found.answers.output_errors[name].max() <= 1.1e-3 * np.abs(values).max()


def test_an_amplitude_may_vanish_and_does_not_count_as_a_parameter():
    def source(x, mu):
        return mu.s * np.exp(-4 * (x[0] - mu.c) ** 2 + mu.a * x[0] + mu.b * x[0] ** 2)

    problem = poisson(line(12), C | {"a": (0, 1), "b": (0, 1), "s": (-1, 1)}, source=source)
    model = rbeim.build(problem, 1e-3, certify=True)
    assert model.report.converged and max(shortfalls(problem, model)[:2]) <= 1
    answer = model.solve({"c": 0.3, "a": 0.5, "b": 0.5, "s": 1e-12})
    assert answer.certified and answer.relative_error <= 1e-3


@pytest.mark.parametrize("kind", MATRICES)
def test_the_stability_bound_is_under_the_constant_of_the_true_matrix(kind):
    """A load of 1 in the dual norm, put in as a remainder, shows the gain that a query uses."""

    problem, model = certified(kind)
    reduced, assembled = model._contents.reduced, problem._assembled()
    cell, system = reduced.cells[0], assembled.system
    loads = cell.remainder_loads + 1 / len(cell.remainder_loads)
    rows = model.parameters.sample(20, seed=3)
    loaded = with_cell(model, replace(cell, remainder_loads=loads))
    gains = loaded.solve_many(rows).error - model.solve_many(rows).error
    root = np.linalg.inv(np.linalg.cholesky(assembled.product.restricted.toarray()))
    for row, gain in zip(rows, gains, strict=True):
        matrix = system.restrict(system.assemble(Role.STIFFNESS, np.append(row, 0))).toarray()
        least = np.linalg.svd(root @ matrix @ root.T, compute_uv=False)[-1]
        assert 1 <= gain * least <= 20


@pytest.mark.slow
def test_no_answer_is_certified_outside_what_was_enclosed():
    assert not certified("load")[1].solve({"c": 0.9}, extrapolate=True).certified
    stepper = certified("moving in time")[1].stepper()
    assert all(stepper.step({"c": 0.5}).certified for _ in range(5))
    with pytest.warns(rbeim.RbeimWarning, match="passes the end time"):
        assert not stepper.step({"c": 0.5}).certified
    stepper = certified("mass")[1].stepper()
    assert stepper.step({"c": 0.5}).certified and not stepper.step({"c": 0.6}).certified


def test_a_saved_model_gives_the_same_bound(tmp_path):
    model = certified("stiffness")[1]
    model.save(tmp_path / "model.h5")
    answer = rbeim.load(tmp_path / "model.h5").solve([0.3])
    assert answer.certified and answer.error == model.solve([0.3]).error


def source(function, **parameters):
    return lambda: poisson(line(8), C | parameters, source=function)


def many(x, mu):
    return np.sin(x[0] * mu.c + mu.a[0] * x[0] ** 2 + mu.a[1] * x[0] ** 3 + mu.a[2] * x[0] ** 4)


def indefinite():
    problem = then(poisson(line(8), C), "lhs", convection, lambda x, mu: -60 * x[0] * hill(x, mu))
    return then(then(problem, "lhs", mass, -40), "mass", mass)


REFUSED = {
    "4 parameters": source(many, a=rbeim.Range(0, 0.1, size=3)),
    "a jump or a kink": source(lambda x, mu: np.abs(x[0] - mu.c)),
    "smooth near c=0.2": source(lambda x, mu: np.sqrt((mu.c - 0.2) * x[0] + (mu.c - 0.2) ** 2)),
    "reads a table": source(lambda x, mu: np.interp(x[0] * mu.c, [0, 0.3, 1], [1, 2, 1])),
    "external function": source(lambda x, mu: rbeim.external("cosine", np.cos)(x[0] * mu.c)),
    "nonlinear": lambda: cubic(4),
    "Crank-Nicolson": lambda: heating(poisson(line(8), C, source=hill), scheme="crank-nicolson"),
    "stability constant": lambda: then(indefinite(), "evolve", 0.01, 4),
    "not linear in the solution": lambda: then(
        plain(), "output", "cube", Functional(lambda w: w.u**3)
    ),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_problem_without_a_proof_gets_the_usual_estimate_and_the_reason(reason):
    problem = REFUSED[reason]()
    with pytest.warns(rbeim.RbeimWarning, match=reason):
        model = rbeim.build(problem, 1e-2, certify=True)
    assert reason in model.report.no_proof and reason in repr(model)
    found = errors(problem, model, 10)
    assert not found.answers.certified.any() and found.covered.mean() >= 0.9


def test_an_affine_problem_is_built_as_without_it():
    problem = poisson(line(8), C, lambda x, mu: 1 + mu.c * x[0])
    with warnings.catch_warnings(action="error"):
        one, other = (rbeim.build(problem, certify=each).solve([0.3]) for each in (True, False))
    assert one.certified and one.error == other.error


def plate():
    mesh = MeshTri().refined(6).with_subdomains({"core": lambda x: x[0] < 0.5})
    parameters = {"k": rbeim.Range(0.1, 10, scale="log"), **C}
    problem = poisson(
        Basis(mesh, ElementTriP1()),
        parameters,
        source=lambda x, mu: np.exp(-50 * ((x[0] - mu.c) ** 2 + (x[1] - 0.5) ** 2)),
    )
    return then(problem, "lhs", laplace, lambda mu: mu.k, subdomain="core")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "tol"), [(plate, 1e-5), (lambda: gallery("nonaffine_reaction"), 1e-4)]
)
def test_the_bound_is_sharp_on_the_first_example_and_near_a_pole(make, tol):
    problem = make()
    model = rbeim.build(problem, tol, certify=True)
    of_field, of_outputs, found = shortfalls(problem, model, 20)
    assert model.report.converged and of_field <= 1 and of_outputs <= 1
    assert found.effectivity <= 20


def test_a_large_remainder_of_the_mass_does_not_pass_for_a_vanishing_solution():
    contents = rbeim.build(in_time())._contents
    cell = contents.reduced.cells[0]
    cell = replace(cell, rate_noise=cell.rate_noise + 100.0)  # as of a failed interpolation
    model = rbeim.Model(replace(contents, reduced=replace(contents.reduced, cells=(cell,))))
    answer = model.solve(model.parameters.reference)
    assert answer.relative_error > 1
