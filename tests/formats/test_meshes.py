"""Mesh files written here, by hand or by meshio and scikit-fem, with known lengths and areas."""

import pickle

import h5py
import meshio
import numpy as np
import pytest
import skfem
from formats.mesh_kit import LINES, POINTS, TRIANGLES, flux, sizes
from skfem import Basis, condense, solve
from skfem.models.poisson import laplace, unit_load

from rbeim import RbeimError, RbeimWarning, read_mesh
from rbeim.formats.meshes import describe_mesh, point_tags

pytestmark = pytest.mark.filterwarnings("error::rbeim.RbeimWarning")


GMSH_2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "wall"
1 2 "cold side"
2 1 "wall"
2 2 "Träger"
$EndPhysicalNames
$Nodes
7
99 5 5 5
10 0 0 7
20 1 0 7
30 2 0 7
40 0 1 7
50 1 1 7
60 2 1 7
$EndNodes
$Elements
11
1 1 2 1 1 10 40
2 1 2 1 2 10 20
3 1 2 2 1 10 40
4 1 2 8 3 20 50
5 2 2 1 1 10 20 50
6 2 2 1 1 10 50 40
7 2 2 2 1 10 20 50
8 2 2 2 1 50 40 10
9 2 4 2 2 1 1 20 30 60
10 2 0 20 60 50
11 2 2 5 2 20 60 50
$EndElements
"""
GMSH_4 = (
    GMSH_2[: GMSH_2.index("$Nodes")].replace("2.2 0", "4.1 0")
    + """$Entities
