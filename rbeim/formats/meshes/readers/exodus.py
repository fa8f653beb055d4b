"""Exodus II files, from Cubit, MOOSE, libMesh and others.

meshio's reader drops side sets and the names of blocks, and misplaces the middle nodes of solids.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.source import Block, Sides, Source, decoded, merged, row_labels
from rbeim.formats.netcdf import Variable, open_variables

Variables = Mapping[str, Variable]

# By the first three letters of a block's type. A shell may have either shape, or be a line.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR", "POI"], shapes.POINT),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD", "LIN"], shapes.LINE),
    "TRI": shapes.TRIANGLE,
    "QUA": shapes.QUADRILATERAL,
    "TET": shapes.TETRAHEDRON,
    "PYR": shapes.PYRAMID,
    "WED": shapes.WEDGE,
    "HEX": shapes.HEXAHEDRON,
}
# In the order of the sides' numbers. Those of plane shapes are in the order of their corners.
_SIDES = {
    shapes.TETRAHEDRON: shapes.corner_lists("013 123 032 021"),
    shapes.PYRAMID: shapes.corner_lists("014 124 234 304 0321"),
    shapes.WEDGE: shapes.corner_lists("0143 1254 0352 021 345"),
    shapes.HEXAHEDRON: shapes.corner_lists("0154 1265 2376 0473 0321 4567"),
}
# The first two sides of a shell are its faces, and its edges follow.
_SHELL_FACES = 2
# Cells with bubble nodes, and how many of their nodes give the geometry.
_WITHOUT_BUBBLES = {
    shapes.TRIANGLE: {4: 3},
    shapes.QUADRILATERAL: {5: 4},
    shapes.TETRAHEDRON: {5: 4, 8: 4, 11: 10, 14: 10, 15: 10},
    shapes.PYRAMID: {18: 14, 19: 14},
    shapes.WEDGE: {16: 15, 20: 15, 21: 15},
    shapes.HEXAHEDRON: {9: 8},
}


@dataclass(frozen=True, eq=False)
class _Elements:
    block: Block
    start: int  # how many elements the blocks before it have
    kind: str


def _labels(variables: Variables, prefix: str) -> Iterator[tuple[int, str]]:
    """Each block or set, counted from 1, with its name or else its ID."""
    ids = variables[f"{prefix}_prop1"].data[...] if f"{prefix}_prop1" in variables else []
    names = variables.get(f"{prefix}_names")
    for index, number in enumerate(ids):
        name = names.data[index].tobytes().split(b"\0")[0] if names else b""
        yield index + 1, decoded(name).strip() or str(number)


def _indices(variables: Variables, name: str, count: int, what: str) -> np.ndarray:
    """Counted from 0. An empty set has no variable."""
    numbers = np.asarray(variables[name].data[...] if name in variables else [], dtype=np.int64)
    for number in numbers[(numbers < 1) | (numbers > count)][:1]:
        raise ValueError(f"its array {name} has {what} {number}, but they run from 1 to {count}")
    return numbers - 1


def _points(variables: Variables) -> np.ndarray:
    axes = [
        variables[name].data[...] for name in ("coordx", "coordy", "coordz") if name in variables
    ]
    if not axes and "coord" not in variables:
        raise ValueError("it is a NetCDF file without an Exodus mesh")
    points = np.array(axes or variables["coord"].data[...]).T
    return points.astype(points.dtype.newbyteorder("="))


def _block(kind: str, nodes: np.ndarray, name: str) -> Block:
    size, shape = nodes.shape[-1], _SHAPES.get(kind[:3])
    if kind.startswith("SHE"):
        shape = shapes.LINE if size == 2 else shapes.shape_of(2, size)
    if shape is not None:
        size = _WITHOUT_BUBBLES.get(shape, {}).get(size, size)
    if shape is None or shapes.shape_of(shape.dimension, size) != shape:
        raise shapes.unsupported(f"{kind} of Exodus, with {nodes.shape[-1]} nodes")
    middles = shapes.UPRIGHTS_FIRST.get(shape, ())
    if shape == shapes.HEXAHEDRON:
        middles += shapes.corner_lists("01234567 0123 4567 0374 1265 0154 3267")
    return Block(shape, nodes[:, :size], {name: np.arange(len(nodes))}, middles)


def _elements(variables: Variables, node_count: int) -> list[_Elements]:
    found, start = [], 0
    labels = dict(_labels(variables, "eb"))
    for index, name in labels.items():
        if f"facconn{index}" in variables:
            raise shapes.unsupported("polyhedron")
        if (key := f"connect{index}") in variables:
            nodes = _indices(variables, key, node_count, "the node")
            kind = variables[key].text("elem_type").upper()
            found.append(_Elements(_block(kind, nodes, name), start, kind))
            start += len(nodes)
    if len(found) < sum(name.startswith("connect") for name in variables):
        raise ValueError("it has a block of elements that its list of blocks lacks")
    return found


def _members(part: _Elements, elements: np.ndarray) -> np.ndarray:
    return (elements >= part.start) & (elements < part.start + len(part.block.nodes))


def _is_shell(
    part: _Elements, sets: list[tuple[str, np.ndarray, np.ndarray]], axes: int, notes: list[str]
) -> bool:
    """Whether the first two sides of these elements are their faces.

    By the standard, every triangle with three coordinates is a shell, but libMesh numbers its edges
    from 1 there too. In its files no side is above 3, and most lie on the outline of their block.
    """
    if "SHELL" in part.kind:
        return True
    if part.block.shape != shapes.TRIANGLE or axes < 3 or not sets:
        return False
    elements, sides = (np.concatenate([each[column] for each in sets]) for column in (1, 2))
    mine = _members(part, elements)
    if not mine.any() or sides[mine].max() >= len(part.block.shape.sides):
        return True
    edges = part.block.corners[:, np.array(part.block.shape.sides)]
    labels, _ = row_labels(edges.reshape(-1, 2))
    is_outer = (np.bincount(labels)[labels] == 1).reshape(len(edges), -1)
    rows, sides = elements[mine] - part.start, sides[mine]
    as_plain = is_outer[rows, sides].mean()
    as_shell = (is_outer[rows, 0] & (sides == _SHELL_FACES)).mean()
    is_shell = bool(as_plain <= max(as_shell, 1 / 2))
    if is_shell and as_shell <= max(as_plain, 1 / 2):
        notes.append(
            "sides 1 and 2 of its triangles were taken as their faces, as the standard says; "
            "libMesh means edges by them, so check the tags of its side sets"
        )
    return is_shell


def _side_sets(
    variables: Variables, parts: list[_Elements], axes: int, notes: list[str]
) -> Iterator[Sides | tuple[int, str, np.ndarray]]:
    """Sides of cells; or, where a side is a whole shell or beam, its block, name and rows."""
    count = sum(len(part.block.nodes) for part in parts)
    dimension = max(part.block.shape.dimension for part in parts)
    sets = [
        (
            name,
            _indices(variables, f"elem_ss{index}", count, "the element"),
            _indices(variables, f"side_ss{index}", len(shapes.HEXAHEDRON.sides), "the side"),
        )
        for index, name in _labels(variables, "ss")
    ]
    for index, part in enumerate(parts):
        shape = part.block.shape
        is_beam = shape == shapes.LINE and dimension > 1
        faces = _SHELL_FACES * (is_beam or _is_shell(part, sets, axes, notes))
        table = _SIDES.get(shape, shape.sides)
        for name, elements, sides in sets:
            mine = _members(part, elements)
            for side in np.unique(sides[mine]):
                rows = elements[mine & (sides == side)] - part.start
                if side >= faces + len(table):
                    raise ValueError(f"its side set {name!r} has side {side + 1} of a {part.kind}")
                if side < faces:
                    yield index, name, rows
                else:
                    yield Sides(name, part.block.corners[rows], table[side - faces])


def read_exodus(path: Path) -> Source:
    notes: list[str] = []
    with open(path, "rb") as file, open_variables(file) as variables:
        points = _points(variables)
        parts = _elements(variables, len(points))
        if not parts:
            raise ValueError("it has no cells")
        found = list(_side_sets(variables, parts, points.shape[1], notes))
        count = sum(len(part.block.nodes) for part in parts)
        element_sets = [
            (name, _indices(variables, f"elem_els{index}", count, "the element"))
            for index, name in _labels(variables, "els")
        ]
        node_sets = merged(
            (name, _indices(variables, f"node_ns{index}", len(points), "the node"))
            for index, name in _labels(variables, "ns")
        )
        is_part = "node_num_map" in variables and "el_blk_ids_global" in variables
    sides = [each for each in found if isinstance(each, Sides)]
    dimension = max(part.block.shape.dimension for part in parts)
    blocks = []
    for index, part in enumerate(parts):
        whole = [each[1:] for each in found if not isinstance(each, Sides) and each[0] == index]
        chosen = [(name, rows[_members(part, rows)] - part.start) for name, rows in element_sets]
        # Blocks and sets are numbered apart, so one number may stand for several things.
        taken = {name for name, _ in [*whole, *element_sets]}
        if part.block.shape.dimension < dimension:
            taken |= {each.name for each in sides}
        own = [(f"block:{n}" if n in taken else n, rows) for n, rows in part.block.groups.items()]
        blocks.append(replace(part.block, groups=merged([*own, *chosen, *whole])))
    notes += ["it is one part of a mesh that was divided among processes"] * is_part
    return Source(points, blocks, node_sets, sides, notes, sets_apart=True)
