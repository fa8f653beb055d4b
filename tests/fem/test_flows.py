"""Full solves of saddle points, and the terms of degree two."""

import numpy as np
import pytest
import skfem
from flow_kit import (
    CONSTRAINT,
    CONVECTION,
    FIELDS,
    INERTIA,
    MEAN,
    TAYLOR_HOOD,
    VISCOUS,
    convecting,
    lid_driven,
    plain_enclosed,
    rectangle,
    two_fluids,
)
from kit import square
from skfem import Basis, BilinearForm, ElementVector, LinearForm
from skfem.helpers import div, dot, grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import ProblemError, SolveError
from rbeim.fem import truth

P0, P1, P2 = skfem.ElementTriP0(), skfem.ElementTriP1(), skfem.ElementTriP2()


def multipliers(problem):
    return list(problem._assembled().system.multipliers)


def test_an_enclosed_flow_is_that_of_a_lagrange_multiplier_for_the_mean():
    problem = convecting()
    u = problem.solve([80])
    expected, residual = plain_enclosed(problem.basis, 1 / 80, u, inertia=1)
    np.testing.assert_allclose(u, expected, atol=1e-11)
    drag = residual[problem.basis.get_dofs("bottom").all("u^1^1")].sum()
    assert problem.evaluate([80])["drag"] == pytest.approx(drag, rel=1e-9)


@pytest.mark.parametrize("bulge", [lambda x, h: h * x, lambda x, h: np.sin(h * x)])
def test_the_mean_is_that_of_the_moved_mesh(bulge):
    problem = lid_driven(rectangle(5, 5), {"h": (0, 0.8)}, 1.0)
    problem.deform(lambda x, mu: [x[0], x[1] + (x[1] - 1) * bulge(x[0], mu.h)])
    u, moved = problem.solve([0.7]), Basis(problem.mesh_at([0.7]), TAYLOR_HOOD)
    np.testing.assert_allclose(u, plain_enclosed(moved, 1.0, u)[0], atol=1e-9)
    assert abs(MEAN.assemble(problem.basis) @ u) > 0.01


def test_each_enclosed_body_has_its_own_mean():
    mesh = rectangle(9, 4, 3).mesh.remove_elements(lambda x: abs(x[0] - 1.5) < 0.5)
    basis = Basis(mesh, TAYLOR_HOOD)
    problem = rbeim.Problem(basis, {"g": (1, 2)}, fields=FIELDS)
    problem.lhs(VISCOUS)
    problem.lhs(CONSTRAINT)
    problem.rhs(LinearForm(lambda v, q, w: w.mu.g * v[0]))
    problem.dirichlet(field="velocity")
    pressure = basis.split_indices()[1]
    x = basis.doflocs[0, pressure]
    expected = 2 * (x - np.where(x < 1.5, 0.5, 2.5))
    np.testing.assert_allclose(problem.solve([2])[pressure], expected, atol=1e-12)
    np.testing.assert_allclose(
        rbeim.build(problem).solve([2]).field()[pressure], expected, atol=1e-9
    )


def test_kovasznay_flow_converges_although_its_boundary_values_leak_a_little():
    decay, errors = 20 - np.sqrt(400 + 4 * np.pi**2), []

    def exact(x):
        wave = np.exp(decay * x[0])
        turn = 2 * np.pi * x[1]
        return [1 - wave * np.cos(turn), decay / (2 * np.pi) * wave * np.sin(turn)]

    for cells in (6, 12):
        basis = rectangle(cells, cells, 1, 0.8)
        problem = rbeim.Problem(basis, {"nu": (0.02, 0.03)}, fields=FIELDS)
        problem.lhs(VISCOUS, lambda mu: mu.nu)
        problem.lhs(CONSTRAINT)
        problem.lhs(CONVECTION)
        problem.dirichlet(None, exact, field="velocity")
        mean = 0.5 - np.expm1(2 * decay) / (4 * decay)

        def gap(w, mean=mean):
            return (w.u[1] - 0.5 * (1 - np.exp(2 * decay * w.x[0])) + mean) ** 2

        errors.append(
            skfem.Functional(gap).assemble(basis, u=basis.interpolate(problem.solve([0.025])))
        )
    assert np.sqrt(errors[0] / errors[1]) > 3.5 and np.sqrt(errors[1]) < 1e-3


