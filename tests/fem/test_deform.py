"""Under `deform`, the full problem is that of a plain one on `mesh_at(mu)`, or of scikit-fem."""

import warnings

import numpy as np
import pytest
import skfem
from skfem import Basis, BilinearForm, Functional, LinearForm
from skfem.helpers import ddot, div, dot, grad, identity, sym_grad
from skfem.models.poisson import laplace, mass, unit_load
from solid_kit import block, neo_hooke, plain_cantilever

import rbeim

RANGES, ROW = {"a": (0, 0.3), "b": (0.5, 2)}, [0.23, 1.7]


def linear(x, mu):
    """The displacement is linear in the parameters."""
    return [
        x[i] + mu.a * x[i - 1] ** 2 + (mu.b - 1) * x[i] * (1 + x[i - 1]) / 4 for i in range(len(x))
    ]


def wavy(x, mu):
    return [x[i] + 0.3 * np.sin(mu.b * x[i - 1] + mu.a * x[i]) for i in range(len(x))]


def mirrored(x, mu):
    return [-mu.b * x[0] + mu.a * x[-1] ** 2, *x[1:]]


def patchwise(x, mu):
    kink = np.minimum(x[0], 1 - x[0])
    return [mu.b * x[0] + mu.a * kink, *(each + mu.a * kink for each in x[1:])]


def tagged(mesh):
    sides = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    return mesh.with_boundaries(sides).with_subdomains({"core": lambda x: x[0] > 0.5})


def curved(kind, mesh):
    mesh = kind.from_mesh(mesh)
    mesh.p[1] += 0.1 * np.sin(3 * mesh.p[0]) * (1 + mesh.p[1])
    return tagged(mesh)


TRI, TET = tagged(skfem.MeshTri().refined(2)), tagged(skfem.MeshTet.init_tensor(*[[0, 0.5, 1]] * 3))
SPACES = {
    "line": (tagged(skfem.MeshLine().refined(3)), skfem.ElementLineP2()),
    "triangles": (TRI, skfem.ElementTriP2()),
    "curved": (curved(skfem.MeshTri2, skfem.MeshTri().refined(1)), skfem.ElementTriP2()),
    "quads": (tagged(skfem.MeshQuad().refined(2)), skfem.ElementQuad1()),
    "tetrahedra": (TET, skfem.ElementTetP1()),
    "hexahedra": (tagged(skfem.MeshHex().refined(1)), skfem.ElementHex1()),
}


def moved(problem, row=ROW):
    return Basis(problem.mesh_at(row), problem.basis.elem)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("position", [linear, wavy, mirrored, patchwise])
@pytest.mark.parametrize("space", SPACES)
def test_every_scalar_term_is_that_on_the_moved_mesh(space, position):
    inside = BilinearForm(
        lambda u, v, w: (2 + w.x[-1] ** 2 + w.h) * dot(grad(u), grad(v)) + u.grad[0] * v + u * v
    )
    wall = BilinearForm(lambda u, v, w: (1 + w.h) * u * v + 0.1 * dot(w.n, grad(u)) * v)
    flux = LinearForm(lambda v, w: (w.n[0] + w.x[0]) * v)
    outflow = Functional(lambda w: dot(grad(w.u), w.n) * w.u)
    problem = rbeim.Problem(Basis(*SPACES[space]), RANGES)
    problem.lhs(inside)
    problem.deform(position)
    problem.lhs(wall, boundary="right")
    problem.rhs(flux, boundary="right")
    problem.rhs(unit_load, lambda x: np.exp(x[0]), subdomain="core")
    problem.dirichlet("left", lambda x: x[0] + x[-1])
    problem.output("outflow", outflow, boundary="right")
    problem.reaction("inflow", "left")

    basis = moved(problem)
    nodes = np.array(
        position(problem.basis.mesh.p, type("Mu", (), dict(zip("ab", ROW, strict=True))))
    )
    assert_close(basis.mesh.p, nodes)
    right, fixed = basis.boundary("right"), basis.get_dofs("left").all()
    matrix = inside.assemble(basis) + wall.assemble(right)
    source = LinearForm(lambda v, w: np.exp(w.x[0]) * v).assemble(basis.with_elements("core"))
    load = flux.assemble(right) + source
    u = skfem.solve(*skfem.condense(matrix, load, x=basis.doflocs[0] + basis.doflocs[-1], D=fixed))
    assert_close(problem.solve(ROW), u)
    expected = [outflow.assemble(right, u=right.interpolate(u)), (matrix @ u - load)[fixed].sum()]
    assert_close(list(problem.evaluate(ROW).values()), expected)


