"""A solve is what plain scikit-fem gives for what the user wrote, or it is refused."""

import copy
import operator
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from kit import poisson, square
from skfem import Basis, BilinearForm, LinearForm, condense, solve
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

BASIS, ONE = square(8), {"a": (1, 2)}
STIFFNESS = laplace.assemble(BASIS)


def plain(source):
    load = LinearForm(lambda v, w: source(np.array(w.x)) * v).assemble(BASIS)
    return solve(*condense(STIFFNESS, load, D=BASIS.get_dofs()))


SPELLINGS = [
    lambda a, b: a + b,
    lambda a, b: np.add(a, b),
    lambda a, b: sum([a, b]),
    lambda a, b: np.sum([a, b], axis=0),
    lambda a, b: np.mean([a, b], axis=0),
    lambda a, b: np.array([a, b]).sum(axis=0),
    lambda a, b: np.stack([a, b]).sum(axis=0),
    lambda a, b: np.cumsum([a, b], axis=0)[1],
    lambda a, b: np.sum([a + b, b], axis=0),
    lambda a, b: np.stack([a, b]).prod(axis=0) + a,
    lambda a, b: np.count_nonzero(np.stack([a, b]), axis=0),
    lambda a, b: a.astype(int) + b,
    lambda a, b: a * True + b,
    lambda a, b: abs(a) + np.maximum(a, b),
    lambda a, b: np.where(a, True, False) + b,
    lambda a, b: np.where(a, 1, 0) + b,
    lambda a, b: np.ones_like(a) + b,
    lambda a, b: a**2 + b,
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_arithmetic_on_conditions_is_numpys(spelling):
    def source(x):
        return spelling(x[0] + x[1] < 1.1, x[0] + x[1] > 0.9)

    in_form = poisson(BASIS, ONE, source=0.0)
    in_form.rhs(LinearForm(lambda v, w: w.mu.a * source(w.x) * v))
    for problem in (poisson(BASIS, ONE, source=source), in_form):
        np.testing.assert_allclose(problem.solve([1]), plain(source), atol=1e-14)


def corner(x):
    return (x[0] > 0.97) & (x[1] > 0.9)


@pytest.mark.parametrize(
    "source",
    [
        lambda x: reduce(operator.add, [corner(x), x[0] > 0.5]),
        lambda x: reduce(operator.add, [corner(x), np.linalg.norm(x) > 0.5]),
        lambda mu: 1.0 + reduce(operator.add, [mu.a > 1.999, mu.a > 1.5]),
        lambda x, mu: 1.0 + reduce(operator.add, [corner(x), mu.a < 1.001]),
    ],
)
def test_a_trace_that_is_wrong_at_a_few_points_or_at_an_end_is_refused(source):
    with pytest.raises(rbeim.RbeimError, match=r"rhs term 1.*mismatch"):
        poisson(square(24), ONE, source=source).solve([1])


def test_a_coefficient_for_one_point_need_not_take_arrays():
    found = poisson(BASIS, ONE, source=lambda x: np.linalg.norm(x - [0.5, 0.2]) < 0.4).solve([1])
    np.testing.assert_allclose(found, plain(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.2) < 0.4))


def test_a_comparison_that_ties_at_a_node_is_no_mismatch():
    problem = poisson(square(10), ONE)
    for limit in np.linspace(0, 1, 11):
        problem.dirichlet("top", lambda x, limit=limit: 1.0 * (x[0] ** 3 <= limit**3))
        assert problem.solve([1]).max() >= 1


def reassigned(problem):
    k = 1.0
    problem.lhs(BilinearForm(lambda u, v, _: k * u * v))
    problem.probe("between", (0.5, 0.5))
    problem.rhs(unit_load)
    k = 100.0
    problem.lhs(BilinearForm(lambda u, v, _: k * u * v))


def mutated(problem):
    k = np.ones((BASIS.nelems, 1))
    problem.lhs(BilinearForm(lambda u, v, _: k * u * v))
    k[3] = 2
    problem.rhs(LinearForm(lambda v, _: k * v))


