"""Full solves of solids: load steps, inverted cells, free motions and a published stress."""

import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, det, dot, eye, grad, identity, sym_grad, trace
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, unit_load
from solid_kit import block, cantilever, isochoric, neo_hooke, plain_cantilever, saint_venant

import rbeim
from rbeim.fem.terms import contraction

LAWS = [neo_hooke, isochoric, saint_venant]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("cells", [(16, 2), (6, 1, 1)])
def test_a_cantilever_that_hangs_down_matches_many_small_load_steps(law, cells):
    basis = block((0.08, 0.01, 0.01)[: len(cells)], cells)
    parts = lambda f, x, mu: law(f, 1e6, 2e6), lambda mu: (0, -mu.t)
    u = cantilever(basis, {"t": (0, 1e5)}, *parts).solve([6e4])
    assert np.abs(u).max() > 0.03
    np.testing.assert_allclose(u, plain_cantilever(basis, *parts, 12, t=6e4), atol=1e-10)


@pytest.mark.parametrize("lean", [0.01, -0.01])
def test_a_column_buckles_the_way_that_it_leans(lean):
    basis = block((0.2, 0.01), (10, 1), skfem.ElementTriP2())
    critical = np.pi**2 / 4 * 3e6 * 0.01**2 / 12 / 0.2**2
    parts = lambda f, x, mu: neo_hooke(f, 1e6, 2e6), lambda mu: (-mu.t, lean * mu.t)
    u = cantilever(basis, {"t": (0, 2 * critical)}, *parts).solve([1.5 * critical])
    tip = u[basis.get_dofs("right").all("u^2")].mean()
    # The elastica at 1.5 times the critical load: 0.79 of the length.
    assert tip == pytest.approx(np.sign(lean) * 0.79 * 0.2, rel=0.03)


@pytest.mark.parametrize("law", [neo_hooke, isochoric])
def test_an_end_that_is_turned_far_inverts_no_cell(law):
    """The smooth extension of these boundary values turns cells inside out."""
    basis = block((0.04, 0.01, 0.01), (8, 2, 2))
    problem = cantilever(
        basis, {"turn": (0, 3.2)}, lambda f, x, mu: law(f, 1e6, 2e6), lambda mu: [0]
    )

    def bent(x, mu):
        c, s, radius = np.cos(mu.turn), np.sin(mu.turn), 0.04 / 3
        arm = radius + x[1] - 0.005
        return [arm * s - 0.04, arm * c - radius + 0.005 - x[1], 0]

    problem.dirichlet("right", bent)
    state = basis.interpolate(u := problem.solve([3.0]))
    f = identity(state) + grad(state)
    assert det(f).min() > 0
    force = skfem.LinearForm(lambda v, _: ddot(law(f, 1e6, 2e6), grad(v))).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs(["left", "right"]))
    assert np.abs(force[free]).max() < 1e-9 * np.abs(force).max() and u.any()


def test_a_law_with_a_value_in_inverted_cells_is_not_solved_there():
    parts = lambda f, x, mu: saint_venant(f, 1e6, 0), lambda mu: [0]
    problem = cantilever(block((0.01, 0.01), (2, 2)), {"d": (0, 0.02)}, *parts)
    problem.dirichlet("right", lambda mu: [-mu.d, 0])
    assert problem.solve([0.001]).min() == pytest.approx(-0.001)
    with pytest.raises(rbeim.RbeimError, match="inside out"):
        problem.solve([0.02])


def loose(basis, nonlinear=False):
    problem = rbeim.Problem(basis, {"k": (1, 2)})
    if nonlinear:
        law = lambda v, w: ddot(neo_hooke(identity(w.u) + grad(w.u), 1e11, 1e11), grad(v))  # noqa: E731
        problem.lhs(skfem.LinearForm(law))
    else:
        problem.lhs(linear_elasticity(1e11, 8e10), lambda mu: mu.k)
    problem.rhs(skfem.LinearForm(lambda v, _: v[0]), boundary="right")
    return problem


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("cells", "support", "motions"),
    [
        ((4, 2), None, "translate along x, and to translate along y, and to rotate about"),
        ((4, 2), {"boundary": "left", "components": 0}, "free to translate along y. "),
        ((4, 2), {"point": (0, 1)}, "free to rotate about (0, 1). "),
        ((4, 2, 2), {"boundary": "left", "components": [0, 1]}, "free to translate along z. "),
        (
            (4, 2, 2),
            {"boundary": "left", "components": [1, 2]},
            "translate along x, and to rotate about the axis along z through (0, ",
        ),
    ],
)
def test_a_body_that_can_move_is_told_which_way(cells, support, motions, nonlinear):
    problem = loose(block((2, 1, 1)[: len(cells)], cells), nonlinear)
    if support:
        problem.dirichlet(**support)
    for call in (lambda: problem.solve([1]), lambda: rbeim.build(problem)):
        with pytest.raises(rbeim.RbeimError, match="singular") as caught:
            call()
        assert motions in str(caught.value)


