"""The XML files of legacy FEniCS, with the files of markers beside them.

meshio's reader fails on the markers that FEniCS itself writes, and on all markers of facets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.source import Block, Groups, Sides, Source, named_groups, row_labels
from rbeim.formats.meshes.text import numbers, read_xml

# Each shape, with its sides in FEniCS's order.
_CELLS = {
    "interval": (shapes.LINE, "0 1"),
    "triangle": (shapes.TRIANGLE, "12 02 01"),
    "tetrahedron": (shapes.TETRAHEDRON, "123 023 013 012"),
}
_UNSET = ("18446744073709551615", "4294967295")  # the largest size_t, which marks nothing
_NONE = np.iinfo(np.int64).min


def _column(entries: Sequence[Element], key: str, kind: type, file: str) -> np.ndarray:
    words = [entry.get(key, "") for entry in entries]
    if key == "value":
        words = [str(_NONE) if word in _UNSET else word for word in words]
    return numbers(words, kind, f"the attribute {key} in {file}")


def _entries(parent: Element, file: str) -> list[Element]:
    if (size := parent.get("size", "").strip()) != str(len(parent)):
        raise ValueError(f"<{parent.tag}> in {file} has {len(parent)} entries, and not {size!r}")
    return list(parent)


def _table(parent: Element, keys: Sequence[str], kind: type, file: str) -> np.ndarray:
    """A row for each entry, in the order of their indices."""
    entries = _entries(parent, file)
    indices = _column(entries, "index", int, file)
    if not np.array_equal(np.sort(indices), np.arange(len(entries))):
        raise ValueError(f"<{parent.tag}> in {file} does not number its entries 0, 1, 2, ...")
    return np.column_stack([_column(entries, key, kind, file) for key in keys])[np.argsort(indices)]


@dataclass(frozen=True, eq=False)
class _Markers:
    """A mesh function: a value for each entity, or for each pair of a cell and one of its own."""

    element: Element
    file: str

    @property
    def dimension(self) -> int:
        return int(_column([self.element], "dim", int, self.file)[0])

    @property
    def is_by_cell(self) -> bool:
        return self.element.tag == "mesh_value_collection"

    def by_cell(self, cells: int, each: int) -> np.ndarray:
        """The shape (cells, each), with _NONE where there is no value."""
        entries = _entries(self.element, self.file)
        cell, local = (_column(entries, k, int, self.file) for k in ("cell_index", "local_entity"))
        if ((cell < 0) | (cell >= cells) | (local < 0) | (local >= each)).any():
            raise ValueError(f"{self.file} marks a cell or a side that the mesh does not have")
        values = np.full((cells, each), _NONE)
        values[cell, local] = _column(entries, "value", int, self.file)
        return values

    def by_number(self, count: int, what: str) -> np.ndarray:
        values = _table(self.element, ["value"], int, self.file)[:, 0]
        if len(values) != count:
            raise ValueError(f"{self.file} marks {len(values)} {what}, but the mesh has {count}")
        return values


def _markers_in(path: Path) -> _Markers:
    root = read_xml(path)
    for pattern in (".//mesh_value_collection", "mesh_function", "meshfunction"):
        if (found := root.find(pattern)) is not None:
            return _Markers(found, path.name)
    raise ValueError(f"{path.name} holds no mesh function of FEniCS")


def _beside(path: Path, name: str) -> list[Path]:
    stem = path.stem if path.suffix.lower() == ".xml" else Path(path.stem).stem
    files = [path.with_name(f"{stem}_{name}{suffix}") for suffix in (".xml", ".xml.gz")]
    return [file for file in files if file.is_file()][:1]


def _background(values: np.ndarray, is_inner: np.ndarray) -> int:
    """A mesh function has a value on every facet, so one value must stand for no mark."""
    if (values == _NONE).any():
        return _NONE
    if (values[is_inner] == 0).any():
        return 0
    kinds, counts = np.unique(values, return_counts=True)
    return int(kinds[counts.argmax()]) if kinds[counts.argmax()] in values[is_inner] else _NONE


def _by_facet_numbers(
    markers: _Markers, facets: np.ndarray, regions: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The value on each side of each cell, from a file that goes by FEniCS's facet numbers.

    Older releases number facets as the cells first reach them, and newer ones by their sorted
    vertices. A file does not say which. In the right order, marks lie where regions end.
    """
    labels, first = row_labels(facets)
    values = markers.by_number(len(first), "facets")
    orders = [np.argsort(first), np.lexsort(facets[first].T[::-1])]
    readings = [values[np.argsort(order)] for order in orders]
    is_within = (np.bincount(labels) == 2) & (
        np.bincount(labels, regions != regions[first][labels]) == 0
    )
    kinds, counts = np.unique(values, return_counts=True)
    strays = [int((each[is_within] != kinds[counts.argmax()]).sum()) for each in readings]
    if not np.array_equal(readings[0], readings[1]):
        if 2 * min(strays) >= max(strays):
            raise ValueError(
                f"{markers.file} goes by facet numbers that depend on the release of FEniCS, and "
                "fits no known numbering clearly; load it in that release and save it again"
            )
        if min(strays):
            notes.append(f"{markers.file} does not say how it numbers facets; check its boundaries")
    return readings[int(np.argmin(strays))][labels]


