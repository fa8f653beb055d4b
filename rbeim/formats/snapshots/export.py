"""Vectors of a series' length as fields on its mesh, in a file for ParaView."""

from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np

from rbeim import storage
from rbeim.errors import InputError
from rbeim.formats.snapshots.series import Series

_MIRRORED_WEDGE = [0, 2, 1, 3, 5, 4]


def check_export(series: Series, path: Path) -> None:
    if path.suffix.lower() != ".vtu":
        raise InputError(f"cannot export to {path}: the name must end in .vtu")
    if any(piece.mesh is None for piece in series.pieces):
        raise InputError(
            f"cannot export to {path}: {series.name} is in a checkpoint, on a structured grid or "
            "on polyhedra"
        )


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def export_fields(series: Series, fields: Mapping[str, np.ndarray], path: Path) -> None:
    """The pieces of the first step lie side by side. A plane vector gets a third component."""
    check_export(series, path)
    meshes = [piece.mesh for piece in series.pieces if piece.mesh is not None]
    starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    cells = []
    for mesh, start in zip(meshes, starts, strict=False):
        for block in mesh.cells:
            # meshio mirrors the wedges of a .vtu file, both as it reads and as it writes them.
            is_unmirrored = block.type == "wedge" and not series.is_vtk
            nodes = block.data[:, _MIRRORED_WEDGE] if is_unmirrored else block.data
            cells.append((block.type, nodes.astype(np.int64) + start))
    components = series.pieces[0].values.shape[1]
    arrays = {}
    for name, vector in fields.items():
        values = vector.reshape(-1, components)[series.places]
        arrays[name] = (
            values[:, 0] if components == 1 else _in_space(values) if components == 2 else values
        )
    whole = meshio.Mesh(np.vstack([_in_space(mesh.points) for mesh in meshes]), cells)
    if series.pieces[0].on == "nodes":
        whole.point_data = arrays
    else:
        ends = np.cumsum([len(nodes) for _, nodes in cells])[:-1]
        whole.cell_data = {name: np.split(values, ends) for name, values in arrays.items()}
    with storage.replacing(path) as partial:
        meshio.vtu.write(partial, whole)
