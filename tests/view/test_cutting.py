"""Real edges and cuts, against the mesh's own edges and the areas of boxes."""

import numpy as np
import pytest
import skfem as fem

from rbeim.fem.space.geometry import mesh_tree
from rbeim.online.pictures.cutting import Plane, cut_surface, whole_surface
from rbeim.online.pictures.display import read_display

AXIS = np.array([0, 0.25, 0.625, 1])
TET, HEX = (kind.init_tensor(AXIS, AXIS, AXIS) for kind in (fem.MeshTet, fem.MeshHex))
WEDGE = fem.MeshTri.init_tensor(AXIS, AXIS) * fem.MeshLine(AXIS)
SOLIDS = {
    "P1": (TET, fem.ElementTetP1()),
    "P2": (TET, fem.ElementTetP2()),
    "P0": (TET, fem.ElementTetP0()),
    "cubic": (TET, fem.ElementTetCCR()),
    "Q1": (HEX, fem.ElementHex1()),
    "Q2": (HEX, fem.ElementHex2()),
    "wedge": (WEDGE, fem.ElementWedge1()),
}


def display_of(mesh, element, **options):
    basis = fem.Basis(mesh, element, **options)
    return read_display(mesh_tree(basis), basis.N)


def lines(display, surface):
    """The two ends of each line. One between two polygons comes twice."""
    corners = (surface.sampling @ display.points)[surface.cells]
    return corners[surface.edges], np.roll(corners, -1, axis=1)[surface.edges]


def length(starts, ends):
    return np.linalg.norm(ends - starts, axis=1).sum()


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        (fem.MeshTri, fem.ElementTriP1()),
        (fem.MeshTri, fem.ElementTriP4()),
        (fem.MeshTri, fem.ElementDG(fem.ElementTriP2())),
        (fem.MeshQuad, fem.ElementQuad2()),
    ],
)
@pytest.mark.parametrize("cells", [None, np.array([1, 4, 5])])
def test_the_lines_in_a_plane_are_the_sides_of_the_cells(kind, element, cells):
    mesh = kind.init_tensor(AXIS, AXIS)
    display = display_of(mesh, element, elements=cells)
    corners = mesh.p.T[mesh.t.T if cells is None else mesh.t.T[cells]]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    assert length(*lines(display, whole_surface(display))) == pytest.approx(sides.sum())


@pytest.mark.parametrize("name", SOLIDS)
def test_the_lines_on_a_solid_are_the_sides_of_its_outer_faces(name):
    display = display_of(*SOLIDS[name])
    diagonals = np.hypot(*np.meshgrid(np.diff(AXIS), np.diff(AXIS))).sum()
    with_diagonals = {"tetra": 6, "hexahedron": 0, "wedge": 2}[display.shape]
    expected = 6 * 12 + with_diagonals * 2 * diagonals
    assert length(*lines(display, whole_surface(display))) == pytest.approx(expected)


@pytest.mark.parametrize("name", SOLIDS)
@pytest.mark.parametrize("plane", [Plane(0, 0.4), Plane(1, 0.25), Plane(2, 0.9, above=True)])
def test_a_cut_cube_is_a_closed_box(name, plane):
    display = display_of(*SOLIDS[name])
    surface = cut_surface(display, whole_surface(display), plane)
    points, depth = surface.sampling @ display.points, 1 - plane.at if plane.above else plane.at
    a, b, c = points[surface.cells].swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    assert areas.sum() == pytest.approx(2 + 4 * depth)
    assert areas[(surface.cells >= len(points) - surface.section).all(axis=1)].sum() == (
        pytest.approx(1)
    )
    assert np.ptp(points[:, plane.axis]) == pytest.approx(depth)
    np.testing.assert_allclose(points[-surface.section :, plane.axis], plane.at)
    assert surface.sampling.min() >= 0
    np.testing.assert_allclose(surface.sampling.sum(axis=1), 1)


@pytest.mark.parametrize("names", [("P1", "P2", "cubic"), ("Q1", "Q2")])
def test_the_lines_of_a_cut_do_not_depend_on_the_element(names):
    displays = [display_of(*SOLIDS[name]) for name in names]
    lengths = [length(*lines(d, cut_surface(d, whole_surface(d), Plane(0, 0.4)))) for d in displays]
    assert lengths == pytest.approx([lengths[0]] * len(names))
    if names[0] == "Q1":  # two ends of 3 x 3 cells, and four sides of 2 x 3
        assert lengths[0] == pytest.approx(2 * 12 + 4 * (2 * 2 + 6 * 0.4))


@pytest.mark.parametrize("above", [False, True])
def test_a_cut_between_two_materials_shows_the_one_that_stays(above):
    display = display_of(*SOLIDS["P0"])
    values = display.values(1.0 * (TET.p[0, TET.t].mean(axis=0) > 0.25))
    surface = cut_surface(display, whole_surface(display), Plane(0, 0.25, above))
    np.testing.assert_allclose(surface.sampling @ values, float(above), atol=1e-12)
