"""Reduced models of waves: their inf-sup bounds, their resonances and their peaks."""

import runpy
import warnings

import numpy as np
import pytest
from export_kit import assert_exports
from kit import ROOT, square, unfinished
from scipy.sparse.linalg import eigsh
from skfem import (
    Basis,
    BilinearForm,
    ElementLineP2,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    LinearForm,
)
from skfem.helpers import ddot, div, dot, grad
from skfem.models.poisson import laplace, mass, unit_load
from wave_kit import assert_bounds_hold, duct, inf_sup, resonances, string

import rbeim
from rbeim.errors import InputError, SolveError
from rbeim.fem.groups import Role
from rbeim.offline.waves.peaks import rows_at_poles
from rbeim.online.kernels.errors.inf_sup import anchored_bound, rotated_bound

HORN = ROOT.parent / "shared" / "data" / "meshes" / "horn.msh"


def rayleigh():
    problem = string({"k": (0.5, 20)})
    damping = 1e-3 * laplace.assemble(problem.basis) + 0.1 * mass.assemble(problem.basis)
    problem.lhs(damping, lambda mu: 1j * mu.k)
    return problem


def radiating(drift=0.0):
    problem = rbeim.Problem(duct(), {"k": (0.5, 9)})
    problem.lhs(BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) + drift * grad(u)[0] * v))
    problem.lhs(mass, lambda mu: -(mu.k**2))
    problem.lhs(mass, lambda mu: 0.7j * mu.k, boundary="right")
    problem.dirichlet("left", lambda mu: np.exp(1j * mu.k))
    problem.output("mean", unit_load, 1 - 2j)
    return problem


def sprung():
    problem = string({"k": (1, 8)})
    problem.lhs(mass, lambda mu: 2 * mu.k, subdomain="far")
    return problem


def two_strings():
    problem = rbeim.Problem(duct().with_element(ElementLineP2() * ElementLineP2()), {"k": (1, 8)})

    def form(u, p, v, q, w):
        stiffness = dot(grad(u), grad(v)) + 2 * dot(grad(p), grad(q)) + 9 * (u - p) * (v - q)
        return (1 + 0.05j) * stiffness - w.mu.k**2 * (u * v + p * q)

    problem.lhs(BilinearForm(form))
    problem.rhs(LinearForm(lambda v, q, w: w.x[0] * v))
    problem.dirichlet()
    return problem


PROVEN = {
    "loss factor": (
        lambda: string({"k": (0, 20), "eta": (0.01, 0.1)}, lambda mu: 1 + 1j * mu.eta),
        "rotation",
    ),
    "Rayleigh": (rayleigh, "rotation"),
    "two fields": (two_strings, "rotation"),
    "radiating": (radiating, "anchors"),
    "not symmetric": (lambda: radiating(0.5), "anchors"),
    "undamped": (lambda: string({"k": (0, 14)}), "counting eigenvalues"),
    "two materials": (
        lambda: string({"k": (1, 9), "c": (1, 2)}, lambda mu: mu.c),
        "counting eigenvalues",
    ),
    "three terms": (sprung, "counting eigenvalues"),
    "complex load": (
        lambda: string({"k": (1, 8)}, load=lambda x: np.exp(3j * x[0])),
        "counting eigenvalues",
    ),
}


def proven_constant(problem, model, row):
    frame, system = model._contents.reduced.frame, problem._assembled().system
    c = frame.wave_terms @ system.theta(np.append(row, 0))[frame.coupling_factors]
    arrays = c, frame.wave_norms, frame.anchors, frame.gaps
    return max(
        rotated_bound(c, frame.wave_norms, frame.rotations),
        anchored_bound(*arrays, frame.two_sided, 1.0)[0],
    )


@pytest.mark.parametrize("kind", PROVEN)
def test_the_inf_sup_bound_is_under_the_least_singular_value(kind):
    make, method = PROVEN[kind]
    problem = make()
    model = rbeim.build(problem)
    assert model.report.coercivity == method and not model.report.no_proof
    rows = np.vstack([model.parameters.sample(40, seed=7), model.parameters.box.low])
    shares = [proven_constant(problem, model, row) / inf_sup(problem, row) for row in rows]
    assert 0 < min(shares) <= max(shares) <= 1 and max(shares) > 0.02
    assert np.median(assert_bounds_hold(problem, model, rows)) < 1000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)  # a row may fall on a resonance
        many = model.solve_many(model.parameters.sample(20000, seed=1))
    assert many.certified.mean() > 0.999


