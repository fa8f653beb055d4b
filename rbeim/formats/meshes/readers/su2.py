"""SU2's own mesh files.

meshio reads the cells. It drops the names of markers, merges zones and checks no count, so it is
given one zone, checked and with numbered markers.
"""

import tempfile
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import meshio
from meshio.su2._su2 import su2_type_to_numnodes

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.readers.through_meshio import from_meshio, quietly
from rbeim.formats.meshes.source import Source, chosen_mesh
from rbeim.formats.meshes.text import joined_rows, numbers, read_lines

_HALO = "SEND_RECEIVE"  # the marker of nodes that older releases exchange


@dataclass(frozen=True)
class _Section:
    keyword: str
    value: str
    where: str
    rows: list[list[str]] = field(default_factory=list)

    def number(self) -> int:
        return int(numbers(self.value.split()[:1] or [""], int, self.where)[0])

    def cut(self, widths: list[int], kind: type) -> list[list[str]]:
        """The rows without the indices that may follow them."""
        if len(self.rows) != self.number():
            raise ValueError(
                f"{self.where} announces {self.number()} lines, but {len(self.rows)} follow"
            )
        extra = {len(row) - width for row, width in zip(self.rows, widths, strict=True)}
        if len(extra) > 1 or min(extra, default=0) < 0:
            raise ValueError(f"a line after {self.where} has too few or too many numbers")
        numbers([word for row in self.rows for word in row], kind, f"the lines after {self.where}")
        return [row[:width] for row, width in zip(self.rows, widths, strict=True)]

    def cells(self) -> str:
        kinds = numbers([row[0] for row in self.rows], int, f"the lines after {self.where}")
        for kind in set(kinds.tolist()) - set(su2_type_to_numnodes):
            raise shapes.unsupported(f"{kind} of SU2")
        rows = self.cut([1 + su2_type_to_numnodes[kind] for kind in kinds.tolist()], int)
        return f"{self.keyword}= {len(rows)}\n{joined_rows(rows)}" if rows else ""


def _zones(path: Path) -> dict[str, list[_Section]]:
    """Each keyword with the lines of numbers that follow it, by zone."""
    sections: list[_Section] = []
    zones = {"1": sections}
    for number, line in enumerate(read_lines(path), 1):
        keyword, is_keyword, value = line.partition("%")[0].partition("=")
        if is_keyword and keyword.strip() == "IZONE":
            sections = zones[value.strip()] = []
        elif is_keyword:
            where = f"{keyword.strip()} on line {number}"
            sections.append(_Section(keyword.strip(), value.strip(), where))
        elif sections and (words := keyword.split()):
            sections[-1].rows.append(words)
    return zones


def read_su2(path: Path, name: str | None) -> Source:
    zones = _zones(path)
    sections = zones[chosen_mesh(list(zones), name)]
    first = {section.keyword: section for section in reversed(sections)}
    for keyword in ("NDIME", "NELEM", "NPOIN", "NMARK"):
        if keyword not in first:
            raise ValueError(f"it has no {keyword}=, so it is cut short or is not from SU2")
    dimension, nodes = first["NDIME"].number(), first["NPOIN"]
    if dimension not in (2, 3):
        raise ValueError(f"its NDIME is {dimension}, not 2 or 3")
    points = nodes.cut([dimension] * len(nodes.rows), float)
    if not points or not (cells := first["NELEM"].cells()):
        raise ValueError("it has no cells")
    markers = [
        (tag.value, facets)
        for tag, facets in pairwise(sections)
        if (tag.keyword, facets.keyword) == ("MARKER_TAG", "MARKER_ELEMS")
    ]
    if len(markers) != (count := first["NMARK"].number()):
        raise ValueError(f"it announces {count} markers, but has {len(markers)}")
    text = f"NDIME= {dimension}\nNPOIN= {len(points)}\n{joined_rows(points)}{cells}"
    kept = [(tag, facets) for tag, facets in markers if tag != _HALO]
    text += f"NMARK= {len(kept)}\n"
    text += "".join(f"MARKER_TAG= {n}\n{facets.cells()}" for n, (_, facets) in enumerate(kept, 1))
    with tempfile.TemporaryDirectory() as folder, quietly():
        (copy := Path(folder, "mesh.su2")).write_text(text, encoding="utf-8")
        mesh = meshio.su2.read(str(copy))
    names = {(dimension - 1, number): tag for number, (tag, _) in enumerate(kept, 1)}
    source = from_meshio(mesh, "su2:tag", names)
    if len(kept) < len(markers):
        source.notes.append("its periodic links and halo cells were not applied")
    return replace(source, arrays=())
