"""The nodes, elements, sets and surfaces of one Abaqus part, or of a file without parts."""

import re
from dataclasses import dataclass, field

import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.decks.abaqus_deck import Card

# Element families by dimension. The number after the family counts the nodes.
_FAMILIES = [
    (3, r"(?:DCC|DC|AC|EMC|Q|C|COH)3D(\d+)|SC(6|8)|CSS(8)"),
    (
        2,
        r"(?:CPS|CPEG?|CG?AX|DCC?AX|ACAX|COHAX|(?:DCC|DC|AC|EMC|COH|C)2D|(?:SF)?M3D|R3D|DS|S)(\d)"
        r"|STRI(\d)",
    ),
    (1, r"(?:T[23]D|(?:DCC|DC|AC)1D|R2D|RB[23]D|RAX)(\d)"),
]
_BEAMS = {"1": 2, "2": 3, "3": 2}
# Springs, masses and connectors fill no region.
_NO_CELLS = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|JOINT")


@dataclass(frozen=True)
class Part:
    node_numbers: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    # Each row holds an element's number and then its nodes.
    elements: list[tuple[shapes.Shape, np.ndarray]] = field(default_factory=list)
    others: list[int] = field(default_factory=list)  # the numbers of elements that are no cells
    # By kind (NSET or ELSET) and name.
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    # The surface's name, the elements, and the label of their side.
    surfaces: list[tuple[str, list[int], str]] = field(default_factory=list)
    hidden: set[str] = field(default_factory=set)  # sets that only serve a surface

    def spelling(self, kind: str, name: str) -> str:
        """Names ignore case; the first spelling is kept."""
        if (kind, name) in self.sets:
            return name
        return next((n for k, n in self.sets if k == kind and n.upper() == name.upper()), name)

    def add(self, kind: str, name: str | None, numbers: list[int]) -> None:
        if name:
            self.sets.setdefault((kind, self.spelling(kind, name)), []).extend(numbers)


def real(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)


def _element_shape(kind: str) -> tuple[shapes.Shape, int]:
    if beam := re.match(r"(?:B|PIPE)[23]([123])", kind):
        return shapes.LINE, _BEAMS[beam[1]]
    for dimension, pattern in _FAMILIES:
        if match := re.match(pattern, kind):
            count = int(match[match.lastindex or 0])
            # C3D27 has a variable number of nodes, in an order of its own.
            if count != 27 and (shape := shapes.shape_of(dimension, count)):
                return shape, count
    raise shapes.unsupported(kind)


def add_nodes(part: Part, card: Card) -> None:
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise ValueError("the coordinates are not Cartesian")
    rows = list(card.rows())
    numbers = [int(row[0]) for row in rows]
    part.node_numbers.extend(numbers)
    part.points.extend([*map(real, row[1:4]), 0.0, 0.0, 0.0][:3] for row in rows)
    part.add("NSET", card.options.get("NSET"), numbers)


def add_elements(part: Part, card: Card) -> None:
    kind = card.options.get("TYPE", "").upper()
    if _NO_CELLS.match(kind):
        numbers = [int(row[0]) for row in card.rows()]
        part.others.extend(numbers)
        part.add("ELSET", card.options.get("ELSET"), numbers)
        return
    shape, count = _element_shape(kind)
    rows: list[list[int]] = []
    for line, words in zip(card.lines, card.rows(), strict=True):
        if not rows or len(rows[-1]) > count:
            rows.append([])
        rows[-1] += map(int, words)
        if len(rows[-1]) <= count and not line.endswith(",") and count < 9:
            break
    # A beam may name one more node, which only orients its section.
    if bad := [r for r in rows if not 0 < len(r) - count <= (2 if kind[0] == "B" else 1)]:
        raise ValueError(f"element {bad[0][0]} has {len(bad[0]) - 1} nodes, and {kind} has {count}")
    table = np.array([row[: count + 1] for row in rows], dtype=np.int64).reshape(-1, count + 1)
    if (shape, count) == (shapes.LINE, 3):
        table = table[:, [0, 1, 3, 2]]
    part.elements.append((shape, table))
    part.add("ELSET", card.options.get("ELSET"), table[:, 0].tolist())


def generated(row: list[str]) -> list[int]:
    first, last, step = (*map(int, row), 1)[:3]
    if last - first > 10**9:
        raise ValueError(f"the range from {first} to {last} is too long")
    return list(range(first, last + 1, step))


def nodes_of(part: Part, elements: list[int]) -> list[int]:
    return [
        node
        for _, table in part.elements
        for node in table[np.isin(table[:, 0], elements), 1:].ravel().tolist()
    ]
