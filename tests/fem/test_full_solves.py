"""Full solves against stored values, exact solutions and plain scikit-fem."""

import copy

import numpy as np
import pytest
import skfem
from kit import block_conductivity, gallery, line, poisson, square
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, LinearForm, MeshTri, condense, solve
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.linalg import solvers

ONE = {"a": (0.5, 2)}


def test_thermal_block_matches_the_values_stored_by_pymor():
    axis = np.linspace(0, 1, 101)
    mesh = skfem.MeshQuad.init_tensor(axis, axis).to_meshtri(style="x")
    basis = Basis(mesh, skfem.ElementTriP1())
    parameters = {"k": rbeim.Range(0.1, 1, size=4)}
    problem = poisson(basis, parameters, block_conductivity, inner_product=laplace)
    u = problem.solve(
        [0.796560443700367, 0.4949905957768471, 0.8727381279202442, 0.7276312261534275]
    )
    assert basis.N == 20201
    assert problem.norm(u) == pytest.approx(0.2664481437, abs=1e-10)
    assert np.sqrt(u @ mass.assemble(basis) @ u) == pytest.approx(0.0581418311, abs=1e-10)


def test_disc_in_a_block_matches_fenics(shared_data):
    folder = shared_data / "snapshots" / "thermal"
    points, cells, rows, stored = (
        np.load(folder / f"tut1_{name}.npy") for name in ("coord", "triangles", "mu", "snapshots")
    )
    mesh = MeshTri(np.ascontiguousarray(points if len(points) == 2 else points.T), cells.T)
    mesh = mesh.with_subdomains(
        {"disc": lambda x: np.hypot(*x) < 0.5, "rest": lambda x: np.hypot(*x) >= 0.5}
    ).with_boundaries({"bottom": lambda x: x[1] < -0.9999, "top": lambda x: x[1] > 0.9999})
    problem = rbeim.Problem(Basis(mesh, skfem.ElementTriP1()), {"k": (0.1, 10), "flux": (-1, 1)})
    problem.lhs(laplace, lambda mu: mu.k, subdomain="disc")
    problem.lhs(laplace, subdomain="rest")
    problem.rhs(unit_load, lambda mu: mu.flux, boundary="bottom")
    problem.dirichlet("top")
    model = rbeim.build(problem, 1e-9)
    for row, u in zip(rows, stored, strict=True):
        assert np.abs(problem.solve(row) - u).max() < 1e-13
        assert problem.norm(model.solve(row).field() - u) <= model.solve(row).error + 1e-13
        assert model.solve(row).relative_error <= 1e-9


@pytest.mark.parametrize(
    ("name", "values"),
    [
        (
            "nonaffine_reaction",
            {(-1, -1): 0.0162723876, (-0.01, -0.01): 0.0490040808, (-0.3, -0.05): 0.0355283568},
        ),
        (
            "nonlinear_reaction",
            {(1, 1): -0.0077531369, (10, 10): -0.2610457834, (0.3, 9): -0.1338524710},
        ),
    ],
)
def test_reaction_problems_match_their_reference_integrals(name, values):
    problem = gallery(name)
    weights = unit_load.assemble(problem.basis)
    for row, integral in values.items():
        assert weights @ problem.solve(row) == pytest.approx(integral, abs=1e-10)


@pytest.mark.parametrize(
    "basis",
    [
        Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2()),
        Basis(MeshTri().refined(1), skfem.ElementTriP2()),
        Basis(skfem.MeshQuad().refined(1), skfem.ElementQuad2()),
        Basis(skfem.MeshTet().refined(1), skfem.ElementTetP2()),
        Basis(skfem.MeshHex().refined(1), skfem.ElementHex2()),
    ],
)
def test_robin_and_dirichlet_terms_reproduce_a_quadratic(basis):
    """u = 1 + a x² has u' + 3u = 3 + 5a at x = 1, and no flux on the other sides."""
    problem = rbeim.Problem(basis, ONE)
    problem.lhs(laplace)
    problem.lhs(mass, 3, boundary=lambda x: x[0] == 1)
    problem.rhs(unit_load, lambda mu: 3 + 5 * mu.a, boundary=lambda x: x[0] == 1)
    problem.rhs(unit_load, lambda mu: -2 * mu.a)
    problem.dirichlet(lambda x: x[0] == 0, 1.0)
    problem.probe("inside", [0.3] * len(basis.doflocs))
    np.testing.assert_allclose(problem.solve([1.5]), 1 + 1.5 * basis.doflocs[0] ** 2)
    assert rbeim.build(problem, 1e-9).solve([1.5]).outputs["inside"] == pytest.approx(1.135)


