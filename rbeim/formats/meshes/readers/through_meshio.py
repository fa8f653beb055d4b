"""The formats that meshio reads for us: VTK's, and those of other meshers."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.readers.marks import numbered_tags, skfem_tags
from rbeim.formats.meshes.source import Block, Source

# meshio has more readers, but some never return on a file that is cut short.
READERS = {
    ".vtu": meshio.vtu.read,
    ".vtk": meshio.vtk.read,
    ".mesh": meshio.medit.read,
    ".meshb": meshio.medit.read,
}


@contextmanager
def quietly() -> Iterator[None]:
    """meshio prints where it skips what it cannot read, and may exit; both become errors."""
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            yield
    except SystemExit:
        printed.write(" The reader gave up.")
    text = " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split())
    # Values at the nodes are not part of the mesh.
    if faults := [part for part in text.split("Warning:") if part and "Skipping." not in part]:
        raise ValueError(faults[0].strip())


def _block(cells: meshio.CellBlock, groups: dict[str, np.ndarray]) -> Block:
    if cells.type.startswith("polyhedron"):
        raise shapes.unsupported("polyhedron")
    nodes = np.asarray(cells.data).reshape(len(cells), -1)
    if nodes.dtype.kind == "f" and (nodes != np.round(nodes)).any():
        raise ValueError("its cells have fractions for node numbers")
    nodes = nodes.astype(np.int64)
    shape = shapes.shape_of(cells.dim, nodes.shape[1])
    # Polygons and VTK's larger Lagrange cells share their sizes with cells of other layouts.
    largest = 4 if cells.type == "polygon" else 10 if cells.type.startswith("VTK") else 27
    if shape is None or nodes.shape[1] > largest or cells.type in ("quad6", "tetra20", "tetra14"):
        raise shapes.unsupported(f"{cells.type} with {nodes.shape[1]} nodes")
    return Block(shape, nodes[:, [0, 1, 3, 2]] if cells.type == "pixel" else nodes, groups)


def from_meshio(mesh: meshio.Mesh, tags: str | None) -> Source:
    kept = [index for index, cells in enumerate(mesh.cells) if len(cells)]
    arrays = {name: [parts[i] for i in kept] for name, parts in mesh.cell_data.items() if kept}
    # A mesh converted from Gmsh keeps its names as (number, dimension).
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    blocks = numbered_tags([_block(mesh.cells[i], {}) for i in kept], arrays, names, tags)
    return skfem_tags(Source(np.asarray(mesh.points), blocks, arrays=tuple(arrays)), arrays)


def _read_vtu(path: Path) -> meshio.Mesh:
    data = path.read_bytes()
    counts = re.findall(rb"<Piece\b[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
    if len(counts) > 1:
        # meshio would return the last piece alone.
        raise ValueError(
            f"it has {len(counts)} pieces; merge them, as ParaView's Clean to Grid does"
        )
    # Version 2 changed only cells that are refused anyway, but meshio stops at the number.
    data, newer = re.subn(rb"(<VTKFile\b[^>]*\bversion=.)2\.\d", rb"\g<1>1.0", data, count=1)
    if not newer:
        return meshio.vtu.read(str(path))
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.vtu")).write_bytes(data)
        return meshio.vtu.read(str(copy))


def read_with_meshio(path: Path, tags: str | None) -> Source:
    suffix = path.suffix.lower()
    with quietly():
        mesh = _read_vtu(path) if suffix == ".vtu" else READERS[suffix](str(path))
    return from_meshio(mesh, tags)