def test_a_loose_part_is_found_and_a_spring_holds_it():
    mesh = block((2, 1), (6, 2)).mesh.remove_elements(lambda x: abs(x[0] - 1) < 1 / 3)
    mesh = mesh.with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 2})
    problem = loose(skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1())))
    problem.dirichlet("left")
    with pytest.raises(rbeim.RbeimError, match=r"body with a node at \(1.333, 0\) is free"):
        problem.solve([1])
    problem.lhs(skfem.BilinearForm(lambda u, v, _: 1e3 * dot(u, v)), boundary="right")
    assert problem.solve([1]).max() == pytest.approx(1e-3, rel=1e-5)


def test_a_free_level_is_named():
    problem = rbeim.Problem(
        skfem.Basis(skfem.MeshTri(), skfem.ElementTriP1()), {"k": (1, 2)}, fields="T"
    )
    problem.lhs(laplace)
    problem.rhs(unit_load)
    with pytest.raises(rbeim.RbeimError, match="the field 'T' is free to change by a constant"):
        problem.solve([1])


def test_assembly_in_many_runs_of_cells_is_that_of_scikit_fem(monkeypatch):
    monkeypatch.setattr(contraction, "_RUN_ENTRIES", 900 * 7)
    basis = block((2, 1, 1), (3, 2, 2), skfem.ElementTetP2())
    form = skfem.BilinearForm(lambda u, v, w: (w.x[0] > 0.6) * ddot(sym_grad(u), sym_grad(v)))
    problem = loose(basis)
    problem.lhs(form)
    piece = problem._assembled().system.pieces[-1]
    assert abs(piece.value - form.assemble(basis)).max() < 1e-14


def test_the_elliptic_membrane_has_the_published_stress_and_its_reactions_balance():
    """NAFEMS LE1: σ_yy(2, 0) = 92.7 MPa."""
    square = skfem.MeshTri.init_tensor(np.linspace(0, 1, 17) ** 1.5, np.linspace(0, 1, 25) ** 1.5)
    square = skfem.MeshTri2.from_mesh(square.with_defaults()).with_defaults()
    s, angle = square.p[0], square.p[1] * np.pi / 2
    points = np.array([(2 + 1.25 * s) * np.cos(angle), (1 + 1.75 * s) * np.sin(angle)])
    mesh = skfem.MeshTri2(points, square.t, square.boundaries)

    def stress(u, mu):
        strain = sym_grad(u)
        return mu.E / (1 + mu.nu) * (strain + mu.nu / (1 - mu.nu) * eye(trace(strain), 2))

    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    problem = rbeim.Problem(basis, {"E": (1e11, 3e11), "nu": (0.2, 0.4), "p": (1e6, 2e7)})
    problem.lhs(skfem.BilinearForm(lambda u, v, w: ddot(stress(u, w.mu), sym_grad(v))))
    problem.rhs(skfem.LinearForm(lambda v, w: w.mu.p * dot(w.n, v)), boundary="right")
    problem.dirichlet("bottom", components=1)
    problem.dirichlet("top", components=0)
    problem.derived("stress", lambda w: stress(w.u, w.mu))
    problem.probe("hoop", (2, 0), field="stress", component=(1, 1))
    problem.reaction("down", "bottom", component=1)
    problem.reaction("left", "top", component=0)
    answer = rbeim.build(problem).solve({"E": 2.1e11, "nu": 0.3, "p": 1e7})
    assert answer.certified and answer.outputs["hoop"] == pytest.approx(92.7e6, rel=0.01)
    forces = [answer.outputs["down"], answer.outputs["left"]]
    assert forces == pytest.approx([-3.25e7, -2.75e7], rel=1e-9)
