"""MED files, from Salome and Code_Aster.

meshio's reader fails on a family without groups, and on nine-node quadrilaterals.
"""

from pathlib import Path

import h5py
import numpy as np

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.source import (
    Block,
    Groups,
    Source,
    chosen_mesh,
    decoded,
    merged,
    rows_by_number,
)

_DIMENSIONS = {
    name: dimension
    for dimension, names in enumerate(
        ["PO1", "SE2 SE3", "TR3 TR6 TR7 QU4 QU8 QU9", "TE4 T10 PY5 P13 PE6 P15 P18 HE8 H20 H27"]
    )
    for name in names.split()
}
_HEXAHEDRON_MIDDLES = shapes.HEXAHEDRON.middles[:12] + shapes.corner_lists(
    "0123 0154 1265 2376 3047 4567 01234567"
)
_NAME_BYTES = 80


def _families(folder: h5py.Group | None) -> dict[int, list[str]]:
    """A family is the set of groups that a cell or a node is in."""
    families = {}
    for family in folder.values() if folder else ():
        text = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
        names = [text[i : i + _NAME_BYTES] for i in range(0, len(text), _NAME_BYTES)]
        families[int(family.attrs["NUM"])] = [decoded(n.split(b"\0")[0]).strip() for n in names]
    return families


def _groups(entities: h5py.Group, count: int, families: dict[int, list[str]]) -> Groups:
    numbers = entities["FAM"][()] if "FAM" in entities else np.zeros(count, dtype=int)
    if numbers.shape != (count,):
        raise ValueError(f"{entities.name} has {numbers.size} family numbers for {count} entries")
    return merged(
        (name, rows)
        for number, rows in rows_by_number(numbers).items()
        for name in families.get(number, [str(number)] if number else [])
    )


def _only(group: h5py.Group, what: str) -> str:
    if len(group) != 1:
        raise ValueError(f"it holds {len(group)} {what} ({', '.join(group)}); export one alone")
    return next(iter(group))


def read_med(path: Path, name: str | None) -> Source:
    with h5py.File(path, "r") as file:
        if "ENS_MAA" not in file:
            raise ValueError("it is an HDF5 file without a MED mesh")
        name = chosen_mesh(list(file["ENS_MAA"]), name)
        mesh = file["ENS_MAA"][name]
        if mesh.attrs.get("REP", 0) != 0:
            raise ValueError("its coordinates are not Cartesian")
        step = mesh if "NOE" in mesh else mesh[_only(mesh, "time steps of the mesh")]
        folder = mesh.get("FAS") or file.get(f"FAS/{name}") or {}
        axes = int(mesh.attrs.get("ESP", mesh.attrs.get("DIM")))
        points = step["NOE/COO"][()].reshape(axes, -1).T
        families = _families(folder.get("ELEME"))
        blocks = []
        for kind, cells in step.get("MAI", {}).items():
            if kind not in _DIMENSIONS:
                raise shapes.unsupported(f"{kind} of MED")
            nodes = cells["NOD"][()].reshape(int(kind.lstrip("POSETRQUYH")), -1).T - 1
            shape = shapes.shape_of(_DIMENSIONS[kind], nodes.shape[1])
            assert shape is not None
            middles = _HEXAHEDRON_MIDDLES if shape == shapes.HEXAHEDRON else ()
            blocks.append(Block(shape, nodes, _groups(cells, len(nodes), families), middles))
        node_sets = _groups(step["NOE"], len(points), _families(folder.get("NOEUD")))
    return Source(points, blocks, node_sets)