def through_an_object(problem):
    material = SimpleNamespace(k=1.0)
    problem.lhs(mass, lambda mu: material.k * mu.a)
    material.k = 2.0
    problem.rhs(unit_load, material.k)


def untraceable(problem):
    table = {"k": 1.0}
    problem.lhs(BilinearForm(lambda u, v, w: np.vectorize(float)(w.x[0]) * table["k"] * u * v))
    table["k"] = 2.0
    problem.dirichlet("left")


def through_an_external(problem):
    for k in (1.0, 2.0):
        law = rbeim.external(f"law{k}", lambda s: k * s)  # noqa: B023
        problem.rhs(unit_load, lambda mu, law=law: law(mu.a))


def in_a_loop_of_probes(problem):
    k = 5
    problem.lhs(mass, lambda: k)
    for k in range(2):
        problem.probe(f"at {k}", (k, 0))


def after_a_solve(problem):
    k = 1.0
    problem.lhs(mass, lambda: k)
    problem.solve([1])
    k = 2.0
    problem.rhs(unit_load, lambda: k)


@pytest.mark.parametrize(
    "state",
    [
        reassigned,
        mutated,
        through_an_object,
        untraceable,
        through_an_external,
        in_a_loop_of_probes,
        after_a_solve,
    ],
)
def test_a_change_between_terms_is_refused(state):
    problem = poisson(BASIS, ONE)
    state(problem)
    for each in (problem, problem, copy.deepcopy(problem)):
        with pytest.raises(rbeim.RbeimError, match=r"term 2.*changed before a later term"):
            each.solve([1])


def test_a_change_after_the_statement_is_followed_in_a_form_too():
    k, calls = np.ones((BASIS.nelems, 1)), []
    problem = poisson(BASIS, ONE, source=0.0)
    problem.rhs(LinearForm(lambda v, _: calls.append(1) or k * v))
    problem.dirichlet()
    k *= 2
    np.testing.assert_allclose(problem.solve([1]), plain(lambda x: 2.0))
    system = problem._assembled().system
    assert problem._assembled().system is system
    k *= 2
    problem.output("later", unit_load)
    np.testing.assert_allclose(problem.solve([1]), plain(lambda x: 4.0))


@pytest.mark.parametrize(
    ("kind", "element"),
    [(skfem.MeshTri1DG, skfem.ElementTriP2()), (skfem.MeshQuad1DG, skfem.ElementQuad2())],
)
def test_selections_on_a_periodic_mesh(kind, element):
    """Conductivity 3 under y = 1/2 and 1 above, a flux of 2 and a Robin condition at the top."""
    axis = np.linspace(0, 1, 5)
    basis = Basis(kind.init_tensor(axis, axis, periodic=[0]), element)
    problem = rbeim.Problem(basis, ONE)
    problem.lhs(laplace)
    problem.lhs(laplace, 2, subdomain=lambda x: x[1] < 0.5)
    problem.lhs(mass, 1.5, boundary=lambda x: x[1] == 1)
    problem.rhs(unit_load, 2, boundary=lambda x: x[1] == 1)
    problem.dirichlet(lambda x: x[1] == 0)
    problem.output("moment", unit_load, lambda x: x[0], boundary=lambda x: x[1] == 1)
    expected = np.interp(basis.doflocs[1], [0, 0.5, 1], [0, 1 / 6, 2 / 3])
    np.testing.assert_allclose(problem.solve([1]), expected, atol=1e-13)
    assert problem.evaluate([1])["moment"] == pytest.approx(1 / 3)
    for seam in (0, 1):
        problem.dirichlet(lambda x, seam=seam: x[0] == seam, 7.0 + seam)
        assert (problem.solve([1]) == 7 + seam).sum() == 9