def test_one_anchor_serves_each_gap_between_resonances():
    problem = string({"k": (1, 14)})
    model = rbeim.build(problem)
    assert len(model._contents.reduced.frame.anchors) == 5
    near = np.outer(resonances(problem.basis)[:4], [1 - 2e-4, 1 + 2e-4]).reshape(-1, 1)
    assert_bounds_hold(problem, model, near)


@pytest.mark.parametrize("stiffness", [1.0, 1 + 0j, lambda x, mu: 1 + 0 * np.sin(mu.k * x[0]) ** 2])
@pytest.mark.parametrize("load", [None, 1.0], ids=["excited", "symmetric"])
def test_a_query_on_a_resonance_is_refused(stiffness, load):
    problem = string({"k": (1, 10)}, stiffness, load)
    model, poles = rbeim.build(problem), resonances(problem.basis)[:3]
    for k in poles:
        for ask in (model.solve, model.gradient, lambda mu: model.solve(mu, estimate=False)):
            with pytest.raises(SolveError, match="resonance without damping"):
                ask([k])
    with pytest.warns(rbeim.RbeimWarning, match="resonance"):
        assert model.solve_many([[poles[0]], [5.0]]).failed.tolist() == [True, False]
    beside = model.solve([poles[0] * (1 + 5e-5)], estimate=False)
    assert np.isnan([beside.error, beside.output_errors["quarter"]]).all()


def assert_refused_only_near(model, poles, width):
    """`poles` are rows on resonances, with the frequency first."""
    for estimate in (True, False):
        with pytest.warns(rbeim.RbeimWarning, match="resonance without damping"):
            assert model.solve_many(poles, estimate=estimate).failed.all()
    for side in (1 - width, 1 + width):
        rows = np.column_stack([side * poles[:, 0], poles[:, 1:]])
        assert (model.solve_many(rows).relative_error < 1e-2).all()


def graded(high, phase=1.0):
    """A symmetric string whose modes change with `a`, and rows on all its resonances. The load
    excites every other one."""

    def stiffness(x, a):
        return np.exp(a * np.cos(2 * np.pi * x[0]))

    problem = string({"k": (1, high), "a": (0, 0.8)}, lambda x, mu: stiffness(x, mu.a), phase)
    poles = []
    for a in np.linspace(0, 0.8, 7):
        form = BilinearForm(lambda u, v, w, a=a: stiffness(w.x, a) * dot(grad(u), grad(v)))
        poles += [[k, a] for k in resonances(problem.basis, form) if k < 0.99 * high]
    return problem, np.array(poles)


@pytest.mark.parametrize(("method", "phase"), [("greedy", 1.0), ("greedy", 1j), ("pod", 1.0)])
def test_an_estimate_is_refused_on_resonances_that_no_load_excites(method, phase):
    problem, poles = graded(15, phase)
    assert len(poles) >= 28
    assert_refused_only_near(rbeim.build(problem, 1e-3, method=method), poles, 3e-4)


def one_mode_load(x, mu):
    """It is not affine, and all but the first mode."""
    return np.sin(np.pi * x[0]) + 1e-9 * mu.k ** x[0]


def test_a_basis_without_room_for_its_modes_has_not_converged():
    model = unfinished(string({"k": (4, 8)}, load=one_mode_load), 1e-2, max_size=1)
    assert not model.report.converged and "every resonant mode" in model.report.stop_reason


@pytest.mark.slow
def test_each_hp_cell_holds_its_own_resonances():
    problem = string({"k": (4, 26)}, load=one_mode_load)
    model = rbeim.build(problem, 1e-2, hp=7)
    assert model.cells > 1 and model.report.converged
    assert_refused_only_near(model, resonances(problem.basis)[1:8, None], 3e-4)


def test_a_resonance_is_refused_where_the_loss_vanishes():
    problem = string({"k": (1, 14), "eta": (0, 0.05)}, lambda mu: 1 + 1j * mu.eta, 1.0)
    model, poles = rbeim.build(problem), resonances(problem.basis)[:4]
    assert model.report.coercivity == "anchors"
    assert_refused_only_near(model, np.column_stack([poles, 0 * poles]), 5e-3)
    assert_bounds_hold(problem, model, [[k, 0.02] for k in poles])