0 4 3 0
1 0 0 7 0 1 7 2 1 -2 0
2 0 0 7 1 0 7 1 1 0
3 1 0 7 1 1 7 1 8 0
4 2 0 7 2 1 7 0 0
1 0 0 7 1 1 7 2 1 2 0
2 1 0 7 2 1 7 1 2 0
3 1 0 7 2 1 7 1 5 0
$EndEntities
$Nodes
2 7 10 99
1 1 1 1
99
5 5 5 0.5
2 1 0 6
10 20 30 40 50 60
0 0 7 1 0 7 2 0 7 0 1 7 1 1 7 2 1 7
$EndNodes
$Elements
7 8 1 8
1 1 1 1
1 10 40
1 2 1 1
2 10 20
1 3 1 1
3 20 50
1 4 1 1
4 30 60
2 1 2 2
5 10 20 50
6 10 50 40
2 2 2 1
7 20 30 60
2 3 2 1
8 20 60 50
$EndElements
"""
)


@pytest.mark.parametrize("text", [GMSH_2, GMSH_4], ids=["2.2", "4.1"])
@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8-sig"), ("\r\n", "latin-1")])
def test_gmsh_groups_that_overlap_share_names_or_have_none(read, text, newline, encoding):
    mesh = read("A.MSH", text.replace("\n", newline).encode(encoding))
    assert (mesh.nelements, mesh.p.shape) == (4, (2, 6))
    assert sizes(mesh) == (
        {"wall": 1, "Träger": 1.5, "5": 0.5},
        {"wall": 2, "cold side": 1, "8": 1},
    )
    assert "  8          1 facets (1 inner)" in describe_mesh(mesh)


def test_an_unused_node_and_repeated_cells_leave_the_solution_alone(read):
    def solution(mesh):
        basis = Basis(mesh, skfem.ElementTriP2())
        fixed = basis.get_dofs(lambda x: x[0] == 0)
        return solve(*condense(laplace.assemble(basis), unit_load.assemble(basis), D=fixed))

    clean = skfem.MeshTri(POINTS[:, :2].T, TRIANGLES.T)
    assert np.allclose(solution(read("a.msh", GMSH_2)), solution(clean))


def test_the_order_of_its_nodes_gives_an_inner_facet_its_normal(read):
    assert flux(read("a.msh", GMSH_2), "8") == pytest.approx(1)
    assert flux(read("a.msh", GMSH_2.replace("3 20 50\n", "3 50 20\n")), "8") == pytest.approx(-1)


def test_gmsh_2_with_parametric_coordinates(read):
    places = ["0 1", "1 1 0.5", "2 1 0.5 0.25", "3 1", "0 2", "1 2 0.1", "2 2 0 0"]
    lines = GMSH_2.replace("Nodes", "ParametricNodes").split("\n")
    start = lines.index("99 5 5 5")
    lines[start : start + 7] = map(" ".join, zip(lines[start:], places, strict=False))
    assert np.array_equal(read("a.msh", "\n".join(lines)).p, read("b.msh", GMSH_2).p)


def test_tags_of_single_points(read, tmp_path):
    cells = {"vertex": [[1]], "triangle": TRIANGLES}
    meshio.Mesh(POINTS, cells, cell_data={"marker": [[8], [1] * 4]}).write(tmp_path / "a.vtu")
    for mesh in [
        read("a.msh", GMSH_2.replace("1 2 8 3 20 50", "15 2 8 3 20")),
        read("a.inp", deck(POINTS, [("CPS3", t) for t in TRIANGLES], "*Nset, nset=8\n2")),
        read_mesh(tmp_path / "a.vtu"),
    ]:
        assert "points:\n  8 " in describe_mesh(mesh)
        moved = mesh.refined(2).with_defaults().refined([0]).scaled(2.0).translated([0, 1])
        moved = pickle.loads(pickle.dumps(moved.restrict(lambda x: x[0] > 1)))
        assert {n: moved.p.T[v].tolist() for n, v in point_tags(moved).items()} == {"8": [[2, 1]]}
    assert point_tags(skfem.MeshTri()) == {}


def tagged(array):
    numbers = [np.array([1, 2, 3, 3]), np.array([1, 1, 2, 2])]
    return meshio.Mesh(
        POINTS, [("line", LINES), ("triangle", TRIANGLES)], cell_data={array: numbers}
    )


NUMBERED = ({"1": 1, "2": 1}, {"1": 1, "2": 1, "3": 2})


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("a.msh", "gmsh:physical", {"file_format": "gmsh22", "binary": True}),
        ("a.vtu", "MaterialIDs", {}),
        ("b.VTU", "whatever", {"binary": False}),
        ("a.vtk", "CellEntityIds", {}),
        ("a.xdmf", "name_to_read", {}),
        ("a.mesh", "medit:ref", {}),
        ("a.meshb", "medit:ref", {}),
    ],
)
def test_tags_by_number_and_files_cut_short(tmp_path, capfd, name, array, options):
    tagged(array).write(path := tmp_path / name, **options)
    assert sizes(read_mesh(path)) == NUMBERED
    capfd.readouterr()
    whole = path.read_bytes()
    for end in range(0, len(whole), len(whole) // 40):
        path.write_bytes(whole[:end])
        try:
            mesh = read_mesh(path)
        except RbeimError:
            continue
        # Legacy VTK has no end mark, so a cut between two sections leaves a valid file.
        assert sizes(mesh) == NUMBERED or (name == "a.vtk" and mesh.nelements == 4)
    assert capfd.readouterr() == ("", "")


def test_the_choice_among_cell_arrays(tmp_path):
    mesh = tagged("a")
    mesh.cell_data |= {"b": [np.full(4, 7)] * 2, "heat": [np.full(4, 0.5)] * 2}
    mesh.write(path := tmp_path / "a.vtu")
    assert sizes(read_mesh(path))[0] == {"a:1": 1, "a:2": 1, "b:7": 2}
    assert sizes(read_mesh(path, tags="a")) == NUMBERED
    for tags, message in [("heat", "whole number"), ("c", "unknown cell array")]:
        with pytest.raises(RbeimError, match=message):
            read_mesh(path, tags=tags)


def test_xdmf_with_its_facets_in_a_file_that_numbers_nodes_otherwise(tmp_path):
    cells = meshio.Mesh(POINTS[:, :2], {"triangle": TRIANGLES}, cell_data={"f": [[1, 1, 2, 2]]})
    cells.write(tmp_path / "cells.xdmf")
    facets = meshio.Mesh(POINTS[::-1].copy(), {"line": 5 - LINES}, cell_data={"f": [[1, 2, 3, 3]]})
    facets.write(tmp_path / "facets.xdmf")
    mesh = read_mesh(tmp_path / "cells.xdmf", facets=tmp_path / "facets.xdmf")
    assert sizes(mesh) == NUMBERED
    assert not mesh.p[1, mesh.facets[:, mesh.boundaries["3"]]].any()
    facets.points[:, 0] += 0.3
    facets.write(tmp_path / "facets.xdmf")
    with pytest.raises(RbeimError, match="where the mesh has none"):
        read_mesh(tmp_path / "cells.xdmf", facets=tmp_path / "facets.xdmf")


def test_xdmf_with_a_grid_for_each_set_of_tags(read):
    def item(values, kind="Int"):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}">{text}</DataItem>'

    def tags(name, kind, cells, numbers):
        return f"""<Grid Name="{name}">
        <xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
        <Topology TopologyType="{kind}">{item(cells)}</Topology>
        <Attribute Name="{name}" Center="Cell">{item(numbers)}</Attribute></Grid>"""

    text = f"""<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
    <Grid Name="mesh"><Topology TopologyType="Triangle">{item(TRIANGLES)}</Topology>
    <Geometry GeometryType="XY">{item(POINTS[:, :2], "Float")}</Geometry></Grid>
    {tags("ct", "Triangle", TRIANGLES[::-1], [[2], [2], [1], [1]])}
    {tags("ft", "PolyLine", LINES, [[1], [2], [3], [3]])}</Domain></Xdmf>"""
    mesh = read("a.xdmf", text)
    assert sizes(mesh) == NUMBERED
    assert mesh.subdomains["1"].tolist() == [0, 1]


def test_med_families_and_node_groups(tmp_path):
    mesh = tagged("cell_tags")
    mesh.cell_data["cell_tags"] = [np.array([-1, 0, -2, -2]), np.array([-3, -3, -4, -5])]
    mesh.cell_tags = {-1: ["left", "wall"], -2: ["wall"], -3: ["a", "b"], -4: ["b"], -5: ["x"]}
    mesh.point_data["point_tags"], mesh.point_tags = np.array([0, 0, 0, 1, 1, 1]), {1: ["top"]}
    mesh.write(path := tmp_path / "a.med")
    with h5py.File(path, "r+") as file:
        (family,) = (f for f in file["FAS/mesh/ELEME"].values() if f.attrs["NUM"] == -5)
        del family["GRO"]
    assert sizes(read_mesh(path)) == ({"a": 1, "b": 1.5}, {"left": 1, "wall": 3, "top": 2})


ABAQUS = """*Heading
*Part, name=Plate
*Node
1, 0., 0.
2, 1., 0.
3, 2., 0.
** a comment among the data
4, 0., 1.
*Node
5, 1., 1.
6, 2.D0, 1.
*Element, type=DC2D4, elset=Left
1, 1, 2, 5, 4
*ELEMENT, TYPE=cpe4r,
 ELSET=Right
