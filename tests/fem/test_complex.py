"""Complex problems are solved as scikit-fem solves them, and their outputs are linear."""

import numpy as np
import pytest
from kit import square
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, ElementTriN1, ElementTriP2, Functional, LinearForm
from skfem.helpers import curl, dot, grad
from skfem.models.poisson import laplace, mass, unit_load
from wave_kit import duct, plain, resonances, string

import rbeim
from rbeim.errors import ProblemError, SolveError

BASIS = square(4, ElementTriP2())
ROW = {"k": 2.5}


def helmholtz(coefficient, **options):
    problem = rbeim.Problem(BASIS, {"k": (1, 3)}, **options)
    problem.lhs(laplace)
    problem.lhs(mass, coefficient)
    problem.rhs(unit_load)
    problem.dirichlet()
    return problem


@pytest.mark.parametrize(
    "function",
    [
        lambda x, k: -(k**2) * (1 + 0.1j),
        lambda x, k: (k + 1j * x) ** 3 / (2 - 1j * k),
        lambda x, k: (k + 1j) ** -2 + 1 / (1j * k),
        lambda x, k: np.exp(1j * k * x) + np.log(x - 2 + 1j * k),
        lambda x, k: np.sqrt(1j * k - x) + np.sqrt(x - k + 0j) + np.sqrt(1 - 1j * k * x),
        lambda x, k: np.tanh(400 * k * (1 + 1j)) + np.tan(400 * k * (1 + 1j)),
        lambda x, k: (1j * k) ** 0.7 + 2 ** (1j * x),
        lambda x, k: np.sin(k + 1j * x) * np.cos(1j * k) + np.tan(x + 1j) + np.tanh(k + 1j * x),
        lambda x, k: np.where(x > 0.5, 1j * k, 2) + np.conj(k + 1j * x).imag,
        lambda x, k: 1j * abs(k + 1j * x) + np.angle(x - 1j * k) + np.real((1 + 1j) * k),
        lambda x, k: np.interp(k, [1, 2, 3], [1j, 2 - 1j, 5]),
    ],
)
def test_a_complex_coefficient_is_traced(function):
    problem = helmholtz(lambda x, mu: function(x[0], mu.k))

    def form(u, v, w):
        return dot(grad(u), grad(v)) + function(w.x[0], 2.5) * u * v

    assert problem.solve(ROW) == pytest.approx(plain(BASIS, form, lambda v, w: v), rel=1e-10)


def test_a_radiating_duct_carries_the_exact_wave():
    problem = rbeim.Problem(duct(60), {"k": (1, 9)})
    problem.lhs(BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) - w.mu.k**2 * u * v))
    problem.lhs(mass, lambda mu: 1j * mu.k, boundary="right")
    problem.dirichlet("left", 2j)
    problem.probe("middle", [0.5])
    problem.reaction("inflow", "left", scale=lambda mu: 1j / mu.k)
    problem.derived("slope", lambda w: grad(w.u)[0])
    problem.probe("end slope", [1.0], field="slope")
    problem.output("power", Functional(lambda w: np.abs(w.u) ** 2))
    problem.output("flux", Functional(lambda w: (np.conj(w.u) * grad(w.u)[0]).imag))
    problem.output("square", Functional(lambda w: w.u**2))
    problem.output("modulus", Functional(lambda w: abs(w.u)))
    problem.maximum("loudest")
    k, wave = 7.0, lambda x: 2j * np.exp(-7j * x)
    exact = {
        "middle": wave(0.5),
        "inflow": -2j,
        "end slope": -1j * k * wave(1),
        "power": 4,
        "flux": -4 * k,
        "square": (wave(1) ** 2 + 4) / (-2j * k),
        "modulus": 2,
        "loudest": 2,
    }
    answer = rbeim.build(problem, 1e-5).solve([k])
    for found in (problem.evaluate([k]), answer.outputs):
        assert found == pytest.approx(exact, rel=2e-3)
        assert [np.iscomplexobj(e) for e in found.values()] == list(
            map(np.iscomplexobj, exact.values())
        )
    assert answer.field() == pytest.approx(wave(problem.basis.doflocs[0]), rel=1e-4)
    assert answer.derived("slope") == pytest.approx(-1j * k * wave(answer.points()[:, 0]), rel=2e-3)


def test_matrices_data_fields_and_forms_that_cannot_be_traced():
    generator = np.random.default_rng(0)
    values, fixed = generator.random((2, BASIS.N, 2)) @ [1, 1j]
    at_points = BASIS.interpolate(values)

    def opaque(u, v, w):
        return np.asarray(u, dtype=complex) * v * np.vectorize(complex)(w.x[0], 1)

    problem = rbeim.Problem(BASIS, {"k": (1, 3)})
    data = problem.field(values)
    problem.lhs((2 + 1j) * laplace.assemble(BASIS), lambda mu: 1 - 0.1j * mu.k)
    problem.lhs(BilinearForm(lambda u, v, w: (data + at_points) * u * v + grad(data)[0] * u * v))
    problem.lhs(BilinearForm(opaque, dtype=complex), lambda x, mu: 1j + mu.k * x[1])
    problem.rhs(1j * unit_load.assemble(BASIS))
    problem.dirichlet(value=fixed)
    problem.output("sum", values)

    def form(u, v, w):
        reaction = (2 * at_points + grad(at_points)[0]) * u * v + (1j + 2.5 * w.x[1]) * opaque(
            u, v, w
        )
        return (2 + 1j) * (1 - 0.25j) * dot(grad(u), grad(v)) + reaction

    u = plain(BASIS, form, lambda v, w: 1j * v, values=fixed.copy())
    assert problem.solve(ROW) == pytest.approx(u, rel=1e-10)
    assert problem.evaluate(ROW, u)["sum"] == pytest.approx(values @ u)


