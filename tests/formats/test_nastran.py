"""Nastran decks written here, by the layouts of its reference guide."""

import numpy as np
import pytest
from formats.mesh_kit import bent, flux, is_bent, sizes, survives_cuts

from rbeim import RbeimError, RbeimWarning

pytestmark = pytest.mark.filterwarnings("error::rbeim.RbeimWarning", "ignore:.*were split")

PLATE = """SOL 101
CEND
SPC = 1
BEGIN BULK
$ Träger, in every kind of field
GRID          10              0.      0.      0.
grid,20,,1.,0.
GRID*                 30                   2.0000000D+00              0.*G30
*G30                  0.
GRID\t40\t\t0.\t1.
GRID    50      0       1.0000001000.0-3 $ a comment
GRID*,60,0,20.-1,1.
*,0.
CQUAD4         1       7      10      20      50      40     30.      .5
                              .1      .1      .1      .1
CQUAD4,2,8,20,30,60,50,3
PSHELL         7       1      .1
CROD,3,9,30,60
SPC1           1     321      10    THRU      30
SPC,1,10,3,0.,40,3,0.
SET3,4,ELEM,1,THRU,2
ENDDATA 1a2b
GRID,10,,5.,5.
"""


@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8-sig"), ("\r\n", "latin-1")])
def test_small_large_and_free_fields(read, tmp_path, newline, encoding):
    mesh = read("a.bdf", PLATE.replace("\n", newline).encode(encoding))
    assert sizes(mesh) == ({"7": 1, "8": 1, "set:4": 2}, {"9": 1, "spc:1:123": 2, "spc:1:3": 1})
    assert flux(mesh, "9") == pytest.approx(2)
    with pytest.warns(RbeimWarning, match="no ENDDATA"):
        read("b.nas", PLATE[PLATE.index("GRID") : PLATE.index("ENDDATA")])
    assert survives_cuts(tmp_path / "a.bdf")


def deck(points, *entries):
    grids = [f"GRID,{n},,{x!r},{y!r},{z!r}" for n, (x, y, z) in enumerate(points.tolist(), 1)]
    return "\n".join(["BEGIN BULK", *grids, *entries, "ENDDATA"])


def small(*fields):
    rows = [fields[start : start + 8] for start in range(1, len(fields), 8)]
    lines = ["".join(f"{field:>8}" for field in row) for row in rows]
    return f"{fields[0]:<8}" + f"\n{'+':<8}".join(lines)


def halves(text):
    return np.array([list(map(int, node)) for node in text.split()]) / 2


CUBE = "000 200 220 020 002 202 222 022"
SECOND_ORDER = {
    "CTETRA": "000 200 020 002 100 110 010 001 101 011",
    "CPENTA": "000 200 020 002 202 022 100 110 010 001 201 021 102 112 012",
    "CPYRAM": "000 200 220 020 002 100 210 120 010 001 101 111 011",
    "CHEXA": f"{CUBE} 100 210 120 010 001 201 221 021 102 212 122 012",
    "CQUAD8": "000 200 220 020 100 210 120 010",
    "CTRIAX6": "000 100 200 110 020 010",
}


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_middle_nodes(read, name):
    points = halves(SECOND_ORDER[name])
    assert is_bent(read("a.bdf", deck(bent(points), small(name, 1, 1, *range(1, len(points) + 1)))))


def test_middle_nodes_that_are_left_out(read):
    points = bent(halves(SECOND_ORDER["CTETRA"]))
    assert is_bent(
        read("a.bdf", deck(points, small("CTETRA", 1, 1, 1, 2, 3, 4, "", *range(6, 11))))
    )