@pytest.mark.parametrize("position", [linear, wavy, mirrored])
@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (TRI, skfem.ElementTriRT1()),
        (TRI, skfem.ElementTriN1()),
        (TET, skfem.ElementTetRT1()),
        (TET, skfem.ElementTetN1()),
        (SPACES["quads"][0], skfem.ElementQuadRT1()),
    ],
)
def test_the_piola_maps(mesh, element, position):
    def derivative(f):
        value = f.div if f.div is not None else f.curl
        return value if value.ndim == 3 else value[None]

    form = BilinearForm(lambda u, v, _: dot(u, v) + dot(derivative(u), derivative(v)))
    source = LinearForm(lambda v, w: w.x[0] * v[1] + w.x[1] * derivative(v)[0])
    flux = LinearForm(lambda v, w: dot(v, w.n) + v[0])
    problem = rbeim.Problem(Basis(mesh, element), RANGES)
    problem.lhs(form)
    problem.rhs(source)
    problem.rhs(flux, boundary="right")
    problem.deform(position)
    centre = mesh.p[:, mesh.t[:, 3]].mean(axis=1)
    problem.probe("value", centre, component=1)
    basis = moved(problem)
    u = skfem.solve(
        form.assemble(basis), source.assemble(basis) + flux.assemble(basis.boundary("right"))
    )
    assert_close(problem.solve(ROW), u)
    rule = mesh.refdom.p.mean(axis=1)[:, None], np.ones(1)
    at_centres = Basis(basis.mesh, element, quadrature=rule).interpolate(u)
    assert problem.evaluate(ROW)["value"] == pytest.approx(at_centres[1][3, 0])


def test_large_strain_on_a_moved_mesh():
    basis = block((1, 0.25), (6, 2))
    parts = lambda f, x, mu: neo_hooke(f, 1 + x[0], 2), lambda mu: (0, -0.02)
    problem = rbeim.Problem(basis, RANGES)
    problem.lhs(LinearForm(lambda v, w: ddot(parts[0](identity(w.u) + grad(w.u), w.x, 0), grad(v))))
    problem.rhs(LinearForm(lambda v, _: -0.02 * v[1]), boundary="right")
    problem.dirichlet("left")
    problem.deform(linear)
    system = problem._assembled().system
    assert system.finite_strain and system.has_laws
    assert_close(problem.solve(ROW), plain_cantilever(moved(problem), *parts, 8))


def test_data_fields_time_and_coupled_fields_are_as_on_the_moved_mesh():
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    known = np.random.default_rng(0).uniform(1, 2, Basis(TRI, element).N)

    def stated(mesh):
        problem = rbeim.Problem(Basis(mesh, element), RANGES)
        wind, porous = problem.field(known, field=0), problem.field(known[:32], per="cell")

        def flow(v, q, w):
            u, p = w.u
            stress = 2 * sym_grad(u) - p * identity(u)
            drag = (porous + p**2 + wind.grad[0, 1] ** 2) * dot(u, v)
            return ddot(stress, grad(v)) - q * div(u) + drag + np.sin(w.t) * dot(wind, v)

        problem.lhs(LinearForm(flow))
        problem.mass(BilinearForm(lambda u, p, v, q, _: dot(u, v)))
        problem.dirichlet("left", field=0)
        problem.evolve(0.5, 2, initial={"u0": lambda x: [x[0] * x[1], 0]})
        return problem

    problem = stated(TRI)
    problem.deform(linear)
    assert_close(problem.solve(ROW), stated(problem.mesh_at(ROW)).solve(ROW))


def rests(problem):
    return [term["rest"] for term in problem._assembled().system.terms]


@pytest.mark.parametrize("mesh", [SPACES["curved"][0], curved(skfem.MeshTet2, skfem.MeshTet())])
def test_only_what_holds_the_inverse_determinant_or_an_area_is_interpolated(mesh):
    problem = rbeim.Problem(Basis(mesh, skfem.ElementVector(mesh.elem()) * mesh.elem()), RANGES)
    problem.lhs(BilinearForm(lambda u, p, v, q, _: dot(u, v) + p * q))
    problem.lhs(BilinearForm(lambda u, p, v, q, _: div(u) * q - p * div(v)))
    problem.lhs(LinearForm(lambda v, q, w: w.x[1] * w.u[1].grad[0] * q))
    problem.rhs(LinearForm(lambda v, q, w: dot(w.n, v)), boundary="right")
    problem.lhs(BilinearForm(lambda u, p, v, q, _: ddot(sym_grad(u), sym_grad(v))))
    problem.rhs(LinearForm(lambda v, q, _: q), boundary="right")
    problem.deform(linear)
    assert rests(problem) == [""] * 4 + ["non-affine"] * 2
    assert len(problem._assembled().system.groups) == 2