@pytest.mark.parametrize("speed", [1, 1e-6])
def test_a_solve_follows_its_branch_round_folds_in_any_units(speed):
    """On so coarse a mesh, the branch from Stokes flow turns back near Re = 720."""
    basis = rectangle(3, 3)
    problem = lid_driven(basis, {"Re": (10, 1000)}, lambda mu: speed / mu.Re, lid=(speed, 0))
    problem.lhs(CONVECTION)
    u = problem.solve([1000])
    stokes = VISCOUS.assemble(basis) * speed / 1000 + CONSTRAINT.assemble(basis)
    residual = stokes @ u + CONVECTION.assemble(basis, u=basis.interpolate(u))
    velocity, pressure = basis.split_indices()
    assert np.abs(residual[np.setdiff1d(velocity, basis.get_dofs())]).max() < 1e-13 * speed**2
    assert np.abs(residual[pressure]).max() < 1e-13 * speed and u[velocity].max() >= speed


def test_a_solve_reaches_a_reynolds_number_of_1000_and_drops_a_bad_hint():
    problem = convecting(12, 1000)
    u = problem.solve([1000])
    known = problem.basis.interpolate(u)
    stokes = VISCOUS.assemble(problem.basis) / 1000 + CONSTRAINT.assemble(problem.basis)
    residual = stokes @ u + CONVECTION.assemble(problem.basis, u=known)
    system = problem._assembled().system
    assert np.abs(residual[system.free]).max() < 1e-13
    wild = 30 * np.random.default_rng(0).standard_normal(len(u))
    np.testing.assert_allclose(
        truth.solve(system, np.array([1e3]), wild, is_hint=True), u, atol=1e-9
    )


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_net_flux_into_an_enclosed_flow_is_named(nonlinear):
    problem = convecting() if nonlinear else two_fluids()
    problem.dirichlet("left", lambda x: [6 * x[1] * (1 - x[1]), 0], field="velocity")
    problem.dirichlet("right", lambda x: [5.4 * x[1] * (1 - x[1]), 0], field="velocity")
    for call in (lambda: problem.solve(problem.parameters.reference), lambda: rbeim.build(problem)):
        with pytest.raises(SolveError, match=r"net flux of 0\.1, which is 5\.26%"):
            call()


@pytest.mark.parametrize("pair", [(P1, P1), (P2, P2), (P1, P0)])
def test_an_unstable_pair_is_named(pair):
    basis = rectangle(4, 4, element=ElementVector(pair[0]) * pair[1])
    with pytest.raises(ProblemError, match="is not stable: it breaks the inf-sup"):
        lid_driven(basis, {"a": (1, 2)}, lambda mu: mu.a).solve([1])


@pytest.mark.parametrize("penalty", [-1e-6, 1e-6])
def test_a_faint_penalty_of_either_sign_does_not_save_an_unstable_pair(penalty):
    basis = rectangle(4, 4, element=ElementVector(P1) * P1)
    problem = lid_driven(basis, {"a": (1, 2)}, lambda mu: mu.a)
    problem.lhs(BilinearForm(lambda u, p, v, q, _: penalty * p * q))
    with pytest.raises(ProblemError, match="is not stable: it breaks the inf-sup"):
        problem.solve([1])


def test_a_pair_with_a_spurious_mode_is_named():
    basis = rectangle(4, 4, element=ElementVector(P2) * skfem.ElementDG(P1))
    with pytest.raises(SolveError, match="'pressure' has a mode that no other field sees"):
        lid_driven(basis, {"a": (1, 2)}, lambda mu: mu.a).solve([1])


def test_a_penalty_leaves_a_multiplier_and_diffusion_does_not():
    weak = BilinearForm(lambda u, p, v, q, _: div(u) * q - div(v) * p + 1e-3 * p * q)
    assert multipliers(two_fluids(constraint=weak)) == [1]
    wrong = BilinearForm(lambda u, p, v, q, _: div(u) * q - div(v) * p - 1e-3 * p * q)
    assert not multipliers(two_fluids(constraint=wrong))
    problem = rbeim.Problem(square(4, P2 * P1), {"k": (1, 2)})
    problem.lhs(BilinearForm(lambda t, c, s, d, w: dot(grad(t), grad(s)) + (t - c) * (s - d)))
    problem.rhs(LinearForm(lambda s, d, w: w.mu.k * d))
    problem.dirichlet(field=0)
    assert not multipliers(problem)


