"""The formats that meshio reads for us: legacy VTK and Medit, and the cells of others."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.readers.marks import numbered_tags, skfem_tags
from rbeim.formats.meshes.source import Block, Source

# meshio has more readers, but some never return on a file that is cut short.
READERS = {
    ".vtk": meshio.vtk.read,
    ".mesh": meshio.medit.read,
    ".meshb": meshio.medit.read,
}
# meshio 5.3 knows these cells everywhere but in this table, and fails on that.
meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)


@contextmanager
def quietly(*, strictly: bool = False) -> Iterator[None]:
    """meshio prints where it skips what it cannot read, and may exit; both become errors."""
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            yield
    except SystemExit:
        printed.write(" The reader gave up.")
    text = " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split())
    # Values at the nodes are not part of the mesh, so only `strictly` is their loss a fault.
    for part in text.split("Warning:"):
        if part and (strictly or "Skipping." not in part):
            raise ValueError(part.replace("Skipping.", "").strip())


def cell_block(kind: str, nodes: np.ndarray) -> meshio.CellBlock:
    """meshio takes any number of nodes for any type, and so three would make a curved line."""
    if meshio._common.num_nodes_per_cell.get(kind, nodes.shape[1]) != nodes.shape[1]:
        raise shapes.unsupported(f"{kind} with {nodes.shape[1]} nodes")
    return meshio.CellBlock(kind, nodes)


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


def from_meshio(
    mesh: meshio.Mesh, tags: str | None, names: Mapping[tuple[int, int], str] | None = None
) -> Source:
    """`tags` names the cell array that holds them, and `names` is by dimension and number."""
    kept = [index for index, cells in enumerate(mesh.cells) if len(cells)]
    arrays = {name: [parts[i] for i in kept] for name, parts in mesh.cell_data.items() if kept}
    # A mesh converted from Gmsh keeps its names as (number, dimension).
    names = names or {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    blocks = numbered_tags([_block(mesh.cells[i], {}) for i in kept], arrays, names, tags)
    return skfem_tags(Source(np.asarray(mesh.points), blocks, arrays=tuple(arrays)), arrays)


def read_with_meshio(path: Path, tags: str | None) -> Source:
    try:
        with quietly():
            mesh = READERS[path.suffix.lower()](str(path))
    except meshio.ReadError:
        if curved := re.search(rb"^\s*([A-Za-z]+[PQ][2-9])\s", path.read_bytes(), re.MULTILINE):
            raise ValueError(
                f"its {curved[1].decode()} are above first order, which is not read from Medit "
                "files: save the mesh as .msh"
            ) from None
        raise
    return from_meshio(mesh, tags)
