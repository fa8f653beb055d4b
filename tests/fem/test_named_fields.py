"""Named fields, and conditions at points and at chosen dofs."""

import meshio
import numpy as np
import pytest
import skfem
from kit import poisson, square
from skfem import BilinearForm, ElementTriP1, ElementTriP2, ElementVector, condense, solve
from skfem.helpers import ddot, dot, grad
from skfem.models.poisson import laplace, unit_load

import rbeim

ONE = {"a": (1, 2)}
BASIS = square(3, ElementVector(ElementTriP2()) * ElementTriP1())
MOVING, HEAT = BASIS.split_indices()
X, Y = BASIS.doflocs


def coupled(**options):
    problem = rbeim.Problem(BASIS, ONE, **{"fields": ("shift", "heat")} | options)
    problem.lhs(BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v)) + dot(p.grad, q.grad)))
    return problem


def linear_fields():
    u = BASIS.zeros()
    u[MOVING[::2]], u[MOVING[1::2]], u[HEAT] = X[MOVING[::2]], 2 * Y[MOVING[1::2]], 5 + X[HEAT]
    return u


def test_fields_have_names_dofs_and_units():
    problem = coupled(units={"heat": "K"})
    problem.dirichlet(value=1.0)
    shift, heat = problem._assembled().system.fields
    assert (shift.name, shift.unit, heat.name, heat.unit) == ("shift", None, "heat", "K")
    np.testing.assert_array_equal(heat.dofs, BASIS.nodal_dofs[2])
    assert [each.name for each in coupled(fields=None)._definition.fields] == ["u0", "u1"]


@pytest.mark.parametrize("way", range(5))
def test_dirichlet_values_and_probes_by_field(way):
    problem = coupled()
    if way == 0:
        problem.dirichlet(value=lambda x: [x[0], 2 * x[1]], field="shift")
        problem.dirichlet(value=lambda x: 5 + x[0], field=1)
    elif way == 1:
        problem.dirichlet(value=lambda x: [x[0], 2 * x[1], 5 + x[0]])
    elif way == 2:
        problem.dirichlet(value=lambda x: [x[0], 5 + x[0]])
        problem.dirichlet(value=lambda x: 2 * x[1], field="shift", components=1)
    elif way == 3:
        problem.dirichlet(BASIS.get_dofs(), linear_fields())
    else:
        problem.dirichlet(value=lambda x: x[0], field="shift", components="u^1")
        problem.dirichlet(value=lambda x: 2 * x[1], components="u^2^1")
        problem.dirichlet(BASIS.get_dofs().keep(["u^2"]), lambda x: 5 + x[0])
    problem.probe("up", (0.3, 0.4), field="shift", component=1)
    problem.probe("warm", (0.3, 0.4), field="heat")
    np.testing.assert_allclose(problem.solve([1]), linear_fields(), atol=1e-12)
    assert problem.evaluate([1]) == pytest.approx({"up": 0.8, "warm": 5.3})


@pytest.mark.parametrize(
    "initial",
    [
        lambda problem, u: u,
        lambda problem, u: problem.field(u),
        lambda problem, u: {"shift": lambda x: [x[0], 2 * x[1]], "heat": u[HEAT]},
        lambda problem, u: {0: u, "heat": problem.field(u, field="heat")},
    ],
)
def test_initial_states_on_a_composite_element(initial):
    problem = coupled()
    problem.mass(BilinearForm(lambda u, p, v, q, _: dot(u, v) + p * q))
    problem.evolve(1, 2, initial=initial(problem, linear_fields()))
    np.testing.assert_allclose(problem.solve([1])[0], linear_fields(), atol=1e-14)


def test_a_dof_vector_starts_an_element_that_has_no_point_values():
    basis = square(2, skfem.ElementTriN1())
    problem, start = rbeim.Problem(basis, ONE), np.arange(basis.N, dtype=float)
    form, given = BilinearForm(lambda u, v, _: dot(u, v)), problem.field(start)
    problem.mass(form)
    problem.lhs(form)
    problem.evolve(1, 1, initial=given)
    np.testing.assert_allclose(problem.solve([1]), [start, start / 2], atol=1e-12)


def test_one_fixed_node_by_its_place_or_its_tag(tmp_path):
    mesh = square(4).mesh
    cells = [("vertex", [[7]]), ("triangle", mesh.t.T)]
    numbers = [np.array([1]), np.full(mesh.nelements, 2)]
    meshio.Mesh(
        np.column_stack([mesh.p.T, np.zeros(25)]),
        cells,
        cell_data={"gmsh:physical": numbers, "gmsh:geometrical": numbers},
        field_data={"pin": np.array([1, 0]), "body": np.array([2, 2])},
    ).write(tmp_path / "pinned.msh", "gmsh22", binary=False)
    basis = skfem.Basis(rbeim.read_mesh(tmp_path / "pinned.msh"), ElementTriP2())
    node = np.flatnonzero((mesh.p[:, 7] == basis.doflocs.T).all(axis=1))
    system = laplace.assemble(basis), unit_load.assemble(basis)
    expected = solve(*condense(*system, x=np.full(basis.N, 3.0), D=node))
    for where in ({"boundary": "pin"}, {"point": mesh.p[:, 7] + 1e-9}):
        problem = rbeim.Problem(basis, ONE)
        problem.lhs(laplace)
        problem.rhs(unit_load)
        problem.dirichlet(value=3.0, **where)
        np.testing.assert_allclose(problem.solve([1]), expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.dirichlet("left", field="haet"), "'left': unknown field 'haet'.*mean 'heat'"),
        (lambda p: p.probe("p", (0, 0), field=2), "probe 'p': unknown field 2.*'shift', 'heat'"),
        (lambda p: p.probe("p", (0, 0), field="shift"), "component from 0 to 1"),
        (lambda p: p.evolve(1, 1, initial={"cold": 1}), "initial state: unknown field 'cold'"),
        (lambda p: p.dirichlet(field="heat", components=1), "unknown component 1"),
        (lambda p: p.dirichlet(point=(1 / 6, 0), field="heat"), "no node.*nearest is at"),
        (lambda p: p.dirichlet("left", point=(0, 0)), "not both"),
        (lambda p: p.dirichlet(np.arange(3)), "get_dofs"),
        (lambda p: p.dirichlet(square(3).get_dofs()), "another basis"),
        (lambda p: coupled(fields=("one",)), "2 field"),
        (lambda p: coupled(units={"cold": "K"}), "unknown field 'cold'"),
        (lambda p: poisson(square(2), ONE, fields=[3]), "tuple of names"),
    ],
)
def test_bad_fields_and_places(spoil, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        spoil(coupled())
