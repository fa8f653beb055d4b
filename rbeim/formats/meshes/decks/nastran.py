"""Nastran's bulk data: cells by property, and the nodes and faces that sets and loads name.

meshio's reader ignores coordinate systems, and takes a shell's angle or offset for a node.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.decks.nastran_deck import Entry, read_entries
from rbeim.formats.meshes.decks.nastran_grids import SYSTEMS, Grids
from rbeim.formats.meshes.source import Block, Numbering, Sides, Source, merged, named_groups

# Each element's shape, and the most nodes that it has.
_ELEMENTS = {
    name: (shape, size)
    for shape, size, names in [
        (shapes.LINE, 2, "CROD CONROD CTUBE CBAR CBEAM"),
        (shapes.TRIANGLE, 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        (shapes.TRIANGLE, 6, "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6"),
        (shapes.QUADRILATERAL, 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        (shapes.QUADRILATERAL, 8, "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8"),
        (shapes.QUADRILATERAL, 9, "CQUAD CQUAD9 CQUADX"),
        (shapes.TETRAHEDRON, 10, "CTETRA"),
        (shapes.PYRAMID, 13, "CPYRAM CPYRA"),
        (shapes.WEDGE, 15, "CPENTA"),
        (shapes.HEXAHEDRON, 20, "CHEXA"),
    ]
    for name in names.split()
}
_NODE_FIELDS = {"CONROD": (1, 2), "CTRIAX6": (2, 4, 6, 3, 5, 7)}  # corners first
_READ = {*_ELEMENTS, *SYSTEMS, "GRID", "GRDSET", "SPC", "SPC1", "SET3", "PLOAD4"}
# Other elements, rigid links, constraints between nodes, and contact.
_JOINS_NODES = re.compile(r"C[A-Z0-9]{2,}|R(BE\w+|BAR1?|ROD|SPLINE|TRPLT1?)|MPC|B[CG]SET|BCTSET")


def _nodes(entry: Entry) -> list[int]:
    """Zero stands for a middle node that is left out, as any may be."""
    shape, size = _ELEMENTS[entry.name]
    fields = _NODE_FIELDS.get(entry.name, range(2, 2 + size))
    if shape.dimension == 3 and any(entry.fields[2 + size :]):
        raise entry.fault(f"has more than {size} nodes")
    return [entry.integer(at, None if i < shape.corners else 0) for i, at in enumerate(fields)]


def _listed(entry: Entry, start: int, known: np.ndarray) -> np.ndarray:
    """Which of the `known` numbers an entry lists. A range such as 5 THRU 9 may have gaps."""
    places = [index for index in range(start, len(entry.fields)) if entry.fields[index]]
    ranges = [i for i, at in enumerate(places[1:-1], 1) if entry.fields[at] == "THRU"]
    single = [entry.integer(at) for i, at in enumerate(places) if i not in ranges]
    found = np.isin(known, single)
    for i in ranges:
        found |= (known >= entry.integer(places[i - 1])) & (known <= entry.integer(places[i + 1]))
    return known[found]


def _node_sets(entries: Sequence[Entry], grids: Grids) -> Iterator[tuple[str, np.ndarray]]:
    """A constraint is named by its set and by the components that it fixes."""
    known = grids.rows.numbers
    single: dict[str, list[int]] = {}
    for entry in entries:
        if entry.name == "SET3" and entry.word(1) == "GRID":
            yield f"set:{entry.integer(0)}", grids.rows(_listed(entry, 2, known))
        elif entry.name == "SPC1" and "THRU" in entry.fields:
            yield _constraint(entry, 1), grids.rows(_listed(entry, 2, known))
        elif entry.name in ("SPC", "SPC1"):
            is_list = entry.name == "SPC1"
            for at in range(2, len(entry.fields)) if is_list else (1, 4):
                if entry.word(at):
                    name = _constraint(entry, 1 if is_list else at + 1)
                    single.setdefault(name, []).append(entry.integer(at))
    for name, numbers in single.items():  # Scalar points have numbers too, but no place.
        yield name, grids.rows(np.intersect1d(numbers, known))


def _constraint(entry: Entry, components: int) -> str:
    return f"spc:{entry.integer(0)}:{''.join(sorted(entry.word(components))) or 0}"


def _loaded_side(load: Entry, element: Entry) -> tuple[int, ...]:
    """PLOAD4 names one corner of a face, and the corner across the face or off it."""
    shape, _ = _ELEMENTS[element.name]
    corners = _nodes(element)[: shape.corners]
    first, second = load.integer(6, 0), load.integer(7, 0)

    def fits(face: list[int]) -> bool:
        if first not in face:
            return False
        if shape == shapes.TETRAHEDRON:
            return second in corners and second not in face
        if shape == shapes.PYRAMID:
            return second in face and len(face) == 3 if second else len(face) == 4
        return face[face.index(first) - 2] == second if len(face) == 4 else not second

    sides = [side for side in shape.sides if fits([corners[corner] for corner in side])]
    return sides[0] if len(sides) == 1 else ()


def _loaded_faces(
    entries: Sequence[Entry], elements: dict[int, Entry], grids: Grids, notes: list[str]
) -> list[Sides]:
    cells: dict[tuple[str, int, tuple[int, ...]], list[list[int]]] = {}
    for load in (entry for entry in entries if entry.name == "PLOAD4"):
        element, name = elements.get(load.integer(1)), f"pload4:{load.integer(0)}"
        if element is None or (shape := _ELEMENTS[element.name][0]).dimension < 3:
            continue
        if side := _loaded_side(load, element):
            corners = _nodes(element)[: shape.corners]
            cells.setdefault((name, shape.corners, side), []).append(corners)
        else:
            notes.append(f"entries of {name!r} that name no face of their cell were left out")
    return [
        Sides(name, grids.rows(np.array(rows)), side) for (name, _, side), rows in cells.items()
    ]


def _blocks(entries: Sequence[Entry], elements: dict[int, Entry], grids: Grids) -> Iterator[Block]:
    """One for each shape and each choice of middle nodes."""
    alike: dict[tuple[shapes.Shape, tuple[bool, ...]], list[list[int]]] = {}
    for number, entry in elements.items():
        shape, nodes = _ELEMENTS[entry.name][0], _nodes(entry)
        if not all(nodes[: shape.corners]):
            raise entry.fault("has 0 for a corner")
        tag = 0 if entry.name == "CONROD" else entry.integer(1, 0)
        present = tuple(map(bool, nodes[shape.corners :]))
        alike.setdefault((shape, present), []).append([number, tag, *filter(None, nodes)])
    sets = [entry for entry in entries if entry.name == "SET3" and entry.word(1) == "ELEM"]
    for (shape, present), rows in alike.items():
        table = np.array(rows)
        groups = [pair for pair in named_groups(table[:, 1], {}).items() if pair[0] != "0"]
        places = Numbering(table[:, 0], "element")
        groups += [(f"set:{s.integer(0)}", places(_listed(s, 2, table[:, 0]))) for s in sets]
        middles = shapes.UPRIGHTS_FIRST.get(shape, shape.middles)
        given = tuple(
            around for around, is_given in zip(middles, present, strict=False) if is_given
        )
        yield Block(shape, grids.rows(table[:, 2:]), merged(groups), given)


def read_nastran(path: Path) -> Source:
    notes: list[str] = []
    entries = list(read_entries(path, notes))
    for entry in entries:
        if entry.name not in _READ and entry.name.split()[0].rstrip("*") in _READ:
            raise ValueError(f"{entry.where}: its fields are neither in columns nor between commas")
    grids = Grids(entries)
    elements: dict[int, Entry] = {}
    for entry in (each for each in entries if each.name in _ELEMENTS):
        if elements.setdefault(entry.integer(0), entry).fields != entry.fields:
            raise entry.fault(f"defines element {entry.integer(0)} a second time")
    others = Counter(
        e.name for e in entries if e.name not in _READ and _JOINS_NODES.fullmatch(e.name)
    )
    if others:
        listed = ", ".join(f"{count} {name}" for name, count in others.items())
        notes.append(f"these entries are not cells that rbeim reads, and were left out: {listed}")
    blocks = list(_blocks(entries, elements, grids))
    sides = _loaded_faces(entries, elements, grids, notes)
    node_sets = merged(_node_sets(entries, grids))
    return Source(grids.points, blocks, node_sets, sides, notes, sets_apart=True)