@pytest.mark.parametrize("components", [0, [0], "u^1"])
def test_vector_elements_take_dirichlet_values_by_component(components):
    basis = square(4, skfem.ElementVector(skfem.ElementTriP2()))
    problem = rbeim.Problem(basis, ONE)
    problem.lhs(linear_elasticity(2.0, 1.0))
    problem.dirichlet("left", components=0)
    problem.dirichlet("bottom", components=1)
    problem.dirichlet("right", lambda mu: mu.a, components=components)
    u, (across, up) = problem.solve([0.7]), basis.split_indices()
    np.testing.assert_allclose(u[across], 0.7 * basis.doflocs[0, across], atol=1e-12)
    np.testing.assert_allclose(u[up], -0.35 * basis.doflocs[1, up], atol=1e-12)


def test_a_vector_dirichlet_value_and_the_later_condition_wins():
    basis = square(3, skfem.ElementVector(skfem.ElementTriP1()))
    problem = rbeim.Problem(basis, ONE)
    problem.lhs(linear_elasticity())
    problem.dirichlet(value=5.0)
    problem.dirichlet(value=lambda x, mu: [-mu.a * x[1], mu.a * x[0]])
    u, (across, up) = problem.solve([2]), basis.split_indices()
    np.testing.assert_allclose(u[across], -2 * basis.doflocs[1, across], atol=1e-12)
    np.testing.assert_allclose(u[up], 2 * basis.doflocs[0, up], atol=1e-12)


def test_fields_per_dof_cell_and_vertex_work_on_cells_facets_and_dofs():
    basis = square(4, skfem.ElementTriP2())
    x, mesh = basis.doflocs, basis.mesh
    per_cell = np.random.default_rng(0).uniform(1, 2, mesh.nelements)
    problem = rbeim.Problem(basis, ONE)
    k, height = problem.field(per_cell), problem.field(mesh.p[1])
    modes = problem.field([x[0] ** 2, x[1]])
    problem.lhs(laplace, lambda mu: k**mu.a)
    problem.rhs(unit_load, lambda mu: modes @ [mu.a, 1])
    problem.rhs(unit_load, height, boundary="right")
    problem.dirichlet("left", lambda: modes[1])
    weight = per_cell[:, None] ** 1.5
    matrix = BilinearForm(lambda u, v, w: weight * dot(u.grad, v.grad)).assemble(basis)
    load = LinearForm(lambda v, w: (1.5 * w.x[0] ** 2 + w.x[1]) * v).assemble(basis)
    load += LinearForm(lambda v, w: w.x[1] * v).assemble(basis.boundary("right"))
    expected = solve(*condense(matrix, load, x=x[1].copy(), D=basis.get_dofs("left")))
    np.testing.assert_allclose(problem.solve([1.5]), expected, atol=1e-12)


def test_overlapping_tags_count_each_cell_once():
    mesh = square(4).mesh.with_subdomains({"a": lambda x: x[0] < 0.75, "b": lambda x: x[0] > 0.25})
    problem = rbeim.Problem(Basis(mesh, skfem.ElementTriP1()), ONE)
    problem.lhs(laplace, subdomain=["a", "b"])
    problem.rhs(unit_load)
    problem.dirichlet(["left", "right", "top", "bottom", "left"])
    np.testing.assert_allclose(problem.solve([1]), poisson(square(4), ONE).solve([1]))


def test_a_node_in_no_cell_changes_nothing():
    clean = square(4).mesh
    mesh = MeshTri(np.hstack([[[5], [5]], clean.p]), clean.t + 1)
    problem = poisson(Basis(mesh, skfem.ElementTriP1()), ONE, lambda mu: mu.a)
    expected = poisson(square(4), ONE).solve([1])
    np.testing.assert_allclose(rbeim.build(problem).solve([1]).field()[1:], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (MeshTri().refined(2), skfem.ElementTriP1()),
        (skfem.MeshQuad().refined(2), skfem.ElementQuad1()),
    ],
)
def test_probes_at_the_vertices_of_a_rotated_and_shifted_square(mesh, element):
    turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    mesh = type(mesh)(turn @ mesh.p + 1000, mesh.t)
    problem = rbeim.Problem(Basis(mesh, element), ONE)
    problem.lhs(laplace)
    problem.lhs(mass, boundary=lambda x: x[0] > 0)
    problem.rhs(unit_load, lambda x, mu: mu.a * (x[0] - 999))
    for index, point in enumerate(mesh.p.T):
        problem.probe(str(index), point)
    outputs = rbeim.build(problem, 1e-9).solve([1.2]).outputs
    np.testing.assert_allclose(list(outputs.values()), problem.solve([1.2]), rtol=1e-9)
    with pytest.raises(rbeim.RbeimError, match=r"probe 'far' .* outside the mesh"):
        problem.probe("far", (0, 0))


def test_a_high_order_line_element_is_evaluated_anew_at_each_place():
    """u = x³, held by a Robin condition at each end."""
    problem = rbeim.Problem(Basis(line(2).mesh, skfem.ElementLinePp(3)), ONE)
    problem.lhs(laplace)
    problem.rhs(unit_load, lambda x: -6 * x[0])
    problem.lhs(mass, boundary="left")
    problem.lhs(mass, boundary="right")
    problem.rhs(unit_load, 4, boundary="right")
    problem.probe("near", [0.1])
    problem.probe("far", [0.7])
    assert rbeim.build(problem).solve([1]).outputs == pytest.approx({"near": 0.001, "far": 0.343})


