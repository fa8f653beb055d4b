"""Exodus files written here with the NetCDF library, by the tables of the Exodus manual."""

import netCDF4
import numpy as np
import pytest
from formats.mesh_kit import POINTS, TRIANGLES, bent, flux, is_bent, sizes, survives_cuts

from rbeim import RbeimError, RbeimWarning, read_mesh

pytestmark = pytest.mark.filterwarnings("error::rbeim.RbeimWarning", "ignore:.*were split")


def write(path, points, blocks, sides=(), nodes=(), layout="NETCDF3_64BIT_OFFSET"):
    """Blocks are (label, type, nodes), side sets (label, elements, sides), all counted from 1."""
    with netCDF4.Dataset(path, "w", format=layout) as file:

        def add(name, values, kind="i4"):
            axes = [f"{name}_{index}" for index in range(np.ndim(values))]
            for axis, size in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, kind, axes)
            variable[:] = values
            return variable

        for axis, values in zip("xyz", np.transpose(points), strict=False):
            add(f"coord{axis}", values, "f8")
        for prefix, items in [("eb", blocks), ("ss", sides), ("ns", nodes)]:
            if labels := [item[0] for item in items]:
                add(f"{prefix}_prop1", [99 if isinstance(n, str) else n for n in labels])
                names = np.array([n.encode() if isinstance(n, str) else b"" for n in labels], "S33")
                add(f"{prefix}_names", names.view("S1").reshape(-1, 33), "S1")
        for index, (_, kind, cells) in enumerate(blocks, 1):
            if len(cells):
                add(f"connect{index}", cells).elem_type = kind
        for index, (_, elements, numbers) in enumerate(sides, 1):
            add(f"elem_ss{index}", elements), add(f"side_ss{index}", numbers)
        for index, (_, members) in enumerate(nodes, 1):
            add(f"node_ns{index}", members)
    return path


BLOCKS = [("Träger", "TRI3", TRIANGLES[:2] + 1), (5, "NULL", []), (2, "tri", TRIANGLES[2:] + 1)]


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_blocks_sets_and_files_cut_short(tmp_path, layout):
    sides = [("bottom", [1, 3], [1, 1]), (7, [4], [3])]
    path = write(tmp_path / "a.e", POINTS[:, :2], BLOCKS, sides, [("left", [1, 4])], layout)
    mesh = read_mesh(path)
    assert sizes(mesh) == ({"Träger": 1, "2": 1}, {"bottom": 2, "7": 1, "left": 1})
    assert flux(mesh, "7") == pytest.approx(-1)
    assert survives_cuts(path)


def test_one_number_for_a_block_a_side_set_and_a_node_set(tmp_path):
    nodes = [(1, [1, 2, 3]), (2, [3, 6]), (3, [3, 6])]
    blocks = [(1, "QUAD4", [[1, 2, 5, 4]]), (2, "QUAD4", [[2, 3, 6, 5]])]
    sides = [(1, [1], [4]), (3, [2], [2])]
    mesh = read_mesh(write(tmp_path / "a.exo", POINTS, blocks, sides, nodes))
    assert sizes(mesh) == ({"1": 1, "2": 1}, {"1": 1, "3": 1, "nodes:1": 2, "2": 1})


@pytest.mark.parametrize(("kind", "shift"), [("TRI3", 0), ("TRI3", 2), ("TRISHELL3", 2)])
def test_the_edges_of_triangles_with_three_coordinates(tmp_path, kind, shift):
    """libMesh counts them from 1, and Cubit from 3, so the bottom alone fits both ranges."""
    sides = [("bottom", [1, 3], [1 + shift] * 2)]
    mesh = read_mesh(write(tmp_path / "a.g", POINTS, [(1, kind, TRIANGLES + 1)], sides))
    assert sizes(mesh)[1] == {"bottom": 2}
    assert not mesh.p[1, mesh.facets[:, mesh.boundaries["bottom"]]].any()


