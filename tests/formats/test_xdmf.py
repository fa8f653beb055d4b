"""XDMF beyond one plain grid: links, computed arrays, pieces, and several meshes."""

import h5py
import numpy as np
import pytest
from formats.mesh_kit import (
    POINTS,
    TRIANGLES,
    attribute,
    collection,
    grid,
    item,
    sizes,
    survives_cuts,
    xdmf,
)

from rbeim import RbeimError, RbeimWarning

pytestmark = pytest.mark.filterwarnings("error::rbeim.RbeimWarning")

SQUARE, HALVES = POINTS[[0, 1, 4, 3]], np.array([[0, 1, 2], [0, 2, 3]])


def pointer(path):
    return f'<DataItem Reference="XML">\n{path}\n</DataItem>'


def stored(key):
    return f'<DataItem Format="HDF" Dimensions="6 1">\n a.h5:/{key} </DataItem>'


def slab(limits, inner):
    return f'<DataItem ItemType="HyperSlab">{item(limits)}{inner}</DataItem>'


def test_references_hyperslabs_and_functions(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["xy"], file["cells"] = POINTS[:, :2], TRIANGLES + 1.0
    x, y = (slab([[0, axis], [1, 1], [6, 1]], stored("xy")) for axis in (0, 1))
    points = (
        f'<DataItem Name="P" ItemType="Function" Function="JOIN($0, $1, 0*$0)">{x}{y}</DataItem>'
    )
    (tmp_path / "tags.bin").write_bytes(b"skip" + np.array([1, 1, 2, 2], ">i4").tobytes())
    tags = '<DataItem Format="Binary" Endian="Big" Seek="4" DataType="Int" Dimensions="4">tags.bin'
    more = attribute("material", f"{tags}</DataItem>")
    more += f'<Set Name="left" SetType="Node">{item([0, 3])}</Set>'
    more += f'<Set Name="one" SetType="Cell">{item([3])}</Set>'
    body = grid("g", pointer('/Xdmf/Domain/DataItem[@Name="P"]'), stored("cells"), more)
    mesh = read("a.xmf", xdmf(points, body.replace("<Topology", '<Topology BaseOffset="1"')))
    assert sizes(mesh) == ({"1": 1, "2": 1, "one": 0.5}, {"left": 1})
    assert np.array_equal(mesh.p.T, POINTS[:, :2])
    assert survives_cuts(tmp_path / "a.xmf")
    assert survives_cuts(tmp_path / "a.xmf", tmp_path / "a.h5")


def test_pieces_in_other_files_share_their_nodes(read, tmp_path):
    (tmp_path / "parts").mkdir()
    for name, shift in [("steel", 0), ("wood", 1)]:
        (tmp_path / "parts" / name).write_text(xdmf(grid(name, SQUARE + shift * POINTS[1], HALVES)))
    links = [
        '<xi:include href="parts/steel" xpointer="xpointer(//Xdmf/Domain/Grid)"/>',
        '<xi:include href="parts\\wood" xpointer="element(/1/1/1)"/>',
        grid("end", POINTS[[2, 5]], [[0, 1]], kind="Polyline"),
    ]
    mesh = read("a.xdmf", xdmf(collection("Spatial", *links)))
    assert sizes(mesh) == ({"steel": 1, "wood": 1}, {"end": 1})
    assert mesh.nvertices == 6


@pytest.mark.parametrize("vertex", [[1, 1, 5], [1, 5]])
def test_a_mixed_topology(read, vertex):
    cells = [*vertex, 2, 2, 0, 3, 5, 0, 1, 4, 3, 4, 1, 2, 5, 3, 3, 1, 5, 4]
    with pytest.warns(RbeimWarning, match="were split"):
        mesh = read(
            "a.xdmf", xdmf(grid("g", POINTS, cells, attribute("tags", [9, 7, 1, 2, 2]), "Mixed"))
        )
    assert sizes(mesh) == ({"1": 1, "2": 1}, {"7": 1})


def test_a_subset_is_left_out_aloud(read):
    with pytest.warns(RbeimWarning, match="'few' is a subset"):
        read("a.xdmf", xdmf(grid("g", POINTS, TRIANGLES), '<Grid Name="few" GridType="Subset"/>'))


def test_one_mesh_of_several(read):
    def tags(owner, number):
        link = f"<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@Name='{owner}']/Geometry)\"/>"
        topology = f'<Topology TopologyType="Polyline">{item([[0, 3]])}</Topology>'
        return f'<Grid Name="{owner} tags">{link}{topology}{attribute("f", [number])}</Grid>'

    text = xdmf(
        grid("long", POINTS, TRIANGLES),
        grid("wide", 3 * SQUARE, HALVES),
        tags("long", 1),
        tags("wide", 2),
    )
    with pytest.raises(RbeimError, match=r"2 meshes.*'long', 'wide'"):
        read("a.xdmf", text)
    assert sizes(read("a.xdmf", text, name="long"))[1] == {"1": 1}
    assert sizes(read("a.xdmf", text, name="wide"))[1] == {"2": 3}
    with pytest.raises(RbeimError, match="did you mean 'wide'"):
        read("a.xdmf", text, name="wid")
    with pytest.warns(RbeimWarning, match="also holds the mesh 'wide'"):
        assert sizes(read("a.xdmf", text.replace("3.0", "1.0")))[1] == {"1": 1}


def test_two_sets_of_tags_on_the_same_cells_stay_apart(read):
    layers = {"material": [1, 1, 2, 2], "zone": [1, 2, 2, 2]}
    text = xdmf(*(grid(n, POINTS, TRIANGLES, attribute(n, values)) for n, values in layers.items()))
    assert sizes(read("a.xdmf", text))[0] == {
        "material:1": 1,
        "material:2": 1,
        "zone:1": 0.5,
        "zone:2": 1.5,
    }
    assert sizes(read("a.xdmf", text, tags="zone"))[0] == {"1": 0.5, "2": 1.5}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (grid("g", pointer("/Xdmf/Domain/DataItem"), TRIANGLES), "points to nothing"),
        (grid("g", pointer("//Geometry/DataItem"), TRIANGLES), "in a circle"),
        (grid("g", pointer("//DataItem[last()]"), TRIANGLES), r"\[last\(\)\], which is not read"),
        (grid("g", stored("xy"), TRIANGLES), "a.h5, but there is no such file"),
        (grid("g", slab([[1, 0], [1, 1], [6, 3]], item(POINTS)), TRIANGLES), "does not fit"),
        (grid("g", POINTS, item(TRIANGLES).replace(" 5 4<", "<")), "12 numbers, but has 10"),
        (grid("g", POINTS, TRIANGLES, kind="Polyline"), "line with 3 nodes"),
        (grid("g", POINTS, [4, 0, 1, 4, 4, 0, 4], kind="Mixed"), "ends within a cell"),
        (grid("g", POINTS, [], kind="3DSMesh"), "structured"),
        (grid("g", POINTS, TRIANGLES, attribute("tags", [1, 2, 3])), "3 values for 4 cells"),
        ('<xi:include href="a.xdmf"/>', "includes itself"),
    ],
    ids=lambda value: value[-12:],
)
def test_faults(read, body, message):
    with pytest.raises(RbeimError, match=message):
        read("a.xdmf", xdmf(body))