@pytest.mark.parametrize("as_scalars", [False, True])
def test_an_enclosed_flow_has_its_mean_however_strong_its_stabiliser_is(as_scalars):
    element = P1 * P1 * P1 if as_scalars else ElementVector(P1) * P1
    basis = rectangle(6, 4, height=0.004, element=element)

    @BilinearForm
    def stokes(*arguments):
        *functions, w = arguments
        (*u, p), (*v, q) = functions[: len(functions) // 2], functions[len(functions) // 2 :]
        du, dv = (np.reshape([grad(e) for e in each], (2, 2, *p.shape)) for each in (u, v))
        constraint = np.trace(du) * q + np.trace(dv) * p + 0.1 * w.h**2 * dot(grad(p), grad(q))
        return (du * dv).sum(axis=(0, 1)) - constraint

    force = LinearForm(lambda *tests: np.reshape(tests[0], (-1, *tests[-2].shape))[0])
    problem = rbeim.Problem(basis, {"f": (1, 2)})
    problem.lhs(stokes)
    problem.rhs(force, lambda mu: mu.f)
    for field in range(1 + as_scalars):
        problem.dirichlet(field=field)
    pressure = basis.split_indices()[-1]
    free = np.union1d(basis.complement_dofs(basis.get_dofs()), pressure)
    mean = LinearForm(lambda *tests: tests[-2]).assemble(basis)[None, free]
    matrix = np.block([[stokes.assemble(basis)[free][:, free].toarray(), mean.T], [mean, 0]])
    expected = basis.zeros()
    expected[free] = np.linalg.solve(matrix, np.append(force.assemble(basis)[free], 0))[:-1]
    assert multipliers(problem) == [1 + as_scalars]
    for dofs in (basis.split_indices()[0], pressure):
        gap = problem.solve([1])[dofs] - expected[dofs]
        assert np.abs(gap).max() < 1e-6 * np.abs(expected[dofs]).max()


def test_crank_nicolson_warns_of_a_swinging_pressure():
    problem = two_fluids(3)
    problem.mass(INERTIA)
    problem.evolve(1, 2, scheme="crank-nicolson")
    with pytest.warns(rbeim.RbeimWarning, match="swings from step to step"):
        problem.solve([1])


@pytest.mark.parametrize(
    ("form", "coefficient", "tensors"),
    [
        (laplace, lambda u, mu: 1 + mu.a * u, 1),
        (mass, lambda x, u, mu: np.where(x[0] < 0.5, mu.a, 1) * u, 2),
        (unit_load, lambda u, mu: (u - mu.a) * (u + u.grad[0]), 1),
        (unit_load, lambda u: u**3, 0),
        (unit_load, lambda x, u, mu: np.exp(mu.a * x[0]) * u**2, 0),
    ],
)
def test_terms_of_degree_two_are_tensors_with_the_solution_of_a_quadrature(
    form, coefficient, tensors
):
    problem = rbeim.Problem(square(5), {"a": (0.5, 2)})
    problem.lhs(laplace)
    problem.lhs(form, coefficient)
    problem.rhs(unit_load, 10)
    problem.dirichlet()
    assembled = problem._assembled()
    assert assembled.system.terms[1].get("quadratic", 0) == tensors
    assert bool(assembled.system.groups) == (not tensors)
    whole = truth.solve(assembled.to_reduce(True), np.array([1.3]))
    np.testing.assert_allclose(problem.solve([1.3]), whole, atol=1e-12)


def test_a_singular_pair_is_refused_even_where_its_load_is_consistent():
    element = ElementVector(skfem.ElementQuad2()) * skfem.ElementDG(skfem.ElementQuad1())
    for cells in (4, 10):
        axis = np.linspace(0, 1, cells + 1)
        basis = Basis(skfem.MeshQuad.init_tensor(axis, axis).with_defaults(), element)
        problem = lid_driven(basis, {"a": (1, 2)}, lambda mu: mu.a, lid=0)
        problem.rhs(LinearForm(lambda v, q, w: w.x[0] * v[1]))
        with pytest.raises(SolveError, match="a mode that no other field sees"):
            problem.solve([1])


def test_an_initial_pressure_does_not_set_the_mean():
    problem = two_fluids(4)
    problem.mass(INERTIA)
    problem.evolve(1, 3, initial={"pressure": 5})
    assert problem.solve([2]) @ MEAN.assemble(problem.basis) == pytest.approx([5, 0, 0, 0])


def test_a_faint_storage_beside_a_stabiliser_takes_a_net_flux():
    basis = rectangle(6, 6, element=ElementVector(P1) * P1)
    problem = lid_driven(basis, {"a": (1, 2)}, lambda mu: mu.a, lid=(0, -1e-7))
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -0.1 * w.h**2 * dot(grad(p), grad(q))))
    problem.mass(BilinearForm(lambda u, p, v, q, w: dot(u, v) - p * q / 1.5e9))
    problem.evolve(1, 2)
    means = problem.solve([1]) @ MEAN.assemble(basis)
    assert means == pytest.approx(1.5e9 * 1e-7 * 5 / 6 * np.array([0, 0.5, 1]), rel=1e-5)


def test_a_drain_fixes_the_level_only_while_it_is_open():
    problem = two_fluids(4)
    drain = BilinearForm(lambda u, p, v, q, w: -1e-4 * (w.x[0] < 0.5) * p * q)
    problem.lhs(drain, lambda mu: np.maximum(0, 0.01 - (mu.a - 4) ** 2))
    one = np.zeros(problem.basis.N)
    one[problem.basis.split_indices()[1]] = 1
    whole, drained = MEAN.assemble(problem.basis), -1e4 * drain.assemble(problem.basis) @ one
    assert abs(problem.solve([3]) @ whole) < 1e-12 < 0.1 < abs(problem.solve([3]) @ drained)
    assert abs(problem.solve([4]) @ drained) < 1e-7 < 0.1 < abs(problem.solve([4]) @ whole)