def test_a_resonance_is_refused_where_the_damper_sits_on_a_node():
    problem = string({"k": (1, 14)}, load=1.0)
    middle = problem.basis.point_source(np.array([0.5]))
    problem.lhs(np.outer(middle, middle), lambda mu: 0.3j * mu.k)
    model, poles = rbeim.build(problem), resonances(problem.basis)[:4, None]
    assert_refused_only_near(model, poles[1::2], 1e-3)
    assert_bounds_hold(problem, model, poles[::2])


def test_a_range_may_end_on_a_resonance():
    problem = string({"k": tuple(resonances(duct())[:2])})
    assert_bounds_hold(problem, rbeim.build(problem), np.linspace(3.2, 6.2, 9)[:, None])


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_an_estimate_knows_a_resonance_that_the_load_hardly_excites(method):
    def stiffness(x, mu):
        return 1 + 0.05 * np.cos(mu.k * (x[0] - 0.5))

    problem = string({"k": (4, 8)}, stiffness, lambda x: 1 + 3e-5 * x[0])
    model = rbeim.build(problem, method=method)
    assert "not affine" in model.report.no_proof and "not affine" in repr(model)
    grid = np.linspace(6, 6.5, 26)
    for _ in range(2):
        pole = grid[np.argmin([inf_sup(problem, [k]) for k in grid])]
        grid = pole + (grid - grid.mean()) / 12
    rows = pole + np.outer([-1, 1], np.geomspace(2e-3, 0.3, 8)).reshape(-1, 1)
    assert_bounds_hold(problem, model, rows, certified=False)


def test_the_search_finds_every_pole_of_a_reduced_model():
    problem = string({"k": (1, 20)})
    model = unfinished(problem, max_size=6)
    cell, system = model._contents.reduced.cells[0], problem._assembled().system
    stiffness, inertia = (
        cell.stiffness * system.theta(np.array([1.0, 0]))[cell.stiffness_factors, None, None]
    )
    poles = np.sqrt(np.linalg.eigvals(np.linalg.solve(-inertia, stiffness)).real)
    rows = rows_at_poles(model._engine, model.parameters.box, np.random.default_rng(0))
    assert (poles < 20).sum() >= 4
    assert np.abs(rows - poles[poles < 20]).min(axis=0).max() < 1e-5


def test_no_peak_of_a_lightly_damped_sweep_passes_the_tolerance():
    problem = string({"k": (1, 30)}, 1 + 1e-3j, lambda x: 1 + 1e-3 * x[0])
    model = rbeim.build(problem, training=3)
    assert model.solve_many(np.linspace(1, 30, 200_001)[:, None]).relative_error.max() < 1.2e-4
    assert_bounds_hold(problem, model, resonances(problem.basis)[:9, None])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "pod"}, {"hp": 5}, {"screen": True}, {"workers": 2}], ids=str
)
def test_every_way_to_build_and_to_ask(options, tmp_path):
    problem = PROVEN["loss factor"][0]()
    rbeim.build(problem, **options).save(tmp_path / "model.h5")
    model = rbeim.load(tmp_path / "model.h5")
    rows = model.parameters.sample(40, seed=3)
    assert_bounds_hold(problem, model, rows)
    assert model.size <= options.get("hp", 16) and model.report.dofs == problem.basis.N
    many, one = model.solve_many(rows), model.solve(rows[5])
    assert one.coefficients.shape == (model.size,) and one.coefficients.dtype == complex
    assert many.coefficients[5] == pytest.approx(one.coefficients, rel=1e-8, abs=1e-12)
    assert many.outputs["quarter"][5] == pytest.approx(one.outputs["quarter"])
    steps = 1e-6 * np.eye(2)
    ahead, behind = (model.solve_many(rows[5] + s * steps).outputs["quarter"] for s in (1, -1))
    assert model.gradient(rows[5])["quarter"] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)
    if not options:
        assert len(model.report.history) == model.size + 1
        with pytest.raises(InputError, match="real model"):
            rbeim.build_observer(model)