def test_edge_elements_on_a_moving_mesh():
    problem = rbeim.Problem(square(4, ElementTriN1()), {"k": (1, 3)})

    def form(u, v, w):
        return curl(u) * curl(v) - (6 - 1j) * dot(u, v)

    problem.lhs(BilinearForm(form))
    problem.rhs(LinearForm(lambda v, w: np.exp(1j * w.x[1]) * v[0]))
    problem.dirichlet()
    problem.deform(lambda x, mu: [x[0] * (1 + 0.1 * mu.k * x[1]), x[1]])
    problem.probe("point", (0.3, 0.4), component=1)
    moved = Basis(problem.mesh_at(ROW), ElementTriN1())
    u = plain(moved, form, lambda v, w: np.exp(1j * w.x[1]) * v[0])
    answer = rbeim.build(problem).solve(ROW)
    assert problem.solve(ROW) == pytest.approx(u, rel=1e-9)
    assert problem.norm(answer.field() - u) <= 2e-4 * problem.norm(u)
    assert answer.outputs["point"] == pytest.approx(problem.evaluate(ROW)["point"], rel=1e-3)


def test_a_solver_of_ones_own_gets_the_complex_system():
    kinds = []

    def solver(matrix, load):
        kinds.append((matrix.dtype, load.dtype))
        return spsolve(matrix, load)

    found, expected = (helmholtz(-3 + 1j, solver=each).solve(ROW) for each in (solver, None))
    assert found == pytest.approx(expected) and set(kinds) == {(np.dtype(complex),) * 2}


def test_the_norm_is_hermitian():
    problem, v = helmholtz(lambda mu: -(mu.k**2) + 0j), np.arange(BASIS.N) * (1 - 2j)
    energy = laplace.assemble(BASIS) + 4 * mass.assemble(BASIS)
    assert problem.norm(v) == pytest.approx(np.sqrt(np.vdot(v, energy @ v).real))


@pytest.mark.parametrize("stiffness", [1.0, 1 + 0j])
def test_a_full_solve_on_a_resonance_says_so(stiffness):
    problem = string({"k": (1, 10)}, stiffness, 1.0)  # which does not excite the second one
    for k in resonances(problem.basis)[:3]:
        with pytest.raises(SolveError, match="resonance"):
            problem.solve([k])
        assert np.isfinite(problem.solve([k * (1 + 1e-7)])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: (p.mass(mass), p.evolve(1, 2)), "must be steady"),
        (lambda p: p.lhs(unit_load, lambda u: u**3), "must be linear"),
        (lambda p: p.lhs(LinearForm(lambda v, w: np.conj(w.u) * v)), "must be linear"),
        (lambda p: p.lhs(mass, lambda mu: np.maximum(1j * mu.k, 1)), "maximum of a complex"),
        (lambda p: p.lhs(mass, lambda mu: 1.0 * (1j * mu.k > 1)), "comparison of a complex"),
        (lambda p: p.deform(lambda x, mu: x * (1 + 1j * mu.k)), "real position"),
    ],
)
def test_what_a_complex_problem_cannot_have_is_refused_by_name(change, message):
    problem = helmholtz(1j)
    with pytest.raises(ProblemError, match=message):
        change(problem)
        problem.solve(ROW)


@pytest.mark.parametrize("drift", [0, 2j], ids=["symmetric", "general"])
def test_a_large_system_is_factorised_in_complex_numbers(drift):
    def form(u, v, w):
        return dot(grad(u), grad(v)) - (90 - 1j) * u * v + drift * grad(u)[0] * v

    problem = rbeim.Problem(square(30), {"k": (1, 3)})
    problem.lhs(BilinearForm(form))
    problem.rhs(unit_load)
    problem.dirichlet()
    assert problem.solve(ROW) == pytest.approx(plain(problem.basis, form, lambda v, w: v), rel=1e-9)


@pytest.mark.parametrize("function", [np.sqrt, np.log, np.angle, lambda z: z**0.3])
def test_a_negative_zero_on_a_branch_cut_is_named(function):
    with pytest.raises(ProblemError, match="negative real axis"):
        helmholtz(lambda mu: function(-(mu.k + 0j))).solve(ROW)
    problem = helmholtz(1j)
    with pytest.raises(ProblemError, match="negative real axis"):
        problem.lhs(BilinearForm(lambda u, v, w: function(np.conj(w.x[0] - w.mu.k + 0j)) * u * v))
        problem.solve(ROW)
    lower = helmholtz(lambda mu: np.conj(function(np.conj(-(mu.k + 0j)) + 0j)))
    value = np.conj(function(-2.5 + 0j))
    assert lower.solve(ROW) == pytest.approx(helmholtz(value).solve(ROW))


def test_a_complex_inner_product_that_cannot_be_traced_is_refused():
    form = BilinearForm(lambda u, v, w: (1 + 1j) * np.asarray(u, float) * v, dtype=complex)
    with pytest.raises(ProblemError, match="inner_product must be real"):
        helmholtz(1j, inner_product=form).norm(np.ones(BASIS.N))


def test_a_solver_of_ones_own_is_refused_on_an_excited_resonance():
    problem = string({"k": (1, 10)}, solver=spsolve)
    pole = resonances(problem.basis)[0]
    with pytest.raises(SolveError, match="resonance"):
        problem.solve([pole * (1 + 1e-12)])
    assert np.isfinite(problem.solve([pole * (1 + 1e-7)])).all()