2, 2, 3, 6, 5
*Nset, nset=Bottom, generate
1, 3
*Nset, nset=Middle
2, 5,
*Elset, elset=Both
LEFT, right
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Plate
*End Instance
*Instance, name=B, part=plate
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Nset, nset=Corner, instance=B
1, 4
*Nset, nset=CORNER, instance=B
5
*Elset, elset=_Tip_S2, internal, instance=A
2,
*Surface, type=ELEMENT, name=Tip
_Tip_S2, S2
B.Left, S3
*End Assembly
"""


def test_abaqus_instances_sets_and_surfaces(read, tmp_path):
    (tmp_path / "included.inp").write_text(ABAQUS[ABAQUS.index("1, 0., 0.") :], newline="\r\n")
    mesh = read("a.INP", ABAQUS[: ABAQUS.index("1, 0., 0.")] + "*Include, input=included.inp\n")
    areas, lengths = sizes(mesh)
    assert set(areas) == {
        prefix + name for prefix in ("", "A.", "B.") for name in ("Left", "Right", "Both")
    }
    assert [areas[name] for name in ("Left", "B.Left", "Both")] == [2, 1, 4]
    assert [lengths[name] for name in ("Bottom", "A.Middle", "Corner", "Tip")] == [4, 1, 2, 2]
    middles = mesh.p[:, mesh.facets[:, mesh.boundaries["Tip"]]].mean(axis=1)
    assert np.allclose(middles.T, [[2, 0.5], [9, 0.5]])


def test_abaqus_keeps_a_name_of_the_assembly_apart_from_the_same_in_a_part(read):
    lengths = sizes(read("a.inp", ABAQUS.replace("Corner", "Bottom").replace("CORNER", "Bottom")))[
        1
    ]
    assert [lengths[name] for name in ("Bottom", "A.Bottom", "B.Bottom")] == [2, 2, 2]


def test_a_node_set_that_fills_a_region_is_a_subdomain(read):
    grid = skfem.MeshQuad().refined(2)
    numbers = ",".join(str(node + 1) for node in np.flatnonzero(grid.p[0] < 0.6))
    text = deck(grid.p.T, [("CPS4", row) for row in grid.t.T], f"*Nset, nset=Half\n{numbers}")
    areas, lengths = sizes(read("a.inp", text))
    assert (areas["Half"], lengths) == (0.5, {})


def deck(points, elements, more=""):
    nodes = "".join(f"{i + 1}, {', '.join(map(str, p))}\n" for i, p in enumerate(points))
    for number, (kind, row) in enumerate(elements, 1):
        nodes += f"*Element, type={kind}, elset=E{number}\n{number}, "
        nodes += ", ".join(str(node + 1) for node in row) + "\n"
    return "*Node\n" + nodes + more


def test_a_node_set_does_not_cut_the_corner(read):
    mesh = read("a.inp", deck(POINTS, [("CPS3", t) for t in TRIANGLES], "*Nset, nset=L\n1, 4, 5"))
    assert sizes(mesh)[1] == {"L": 2}


def test_a_dart_and_a_collapsed_quadrilateral_are_split_inside(read):
    points = [[0, 0], [1, -0.2], [-4, 0], [1, 0.2], [-4, 3]]
    with pytest.warns(RbeimWarning, match="2 quadrilaterals were split"):
        mesh = read("a.inp", deck(points, [("CPS4", [0, 3, 2, 1]), ("CPS4", [2, 3, 4, 4])]))
    assert sizes(mesh)[0] == {"E1": 0.8, "E2": 7.5}


@pytest.mark.parametrize("seed", range(6))
def test_mixed_solids_become_tetrahedra_that_fit(read, seed):
    """A cube, a wedge on its side, a pyramid on its top and a tetrahedron on that."""
    cube = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
    points = np.array([*cube, [2, 0, 0], [2, 0, 1], [0.5, 0.5, 2], [0.5, -1, 2]])
    new = np.random.default_rng(seed).permutation(len(points))
    cells = {
        "C3D8": range(8),
        "C3D6": [1, 8, 2, 5, 9, 6],
        "C3D5": [4, 5, 6, 7, 10],
        "C3D4": [4, 5, 10, 11],
    }
    more = (
        "*Surface, name=Back\n1, S5\n*Nset, nset=Floor\n"
        + str(list(map(int, new[[0, 1, 2, 3, 8]] + 1)))[1:-1]
    )
    text = deck(points[np.argsort(new)], [(k, new[list(row)]) for k, row in cells.items()], more)
    with pytest.warns(RbeimWarning, match="1 hexahedra and 1 wedges and 1 pyramids were split"):
        mesh = read("a.inp", text)
    volumes, areas = sizes(mesh)
    assert list(volumes.values()) == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4])
    assert areas == {"Back": 1, "Floor": 1.5}
    # Six quadrilaterals and eight triangles are outside. A face cut two ways would add more.
    assert len(mesh.boundary_facets()) == 2 * 6 + 8


def bent(x):
    """A quadratic shear, which keeps volumes and which second-order cells hold exactly."""
    return np.array([x[0] + 0.3 * x[1] ** 2, *x[1:]])


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf"])
@pytest.mark.parametrize("kind", ["Tri", "Quad", "Tet", "Hex"])
def test_second_order_cells_and_the_tags_of_scikit_fem(tmp_path, kind, suffix):
    straight = getattr(skfem, f"Mesh{kind}2").from_mesh(getattr(skfem, f"Mesh{kind}1")().refined(1))
    saved = type(straight)(bent(straight.p), straight.t)
    left = straight.elements_satisfying(lambda x: x[0] < 0.5)
    saved = saved.with_subdomains({"a:b": left}).with_boundaries(
        {"around": straight.facets_around(left)}
    )
    saved.save(tmp_path / f"a{suffix}")
    mesh = read_mesh(tmp_path / f"a{suffix}")
    assert isinstance(mesh, type(straight))
    assert np.allclose(np.unique(mesh.p.round(9), axis=1), np.unique(saved.p.round(9), axis=1))
    assert sizes(mesh)[0] == {"a:b": 0.5}
    assert flux(mesh, "around") == pytest.approx(0.5 * mesh.dim())
    pickle.loads(pickle.dumps(mesh)).save(tmp_path / "again.vtu")
    assert sizes(read_mesh(tmp_path / "again.vtu")) == sizes(mesh)


@pytest.mark.parametrize(("name", "options"), [("a.vtu", {}), ("a.msh", {"file_format": "gmsh22"})])
def test_twenty_node_hexahedra(tmp_path, name, options):
    cube = skfem.MeshHex2()
    whole = skfem.io.meshio.to_meshio(skfem.MeshHex2(bent(cube.p), cube.t))
    cells = {"hexahedron20": whole.cells[0].data[:, :20]}
    meshio.write_points_cells(tmp_path / name, whole.points, cells, **options)
    found = read_mesh(tmp_path / name).p.round(9)
    assert np.allclose(np.unique(found, axis=1), np.unique(whole.points.T.round(9), axis=1))


def test_mixed_second_order_cells_keep_their_curves(read):
    corners = POINTS[:, :2]
    cells, points = [], [*corners]
    for kind, row in [("CPS8", [0, 1, 4, 3]), ("CPS6", [1, 2, 5]), ("CPS6", [1, 5, 4])]:
        cells.append((kind, [*row, *range(len(points), len(points) + len(row))]))
        points += list((corners[row] + corners[np.roll(row, -1)]) / 2)
    with pytest.warns(RbeimWarning, match="split"):
        mesh = read("a.inp", deck(bent(np.transpose(points)).T, cells))
    x, y = mesh.p
    assert np.allclose((x - 0.3 * y**2 + 0.25) % 0.5, 0.25)
    assert sizes(mesh)[0] == {"E1": 1, "E2": 0.5, "E3": 0.5}


def test_small_cells_far_from_the_origin_have_usable_facets(tmp_path):
    grid = skfem.MeshQuad().refined(3)
    skfem.MeshQuad(bent(grid.p) + 1e6, grid.t).save(tmp_path / "a.vtu")
    mesh = read_mesh(tmp_path / "a.vtu").with_boundaries({"all": grid.boundary_facets()})
    assert flux(mesh, "all", lambda x: x - 1e6) == pytest.approx(2)


def test_a_line_along_an_axis(read):
    points = [[3, y, 0] for y in (0, 1, 4)]
    mesh = read("a.inp", deck(points, [("T3D2", [0, 1]), ("B31", [1, 2, 0])], "*Nset, nset=end\n3"))
    assert sizes(mesh)[0] == {"E1": 1, "E2": 3}
    assert mesh.p[0, Basis(mesh, mesh.elem()).get_dofs("end").all()].tolist() == [4]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", GMSH_2.replace("1 1 10 40", "1 1 20 40"), "1 of the 2 line segments of 'wall'"),
        ("a.msh", GMSH_2.replace("1 2 8 3 20 50", "15 2 8 3 99"), "'8' are not corners"),
        ("a.inp", ABAQUS.replace("10., 0., 0.\n10., 0., 0., 10., 0., 1., 90.", "2, 0"), "crack"),
        ("a.inp", deck(POINTS, [("CPS3", row) for row in TRIANGLES[:2]]), "is it whole"),
        ("a.inp", ABAQUS + "*Tie, name=T\nA, B\n", "TIE constraints are not applied"),
    ],
    ids=lambda value: value[:20],
)
def test_nothing_is_left_out_quietly(read, name, content, message):
    with pytest.warns(RbeimWarning, match=message):
        read(name, content)


def vtu(*pieces):
    piece = """<Piece NumberOfPoints="4" NumberOfCells="2"><Points>
    <DataArray type="Float32" NumberOfComponents="3">0 0 0 1 0 0 0 1 0 1 1 0</DataArray></Points>
    <Cells><DataArray type="Int32" Name="connectivity">0 1 2 1 3 2</DataArray>
    <DataArray type="Int32" Name="offsets">3 6</DataArray>
    <DataArray type="UInt8" Name="types">{}</DataArray></Cells></Piece>"""
    grid = f"<UnstructuredGrid>{''.join(map(piece.format, pieces))}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="2.2">{grid}</VTKFile>'


def test_a_vtu_in_pieces(read):
    text = vtu("5 5", "5 5").replace("0 0 0 1 0 0 0 1 0 1 1 0", "1 0 0 2 0 0 1 1 0 2 1 0", 1)
    mesh = read("a.vtu", text)
    assert (mesh.nelements, mesh.nvertices) == (4, 6)


def test_newer_vtu_with_polygons_and_lagrange_cells(read):
    mesh = read("a.vtu", vtu("7 69"))
    assert Basis(mesh, mesh.elem()).dx.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.step", "x", "unknown extension"),
        ("a.unv", "x", "gmsh NAME.unv"),
        ("a.msh.gz", "x", "unpack it"),
        ("a.msh", "(0 fluent)", "not from Gmsh"),
        ("a.msh", GMSH_4[:-30], "cut short"),
        ("a.msh", GMSH_2.replace("\n11\n", "\n10\n"), "counts announce"),
        ("a.msh", GMSH_4.replace("7 8 1 8", "6 8 1 8"), "counts announce"),
        ("a.msh", GMSH_2.replace("20 30 60", "20 31 60"), "node 31 is used but not defined"),
        ("a.msh", GMSH_2.replace("99 5", "10 5"), "node 10 is defined twice"),
        ("a.msh", GMSH_2.replace("60 2 1 7", "60 2 x 7"), "not a number"),
        ("a.msh", GMSH_2.replace("60 2 1 7", "60 2 nan 7"), "not finite"),
        ("a.msh", GMSH_2.replace("60 2 1 7", "60 2 1 8"), "a surface in space"),
        ("a.msh", GMSH_2.replace("60 2 1 7", "60 3 0 7"), "flat or folded"),
        ("a.msh", GMSH_2.replace("40 0 1 7", "40 0.9 0.1 7"), "overlap"),
        ("a.msh", GMSH_2.replace("\n10 2 0", "\n10 21 0"), "type 21 of Gmsh"),
        ("a.inp", ABAQUS.replace("1, 2, 5, 4", "1, 2, 4, 5"), "flat or folded"),
        ("a.inp", ABAQUS.replace("1, 2, 5, 4", "1, 2, 5"), "line 12, .* element 1 has 3 nodes"),
        ("a.inp", ABAQUS.replace("DC2D4", "U1"), "type U1"),
        ("a.inp", ABAQUS.replace("LEFT,", "Lift,"), "'Lift' is not defined"),
        ("a.inp", ABAQUS + "*Ngen\n1, 5\n", "does not run"),
        ("a.inp", ABAQUS[: ABAQUS.index("*ELEMENT")], "cut short"),
        ("a.inp", "*Include, input=a.inp", "includes itself"),
        ("a.inp", "*Include, input=gone.inp", "gone.inp"),
        ("a.inp", "some text", "no cells"),
        ("a.vtu", vtu("5 6"), "cannot handle"),
        ("a.vtu", vtu("5 5").replace("1 3 2<", "1 -1 2<"), "not defined"),
        ("a.med", "text", "damaged or of another format"),
        ("a.xdmf", "<Xdmf/>", "no grid"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_without_printing(read, capfd, name, content, message):
    with pytest.raises(RbeimError, match=message):
        read(name, content)
    assert capfd.readouterr() == ("", "")


def test_paths_that_are_no_files(tmp_path):
    for path, message in [
        (tmp_path / "a.msh", "no such file"),
        (tmp_path, "not a file"),
        (3, "path"),
    ]:
        with pytest.raises(RbeimError, match=message):
            read_mesh(path)
