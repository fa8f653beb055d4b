"""The grids of an XDMF document, by time step and by piece, and the points and cells of each."""

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.readers.through_meshio import cell_block
from rbeim.formats.meshes.xdmf.items import option, own_values, values_of
from rbeim.formats.meshes.xdmf.links import read_document

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()} | {"polygon": "polygon"}
_CODES = xdmf_idx_to_meshio_type | {3: "polygon"}
_COUNTED = ("vertex", "line", "polygon")  # In a mixed topology, their number of nodes comes first.


def _mixed(data: list[int], counted: tuple[str, ...]) -> list[meshio.CellBlock]:
    cells, at = [], 0
    while at < len(data):
        if (kind := _CODES.get(data[at])) is None:
            raise shapes.unsupported(f"{data[at]} of XDMF")
        start = at + 1 + (kind in counted)
        size = sum(data[at + 1 : start]) if kind in counted else num_nodes_per_cell[kind]
        if size < 1 or (at := start + size) > len(data):
            raise ValueError("its mixed topology ends within a cell")
        cells.append((kind, data[start:at]))
    runs = groupby(cells, lambda cell: (cell[0], len(cell[1])))
    return [cell_block(kind, np.array([nodes for _, nodes in run])) for (kind, _), run in runs]


@dataclass(frozen=True, eq=False)
class Grid:
    """One that is no collection."""

    element: Element
    topology: Element
    geometry: Element

    @property
    def name(self) -> str:
        return self.element.get("Name", "")

    @property
    def is_structured(self) -> bool:
        return option(self.topology, "TopologyType", "Type").endswith("mesh")

    def attributes(self) -> dict[str, Element]:
        return {each.get("Name", ""): each for each in self.element.findall("Attribute")}

    def points(self) -> np.ndarray:
        layout = option(self.geometry, "GeometryType", "Type", default="xyz")
        parts = [values_of(item) for item in self.geometry.findall("DataItem")]
        if layout in ("x_y", "x_y_z") and len({part.size for part in parts}) == 1:
            return np.column_stack([part.ravel() for part in parts])
        if layout not in ("x", "xy", "xyz") or len(parts) != 1:
            raise ValueError(f"its geometry {layout.upper()} of {len(parts)} arrays is not read")
        (points,) = parts
        if points.ndim == 2 and 1 < points.shape[1] <= 3:
            return points
        if points.size % len(layout):
            raise ValueError(f"its geometry {layout.upper()} has {points.size} numbers")
        return points.reshape(-1, len(layout))

    def cells(self) -> list[meshio.CellBlock]:
        topology, kind = self.topology, option(self.topology, "TopologyType", "Type")
        if self.is_structured:
            raise ValueError(f"its grid {self.name!r} is structured, and lists no cells")
        if kind not in (*_TYPES, "mixed") or "Order" in topology.attrib:
            raise shapes.unsupported(
                f"{topology.get('TopologyType') or topology.get('Type')} of XDMF"
            )
        data = own_values(topology)
        if (data != np.round(data)).any():
            raise ValueError("its cells have fractions for node numbers")
        data, first = data.astype(np.int64), int(topology.get("BaseOffset", 0))
        if kind == "mixed":
            try:
                blocks = _mixed(data.ravel().tolist(), _COUNTED)
            except ValueError:  # In a time series, meshio leaves out the count of a vertex.
                blocks = _mixed(data.ravel().tolist(), _COUNTED[1:])
            return [cell_block(block.type, block.data - first) for block in blocks]
        size = num_nodes_per_cell.get(_TYPES[kind], 0)
        if _TYPES[kind] in _COUNTED:
            size = int(topology.get("NodesPerElement", size)) or size
        if data.ndim != 2 or data.shape[1] == 1:
            if not size or data.size % size:
                raise ValueError(f"its {data.size} node numbers do not make whole cells")
            data = data.reshape(-1, size)
        return [cell_block(_TYPES[kind], data - first)]


@dataclass(frozen=True, eq=False)
class Step:
    time: float | None
    pieces: list[Grid]


def _time(grid: Element) -> float | None:
    time = grid.find("Time")
    return None if time is None or "Value" not in time.attrib else float(time.attrib["Value"])


def _part(grid: Element, tag: str, everywhere: dict[str, list[Element]]) -> Element:
    """A grid's own topology or geometry; where a link to it failed, the only one there is."""
    found = list(dict.fromkeys(grid.findall(tag))) or everywhere[tag]
    if len(found) != 1:
        raise ValueError(f"it is not clear which {tag.lower()} its grid {grid.get('Name')!r} has")
    return found[0]


def side_by_side(series: list[list[Step]]) -> list[Step]:
    """The steps of several pieces as one series."""
    if len({len(steps) for steps in series}) > 1:
        raise ValueError("its pieces have different numbers of time steps")
    return [
        Step(steps[0].time, [piece for step in steps for piece in step.pieces])
        for steps in zip(*series, strict=True)
    ]


def _steps(grid: Element, everywhere: dict[str, list[Element]]) -> list[Step]:
    kind = option(grid, "GridType", "Type")
    if kind == "subset":
        return []
    inner = [steps for each in grid.findall("Grid") if (steps := _steps(each, everywhere))]
    if not inner:
        if kind in ("collection", "tree"):
            return []
        parts = (_part(grid, tag, everywhere) for tag in ("Topology", "Geometry"))
        return [Step(_time(grid), [Grid(grid, *parts)])]
    times = {steps[0].time for steps in inner} - {None}
    if option(grid, "CollectionType") == "temporal" or len(times) > 1:
        return [step for steps in inner for step in steps]
    steps = side_by_side(inner)
    return steps if _time(grid) is None or len(steps) > 1 else [Step(_time(grid), steps[0].pieces)]


def read_grids(path: Path, notes: list[str]) -> list[tuple[str, list[Step]]]:
    """The name and the steps of each grid or collection at the top of the document."""
    root = read_document(path)
    if root.tag != "Xdmf":
        raise ValueError(f"it is XML with the root <{root.tag}>, and not XDMF")
    tops = root.findall("Domain/Grid")
    try:
        grids = [grid for top in tops for grid in _within(top)]
    except RecursionError:
        raise ValueError("its references run in a circle") from None
    notes += [
        f"its grid {grid.get('Name')!r} is a subset of another, and was left out"
        for grid in grids
        if option(grid, "GridType", "Type") == "subset"
    ]
    everywhere = {
        tag: list(dict.fromkeys(part for grid in grids for part in grid.findall(tag)))
        for tag in ("Topology", "Geometry")
    }
    found = [(top.get("Name", ""), _steps(top, everywhere)) for top in tops]
    if not any(steps for _, steps in found):
        raise ValueError("it has no grid with cells")
    return [(name, steps) for name, steps in found if steps]


def _within(grid: Element) -> list[Element]:
    return [grid, *(each for inner in grid.findall("Grid") for each in _within(inner))]