def test_a_pinned_pressure_does_not_swallow_an_inflow_but_bears_a_leaky_corner():
    axis = np.linspace(0, 1, 9)
    mesh = skfem.MeshTri.init_tensor(axis, axis).with_defaults()
    mesh.p[1] = mesh.p[1] ** (1 + 0.3 * mesh.p[0])
    problem = lid_driven(Basis(mesh, TAYLOR_HOOD), {"a": (1, 2)}, lambda mu: mu.a)
    problem.dirichlet("top", [1, 0], field="velocity")
    with pytest.raises(SolveError, match="state the fixed one last"):
        problem.solve([1])
    problem.dirichlet(point=(0, 0), field="pressure")
    assert problem.norm(problem.solve([1]), "velocity") > 1
    problem.dirichlet("left", lambda x: [x[1] * (1 - x[1]), 0], field="velocity")
    with pytest.raises(SolveError, match="net flux"):
        problem.solve([1])


def test_a_net_flux_in_a_corner_of_the_box_stops_the_build():
    problem = lid_driven(rectangle(4, 4), {"speed": (0.01, 1), "source": (0, 1e-4)}, 1.0)
    problem.dirichlet(["left", "right"], lambda x, mu: [mu.speed * x[1] * (1 - x[1]), 0], field=0)
    problem.rhs(MEAN, lambda mu: mu.source)
    problem.solve(problem.parameters.reference)
    with pytest.raises(SolveError, match="net flux"):
        rbeim.build(problem)


# With the factor 1 it takes the pressure's force off a boundary, which then fixes no constant.
SHUTTER = BilinearForm(lambda u, p, v, q, w: dot(u, w.n) * q + dot(v, w.n) * p)
RESISTANCE = BilinearForm(lambda u, p, v, q, _: dot(u, v))
DRAIN = BilinearForm(lambda u, p, v, q, _: -p * q)
CUBIC = LinearForm(lambda v, q, w: dot(w.u[0], w.u[0]) * dot(w.u[0], v))


def with_outlet(form, coefficient, nonlinear=None):
    problem = rbeim.Problem(rectangle(3, 3), {"k": (0, 1)}, fields=FIELDS)
    problem.lhs(VISCOUS)
    problem.lhs(CONSTRAINT)
    problem.lhs(form, coefficient, boundary=None if form is DRAIN else "right")
    if nonlinear:
        problem.lhs(nonlinear)
    problem.dirichlet("top", [1, 0], field="velocity")
    problem.dirichlet(["left", "bottom", *["right"] * (form is DRAIN)], field="velocity")
    return problem


@pytest.mark.parametrize(
    ("form", "coefficient", "nonlinear"),
    [
        (SHUTTER, lambda mu: 1 - mu.k, None),
        (SHUTTER, lambda mu: 1 - np.maximum(mu.k - 0.6, 0), CONVECTION),
        (RESISTANCE, lambda mu: 1 / (mu.k + 1e-30), None),
        (DRAIN, lambda mu: 1e5 * mu.k, None),
        (DRAIN, lambda mu: mu.k, CUBIC),
    ],
)
def test_an_outlet_that_shuts_within_the_ranges_is_named(form, coefficient, nonlinear):
    problem = with_outlet(form, coefficient, nonlinear)
    assert problem.norm(problem.solve([0.9]), "velocity") > 1
    with pytest.raises(
        SolveError, match=r"k=0: the flow is enclosed here.* fixes that constant at"
    ):
        problem.solve([0])


def test_an_outlet_that_shuts_in_time_is_named():
    problem = with_outlet(SHUTTER, lambda t: np.minimum(2 * t, 1))
    problem.mass(INERTIA)
    problem.evolve(1, 4)
    with pytest.raises(SolveError, match=r"enclosed at t=0\.5, .* constant at k=.*, t=0\.25"):
        problem.solve([0.5])


@pytest.mark.parametrize("nonlinear", [None, CONVECTION])
def test_an_outlet_that_opens_only_in_a_sliver_of_the_ranges_is_named(nonlinear):
    def shut(mu):
        return 1 - 100 * np.maximum(0, 1e-3 - abs(mu.k - 0.777))

    problem = with_outlet(SHUTTER, shut, nonlinear)
    assert abs(problem.solve([0.7]) @ MEAN.assemble(problem.basis)) < 1e-12
    with pytest.raises(SolveError, match="fix the constant in 'pressure' here, but the flow is"):
        problem.solve([0.777])
