"""The shapes of cells. Corners are numbered as in VTK, Gmsh and Abaqus."""

from dataclasses import dataclass

Corners = tuple[tuple[int, ...], ...]


def corner_lists(text: str) -> Corners:
    """Short for tuples of corners: "01 12" is ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True)
class Shape:
    name: str  # plural, for messages
    dimension: int
    corners: int
    sides: Corners  # each in order around the side; the sides in the order of Abaqus's S1, S2, ...
    middles: Corners  # for each further node of a second-order cell, the corners around it


def _shape(name: str, dimension: int, corners: int, sides: str, middles: str) -> Shape:
    return Shape(name, dimension, corners, corner_lists(sides), corner_lists(middles))


POINT = _shape("points", 0, 1, "", "")
LINE = _shape("line segments", 1, 2, "0 1", "01")
TRIANGLE = _shape("triangles", 2, 3, "01 12 20", "01 12 20 012")
QUADRILATERAL = _shape("quadrilaterals", 2, 4, "01 12 23 30", "01 12 23 30 0123")
TETRAHEDRON = _shape("tetrahedra", 3, 4, "021 013 123 032", "01 12 20 03 13 23")
PYRAMID = _shape("pyramids", 3, 5, "0321 014 124 234 304", "01 12 23 30 04 14 24 34 0123")
WEDGE = _shape(
    "wedges", 3, 6, "021 345 0143 1254 2035", "01 12 20 34 45 53 03 14 25 0143 1254 2035"
)
HEXAHEDRON = _shape(
    "hexahedra",
    3,
    8,
    "0321 4567 0154 1265 2376 3047",
    "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
)

# Exodus and Nastran give the middles of the upright edges before those of the top.
UPRIGHTS_FIRST = {
    WEDGE: corner_lists("01 12 20 03 14 25 34 45 53 0143 1254 2035"),
    HEXAHEDRON: corner_lists("01 12 23 30 04 15 26 37 45 56 67 74"),
}

SIMPLICES = (POINT, LINE, TRIANGLE, TETRAHEDRON)
# A side's shape follows from its number of corners.
SIDES = {1: POINT, 2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}

_BY_SIZE = {
    (shape.dimension, size): shape
    for shape, sizes in [
        (POINT, [1]),
        (LINE, [2, 3]),
        (TRIANGLE, [3, 6, 7]),
        (QUADRILATERAL, [4, 8, 9]),
        (TETRAHEDRON, [4, 10]),
        (PYRAMID, [5, 13, 14]),
        (WEDGE, [6, 15, 18]),
        (HEXAHEDRON, [8, 20, 27]),
    ]
    for size in sizes
}


def shape_of(dimension: int, nodes: int) -> Shape | None:
    """The shape of a first- or second-order cell with this many nodes."""
    return _BY_SIZE.get((dimension, nodes))


def unsupported(kind: object) -> ValueError:
    return ValueError(
        f"it has cells of the type {kind}; rbeim reads lines, triangles, quadrilaterals, "
        "tetrahedra, pyramids, wedges and hexahedra, of first or second order"
    )
