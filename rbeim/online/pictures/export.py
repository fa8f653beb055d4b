"""`Answer.export`. Only that method imports this module, and with it meshio."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from rbeim import storage
from rbeim.errors import FileError, InputError, RbeimWarning
from rbeim.online.pictures.display import Display, Picture, chosen_step
from rbeim.online.pictures.parts import PARTS, part_unit
from rbeim.online.text import unused

# For each shape: meshio's corners in scikit-fem's numbers, the neighbours of meshio's first
# corner that span a positive volume, and the order that turns a cell inside out.
_ORDERS = {
    "line": ([0, 1], [1], [1, 0]),
    "triangle": ([0, 1, 2], [1, 2], [0, 2, 1]),
    "quad": ([0, 1, 2, 3], [1, 3], [0, 3, 2, 1]),
    "tetra": ([0, 1, 2, 3], [1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ([7, 4, 1, 5, 6, 2, 0, 3], [1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]),
    "wedge": ([0, 1, 2, 3, 4, 5], [1, 2, 3], [3, 4, 5, 0, 1, 2]),
}

Data = Callable[[int], dict[str, np.ndarray]]


def _cells(display: Display) -> np.ndarray:
    """scikit-fem lets a cell turn either way, but ParaView integrates with signed volumes."""
    order, neighbours, mirrored = _ORDERS[display.shape]
    cells = display.cells[:, order]
    edges = display.points[cells[:, neighbours]] - display.points[cells[:, :1]]
    return np.where(np.linalg.det(edges)[:, None] < 0, cells[:, mirrored], cells)


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _for_paraview(values: np.ndarray) -> np.ndarray:
    """It takes three components for a vector and nine for a tensor, so the plane's get zeros."""
    if set(values.shape[1:]) == {2}:
        values = np.pad(values, [(0, 0), *[(0, 1)] * (values.ndim - 1)])
    values = values.reshape(len(values), -1)
    return values[:, 0] if values.shape[1] == 1 else values


def _point_data(picture: Picture, step: int) -> dict[str, np.ndarray]:
    """Every array, under its number: meshio would put a name into the XML as it is."""
    display, arrays = picture.display, []
    for name in [*display.fields, *display.derived]:
        values = (picture.unknown if name in display.fields else picture.derived)(name, step)
        arrays += [part(values) for part in PARTS.values()] if display.has_parts(name) else [values]
    return {str(index): _for_paraview(each) for index, each in enumerate(arrays)}


def _array_labels(display: Display) -> list[tuple[str, str | None]]:
    """The name and the unit of each array of `_point_data`. A real field keeps its own name."""
    names = [*display.fields, *display.derived]
    real = {name for name in names if not display.has_parts(name)}
    found = {}
    for name in names:
        unit = display.units.get(name)
        if name in real:
            found[name] = unit
        else:
            found |= {unused(f"{name}_{part}", real): part_unit(part, unit) for part in PARTS}
    return list(found.items())


def _printable(text: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _label(path: Path, display: Display) -> None:
    """Give the numbered fields of a .vtu or .xdmf file their names and units."""
    tree, labels = ElementTree.parse(path), _array_labels(display)
    for array in [*tree.iterfind(".//PointData/DataArray"), *tree.iter("Attribute")]:
        name, unit = labels[int(array.attrib["Name"])]
        array.set("Name", _printable(name))
        if unit and array.tag == "Attribute":
            array.set("Units", _printable(unit))
        elif unit:
            key = {"name": "UNITS_LABEL", "location": "vtkDataArray"}
            ElementTree.SubElement(array, "InformationKey", key).text = _printable(unit)
    tree.write(path, encoding="utf-8", xml_declaration=True)


def _write_vtu(path: Path, mesh: Any, data: dict[str, np.ndarray], display: Display) -> None:
    cells = mesh.cells
    if cells[0].type == "wedge":  # meshio mirrors a wedge, whose volume VTK 9.7 then finds negative
        cells = [("wedge", cells[0].data[:, [0, 2, 1, 3, 5, 4]])]
    with storage.replacing(path) as partial:
        meshio.vtu.write(partial, meshio.Mesh(mesh.points, cells, data))
        _label(partial, display)


def _write_pvd(
    path: Path, mesh: Any, data: Data, times: dict[int, float], display: Display
) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    folder = path.with_name(f"{path.stem}_steps")
    folder.mkdir(exist_ok=True)
    for step, time in times.items():
        name = f"{step:04d}.vtu"
        _write_vtu(folder / name, mesh, data(step), display)
        entry = {"timestep": repr(time), "file": f"{folder.name}/{name}"}
        ElementTree.SubElement(collection, "DataSet", entry)
    with storage.replacing(path) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)


