"""The mesh tree gives back the basis, and the values of any finite element function."""

import numpy as np
import pytest
import skfem as fem
from skfem.generic_utils import OrientedBoundary

from rbeim import storage
from rbeim.errors import FileError, InputError
from rbeim.fem.space.geometry import basis_from, mesh_tree
from rbeim.online.pictures.display import Picture, read_display
from rbeim.storage import Bulk

AXIS = np.array([0, 0.3, 0.55, 1])
LINE = fem.MeshLine(AXIS)
TRI, QUAD = fem.MeshTri.init_tensor(AXIS, AXIS), fem.MeshQuad.init_tensor(AXIS, AXIS)
TET, HEX = fem.MeshTet.init_tensor(AXIS, AXIS, AXIS), fem.MeshHex.init_tensor(AXIS, AXIS, AXIS)


def linear(x):
    return 1 + 2 * x[0] - 3 * x[-1]


def quadratic(x):
    return linear(x) + x[0] * x[-1] + x[0] ** 2


def turning(x):
    return np.array([1 - x[1], 2 + x[0]])


# Each element holds its function exactly.
CASES = {
    "line P1": (LINE, fem.ElementLineP1(), linear),
    "line P2": (LINE, fem.ElementLineP2(), quadratic),
    "line P5": (LINE, fem.ElementLinePp(5), lambda x: x[0] ** 5),
    "Hermite": (LINE, fem.ElementLineHermite(), lambda x: x[0] ** 3),
    "P1": (TRI, fem.ElementTriP1(), linear),
    "P2": (TRI, fem.ElementTriP2(), quadratic),
    "P3": (TRI, fem.ElementTriP3(), lambda x: x[0] ** 2 * x[1]),
    "DG": (TRI, fem.ElementDG(fem.ElementTriP2()), quadratic),
    "Crouzeix-Raviart": (TRI, fem.ElementTriCR(), linear),
    "Morley": (TRI, fem.ElementTriMorley(), quadratic),
    "Nedelec": (TRI, fem.ElementTriN1(), turning),
    "vector P1": (TRI, fem.ElementVector(fem.ElementTriP1()), turning),
    "vector P2": (TRI, fem.ElementVector(fem.ElementTriP2()), lambda x: turning(x) ** 2),
    "curved": (fem.MeshTri2.init_circle(1), fem.ElementTriP2(), linear),
    "Q1": (QUAD, fem.ElementQuad1(), linear),
    "Q3": (QUAD, fem.ElementQuadP(3), quadratic),
    "tet P1": (TET, fem.ElementTetP1(), linear),
    "tet P2": (TET, fem.ElementTetP2(), quadratic),
    "hex Q1": (HEX, fem.ElementHex1(), linear),
    "hex S2": (HEX, fem.ElementHexS2(), quadratic),
    "wedge": (TRI * LINE, fem.ElementWedge1(), linear),
    "wedge DG": (TRI * LINE, fem.ElementDG(fem.ElementWedge1()), linear),
}


def saved(basis, folder):
    storage.write(folder / "mesh.h5", "mesh", {"mesh": mesh_tree(basis)})
    return storage.read(folder / "mesh.h5")["mesh"]


def display_of(basis):
    return read_display(mesh_tree(basis), basis.N)


@pytest.mark.parametrize("name", CASES)
def test_values_at_the_nodes_and_the_rebuilt_basis(name, tmp_path):
    mesh, element, function = CASES[name]
    basis = fem.Basis(mesh, element)
    tree = saved(basis, tmp_path)
    display = read_display(tree, basis.N)
    expected = np.reshape(function(display.points.T), (-1, len(display.points))).T
    np.testing.assert_allclose(display.values(basis.project(function)), expected, atol=1e-8)
    again, dofs = basis_from(tree), np.random.default_rng(0).random(basis.N)
    np.testing.assert_array_equal(again.dx, basis.dx)
    np.testing.assert_allclose(again.interpolate(dofs), basis.interpolate(dofs), atol=1e-12)


def test_an_element_that_remembers_its_points_by_their_number():
    basis = fem.Basis(LINE, fem.ElementLinePp(3), intorder=24)
    display = display_of(basis)
    assert basis.X.shape[1] == len(display.cells) // LINE.nelements + 1
    values = display.values(basis.project(lambda x: x[0] ** 3))
    np.testing.assert_allclose(values, display.points**3, atol=1e-12)