def test_sides_of_triangles_that_fit_both_numberings(tmp_path):
    path = write(tmp_path / "a.g", POINTS, [(1, "TRI3", TRIANGLES + 1)], [("s", [1], [2])])
    with pytest.warns(RbeimWarning, match="taken as their faces"):
        assert sizes(read_mesh(path)) == ({"1": 2, "s": 0.5}, {})


def test_the_face_of_a_shell_is_a_subdomain(tmp_path):
    blocks = [(1, "SHELL4", [[1, 2, 5, 4], [2, 3, 6, 5]])]
    path = write(tmp_path / "a.g", POINTS, blocks, [(1, [2], [1]), ("right", [2], [4])])
    assert sizes(read_mesh(path)) == ({"block:1": 2, "1": 1}, {"right": 1})
    assert flux(read_mesh(path), "right") == pytest.approx(2)


CUBE = "000 200 220 020 002 202 222 022"
# Twice the coordinates of each node, and the outward normal of each side.
SOLIDS = {
    "TETRA10": ("000 200 020 002 100 110 010 001 101 011", "0-0 +++ -00 00-"),
    "PYRAMID13": ("000 200 220 020 002 100 210 120 010 001 101 111 011", "0-0 +0+ 0++ -00 00-"),
    "WEDGE15": (
        "000 200 020 002 202 022 100 110 010 001 201 021 102 112 012",
        "0-0 ++0 -00 00- 00+",
    ),
    "HEX27": (
        f"{CUBE} 100 210 120 010 001 201 221 021 102 212 122 012 111 110 112 011 211 101 121",
        "0-0 +00 0+0 -00 00- 00+",
    ),
}


@pytest.mark.parametrize("kind", SOLIDS)
def test_the_nodes_and_sides_of_solids(tmp_path, kind):
    nodes, normals = (text.split() for text in SOLIDS[kind])
    points = np.array([list(map(int, node)) for node in nodes]) / 2
    blocks = [(1, kind, [np.arange(len(points)) + 1])]
    assert is_bent(read_mesh(write(tmp_path / "a.exo", bent(points), blocks)))
    corners = int((points == np.round(points)).all(axis=1).sum())
    sides = [(side, [1], [side]) for side in range(1, len(normals) + 1)]
    blocks = [(1, kind[:-2], [np.arange(corners) + 1])]
    mesh = read_mesh(write(tmp_path / "a.exo", points, blocks, sides))
    for side, signs in enumerate(normals, 1):
        normal = [flux(mesh, str(side), lambda x, e=e: e[:, None, None]) for e in np.eye(3)]
        assert "".join("0+-"[int(each)] for each in np.sign(np.round(normal, 9))) == signs


@pytest.mark.parametrize(
    ("blocks", "sides", "message"),
    [
        ([(1, "TRI3", TRIANGLES)], [], "node 0, but they run from 1 to 6"),
        (BLOCKS, [(1, [5], [1])], "element 5"),
        (BLOCKS, [(1, [1], [4])], "side 4 of a TRI3"),
        ([(1, "NSIDED", TRIANGLES + 1)], [], "type NSIDED"),
        ([(1, "TETRA", TRIANGLES + 1)], [], "with 3 nodes"),
        ([], [], "no cells"),
    ],
)
def test_faults(tmp_path, blocks, sides, message):
    with pytest.raises(RbeimError, match=message):
        read_mesh(write(tmp_path / "a.exo", POINTS[:, :2], blocks, sides))


def test_other_files(read, tmp_path):
    with pytest.raises(RbeimError, match="not a NetCDF file"):
        read("a.exo", "text")
    with pytest.raises(RbeimError, match="without an Exodus mesh"):
        read_mesh(write(tmp_path / "a.exo", np.empty((0, 0)), []))
    with pytest.raises(RbeimError, match="holds one mesh"):
        read_mesh(write(tmp_path / "a.exo", POINTS, BLOCKS), name="a")
