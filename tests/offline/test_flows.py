"""Reduced models of saddle points and of terms of degree two keep each field's promises."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from export_kit import assert_exports
from flow_kit import (
    CONSTRAINT,
    CONVECTION,
    FIELDS,
    INERTIA,
    MEAN,
    VISCOUS,
    assert_fields,
    by_field,
    convecting,
    lid_driven,
    rectangle,
    two_fluids,
)
from kit import assert_promises, gallery, line, unfinished
from scipy import linalg
from skfem import Basis, BilinearForm, ElementVector, LinearForm
from skfem.helpers import ddot, div, dot, grad, mul, sym_grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim import Range
from rbeim.fem import truth
from rbeim.fem.groups import Role
from rbeim.fem.solving.newton import Newton
from rbeim.offline.bases import pod_reducer

P1, P2 = skfem.ElementTriP1(), skfem.ElementTriP2()


def long_channel():
    """Twenty times as long as it is wide, in SI units."""
    parameters = {"mu": Range(1e-3, 1, scale="log"), "k": (0.3, 3), "U": (0.1, 1)}
    problem = rbeim.Problem(rectangle(30, 3, 0.2, 0.01), parameters, fields=FIELDS)
    problem.lhs(VISCOUS, lambda x, mu: mu.mu * np.where((x[0] < 0.06) & (x[1] > 0.0033), mu.k, 1))
    problem.lhs(CONSTRAINT)
    problem.dirichlet("left", lambda x, mu: [4e4 * mu.U * x[1] * (0.01 - x[1]), 0], field=0)
    problem.dirichlet(["top", "bottom"], field="velocity")
    problem.reaction("drag", "top", field="velocity", component=0)
    problem.probe("inlet", (0, 0.005), field="pressure")
    return problem


def penalised():
    form = BilinearForm(lambda u, p, v, q, _: 998 * div(u) * q - div(v) * p + 1e-4 * p * q)
    return two_fluids(constraint=form)


def oseen():
    problem = two_fluids()
    problem.lhs(BilinearForm(lambda u, p, v, q, _: 10 * dot(grad(u)[:, 0], v)))
    return problem


def stabilised():
    basis = rectangle(10, 10, element=ElementVector(P1) * P1)
    problem = lid_driven(basis, {"nu": (0.01, 1), "drag": (0, 5)}, lambda mu: mu.nu)
    problem.lhs(INERTIA, lambda mu: mu.drag)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -0.1 * w.h**2 / w.mu.nu * dot(grad(p), grad(q))))
    return problem


def darcy():
    basis = rectangle(12, 6, 100, 50, skfem.ElementTriRT1() * skfem.ElementTriP0())
    problem = rbeim.Problem(basis, {"k": Range(1e-10, 1e-8, scale="log"), "well": (0, 1e-8)})

    def rock(x, mu):
        return np.where((x[0] < 50) & (x[1] < 25), 1 / mu.k, 1e9)

    problem.lhs(INERTIA, rock)
    problem.lhs(CONSTRAINT)
    problem.rhs(LinearForm(lambda v, q, w: -1e5 * dot(v, w.n)), boundary="left")
    problem.rhs(MEAN, lambda mu: mu.well)
    problem.dirichlet(["top", "bottom"], field=0)
    return problem


def rubber(held="left", softest=1e-11):
    parameters = {"G": (1e6, 3e6), "compliance": (softest, 1e-7), "tilt": (-1, 1)}
    problem = rbeim.Problem(rectangle(8, 3, 0.2, 0.05), parameters)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: 2 * w.mu.G * ddot(sym_grad(u), sym_grad(v))))
    problem.lhs(CONSTRAINT)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -w.mu.compliance * p * q))
    problem.rhs(LinearForm(lambda v, q, w: 1e5 * (w.x[0] * v[1] + w.mu.tilt * w.x[0] * v[0])))
    problem.dirichlet(held, field=0)
    return problem


def brinkman():
    """A porous plug in a channel, from hardly there to nearly solid."""
    parameters = {"drag": Range(1, 1e6, scale="log"), "nu": (0.1, 1)}
    problem = rbeim.Problem(rectangle(12, 6, 3), parameters, fields=FIELDS)
    problem.lhs(VISCOUS, lambda mu: mu.nu)
    problem.lhs(CONSTRAINT)
    problem.lhs(INERTIA, lambda x, mu: mu.drag * (abs(x[0] - 1.5) < 0.5) * (x[1] < 2 / 3))
    problem.dirichlet("left", lambda x: [4 * x[1] * (1 - x[1]), 0], field="velocity")
    problem.dirichlet(["top", "bottom"], field="velocity")
    return problem


def sheared():
    problem = lid_driven(rectangle(6, 4), {"slope": (-0.6, 0.6), "width": (0.3, 0.9)}, 1.0)

    def share(x):
        return np.interp(x[0], [0, 0.5, 1], [0, 1, 1])

    problem.deform(lambda x, mu: [x[0] + (mu.width - 0.5) * share(x) + mu.slope * (1 - x[1]), x[1]])
    return problem


def buoyant(*, convection=False):
    """A cavity that is heated from the side, with the pressure first."""
    basis = rectangle(6, 6, element=P1 * ElementVector(P2) * P2)
    parameters = {"Ra": Range(1e2, 1e4, scale="log"), "k": (0.5, 2)}
    problem = rbeim.Problem(basis, parameters, fields=("pressure", "velocity", "T"))

    @LinearForm
    def residual(q, v, s, w):
        p, u, t = w.u
        flow = ddot(grad(u), grad(v)) - div(v) * p - div(u) * q - w.mu.Ra * t * v[1]
        heat = np.where(w.x[0] < 0.5, w.mu.k, 1) * dot(grad(t), grad(s))
        return flow + heat + convection * (dot(mul(grad(u), u), v) + dot(u, grad(t)) * s)

    problem.lhs(residual)
    problem.dirichlet(field="velocity")
    problem.dirichlet("left", 1, field="T")
    problem.dirichlet("right", field="T")
    problem.reaction("in", "left", field="T")
    problem.reaction("out", "right", field="T", scale=-1)
    return problem


CERTIFIED = {
    "long channel": long_channel,
    "enclosed": two_fluids,
    "given norm": lambda: two_fluids(
        inner_product=BilinearForm(
            lambda u, p, v, q, w: ddot(grad(u), grad(v)) + dot(u, v) + (1 + 3 * w.x[0]) * p * q
        )
    ),
    "penalised": penalised,
    "Oseen": oseen,
    "stabilised": stabilised,
    "Darcy": darcy,
    "Brinkman": brinkman,
    "rubber, down to incompressible": lambda: rubber(softest=0),
    "confined rubber": lambda: rubber(None),
    "sheared": sheared,
    "buoyant": buoyant,
}


@pytest.mark.parametrize("name", CERTIFIED)
def test_a_linear_saddle_point_is_certified_in_each_field(name):
    problem = CERTIFIED[name]()
    model = rbeim.build(problem)
    assert len(model.report.multipliers) == 1 and "inf-sup" in model.report.coercivity
    assert_fields(problem, model, certified=True)


@pytest.mark.parametrize("name", ["long channel", "penalised", "Oseen", "Darcy", "sheared"])
def test_the_bounds_hold_for_the_roughest_bases(name):
    problem = CERTIFIED[name]()
    for size in (0, 2, 4):
        model = unfinished(problem, max_size=size)
        errors, figures, _ = by_field(problem, model, 3)
        assert model.solve(model.parameters.reference).certified and (figures >= errors).all()


def layered(extra=None):
    """Two fluids side by side in a channel, at rest on its boundaries."""
    problem = rbeim.Problem(rectangle(8, 3, 4), {"k": Range(0.03, 30, scale="log")}, fields=FIELDS)
    problem.lhs(VISCOUS, lambda x, mu: np.where(x[1] < 1 / 3, mu.k, 1))
    problem.lhs(CONSTRAINT)
    if extra:
        problem.lhs(BilinearForm(extra))
    problem.dirichlet(["left", "top", "bottom"], field="velocity")
    return problem


@pytest.mark.parametrize(
    ("extra", "most"),
    [
        (None, 2),
        (lambda u, p, v, q, w: -0.02 * p * q, 5),
        (lambda u, p, v, q, w: 0.3 * dot(grad(u)[:, 0], v), 2),
    ],
)
def test_each_gain_covers_the_worst_residual_there_is(extra, most):
    """With no basis the residual is the load, which is here a leading singular vector."""
    probe = layered(extra)
    probe.rhs(MEAN)
    system, product = probe._assembled().system, probe._assembled().product.restricted.toarray()
    u, p = (system.labels[system.free] == field for field in (0, 1))
    matrix = system.restrict(system.assemble(Role.STIFFNESS, np.array([20.0, 0]))).toarray()
    inverse, constraint = linalg.inv(matrix), matrix[p][:, u]
    roots = [linalg.cholesky(product[each][:, each]) for each in (u, p)]
    natural = linalg.cholesky(constraint @ linalg.solve(product[u][:, u], constraint.T))
    for field, (seen, loaded, root) in enumerate([(u, p, natural), (p, u, roots[0])]):
        load, problem = np.zeros(system.size), layered(extra)
        worst = linalg.svd(roots[field] @ inverse[seen][:, loaded] @ root.T)[2][0]
        load[system.free[loaded]] = root.T @ worst
        problem.rhs(load)
        answer = unfinished(problem, max_size=0).solve([20])
        ratio = answer.field_errors[FIELDS[field]] / problem.norm(problem.solve([20]), field)
        assert answer.certified and 1 <= ratio <= most


def test_a_tolerance_of_zero_ends_at_round_off_with_bounds_that_hold():
    problem = two_fluids(4)
    model = unfinished(problem, 0)
    errors, figures, norms = by_field(problem, model, 5)
    assert "round-off" in model.report.stop_reason
    assert (errors <= figures).all() and (figures < 1e-9 * norms).all()


def test_a_constraint_that_is_not_reciprocal_gets_an_estimate():
    form = BilinearForm(lambda u, p, v, q, w: -(1 + 5 * w.x[0]) * div(u) * q - div(v) * p)
    problem = long_channel()
    problem.lhs(form)
    assert_fields(problem, rbeim.build(problem), certified=False)


@pytest.mark.parametrize("options", [{}, {"method": "pod"}, {"hp": 16}])
def test_the_mean_stays_zero_on_a_mesh_that_does_not_separate(options):
    problem = lid_driven(rectangle(5, 5), {"h": (0, 0.8)}, 1.0)
    problem.deform(lambda x, mu: [x[0], x[1] + (x[1] - 1) * np.sin(mu.h * x[0])])
    model = rbeim.build(problem, **options)
    assert_fields(problem, model, certified=False)
    mean = MEAN.assemble(Basis(problem.mesh_at([0.7]), problem.basis.elem))
    assert abs(mean @ model.solve([0.7]).field()) < 1e-4 * problem.norm(problem.solve([0.7]), 1)


def assert_gradient(model, row, name):
    steps = 1e-5 * np.diag(row)
    differences = [
        (model.solve(row + step).outputs[name] - model.solve(row - step).outputs[name]) / (2 * h)
        for step, h in zip(steps, steps.diagonal(), strict=True)
    ]
    found = model.gradient(row)[name].T
    np.testing.assert_allclose(found, differences, atol=1e-6 * np.abs(differences).max())


def test_navier_stokes_with_a_shape_interpolates_nothing():
    problem = lid_driven(
        rectangle(5, 5), {"Re": (10, 60), "depth": (0.7, 1.3)}, lambda mu: 1 / mu.Re
    )
    problem.lhs(CONVECTION)
    problem.deform(lambda x, mu: [x[0], mu.depth * x[1]])
    problem.reaction("drag", "bottom", field="velocity", component=0)
    model = rbeim.build(problem, 1e-3)
    assert model.eim_size == 0 and model.report.terms[2]["quadratic"] == 2
    assert_fields(problem, model, certified=False)
    assert_gradient(model, np.array([33.0, 0.9]), "drag")


def test_the_report_shows_that_a_moving_boundary_leaves_only_the_viscous_term_inexact():
    problem = lid_driven(rectangle(3, 3), {"bulge": (0, 0.5)}, 1.0)
    problem.lhs(INERTIA)
    problem.lhs(CONVECTION)
    problem.deform(lambda x, mu: [x[0], -mu.bulge * x[0] * (1 - x[0])], boundary="bottom")
    viscous, divergence, inertia, convection = unfinished(problem, max_size=4).report.terms[:4]
    assert viscous["rest"] == "non-affine"
    assert [each["rest"] for each in (divergence, inertia, convection)] == [""] * 3
    # J and C are of degree one in a motion along one axis.
    assert divergence["affine"] == convection["quadratic"] == 2 <= inertia["affine"]


def test_most_full_solves_of_a_flow_start_nearby_and_the_model_is_the_same(monkeypatch, tmp_path):
    ramp, ramps = Newton.ramp, []
    monkeypatch.setattr(Newton, "ramp", lambda *given: ramps.append(1) or ramp(*given))
    first = rbeim.build(convecting(4), 1e-3, cache=tmp_path)
    assert 1 < len(ramps) < first.report.truth_solves / 4
    with ThreadPoolExecutor(2) as threads:
        second = rbeim.build(convecting(4), 1e-3, executor=threads)
    again = rbeim.build(convecting(4), 1e-3, cache=tmp_path)
    assert again.report.truth_solves == 0
    for other in (second, again):
        np.testing.assert_array_equal(other.solve([47]).field(), first.solve([47]).field())


def test_large_tensors_give_the_same_model_from_far_fewer_queries(monkeypatch):
    sweep, rows, models = pod_reducer.PodReducer.sweep, [], []

    def counted(reducer, some, *engine):
        rows[-1] += len(some)
        return sweep(reducer, some, *engine)

    monkeypatch.setattr(pod_reducer.PodReducer, "sweep", counted)
    for entries in (np.inf, -1):
        monkeypatch.setattr(pod_reducer, "_LARGE_TENSORS", entries)
        rows.append(0)
        models.append(rbeim.build(convecting(3), 1e-5))
    assert rows[1] < 0.8 * rows[0]
    np.testing.assert_array_equal(*(each.solve([47]).field() for each in models))
    np.testing.assert_allclose(*(each.report.history for each in models), rtol=0.5)


@pytest.mark.slow
def test_boussinesq_flow_balances_its_heat():
    problem = buoyant(convection=True)
    model = rbeim.build(problem, 1e-3)
    assert model.eim_size == 0
    assert_fields(problem, model, 5, certified=False)
    # De Vahl Davis gives the Nusselt number 1.118 at Ra = 1000, which hardly depends on Pr.
    outputs = model.solve({"Ra": 1e3, "k": 1}).outputs
    assert [outputs["in"], outputs["out"]] == pytest.approx([1.118] * 2, rel=3e-3)


@pytest.mark.slow
def test_navier_stokes_in_time():
    def lid(t):
        return [1 - np.exp(-3 * t), 0]

    problem = lid_driven(rectangle(5, 5), {"Re": (20, 100)}, lambda mu: 1 / mu.Re, lid=lid)
    problem.lhs(CONVECTION)
    problem.mass(INERTIA)
    problem.evolve(2, 8)
    problem.reaction("drag", "bottom", field="velocity", component=0)
    assert_fields(problem, rbeim.build(problem, 1e-3), 5, certified=False)


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_burgers_equation_in_time_has_gradients_and_a_stepper(scheme):
    problem = rbeim.Problem(line(40), {"nu": (0.02, 0.2), "speed": (0.5, 1.5)})
    problem.lhs(laplace, lambda mu: mu.nu)
    problem.lhs(LinearForm(lambda v, w: w.mu.speed * (1 + w.t) * w.u * w.u.grad[0] * v))
    problem.mass(mass)
    problem.dirichlet()
    problem.evolve(0.4, 8, initial=lambda x: np.sin(np.pi * x[0]), scheme=scheme)
    problem.output("mean", unit_load)
    model, row = rbeim.build(problem), np.array([0.05, 1.1])
    assert model.eim_size == 0
    assert_promises(problem, model, 10, certified=False)
    assert_gradient(model, row, "mean")
    stepper = model.stepper()
    means = [stepper.step(row).outputs["mean"] for _ in range(8)]
    assert means == pytest.approx(model.solve(row).outputs["mean"][1:], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["eim", "quadrature"])
def test_an_enclosed_shear_thinning_flow(interpolation):
    def lid(x):
        return [16 * x[0] ** 2 * (1 - x[0]) ** 2, 0]

    problem = lid_driven(rectangle(5, 5), {"n": (0.4, 1)}, 0.01, lid=lid)

    @LinearForm
    def carreau(v, q, w):
        rate = sym_grad(w.u[0])
        return (1 + 4 * ddot(rate, rate)) ** ((w.mu.n - 1) / 2) * ddot(rate, sym_grad(v))

    problem.lhs(carreau)
    problem.lhs(CONVECTION)
    model = rbeim.build(problem, 1e-3, interpolation=interpolation)
    assert model.report.interpolation == interpolation
    assert_fields(problem, model, certified=False)


@pytest.mark.slow
def test_the_stokes_channel_of_the_gallery():
    problem = gallery("stokes_channel")
    model = rbeim.build(problem)
    assert_fields(problem, model, 100, certified=True)
    # Straight, it is Poiseuille's flow: a drop of 8 μ U L / w², which the walls' drag balances.
    # The two corner nodes also bear the inlet's pressure, on a sixth of a facet each.
    outputs = model.solve({"viscosity": 1e-3, "length": 2e-4, "offset": 0}).outputs
    drag = 3.2e-4 * (1 - 2 / 6 / 16)
    assert [outputs["pressure_drop"], outputs["drag"]] == pytest.approx([3.2, drag], rel=1e-4)
    assert_exports(problem, model)


def test_an_error_that_no_estimate_sees_is_never_taken_for_round_off(monkeypatch):
    problem, solve = two_fluids(3), truth.solve
    problem.mass(INERTIA)
    problem.evolve(1, 2)
    level = np.isin(np.arange(problem.basis.N), problem.basis.split_indices()[1])
    monkeypatch.setattr(truth, "solve", lambda *given, **named: solve(*given, **named) + 50 * level)
    assert not unfinished(problem, 1e-3).report.converged


def test_an_estimate_covers_a_pressure_that_the_basis_hardly_holds():
    problem = lid_driven(rectangle(12, 2, 30), {"s": (0.5, 2)}, lambda mu: mu.s)
    problem.rhs(LinearForm(lambda v, q, w: v[1] / (w.x[0] + w.mu.s)))
    problem.deform(lambda x, mu: [x[0] + (mu.s - 1) * np.maximum(x[0] - 20, 0), x[1]])
    errors, figures, norms = by_field(problem, unfinished(problem, max_size=3), 5)
    assert (errors[:, 1] > 0.9 * norms[:, 1]).all() and (errors <= figures).all()


def test_a_thin_rubber_in_physical_units_is_certified_as_in_its_own():
    def strip(metre, pascal):
        ranges = {"G": (pascal, 5 * pascal), "K": Range(1e2 * pascal, 1e6 * pascal, scale="log")}
        problem = rbeim.Problem(rectangle(10, 3, 10 * metre, metre), ranges, fields=FIELDS)
        problem.lhs(BilinearForm(lambda u, p, v, q, w: w.mu.G * ddot(sym_grad(u), sym_grad(v))))
        problem.lhs(BilinearForm(lambda u, p, v, q, w: -p * q / w.mu.K))
        problem.lhs(CONSTRAINT)
        problem.rhs(LinearForm(lambda v, q, w: w.x[0] * v[1] * pascal / metre**2))
        problem.dirichlet(field="velocity")
        return problem

    problem, own = strip(1e-5, 1e8), strip(1.0, 1.0)
    model = rbeim.build(problem, 1e-4)
    errors, figures, norms = by_field(problem, model, 3)
    assert (errors <= figures).all() and (figures <= 1e-4 * norms).all()
    answer, plain = model.solve([2e8, 1e13]), own.solve([2, 1e5])
    units = np.where(own._assembled().system.labels, 1e8, 1e-5)
    missed = answer.field() / units - plain
    assert answer.certified
    assert all(own.norm(missed, name) < 1e-4 * own.norm(plain, name) for name in FIELDS)


def test_a_confined_rubber_up_to_incompressible_gets_an_estimate():
    problem = rubber(None, softest=0)
    assert_fields(problem, rbeim.build(problem, 1e-3), certified=False)


def drained(opening, **where):
    problem = lid_driven(rectangle(3, 3), {"d": (-1, 2)}, lambda mu: 2 + mu.d)
    problem.lhs(BilinearForm(lambda u, p, v, q, _: -p * q), opening, **where)
    return problem


@pytest.mark.parametrize(
    ("opening", "place"),
    [
        (lambda mu: 1 + mu.d, "d=-1,"),
        (lambda mu: np.maximum(mu.d, 0), "d=(-|0,)"),
        (lambda mu, t: 1e-3 * (t < 0.9), "d=.*t=1,"),
    ],
)
def test_a_build_names_the_place_where_a_drain_shuts(opening, place):
    problem = drained(opening, boundary="right")
    if "t=" in place:
        problem.mass(INERTIA, 1e-3)
        problem.evolve(1, 4)
    with pytest.warns(rbeim.RbeimWarning, match=f"enclosed at {place}.* in 'pressure' vanishes"):
        rbeim.build(problem)


def test_a_drain_that_stays_open_is_not_blamed():
    model = unfinished(drained(lambda mu: 1.01 + mu.d, boundary="right"), 0)
    assert "round-off" in model.report.stop_reason


def poiseuille():
    problem = rbeim.Problem(
        rectangle(6, 6, 0.01, 0.01), {"mu": (1e-3, 1), "U": (1e-3, 1e-2)}, fields=FIELDS
    )
    problem.lhs(VISCOUS, lambda mu: mu.mu)
    problem.lhs(CONSTRAINT)
    problem.dirichlet("left", lambda x, mu: [mu.U * 4e4 * x[1] * (0.01 - x[1]), 0], field=0)
    problem.dirichlet(["top", "bottom"], field="velocity")
    return problem


def test_a_velocity_that_the_constraint_fixes_within_the_basis_has_a_sound_estimate():
    problem = poiseuille()
    problem.lhs(CONVECTION, 1e3)
    model = rbeim.build(problem, 1e-3)
    assert model.report.converged
    assert model.solve_many(model.parameters.sample(2000, seed=1)).relative_error.max() < 1e-9


@pytest.mark.parametrize("where", [{"point": (0.005, 0.005)}, {"boundary": "right", "value": 10}])
def test_a_pressure_that_is_fixed_beside_an_outlet_is_warned_of(where):
    problem = poiseuille()
    problem.dirichlet(field="pressure", **where)
    with pytest.warns(rbeim.RbeimWarning, match="mass is not conserved"):
        problem.solve([1, 1e-3])


def test_rubber_that_is_pressed_in_a_die_reaches_the_tolerance():
    ranges = {"G": Range(1e5, 1e7, scale="log"), "K": Range(1e8, 1e12, scale="log"), "t": (-1, 1)}
    problem = rbeim.Problem(rectangle(8, 4, 0.04, 0.02), ranges, fields=FIELDS)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: 2 * w.mu.G * ddot(sym_grad(u), sym_grad(v))))
    problem.lhs(CONSTRAINT)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -p * q / w.mu.K))
    problem.rhs(LinearForm(lambda v, q, w: 5e7 * w.mu.t * v[0] * w.x[1]))
    problem.dirichlet("top", [0, -1e-5], field=0)
    problem.dirichlet(["bottom", "left", "right"], field=0)
    model = rbeim.build(problem)
    found = model.solve_many(model.parameters.sample(500, seed=1))
    assert model.report.converged and found.certified.all()


def leaking_late(walls):
    """Its outflow follows its inflow up to the end time, and then doubles."""
    problem = rbeim.Problem(rectangle(4, 4), {"nu": (0.5, 2)}, fields=FIELDS)
    problem.lhs(VISCOUS, lambda mu: mu.nu)
    problem.lhs(CONSTRAINT)
    problem.mass(INERTIA)
    problem.dirichlet("left", lambda x: [x[1] * (1 - x[1]), 0], field=0)
    problem.dirichlet("right", lambda x, t: [x[1] * (1 - x[1]) * (1 + (t > 1.1)), 0], field=0)
    problem.dirichlet(walls, field="velocity")
    problem.evolve(1, 2)
    return problem


def stepped_to_the_end(problem):
    stepper = rbeim.build(problem, 1e-3).stepper()
    assert max(stepper.step([1]).relative_error for _ in range(2)) < 1e-3
    return stepper


def test_a_stepper_warns_that_an_enclosed_flow_is_not_checked_past_the_end():
    stepper = stepped_to_the_end(leaking_late(["top", "bottom"]))
    with pytest.warns(rbeim.RbeimWarning, match="end time 1, .* not checked for a net flux"):
        stepper.step([1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_pinned", [False, True])
def test_a_late_net_flux_shows_in_the_figure_of_a_flow_without_a_gauge(is_pinned):
    problem = leaking_late(["top", "bottom"] if is_pinned else "bottom")
    if is_pinned:
        problem.dirichlet(point=(0.5, 0.5), field="pressure")
    assert stepped_to_the_end(problem).step([1]).relative_error > 0.05