def _inline_mesh(domain: ElementTree.Element, series: ElementTree.Element) -> None:
    """meshio keeps the mesh beside the series, where VTK reads it as a second body."""
    (mesh,) = domain.findall("Grid[@GridType='Uniform']")
    domain.remove(mesh)
    # Xdmf 3 needs this of a Polyline, and meshio writes it only outside a series.
    for topology in mesh.findall("Topology[DataItem]"):
        topology.set("NodesPerElement", topology[0].attrib["Dimensions"].split()[-1])
    for grid in series:
        grid.set("GridType", "Uniform")
        grid[:1] = list(mesh)  # in place of the reference to it


def _write_xdmf(
    path: Path, mesh: Any, fields: Data, times: dict[int, float], display: Display
) -> None:
    """The arrays go to NAME.xdmf.h5. meshio's own choice, NAME.h5, is often the model itself."""

    def data(step: int) -> dict[str, np.ndarray]:  # what is no vector or tensor must be a matrix
        return {
            name: each if each.shape[1:] in ((), (3,), (9,)) else each[:, :, None]
            for name, each in fields(step).items()
        }

    if ":" in path.name:
        raise InputError(f"XDMF cannot refer to a file with a colon in its name: {path.name}")
    with TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        index, arrays = Path(folder, f"{path.name}.xdmf"), Path(folder, f"{path.name}.h5")
        if len(times) == 1:
            meshio.xdmf.write(index, meshio.Mesh(mesh.points, mesh.cells, data(min(times))))
        else:
            # Entering the writer would open its HDF5 file in the working directory.
            writer = meshio.xdmf.TimeSeriesWriter(index)
            writer.h5_filename, writer.h5_file = arrays.name, h5py.File(arrays, "w")
            try:
                writer.write_points_cells(mesh.points, mesh.cells)
                for step, time in times.items():
                    writer.write_data(time, data(step))
                _inline_mesh(writer.domain, writer.collection)
            finally:
                writer.__exit__()
        _label(index, display)
        for source, target in ((arrays, path.with_name(arrays.name)), (index, path)):
            with storage.replacing(target) as partial:
                os.replace(source, partial)


def export(picture: Picture, path: storage.PathLike, step: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {path!r:.80}")
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".vtu", ".xdmf", ".pvd"):
        raise InputError(f"cannot export to {path}: the name must end in .vtu, .xdmf or .pvd")
    display, chosen = picture.display, chosen_step(step, picture.times)
    times = dict(enumerate([0.0] if picture.times is None else picture.times.tolist()))
    if step is not None:
        times = {chosen: times[chosen]}
    mesh = meshio.Mesh(_in_space(display.points), [(display.shape, _cells(display))])

    def data(step: int) -> dict[str, np.ndarray]:
        return _point_data(picture, step)

    try:
        if suffix == ".vtu":
            _write_vtu(path, mesh, data(chosen), display)
        else:
            (_write_pvd if suffix == ".pvd" else _write_xdmf)(path, mesh, data, times, display)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from None
    if suffix == ".vtu" and len(times) > 1:
        warnings.warn(
            f"{path} holds only the last step, t = {times[chosen]:g}: "
            "export to .pvd or .xdmf for the time series",
            RbeimWarning,
            stacklevel=3,
        )