def heated(mesh, element=None):
    problem = rbeim.Problem(Basis(mesh, element or mesh.elem()), RANGES)
    problem.lhs(laplace)
    problem.lhs(mass, boundary="right")
    problem.rhs(unit_load)
    return problem


def test_the_norm_is_that_of_the_unmoved_mesh():
    problem, v = heated(TRI), np.random.default_rng(0).normal(size=25)
    before = problem.norm(v)
    problem.deform(wavy)
    assert problem.norm(v) == before


@pytest.mark.parametrize("mesh", [TRI, TET, SPACES["quads"][0], SPACES["line"][0]])
def test_a_box_that_is_stretched_between_sliding_walls_stays_affine(mesh):
    problem = heated(mesh)
    walls = {"sliding": lambda x: (x[1:] % 1 == 0).any(axis=0)} if mesh.dim() > 1 else {}
    problem.deform(lambda x, mu: [mu.b * x[0], *x[1:]], boundary="right", **walls)
    assert_close(problem.mesh_at(ROW).p, np.vstack([1.7 * mesh.p[:1], mesh.p[1:]]))
    assert rests(problem) == [""] * 3


def test_boundaries_move_stay_and_slide_in_a_turned_frame():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    square = skfem.MeshTri().refined(3).with_defaults()
    square = square.with_boundaries({"middle": lambda x: x[0] == 0.5}, boundaries_only=False)
    mesh = skfem.MeshTri(turn @ square.p, square.t, square.boundaries)
    problem = heated(mesh)
    along = turn[:, 0]
    problem.deform(
        lambda x, mu: x + mu.a * along * np.sin(mu.b * (turn.T @ x)[1]),
        boundary="right",
        sliding="top",
    )
    problem.deform(lambda x, mu: x - mu.a * along / 2, boundary="middle")
    change, (x, y) = turn.T @ (problem.mesh_at(ROW).p - mesh.p), square.p
    assert_close(change[0, x == 1], 0.23 * np.sin(1.7 * y[x == 1]))
    assert_close(change[0, x == 0.5], np.full(9, -0.115))
    assert not change[:, (x == 0) | ((y == 0) & (x % 0.5 > 0))].any()
    sliding = change[:, (y == 1) & (x > 0) & (x < 0.5)]
    assert np.abs(sliding[1]).max() < 1e-15 and (sliding[0] < -0.01).all()
    assert_close(problem.solve(ROW), heated(problem.mesh_at(ROW)).solve(ROW))


def test_small_cells_take_less_of_the_strain():
    mesh = tagged(skfem.MeshLine(np.linspace(0, 1, 9) ** 2))
    problem = heated(mesh)
    problem.deform(lambda x, mu: x - mu.a, boundary="right")
    strains = 1 - np.diff(problem.mesh_at(ROW).p[0]) / np.diff(mesh.p[0])
    assert_close(strains / strains[0], np.arange(1, 16, 2))


def test_a_fold_is_named_and_never_solved():
    problem = heated(TRI)
    problem.deform(
        lambda x, mu: x - 4 * mu.a * (x[0] == 0.75) * (x[1] == 0.5) * np.array([0.25, 0])
    )
    cause = r"a=0\.[23].*folds the cell around \(0\.[56]\d*, 0\.[45]"
    with pytest.raises(rbeim.RbeimError, match=cause):
        rbeim.build(problem)
    with pytest.raises(rbeim.RbeimError, match=cause):
        problem.solve([0.29, 1])
    with pytest.warns(rbeim.RbeimWarning, match=cause):
        problem.mesh_at([0.29, 1])


def test_a_fold_inside_the_box_is_found():
    problem = heated(TRI)
    problem.deform(
        lambda x, mu: [x[0] * (((mu.a - 0.11) / 0.3) ** 2 + (mu.b - 1.37) ** 2 - 1e-4), x[1]]
    )
    with pytest.raises(rbeim.RbeimError, match=r"a=0\.1[01]\d*, b=1\.3[67].*folds"):
        rbeim.build(problem)


