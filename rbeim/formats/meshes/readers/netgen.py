"""Netgen's .vol files.

meshio reads the cells. It stops at the sections that newer releases write, and keeps one number for
each name, so it is given the sections that it knows, and the names are read here.
"""

import io
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from meshio.netgen._netgen import netgen_to_meshio_type, read_buffer

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.readers.through_meshio import from_meshio, quietly
from rbeim.formats.meshes.source import Source
from rbeim.formats.meshes.text import joined_rows, numbers, read_lines

Rows = list[list[str]]

_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # by codimension
_SURFACES = ("surfaceelements", "surfaceelementsgi", "surfaceelementsuv")
_UNNAMED = ("", "default")
_EDGE_NAME_COLUMN = 8


def _sections(path: Path) -> dict[str, Rows]:
    """The lines of numbers under each keyword. The geometry after the mesh is not read."""
    rows = [row for line in read_lines(path) if (row := line.split()) and row[0][0] != "#"]
    if rows[:1] != [["mesh3d"]]:
        raise ValueError("it does not start with mesh3d, so it is not a text file from Netgen")
    if ["endmesh"] not in rows:
        raise ValueError("it has no line endmesh, so it is cut short")
    sections: dict[str, Rows] = {}
    current: Rows = []
    for row in takewhile(["endmesh"].__ne__, rows):
        if row[0][0].isalpha():
            current = []
            sections.setdefault(row[0], current)
        else:
            current.append(row)
    return sections


def _rows(sections: dict[str, Rows], *keywords: str) -> Rows:
    """The entries under these keywords, each of which starts with their count."""
    found = []
    for keyword in [keyword for keyword in keywords if keyword in sections]:
        count, *rows = sections[keyword] or [["no"]]
        if keyword == "edgesegmentsgi2" and count == [str(len(rows) // 2)]:  # two lines each
            rows = [first + second for first, second in zip(rows[::2], rows[1::2], strict=True)]
        if count != [str(len(rows))]:
            raise ValueError(f"it announces {count[0]} {keyword}, but has {len(rows)}")
        found += rows
    return found


def _cells(rows: Rows, dimension: int, tag: int, size: int) -> Rows:
    """Each cell's tag and nodes, given the columns of the tag and of the number of nodes."""
    cells = []
    for row in rows:
        count = int(numbers(row[size : size + 1], int, "its elements").sum())
        if len(row) <= size + count:
            raise ValueError(f"its element {' '.join(row)!r:.80} has too few nodes")
        if count not in netgen_to_meshio_type[dimension]:
            raise shapes.unsupported(f"{count} nodes in {dimension}-D of Netgen")
        cells.append([row[tag], *row[size + 1 : size + 1 + count]])
    return cells


def _segments(sections: dict[str, Rows], dimension: int) -> Rows:
    """Each segment's tag and nodes. In space the first column is a surface, not the edge."""
    older = _rows(sections, "edgesegments", "edgesegmentsgi", "edgesegmentsgi2")
    found = [[row[8 if dimension == 3 and len(row) > 8 else 0], *row[2:4]] for row in older]
    newer = _rows(sections, "edgesegmentsgi3")
    tags = numbers([row[-1] for row in newer], int, "its edge segments") + 1
    return found + [[str(tag), *row[:2]] for tag, row in zip(tags, newer, strict=True)]


def _names(sections: dict[str, Rows], dimension: int) -> dict[tuple[int, int], str]:
    names = {
        (dimension - codimension, int(numbers(row[:1], int, keyword)[0])): " ".join(row[1:])
        for codimension, keyword in enumerate(_NAMES)
        for row in _rows(sections, keyword)
    }
    for number, row in enumerate(_rows(sections, "edgedescriptors"), 1):
        if len(row) > _EDGE_NAME_COLUMN:
            names[1, number] = " ".join(row[_EDGE_NAME_COLUMN:])
    return {key: name for key, name in names.items() if name not in _UNNAMED}


def read_netgen(path: Path) -> Source:
    sections = _sections(path)
    dimension = int(numbers(sections.get("dimension", [["3"]])[0], int, "its dimension")[0])
    names = _names(sections, dimension)
    cells = [
        [row[::-1] for row in _rows(sections, "pointelements")],
        _segments(sections, dimension),
        _cells(_rows(sections, *_SURFACES), 2, tag=1, size=4),
        _cells(_rows(sections, "volumeelements"), 3, tag=0, size=1),
    ]
    points = _rows(sections, "points")
    if not points or not any(cells[1:]):
        raise ValueError("it has no points" if any(cells) else "it has no cells")
    if {len(row) for row in points} != {3}:
        raise ValueError("one of its points does not have three coordinates")
    numbers([word for row in points for word in row], float, "its points")
    top = max(index for index, rows in enumerate(cells) if rows)
    for index, rows in enumerate(cells):
        numbers([word for row in rows for word in row], int, "its elements")
        nodes = numbers([word for row in rows for word in row[1:]], int, "its elements")
        for node in nodes[(nodes < 1) | (nodes > len(points))][:1]:
            raise ValueError(f"node {node} is used but not defined")
        if index < top - 1:  # Netgen lists every edge and vertex of the geometry.
            cells[index] = [row for row in rows if (index, int(row[0])) in names]
    plain: dict[str, list[list[Any]]] = {
        "pointelements": [[node, tag] for tag, node in cells[0]],
        "edgesegments": [[tag, 0, *nodes] for tag, *nodes in cells[1]],
        "surfaceelements": [[0, tag, 0, 0, len(nodes), *nodes] for tag, *nodes in cells[2]],
        "volumeelements": [[tag, len(nodes), *nodes] for tag, *nodes in cells[3]],
        "points": points,
    }
    text = "".join(f"{key}\n{len(rows)}\n{joined_rows(rows)}" for key, rows in plain.items())
    with quietly():
        mesh = read_buffer(io.StringIO(f"mesh3d\ndimension\n3\n{text}"))
    source = from_meshio(mesh, "netgen:index", names)
    if _rows(sections, "identifications"):
        source.notes.append("its periodic or other identifications of points were not applied")
    if "curvedelements" in sections:
        source.notes.append("the curvature from Curve() was left out; SecondOrder() is read")
    return replace(source, arrays=())