def test_a_surface_keeps_its_inner_facets():
    def held(x):
        return (x[0] == 0) | (x[0] == 0.5)

    def heated(x):
        return x[1] == 0.25

    problem = rbeim.Problem(BASIS, ONE)
    problem.lhs(laplace)
    problem.rhs(unit_load, boundary=heated)
    problem.dirichlet(held)
    load = unit_load.assemble(BASIS.boundary(heated))
    expected = solve(*condense(STIFFNESS, load, D=BASIS.get_dofs(held)))
    np.testing.assert_allclose(problem.solve([1]), expected)
    with pytest.warns(rbeim.RbeimWarning, match="Only its outer facets") as said:
        problem.dirichlet(lambda x: x[0] > 0.7)
    assert said[0].filename == __file__
    with pytest.warns(rbeim.RbeimWarning, match="Only its outer facets"):
        problem.rhs(unit_load, boundary=lambda x: (x[0] > 0.7) | heated(x))


def test_a_subdomain_outside_the_cells_of_the_basis_adds_nothing():
    half, results = BASIS.with_elements(lambda x: x[0] < 0.5), []
    for extra in (False, True):
        problem = poisson(half, ONE)
        if extra:
            problem.lhs(mass, subdomain=lambda x: x[0] > 0.6)
        results.append(problem.solve([1]))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("mesh", "element", "order"),
    [
        (skfem.MeshTri(), skfem.ElementTriP1(), 12),
        (skfem.MeshTri(), skfem.ElementTriP2(), None),
        (skfem.MeshQuad(), skfem.ElementQuad1(), 9),
        (skfem.MeshTet(), skfem.ElementTetP1(), 6),
        (skfem.MeshHex(), skfem.ElementHex1(), 10),
    ],
)
def test_boundary_terms_have_the_quadrature_order_of_the_basis(mesh, element, order):
    basis = Basis(mesh.with_defaults(), element, intorder=order)
    flux = LinearForm(lambda v, w: np.cos(9 * w.x[1]) * v)
    problem = rbeim.Problem(basis, ONE)
    problem.lhs(mass)
    problem.rhs(flux, boundary="left")
    load = flux.assemble(basis.boundary("left", intorder=order))
    np.testing.assert_allclose(mass.assemble(basis) @ problem.solve([1]), load, atol=1e-13)


COUPLING = [np.linalg.norm, np.sort, np.cumsum, lambda s: s / s.max(), lambda s: s - s.mean()]


@pytest.mark.parametrize("function", COUPLING)
def test_an_external_function_that_couples_its_entries_is_refused(function):
    law = rbeim.external("law", function)
    with pytest.raises(rbeim.RbeimError, match=r"'law'.*entry by entry"):
        poisson(BASIS, ONE, source=lambda x, mu: law(mu.a * x[0] + x[1])).solve([1])


def test_such_a_function_is_refused_after_loading_too(tmp_path):
    law = rbeim.external("law", np.exp)
    model = rbeim.build(poisson(BASIS, ONE, source=lambda x, mu: law(mu.a * x[0])), 1e-2)
    model.save(tmp_path / "model.h5")
    for function in COUPLING:
        loaded = rbeim.load(tmp_path / "model.h5", functions={"law": function})
        for _ in range(2):
            with pytest.raises(rbeim.RbeimError, match="entry by entry"):
                loaded.solve([1.5])


def test_a_reduction_in_a_form_is_seen_on_a_tie_and_at_any_scale():
    @BilinearForm
    def on_a_side(u, v, w):
        return (2 * w.x[0] == 2) * w.x[1].max() * u * v

    @BilinearForm
    def diffusing(u, v, w):
        return u * v + 1e-10 * w.x[1].max() * laplace.form(u, v, w)

    for basis, form, boundary in [
        (BASIS, on_a_side, "right"),
        (Basis(BASIS.mesh.scaled(1e-4), BASIS.elem), diffusing, None),
    ]:
        problem = rbeim.Problem(basis, ONE)
        problem.lhs(mass)
        problem.lhs(form, boundary=boundary)
        problem.rhs(unit_load, lambda x: x[0])
        matrix = form.assemble(basis.boundary(boundary) if boundary else basis)
        load = LinearForm(lambda v, w: w.x[0] * v).assemble(basis)
        expected = solve(mass.assemble(basis) + matrix, load)
        np.testing.assert_allclose(problem.solve([1]), expected, atol=1e-11 * expected.max())
