"""Gmsh files of the versions 2 and 4.

meshio's reader keeps one group for each name and each entity, and fails on files in which only
some entities have a group, so the tags could not be recovered from it.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.readers.gmsh_stream import Stream, sections
from rbeim.formats.meshes.readers.marks import skfem_tags
from rbeim.formats.meshes.source import Block, Numbering, Source, decoded, merged, rows_by_number

# The dimension and the number of nodes of the element types 1 to 19.
_TYPES = dict(
    enumerate(
        zip(
            [1, 2, 2, 3, 3, 3, 3, 1, 2, 2, 3, 3, 3, 3, 0, 2, 3, 3, 3],
            [2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13],
            strict=True,
        ),
        start=1,
    )
)
_MIDDLES = {
    shapes.TETRAHEDRON: "01 12 02 03 23 13",
    shapes.PYRAMID: "01 03 04 12 14 23 24 34 0123",
    shapes.WEDGE: "01 02 03 12 14 25 34 35 45 0143 0253 1254",
    shapes.HEXAHEDRON: "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
}

Entities = dict[tuple[int, int], list[int]]  # (dimension, entity) -> physical groups
# The type, the elements' numbers, their nodes, and the rows in each physical group.
Run = tuple[int, np.ndarray, np.ndarray, dict[int, np.ndarray]]


def _node_count(kind: int) -> int:
    if kind not in _TYPES:
        raise shapes.unsupported(f"{kind} of Gmsh")
    return _TYPES[kind][1]


def _entities(stream: Stream, version: float, partitioned: bool) -> Entities:
    entities = {}
    if partitioned:
        stream.size()
        stream.integers(2 * stream.size())
    for dimension, count in enumerate(stream.sizes(4)):
        for _ in range(count):
            tag, *parent = stream.integers(3 if partitioned else 1)
            if partitioned:
                stream.integers(stream.size())
            stream.reals(3 if dimension == 0 and version > 4 else 6)
            groups = stream.integers(stream.size()).tolist()
            # The cut between two partitions inherits the groups of the region that it crosses.
            entities[dimension, int(tag)] = [] if parent and parent[0] != dimension else groups
            if dimension:
                stream.integers(stream.size())
    return entities


def _nodes(stream: Stream, version: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if version < 4:
        numbers, points = stream.records(int(stream.line()), ("i4", 1), ("f8", 3))
        yield numbers[:, 0], points
    for _ in range(0 if version < 4 else stream.sizes(4 if version > 4 else 2)[0]):
        first, second, parametric = stream.integers(3)
        count = stream.size()
        width = 3 + (int(first if version > 4 else second) if parametric else 0)
        if version > 4:
            yield stream.sizes(count), stream.records(count, ("f8", width))[0][:, :3]
        else:
            numbers, points = stream.records(count, ("i4", 1), ("f8", width))
            yield numbers[:, 0], points[:, :3]
    stream.finish()


def _parametric_nodes(stream: Stream) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Gmsh 2 adds each node's entity, and its coordinates on it if that is a curve or surface."""
    for _ in range(int(stream.line())):
        number, point, entity = stream.records(1, ("i4", 1), ("f8", 3), ("i4", 2))
        if entity[0, 0] in (1, 2):
            stream.reals(entity[0, 0])
        yield number[:, 0], point
    stream.finish()


def _elements_4(stream: Stream, version: float, entities: Entities) -> Iterator[Run]:
    for _ in range(stream.sizes(4 if version > 4 else 2)[0]):
        first, second, kind = stream.integers(3).tolist()
        entity = (first, second) if version > 4 else (second, first)
        count, width = stream.size(), 1 + _node_count(kind)
        read = stream.sizes if version > 4 else stream.integers
        table = read(count * width).reshape(count, width)
        yield (
            kind,
            table[:, 0],
            table[:, 1:],
            dict.fromkeys(entities.get(entity, []), np.arange(count)),
        )
    stream.finish()


def _elements_2(stream: Stream) -> Iterator[Run]:
    """Elements that are alike and follow each other are taken as one array."""
    left = int(stream.line())
    values = stream.remaining_integers()
    while left > 0 and len(values) >= 3:
        if stream.order is None:  # number, type, tag count, tags, nodes
            kind, count, tags = int(values[1]), 1, int(values[2])
            head, number, alike = 3, 0, [1, 2]
        else:  # type, count, tag count; then for each element its number, tags and nodes
            kind, count, tags = values[:3].tolist()
            head, number, alike = 4, 3, [0, 1, 2]
        if count != 1:
            values, head, number = values[3:], 1, 0
        width = head + tags + _node_count(kind)
        if tags < 0 or count < 0 or count * width > len(values):
            break
        if count == 1:
            count = _run_length(values, width, alike)
        table, values = values[: count * width].reshape(count, width), values[count * width :]
        groups = rows_by_number(table[:, head]) if tags else {}
        yield kind, table[:, number], table[:, head + tags :], groups
        left -= count
    if left or len(values):
        raise ValueError("$Elements does not hold what its counts announce")