def test_a_matched_layer_lets_a_wave_out():
    problem = rbeim.Problem(duct(60), {"k": (5, 15)})

    def stretch(x, mu):
        return 1 - 60j * np.maximum(x[0] - 0.5, 0) / mu.k

    problem.lhs(laplace, lambda x, mu: 1 / stretch(x, mu))
    problem.lhs(mass, lambda x, mu: -(mu.k**2) * stretch(x, mu))
    problem.dirichlet("left", 1.0)
    problem.dirichlet("right")
    problem.probe("inside", [0.4])
    model, rows = rbeim.build(problem), np.linspace(5, 15, 11)[:, None]
    assert_bounds_hold(problem, model, rows, certified=False)
    assert model.solve_many(rows).outputs["inside"] == pytest.approx(
        np.exp(-0.4j * rows[:, 0]), 1e-3
    )


def test_an_oscillating_flow_has_a_stable_basis():
    basis = square(4, ElementVector(ElementTriP2()) * ElementTriP1())
    problem = rbeim.Problem(basis, {"omega": (1, 100)}, fields=("velocity", "pressure"))
    problem.lhs(
        BilinearForm(lambda u, p, v, q, w: ddot(grad(u), grad(v)) - div(u) * q - div(v) * p)
    )
    problem.lhs(BilinearForm(lambda u, p, v, q, w: 1j * w.mu.omega * dot(u, v)))
    problem.dirichlet("top", [1, 0], field="velocity")
    problem.dirichlet(["left", "bottom"], field="velocity")
    model = rbeim.build(problem)
    assert model.report.multipliers == ["pressure"]
    rows = model.parameters.sample(10, seed=1)
    assert_bounds_hold(problem, model, rows, certified=model.solve(rows[0]).certified)


def test_a_given_constant_is_trusted_unless_it_is_seen_to_be_wrong():
    def make(constant):
        return string({"k": (1, 9)}, 1 + 0.1j, coercivity=constant)

    assert rbeim.build(make(1e-3)).solve([3]).certified
    with pytest.warns(rbeim.RbeimWarning, match="constant 1 is too large"):
        model = rbeim.build(make(1))
    assert not model.solve([3]).certified and not model.solve_many([[3]]).certified.any()


def libmesh_horn(ranges, **options):
    basis = Basis(rbeim.read_mesh(HORN), ElementTriP2())
    product = laplace.assemble(basis) + mass.assemble(basis)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)  # of the slit along the horn's wall
        problem = rbeim.Problem(basis, {"k": ranges}, inner_product=product, **options)
    problem.lhs(laplace, lambda mu: 1 + 0.001j * mu.k)
    problem.lhs(mass, lambda mu: -(mu.k**2))
    problem.lhs(mass, lambda mu: 1j * mu.k, boundary="1")
    problem.lhs(mass, lambda mu: 1 / 24 + 1j * mu.k, boundary="2")
    problem.rhs(unit_load, lambda mu: 2j * mu.k, boundary="1")
    problem.output("inlet", unit_load, boundary="1")
    return problem


REFLECTIONS = {0.1: 0.92857349, 0.5: 0.48336469, 1: 0.22546611, 2: 0.07332670}


@pytest.mark.slow
@pytest.mark.skipif(not HORN.exists(), reason="needs the shared data")
def test_the_horn_has_the_residuals_of_libmesh():
    residuals = [
        *(3.99997, 3.4849, 2.96968, 2.61347, 2.10863, 1.72996, 1.42359, 1.0109, 0.745944),
        *(0.698644, 0.473206, 0.352176, 0.259487, 0.0533705, 0.0484678, 0.0260765, 0.0169111),
    ]
    problem, rows = libmesh_horn((0, 2), coercivity=1), np.linspace(0, 2, 100)[:, None]
    model = unfinished(problem, 0, relative=False, training=rows, max_size=16)
    assert model.report.history == pytest.approx(residuals, rel=1e-5)
    found = unfinished(problem, 1e-5).solve_many([[k] for k in REFLECTIONS]).outputs["inlet"]
    assert np.abs(found - 1) == pytest.approx(list(REFLECTIONS.values()), abs=1e-5)


def coarse(name, size):
    return runpy.run_path(str(ROOT / "problems" / f"{name}.py"))[name](size)