@pytest.mark.parametrize("name", ["P2", "P3", "tet P2"])
def test_a_continuous_field_has_one_node_a_dof_and_cells_that_fill_the_domain(name):
    basis = fem.Basis(*CASES[name][:2])
    display = display_of(basis)
    assert len(display.points) == display.matrix.nnz == basis.N
    corners = display.points[display.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    assert volumes.sum() == pytest.approx(2 if display.dimension == 2 else 6)


def test_a_discontinuous_field_keeps_its_jumps():
    display = display_of(fem.Basis(TRI, fem.ElementTriP0()))
    dofs = np.arange(TRI.nelements, dtype=float)
    np.testing.assert_array_equal(display.values(dofs)[display.cells, 0].T, [dofs] * 3)


def test_curved_sides_are_followed():
    mesh = fem.MeshTri2.init_circle(1)
    radii = np.linalg.norm(display_of(fem.Basis(mesh, fem.ElementTriP1())).points, axis=1)
    assert np.isclose(radii, 1).sum() == 2 * len(mesh.boundary_facets())


def test_a_periodic_mesh_is_drawn_unrolled(tmp_path):
    basis = fem.Basis(fem.MeshTri1DG.init_tensor(AXIS, AXIS, periodic=[0]), fem.ElementTriP1())
    display = display_of(basis)
    assert len(display.points) >= 16 > basis.N
    assert np.ptp(display.points[display.cells], axis=1).max() == pytest.approx(0.45)
    np.testing.assert_array_equal(basis_from(saved(basis, tmp_path)).dx, basis.dx)


def test_a_composite_element_has_several_fields(tmp_path):
    basis = fem.Basis(TRI, fem.ElementVector(fem.ElementTriP2()) * fem.ElementTriP1())
    dofs = np.zeros(basis.N)
    for part, indices, function in zip(
        basis.split_bases(), basis.split_indices(), (turning, linear), strict=True
    ):
        dofs[indices] = part.project(function)
    display = display_of(basis)
    x = display.points.T
    assert list(display.components) == ["|u0|", "u0[0]", "u0[1]", "u1"]
    picture = Picture(display, None, lambda _: dofs)
    np.testing.assert_allclose(picture.scalars("|u0|", 0), np.hypot(*turning(x)))
    np.testing.assert_allclose(picture.scalars("u1", 0), linear(x), atol=1e-12)
    assert basis_from(saved(basis, tmp_path)).N == basis.N


def test_p1_stores_no_second_mesh():
    assert set(mesh_tree(fem.Basis(TET, fem.ElementTetP1()))["display"]) == {"shape", "fields"}


def test_tags_and_a_restriction_survive(tmp_path):
    inner = OrientedBoundary([4, 7], [1, 0])
    mesh = TRI.with_subdomains({"a/../b": lambda x: x[0] < 0.3, "none": lambda x: x[0] < 0})
    mesh = mesh.with_boundaries({"ü\0": lambda x: x[1] == 1, "inner": inner})
    basis = fem.Basis(mesh, fem.ElementTriP1(), elements="a/../b", intorder=5)
    again = basis_from(saved(basis, tmp_path))
    np.testing.assert_equal(again.mesh.subdomains, mesh.subdomains)
    np.testing.assert_equal(again.mesh.boundaries, mesh.boundaries)
    assert again.mesh.boundaries["inner"].ori.tolist() == [1, 0]
    np.testing.assert_array_equal(again.dx, basis.dx)
    assert display_of(basis).points[:, 0].max() == 0.3


def test_a_custom_element_is_drawn_but_not_rebuilt():
    class ElementTriP1(fem.ElementTriP2):
        """It has the name of another."""

    basis = fem.Basis(TRI, ElementTriP1())
    assert len(display_of(basis).points) == basis.N
    with pytest.raises(InputError, match="the element ElementTriP1, which is not scikit-fem's"):
        basis_from(mesh_tree(basis))


def test_an_element_that_cannot_be_drawn_says_so():
    with pytest.raises(InputError, match=r"ElementTriSkeletonP0.*facets only"):
        display_of(fem.Basis(TRI, fem.ElementTriSkeletonP0()))


def changed(tree, path, change):
    *groups, name = path.split("/")
    for group in groups:
        tree = tree[group]
    old = tree[name]
    tree[name] = Bulk.of(change(old.read())) if isinstance(old, Bulk) else change(old)


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("kind", lambda _: "os.system"),
        ("element", lambda _: [{"name": "Basis"}]),
        ("element", lambda _: [{"name": "ElementTriP1"}]),
        ("element", lambda _: [{"name": "ElementQuadP", "order": 10**6}]),
        ("cells", lambda cells: cells - 1),
        ("points", lambda points: points[:, :1]),
        ("numbering", lambda number: number + 1),
        ("boundaries/members", lambda members: members[::-1]),
        ("boundaries/starts", lambda starts: starts[:-1]),
        ("display/shape", lambda _: "quad"),
        ("display/points", lambda points: points * np.nan),
        ("display/cells", lambda cells: cells + 1),
        ("display/columns", lambda columns: columns + 1),
        ("display/starts", lambda starts: starts[::-1]),
        ("display/fields", lambda fields: fields * 2),
    ],
)
def test_a_wrong_tree_is_refused(path, change):
    basis = fem.Basis(TRI.with_defaults(), fem.ElementTriP2())
    tree = mesh_tree(basis)
    changed(tree, path, change)
    with pytest.raises(FileError, match="mesh is not valid"):
        read_display(tree, basis.N) if path.startswith("display") else basis_from(tree)