def _run_length(values: np.ndarray, width: int, alike: list[int]) -> int:
    limit = 16
    while True:
        count = min(limit, len(values) // width)
        same = (values[: count * width].reshape(count, width)[:, alike] == values[alike]).all(
            axis=1
        )
        if not same.all():
            return int(same.argmin())
        if count < limit:
            return count
        limit *= 8


def _element_data(stream: Stream) -> tuple[str, np.ndarray, np.ndarray]:
    texts = [stream.line() for _ in range(int(stream.line()))]
    for _ in range(int(stream.line())):
        stream.line()
    _, width, count, *_ = [int(stream.line()) for _ in range(int(stream.line()))]
    numbers, values = stream.records(count, ("i4", 1), ("f8", width))
    return decoded(texts[0]).strip('"'), numbers[:, 0], values[:, 0]


def _format(body: bytes) -> tuple[float, str | None, int]:
    line, _, rest = body.partition(b"\n")
    version, binary, size = line.split()
    if not 2 <= float(version) < 3 and float(version) not in (4, 4.1):
        raise ValueError(f"it has Gmsh's format {float(version)}; save it as 2.2 or 4.1")
    order = ">" if rest.startswith(struct.pack(">i", 1)) else "<"
    return float(version), order if int(binary) else None, int(size)


def _block(run: Run, place: Numbering, names: dict[tuple[int, int], str]) -> Block:
    kind, _, nodes, groups = run
    shape = shapes.shape_of(*_TYPES[kind])
    assert shape is not None
    # Zero is no group, and a minus sign only says that the entity was reversed.
    named = merged(
        (names.get((shape.dimension, abs(n)), str(abs(n))), rows) for n, rows in groups.items() if n
    )
    return Block(shape, place(nodes), named, shapes.corner_lists(_MIDDLES.get(shape, "")))


def read_gmsh(path: Path) -> Source:
    data = path.read_bytes()
    if b"$MeshFormat" not in data:
        raise ValueError("it has no $MeshFormat section, so it is not from Gmsh 2 or newer")
    parts = list(sections(data))
    bodies = dict(parts)
    parametric = "ParametricNodes" in bodies
    node_section = "ParametricNodes" if parametric else "Nodes"
    for name in (node_section, "Elements"):
        if (count := sum(part[0] == name for part in parts)) != 1:
            raise ValueError(f"it has {count} ${name} sections, and one is needed")
    version, order, size_bytes = _format(bodies["MeshFormat"])

    def stream(name: str, body: bytes | None = None) -> Stream:
        return Stream(name, body or bodies[name], order, size_bytes)

    lines = re.findall(rb'(?m)^ *(\d) +(\d+) +"?(.*?)"?[ \r]*$', bodies.get("PhysicalNames", b""))
    names = {(int(dim), int(number)): decoded(name) for dim, number, name in lines if name}
    entities: Entities = {}
    for name in ("Entities", "PartitionedEntities"):
        if name in bodies:
            entities |= _entities(stream(name), version, name != "Entities")
    listed = stream(node_section)
    nodes = list(_parametric_nodes(listed) if parametric else _nodes(listed, version))
    elements = stream("Elements")
    runs = list(_elements_2(elements) if version < 4 else _elements_4(elements, version, entities))
    if not nodes or not runs:
        raise ValueError("it has no cells")
    place = Numbering(np.concatenate([numbers for numbers, _ in nodes]), "node")
    source = Source(
        np.vstack([points for _, points in nodes]), [_block(r, place, names) for r in runs]
    )
    arrays = {}
    for name, body in parts:
        if name == "ElementData" and b"skfem:" in body[:100]:
            label, numbers, values = _element_data(stream(name, body))
            find = Numbering(numbers, "element")
            arrays[label] = [values[find(run[1])] for run in runs]
    if "Periodic" in bodies and bodies["Periodic"].strip(b"0\0 \r\n"):
        source = replace(source, notes=["its periodic boundaries are not joined"])
    return skfem_tags(source, arrays)
