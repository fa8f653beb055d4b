"""VTK's XML files for unstructured grids: .vtu, and .pvtu, which lists several.

meshio reads each piece. Left to itself it returns the last piece alone, and can swap two arrays of
raw appended data, so such a file is first rewritten.
"""

import base64
import re
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.vtu._vtu import VtuReader

from rbeim.formats.meshes.joining import assembled
from rbeim.formats.meshes.readers.through_meshio import from_meshio, quietly
from rbeim.formats.meshes.source import Source
from rbeim.formats.meshes.text import parsed_xml, read_xml, referred_file

_RAW = re.compile(rb"<AppendedData\b[^>]*\braw\b[^>]*>\s*_")
_COMPRESSED_HEADER = 3  # numbers, before the size of each block


class _PieceReader(VtuReader):
    """Legacy FEniCS writes more offsets than it has cells when it compresses a file."""

    def __init__(self, path: Path, cells: int) -> None:
        self.count = cells
        super().__init__(path)

    def read_data(self, array: ElementTree.Element) -> np.ndarray:
        values = super().read_data(array)
        return values[: self.count] if array.get("Name") == "offsets" else values


def _inline(root: ElementTree.Element, raw: bytes) -> None:
    """Move each appended array into its own element, in base 64."""
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    for array in root.iterfind(".//DataArray[@format='appended']"):
        start = int(array.attrib.pop("offset"))
        count = int(np.frombuffer(raw, word, 1, start)[0])
        cuts = [start, start + word.itemsize + count]
        if root.get("compressor"):
            header = np.frombuffer(raw, word, _COMPRESSED_HEADER + count, start)
            middle = start + header.nbytes
            cuts = [start, middle, middle + int(header[_COMPRESSED_HEADER:].sum())]
        if cuts[-1] > len(raw):
            raise ValueError(f"its array {array.get('Name')!r} runs past the end of the file")
        array.set("format", "binary")
        array.text = "".join(base64.b64encode(raw[a:b]).decode() for a, b in pairwise(cuts))


def _document(path: Path) -> ElementTree.Element:
    data = path.read_bytes()
    if not (start := _RAW.search(data)):
        return parsed_xml(data, path.name)
    end = data.rfind(b"</AppendedData>")
    if end < start.end():
        raise ValueError(f"{path.name} ends among its appended data, so it is cut short")
    root = parsed_xml(data[: start.start()] + data[end:].partition(b">")[2], path.name)
    _inline(root, data[start.end() : end])
    return root


def piece_files(path: Path) -> list[Path]:
    """Those that a .pvtu file lists; none for any other file."""
    if path.suffix.lower() != ".pvtu":
        return []
    pieces = read_xml(path).findall("PUnstructuredGrid/Piece")
    files = [referred_file(path.parent, piece.get("Source", "")) for piece in pieces]
    if any(file.suffix.lower() != ".vtu" for file in files):
        raise ValueError(f"{path.name} lists a piece that is not a .vtu file")
    return files


def vtu_pieces(path: Path, *, with_fields: bool = False) -> Iterator[meshio.Mesh]:
    """Those that have cells. Only `with_fields` are the values at the nodes read too."""
    if path.suffix.lower() == ".pvtu":
        for file in piece_files(path):
            yield from vtu_pieces(file, with_fields=with_fields)
        return
    root = _document(path)
    if (grid := root.find("UnstructuredGrid")) is None:
        raise ValueError(
            f"{path.name} holds {root.get('type', root.tag)}, not an unstructured grid"
        )
    # Version 2 changed only cells that are refused anyway, but meshio stops at the number.
    root.set("version", "1.0")
    pieces, others = grid.findall("Piece"), grid.findall("FieldData")
    for data in others:
        data[:] = [array for array in data.findall("DataArray") if array.get("type") != "String"]
    for piece in [each for each in pieces if each.get("NumberOfCells", "").strip() != "0"]:
        piece[:] = [part for part in piece if with_fields or part.tag != "PointData"]
        grid[:] = [*others, piece]
        with tempfile.TemporaryDirectory() as folder, quietly(strictly=True):
            ElementTree.ElementTree(root).write(copy := Path(folder, "piece.vtu"))
            read = _PieceReader(copy, int(piece.attrib["NumberOfCells"]))
        yield meshio.Mesh(read.points, read.cells, read.point_data, read.cell_data, read.field_data)


def read_vtu(path: Path, tags: str | None) -> Source:
    return assembled([from_meshio(mesh, tags) for mesh in vtu_pieces(path)])