@pytest.mark.slow
def test_the_gallerys_horn_is_certified_and_reflects_as_that_of_libmesh():
    problem = coarse("horn", 0.5)
    model = rbeim.build(problem)
    assert_bounds_hold(problem, model, np.linspace(0.1, 2, 40)[:, None])
    assert_exports(problem, model)
    found = model.solve_many([[k] for k in REFLECTIONS]).outputs["reflection"]
    assert np.abs(found) == pytest.approx(list(REFLECTIONS.values()), abs=0.01)


@pytest.mark.slow
def test_the_frame_is_certified_at_each_of_its_resonances():
    problem = coarse("damped_frame", 2)
    halves = problem._assembled().system.halves
    stiffness, _, inertia = (
        halves.restrict(each.value) * halves.theta(np.array([1.0, 1, 0]))[each.factor]
        for each in halves.of(Role.STIFFNESS)
    )
    peaks = np.sqrt(eigsh(stiffness, 20, -inertia, 0)[0])
    assert (peaks < 2000).sum() >= 10
    frequencies = np.append(peaks[peaks < 2000], np.linspace(0, 2000, 50))
    model = rbeim.build(problem)
    assert_bounds_hold(problem, model, [[f, 0.005] for f in frequencies])
    assert_exports(problem, model)


@pytest.mark.slow
def test_the_cavity_is_certified_in_edge_elements():
    problem = coarse("lossy_cavity", 1)
    model = rbeim.build(problem)
    assert_bounds_hold(problem, model, model.parameters.sample(30, seed=1))
    assert_exports(problem, model)


def test_a_box_that_is_all_near_a_resonance_is_trained_all_the_same():
    pole = resonances(duct())[1]
    ranges = {"k": (pole * (1 - 3e-5), pole * (1 + 3e-5)), "s": (0.2, 0.8)}
    problem = string(ranges, load=lambda x, mu: np.exp(-30 * (x[0] - mu.s) ** 2))
    rows = np.column_stack([pole * np.linspace(1 - 3e-5, 1 + 3e-5, 12), np.linspace(0.2, 0.8, 12)])
    assert_bounds_hold(problem, rbeim.build(problem), rows, certified=False)


@pytest.mark.parametrize("phase", [1, 1 + 0.1j])
def test_terms_that_cancel_in_a_positive_sum_are_no_resonance(phase):
    problem = rbeim.Problem(duct(), {"k": (1e-6, 1e-5), "s": (0.2, 0.8)})
    problem.lhs(laplace, phase)
    problem.lhs(laplace, lambda mu: phase * (mu.k - 1), subdomain="far")
    problem.rhs(unit_load, lambda x, mu: np.exp(-30 * (x[0] - mu.s) ** 2))
    problem.dirichlet()
    model = rbeim.build(problem, 1e-3)
    assert_bounds_hold(problem, model, model.parameters.sample(20, seed=1), certified=False)


@pytest.mark.parametrize("seed", range(3))
def test_a_soft_mount_is_certified_on_both_sides_of_its_low_resonance(seed):
    problem = rbeim.Problem(duct(8), {"f": rbeim.Range(0.1, 4000, scale="log")})
    problem.lhs(laplace, 2.1e11)
    problem.lhs(mass, 1e6, boundary="left")
    problem.lhs(mass, lambda mu: -7850 * (2 * np.pi * mu.f) ** 2)
    problem.rhs(unit_load, boundary="right")
    model = rbeim.build(problem, 1e-3, seed=seed)
    answers = model.solve_many([[0.1], [1], [1.7], [1.9], [50]])
    assert answers.certified.all() and (answers.relative_error > 0).all()


def test_a_complex_parameter_is_refused():
    model = rbeim.build(radiating())
    for mu in ({"k": np.complex128(2 + 1j)}, [np.complex64(2 + 1j)]):
        with pytest.raises(InputError):
            model.solve(mu)


def test_a_cache_tells_a_term_from_its_conjugate(tmp_path):
    solves = []
    for stiffness in (1 + 0.1j, 1 + 0.1j, 1 - 0.1j):
        problem = string({"k": (1, 9)}, stiffness)
        model = rbeim.build(problem, cache=tmp_path)
        assert_bounds_hold(problem, model, model.parameters.sample(3, seed=1))
        solves.append(model.report.truth_solves)
    assert solves[1] == 0 < solves[0] == solves[2]