def test_continuations_far_from_their_lines_and_included_files(read, tmp_path):
    (tmp_path / "My Mesh").mkdir()
    (tmp_path / "My Mesh" / "Cells.inc").write_text("+B,7,8\nCHEXA,1,1,1,2,3,4,5,6,+B\n+C,9\n")
    entries = ["INCLUDE 'My Mesh\\", "  Cells.inc'", "PLOAD4,5,1,1.,,,,2,7"]
    mesh = read("a.dat", deck(halves(CUBE), *entries).replace("BULK", "BULK\nSET1,1,1,,,,,,,+C"))
    assert sizes(mesh) == ({"1": 1}, {"pload4:5": 1})
    assert (mesh.p[0, mesh.facets[:, mesh.boundaries["pload4:5"]]] == 1).all()


def test_an_included_file_that_ends_the_deck(read, tmp_path):
    (tmp_path / "b.bdf").write_text(deck(halves(CUBE), "CTETRA,1,1,1,2,4,5"))
    assert read("a.bdf", "BEGIN BULK\nINCLUDE 'b.bdf'\nENDDATA").nelements == 1
    with pytest.warns(RbeimWarning, match="after the ENDDATA on line 11 of b"):
        read("a.bdf", "BEGIN BULK\nINCLUDE 'b.bdf'\nCTETRA,2,1,2,3,4,7\nENDDATA")


def test_the_loaded_face_of_a_tetrahedron(read):
    mesh = read(
        "a.bdf", deck(halves("000 200 020 002"), "CTETRA,1,1,1,2,3,4", "PLOAD4,5,1,1.,,,,2,1")
    )
    assert sizes(mesh)[1] == {"pload4:5": round(3**0.5 / 2, 9)}


def test_coordinate_systems(read):
    """System 1 has its origin at (1, 2, 3), and its x, y and z along the basic y, z and x."""
    mesh = read(
        "a.bdf",
        """CORD2R,1,,1.,2.,3.,5.,2.,3.
,7.,4.,3.
CORD2C,2,1,0.,0.,1.,0.,0.,2.,+
+,1.,0.,0.
CORD1S,3,1,2,3
GRDSET,,1
GRID,1,,0.,0.,0.
GRID,2,,0.,0.,4.
GRID,3,2,2.,90.,0.
GRID,4,3,3.,90.,90.
CTETRA,1,1,1,2,3,4
ENDDATA""",
    )
    np.testing.assert_allclose(mesh.p.T, [[1, 2, 3], [5, 2, 3], [2, 2, 5], [1, -1, 3]], atol=1e-14)


def test_other_elements_are_named(read):
    entries = ["CHEXA,1,1,1,2,3,4,5,6", ",7,8", "RBE2,5,1,123,2", "CELAS1,6,1,1", "CELAS1,7,1,2"]
    with pytest.warns(RbeimWarning, match="1 RBE2, 2 CELAS1"):
        read("a.bdf", deck(halves(CUBE), *entries))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("CHEXA,1,1,1,2,3,4,5,6", "line 10: this CHEXA has a blank in place"),
        ("CTETRA,1,1,1,2,3,9", "grid point 9 is used but not defined"),
        ("CTETRA 1 1 1 2 3 5", "neither in columns nor between commas"),
        ("CTETRA,1,1,1,2,3,5\nCTETRA,1,1,1,2,3,6", "element 1 a second time"),
        ("GRID,1,,0.,0.,5.", "grid point 1 is defined twice"),
        ("GRID,9,,1.O,0.,0.", "'1.O' in place of a number"),
        ("GRID,9,4,1.,0.,0.", "coordinate system 4"),
        ("GRID,9,4\nCORD2R,4,4,0.,0.,0.,0.,0.,1.\n,1.", "through itself"),
        ("GRID,9,4\nCORD2R,4,,0.,0.,0.,0.,0.,1.", "on one line"),
        ("=,*1,=,*1.,==", "repeat others"),
        ("BEGIN SUPER=1", "superelements"),
        ("INCLUDE 'gone.bdf'", "gone.bdf"),
        ("INCLUDE 'a.bdf'", "includes itself"),
    ],
)
def test_faults(read, entry, message):
    with pytest.raises(RbeimError, match=message):
        read("a.bdf", deck(halves(CUBE), entry))
