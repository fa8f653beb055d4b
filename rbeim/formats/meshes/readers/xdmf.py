"""XDMF files. meshio reads one grid; FEniCS writes further ones for the tags."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.joining import joined
from rbeim.formats.meshes.readers.through_meshio import from_meshio, quietly
from rbeim.formats.meshes.source import Source

_TOPOLOGIES = {name.lower(): name for name in [*xdmf_to_meshio_type, "Mixed"]}


def _grids(parent: Element) -> Iterator[Element]:
    for grid in parent.findall("Grid"):
        inner = list(_grids(grid))
        if grid.get("CollectionType", "").lower() == "temporal":
            inner = inner[:1]
        yield from inner or [grid]


def _geometry(grid: Element, grids: list[Element]) -> Element:
    """The grid's own points, or those of the grid that it refers to."""
    owners = [other for other in grids if other.find("Geometry/DataItem") is not None]
    if grid in owners:
        owners = [grid]
    pointers = " ".join(f"{child.get('xpointer')} {child.text}" for child in grid)
    named = [other for other in owners if other.get("Name") in re.findall("'(.*?)'", pointers)]
    if not owners or (len(named) != 1 and len(owners) > 1):
        raise ValueError(f"it is not clear which points its grid {grid.get('Name')!r} uses")
    return (named or owners)[0].findall("Geometry")[0]


def _alone(grid: Element, grids: list[Element]) -> Element:
    """A document with this grid's points, cells and values by cell, and nothing else."""
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind.lower() not in _TOPOLOGIES:
        raise shapes.unsupported(kind)
    root = Element("Xdmf")
    alone = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    ElementTree.SubElement(alone, "Topology", Type=_TOPOLOGIES[kind.lower()]).extend(topology)
    geometry = _geometry(grid, grids)
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    ElementTree.SubElement(alone, "Geometry", Type=layout.upper()).extend(geometry)
    alone.extend(item for item in grid.findall("Attribute") if item.get("Center") == "Cell")
    alone.extend(item for item in grid.findall("Information") if "<map" in (item.text or ""))
    for item in alone.iter("DataItem"):
        item.attrib.setdefault("Format", "XML")
        # Numbers written out in the file keep all their digits.
        if item.get("Format") == "XML":
            item.set("Precision", "8")
    if int(topology.get("BaseOffset", 0)):
        raise ValueError("its node numbers do not start at zero")
    return root


def read_xdmf(path: Path, tags: str | None) -> Source:
    grids = [
        grid for domain in ElementTree.parse(path).findall("Domain") for grid in _grids(domain)
    ]
    with quietly():
        meshes = [
            XdmfReader(path).read_xdmf3(_alone(grid, grids))
            for grid in grids
            if grid.find("Topology/DataItem") is not None
        ]
    if not meshes:
        raise ValueError("it has no grid with cells")
    source, *others = sorted((from_meshio(m, tags) for m in meshes), key=lambda s: -s.dimension)
    for other in others:
        source = joined(source, other)
    return source