@pytest.mark.parametrize(
    ("calls", "cause"),
    [
        ([{"position": [0, 1]}], "needs a function"),
        ([{"position": linear, "sliding": "left"}], "sliding goes with"),
        ([{"position": linear}, {"position": wavy}], "one map of the whole mesh"),
        ([{"position": linear, "boundary": "top"}], "unknown boundary tag"),
        ([{"position": lambda x, mu: x[0]}], "gives 1 values at a point, not 2"),
        ([{"position": lambda x, mu: [mu.b * x[0], 0]}], "not the displacement"),
        ([{"position": lambda x, t: x * t}], "x and mu alone"),
        ([{"position": lambda x, mu: mu.b / x}], "not finite"),
        (
            [
                {
                    "position": lambda x, mu: x + mu.a,
                    "boundary": "right",
                    "sliding": lambda x: x[1] == 1,
                }
            ],
            r"node at \[1.0, 1.0\] out of the plane",
        ),
    ],
)
def test_a_bad_map_is_named(calls, cause):
    problem = heated(TRI)
    with pytest.raises(rbeim.RbeimError, match=cause), warnings.catch_warnings(action="ignore"):
        for call in calls:
            problem.deform(**call)
        problem.solve(ROW)


def test_what_cannot_be_pulled_back_is_refused_by_name():
    with pytest.raises(rbeim.RbeimError, match="ElementTriMorley"):
        heated(TRI, skfem.ElementTriMorley()).deform(linear)
    problem = heated(TRI)
    problem.rhs(LinearForm(lambda v, w: np.vectorize(float)(w.x[0]) * v))
    problem.deform(linear)
    with pytest.raises(rbeim.RbeimError, match=r"rhs term 2.*cannot be traced"):
        problem.solve(ROW)


def test_a_map_follows_a_variable_that_changes():
    problem, width = heated(TRI), [2.0]
    problem.deform(lambda x, mu: x * width[0] * mu.b)
    assert problem.mesh_at(ROW).p.max() == pytest.approx(3.4)
    width[0] = 3.0
    assert_close(problem.solve(ROW), heated(TRI.scaled([5.1, 5.1])).solve(ROW))


@pytest.mark.parametrize(("origin", "width"), [(0.15, 1e-5), (100, 0.01), (5e5, 10)])
def test_a_thin_wall_far_from_the_origin_keeps_its_digits(origin, width):
    axis = np.linspace(0, width, 6)
    mesh = skfem.MeshTri.init_tensor(origin + axis, axis).with_boundaries(
        {"right": lambda x: x[0] > origin + 0.99 * width, "ends": lambda x: x[1] % width == 0}
    )
    problem = rbeim.Problem(Basis(mesh, mesh.elem()), {"t": (width / 50, 3 * width)})
    problem.lhs(laplace)
    problem.dirichlet("right", 1)
    problem.output("length", unit_load, boundary="ends")
    problem.deform(lambda x, mu: [origin + mu.t, x[1]], boundary="right", sliding="ends")
    assert problem.evaluate([width / 50])["length"] == pytest.approx(width / 25, rel=1e-7)
    assert not any(rests(problem))


def test_one_tiny_cell_costs_the_others_no_digits():
    mesh = tagged(skfem.MeshLine(np.r_[0, 1e-4, np.linspace(0.1, 1, 10)]))
    problem = heated(mesh)
    problem.deform(lambda x, mu: x * mu.b / np.pi)
    expected = heated(problem.mesh_at(ROW)).solve(ROW)
    np.testing.assert_allclose(problem.solve(ROW), expected, rtol=1e-11)


def test_a_gradient_that_cannot_follow_the_map_brings_a_warning():
    problem = heated(TRI)
    known = problem.basis.interpolate(TRI.p[0] ** 2)
    problem.rhs(LinearForm(lambda v, _: known.grad[0] * v))
    problem.deform(linear)
    with pytest.warns(rbeim.RbeimWarning, match=r"rhs term 2.*problem\.field"):
        problem.solve(ROW)


def test_a_loop_variable_in_a_map_is_noticed_by_mesh_at():
    problem = heated(TRI)
    for axis, side in enumerate(["right", "left"]):
        problem.deform(lambda x, mu: x + mu.a * np.eye(2)[axis] / 9, boundary=side)  # noqa: B023
    with pytest.raises(rbeim.RbeimError, match="axis"):
        problem.mesh_at(ROW)
