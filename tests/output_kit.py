"""Small problems with outputs of every kind, and the checks that their tests share."""

import numpy as np
from kit import square
from skfem import BilinearForm, ElementTriP1, ElementTriP2, ElementVector, LinearForm
from skfem.helpers import ddot, dot, eye, grad, sym_grad, trace
from skfem.models.poisson import mass, unit_load

import rbeim

AMBIENT = 293.15


def conductivity(w):
    return np.where(w.x[0] < 0.5, w.mu.k, 1.0)


def plate(cells=6, *, steps=0, scheme="euler", element=None, **options):
    """Two materials, heated inside and held at the ambient temperature on the left."""
    parameters = {"k": rbeim.Range(0.5, 4, unit="W/(m K)"), "q": (1, 3)}
    problem = rbeim.Problem(square(cells, element), parameters, **options)
    problem.lhs(BilinearForm(lambda u, v, w: conductivity(w) * dot(grad(u), grad(v))))
    problem.rhs(unit_load, lambda x, mu: mu.q * (1 + x[1]))
    problem.dirichlet("left", AMBIENT)
    if steps:
        problem.mass(mass, lambda mu: 1 + mu.k / 4)
        problem.evolve(0.5, steps, initial=AMBIENT, scheme=scheme)
    return problem


def stress(u, mu):
    strain = sym_grad(u)
    return mu.E * (2 * strain + mu.ratio * eye(trace(strain), 2))


def bracket(cells=4, element=None):
    """A plane cantilever in pascals, under a weight of 1e6 in all."""
    basis = square(cells, ElementVector(element or ElementTriP1()))
    problem = rbeim.Problem(basis, {"E": (5e10, 9e10), "ratio": (0.5, 3)}, fields="displacement")
    problem.lhs(BilinearForm(lambda u, v, w: ddot(stress(u, w.mu), sym_grad(v))))
    problem.rhs(LinearForm(lambda v, w: -1e6 * v[1]))
    problem.dirichlet("left")
    return problem


@BilinearForm
def _coupled(u, T, v, S, w):
    elastic = ddot(stress(u, w.mu), sym_grad(v)) - 1e-5 * w.mu.E * T * trace(sym_grad(v))
    return elastic + 40 * dot(grad(T), grad(S)) + w.mu.ratio * 100 * T * S


def heated_bracket(cells=3):
    basis = square(cells, ElementVector(ElementTriP2()) * ElementTriP1())
    problem = rbeim.Problem(
        basis, {"E": (5e10, 9e10), "ratio": (0.5, 3)}, fields=("u", "T"), units={"u": "m", "T": "K"}
    )
    problem.lhs(_coupled)
    problem.rhs(LinearForm(lambda v, S, w: 1e4 * S - 1e6 * v[1]))
    problem.dirichlet("left")
    return problem


def compared(problem, model, count=12):
    """For each output its full values, the model's errors and their figures; and the answers."""
    rows = model.parameters.sample(count, seed=314)
    answers, full = model.solve_many(rows), [problem.evaluate(row) for row in rows]
    table = {}
    for name in model.outputs:
        values = np.array([each[name] for each in full])
        table[name] = values, np.abs(values - answers.outputs[name]), answers.output_errors[name]
    single = model.solve(rows[0])
    for name, (values, _, figures) in table.items():
        gap = np.abs(single.outputs[name] - answers.outputs[name][0])
        assert (gap <= 1e-9 * np.abs(values).max() + 1e-3 * figures[0]).all()
    return table, answers


def assert_covered(problem, model, *, certified, share, count=12):
    """Every figure covers its error, and is under this `share` of the output's size."""
    table, answers = compared(problem, model, count)
    assert (answers.certified == certified).all()
    for name, (values, errors, figures) in table.items():
        size = np.abs(values).max()
        assert (errors <= figures + (0 if certified else 1e-12 * size)).all(), name
        assert figures.max() <= share * size, name


def assert_gradients(model, tolerance=1e-5):
    row = model.parameters.sample(1, seed=5)[0]
    for name, gradient in model.gradient(row).items():
        for column, step in enumerate(1e-4 * np.diag(row)):
            above, below = (
                model.solve(each, extrapolate=True).outputs[name]
                for each in (row + step, row - step)
            )
            size = np.abs(above).max() / row[column]
            slope = (above - below) / (2 * step[column])
            assert np.abs(gradient[..., column] - slope).max() <= tolerance * size, name


def assert_steps_agree(model):
    row, stepper = model.parameters.reference, model.stepper()
    whole = model.solve(row)
    for index in range(1, len(model.times)):
        step = stepper.step(row)
        for name, values in whole.outputs.items():
            np.testing.assert_allclose(step.outputs[name], values[index], rtol=1e-10)
            figure = whole.output_errors[name][index]
            np.testing.assert_allclose(step.output_errors[name], figure, rtol=1e-3)
        for name in model.derived:
            np.testing.assert_allclose(step.derived(name), whole.derived(name)[index], atol=1e-9)