def _boundaries(
    markers: _Markers,
    cells: np.ndarray,
    sides: shapes.Corners,
    regions: np.ndarray,
    notes: list[str],
) -> list[Sides]:
    """An inner facet comes first from the cell of the lower region, so its normal leaves that."""
    facets = cells[:, np.array(sides)].reshape(len(cells) * len(sides), -1)
    labels, _ = row_labels(facets)
    if markers.is_by_cell:
        given = markers.by_cell(len(cells), len(sides)).ravel()
    elif len(sides[0]) == 1:
        given = markers.by_number(labels.max() + 1, "vertices")[facets[:, 0]]
    else:
        given = _by_facet_numbers(markers, facets, np.repeat(regions, len(sides)), notes)
    values = np.full(labels.max() + 1, _NONE)
    np.maximum.at(values, labels, given)
    if ((given != _NONE) & (given != values[labels])).any():
        raise ValueError(f"{markers.file} gives a facet two values, so it is not of this mesh")
    values[values == _background(values, np.bincount(labels) == 2)] = _NONE
    values = values[labels].reshape(len(cells), -1)
    return [
        Sides(str(value), cells[(values[:, index] == value) & (regions == region)], side)
        for value in np.unique(values[values != _NONE])
        for region in np.unique(regions[(values == value).any(axis=1)])
        for index, side in enumerate(sides)
    ]


def _groups(values: np.ndarray) -> Groups:
    return {name: rows for name, rows in named_groups(values, {}).items() if name != str(_NONE)}


def read_fenics(path: Path, tags: str | None, facets: Path | None) -> Source:
    """`tags` ends the name of a file of markers, and `facets` is one. Each replaces the usual."""
    root = read_xml(path)
    mesh = root.find("mesh")
    if root.tag != "dolfin":
        raise ValueError(f"it is XML with the root <{root.tag}>, and not a mesh of FEniCS")
    if mesh is None:
        raise ValueError(
            "it is a file of FEniCS without a mesh; markers are read beside their mesh"
        )
    if mesh.get("celltype") not in _CELLS:
        raise ValueError(f"its cells are of the type {mesh.get('celltype')}, not simplices")
    shape, listed = _CELLS[mesh.attrib["celltype"]]
    vertices, elements = mesh.find("vertices"), mesh.find("cells")
    if vertices is None or elements is None or not len(elements):
        raise ValueError("it has no cells")
    points = _table(vertices, "xyz"[: _column([mesh], "dim", int, path.name)[0]], float, path.name)
    nodes = _table(elements, [f"v{i}" for i in range(shape.corners)], int, path.name)
    cells = np.sort(nodes, axis=1)  # as FEniCS does before it numbers the sides

    chosen = _beside(path, tags) if tags else []
    files = [*_beside(path, "physical_region"), *_beside(path, "facet_region"), *chosen]
    inside = [_Markers(each, path.name) for each in mesh.findall("domains/mesh_value_collection")]
    found = [*inside, *map(_markers_in, [*files, *([facets] if facets else [])])]
    markers = {each.dimension: each for each in found if len(each.element)}
    notes = [
        f"the markers of dimension {dimension} in {each.file} were left out"
        for dimension, each in markers.items()
        if not 0 <= shape.dimension - dimension <= 1
    ]
    notes += [
        f"its array {name!r} was left out"
        for entry in mesh.findall("data/*")
        if "global" not in (name := entry.get("name", ""))
    ]
    regions, sides = np.full(len(cells), _NONE), []
    if given := markers.get(shape.dimension):
        count = len(cells)
        regions = (
            given.by_cell(count, 1)[:, 0] if given.is_by_cell else given.by_number(count, "cells")
        )
        if given.is_by_cell and given.file != path.name and len(given.element) < count:
            notes.append(f"{given.file} marks only {len(given.element)} of the {count} cells")
    if given := markers.get(shape.dimension - 1):
        sides = _boundaries(given, cells, shapes.corner_lists(listed), regions, notes)
    if tags and not chosen:
        raise ValueError(f"there is no file beside it whose name adds _{tags} to its own")
    block = Block(shape, nodes, _groups(regions))
    return Source(points, [block], sides=sides, notes=notes, arrays=(tags,) if tags else ())