def test_a_hierarchical_element_takes_a_constant_and_refuses_more():
    problem = rbeim.Problem(Basis(skfem.MeshQuad().refined(1), skfem.ElementQuadP(3)), ONE)
    problem.lhs(laplace)
    problem.dirichlet(value=lambda mu: mu.a)
    assert unit_load.assemble(problem.basis) @ problem.solve([2]) == pytest.approx(2)
    problem.dirichlet(value=lambda x: x[0])
    with pytest.raises(rbeim.RbeimError, match="point values"):
        problem.solve([2])


def test_multigrid_is_not_misled_by_a_penalty(monkeypatch):
    problem = rbeim.Problem(square(40), ONE)
    problem.lhs(laplace, lambda mu: mu.a)
    problem.rhs(unit_load)
    problem.lhs(mass, 1e20, boundary="left")
    problem.rhs(unit_load, 300e20, boundary="left")
    direct = problem.solve([1])
    monkeypatch.setitem(solvers._MULTIGRID_FROM, 2, 1)
    monkeypatch.delattr(solvers, "_direct")
    np.testing.assert_allclose(problem.solve([1]), direct, atol=1e-7, rtol=0)


def test_a_matrix_without_parameters_is_factorised_once(monkeypatch):
    made, factor = [], solvers.Factor
    monkeypatch.setattr(solvers, "Factor", lambda *a, **k: made.append(1) or factor(*a, **k))
    problem = poisson(square(4), ONE, source=lambda mu: mu.a)
    np.testing.assert_allclose(problem.solve([2]), 2 * problem.solve([1]))
    assert len(made) == 1
    np.testing.assert_array_equal(copy.deepcopy(problem).solve([2]), problem.solve([2]))


def test_a_high_level_does_not_swamp_the_energy_norm():
    problem = poisson(square(8), ONE)
    u = problem.solve([1])
    assert problem.norm(1e5 + 1e-4 * u) == pytest.approx(1e-4 * problem.norm(u), rel=1e-4)


def test_the_default_norm_is_the_energy_at_the_reference_or_else_h1():
    basis, v = square(4), np.random.default_rng(0).normal(size=25)
    problem = poisson(basis, {"a": rbeim.Range(1, 100, scale="log")}, lambda mu: mu.a)
    assert problem.norm(v) ** 2 == pytest.approx(10 * v @ laplace.assemble(basis) @ v)
    problem.lhs(mass, -1000)
    h1 = laplace.assemble(basis) + mass.assemble(basis)
    assert problem.norm(v) ** 2 == pytest.approx(v @ h1 @ v)


def test_multigrid_and_a_users_solver_agree_with_the_factorisation(monkeypatch):
    basis, calls = Basis(skfem.MeshTet().refined(3), skfem.ElementTetP1()), []
    diffusion = lambda x, mu: 1 + mu.a * x[2]  # noqa: E731
    direct = poisson(basis, ONE, diffusion).solve([2])
    own = poisson(basis, ONE, diffusion, solver=lambda a, b: calls.append(1) or spsolve(a, b))
    np.testing.assert_allclose(own.solve([2]), direct, atol=1e-13)
    assert calls
    monkeypatch.setitem(solvers._MULTIGRID_FROM, 3, 1)
    monkeypatch.delattr(solvers, "_direct")
    np.testing.assert_allclose(poisson(basis, ONE, diffusion).solve([2]), direct, atol=1e-12)


def test_a_conductivity_in_u_matches_the_kirchhoff_transform():
    problem = rbeim.Problem(line(16), ONE)
    problem.lhs(laplace, lambda u, mu: 1 + mu.a * u)
    problem.dirichlet("left")
    problem.dirichlet("right", 1.0)
    x = problem.basis.doflocs[0]
    np.testing.assert_allclose(problem.solve([2]), (np.sqrt(1 + 8 * x) - 1) / 2, atol=1e-12)


def test_continuation_gets_past_a_singular_first_jacobian():
    """With radiation alone, u = 0 gives Newton no direction. The flux balance fixes u."""
    problem = rbeim.Problem(line(8), {"q": (1, 100)})
    problem.lhs(laplace)
    problem.lhs(unit_load, lambda u: u**4, boundary="right")
    problem.rhs(unit_load, lambda mu: mu.q, boundary="left")
    np.testing.assert_allclose(problem.solve([16]), 2 + 16 * (1 - problem.basis.doflocs[0]))


def test_a_degenerate_conductivity_in_the_gradient():
    """-(|u'| u')' = 0 with a flux a at one end has the slope √a."""
    problem = rbeim.Problem(line(8), ONE)
    problem.lhs(laplace, lambda u: np.linalg.norm(u.grad))
    problem.rhs(unit_load, lambda mu: mu.a, boundary="right")
    problem.dirichlet("left")
    np.testing.assert_allclose(problem.solve([2]), np.sqrt(2) * problem.basis.doflocs[0])
