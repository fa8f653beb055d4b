"""The snapshots of one field in an XDMF or PVD time series, with the mesh that they are on."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import meshio
import numpy as np

from rbeim import memory
from rbeim.errors import InputError, RbeimWarning, unknown
from rbeim.formats.meshes.joining import shared_places
from rbeim.formats.meshes.readers.vtu import piece_files, vtu_pieces
from rbeim.formats.meshes.reading import blaming
from rbeim.formats.meshes.text import numbers, read_xml, referred_file
from rbeim.formats.meshes.xdmf.grids import Grid, Step, read_grids, side_by_side
from rbeim.formats.meshes.xdmf.items import file_of, option, own_values, values_of

_SUFFIXES = (".xdmf", ".xmf", ".pvd")
# Legacy FEniCS gives an unnamed function a new number at every step.
_NUMBERED = re.compile(r"f_\d+(-\d+)?")
_BOOKKEEPING = re.compile(r"vtk(Ghost|Original|Valid|Global|Process)\w+")
_ROUND_OFF = 1e-12  # relative to the largest value


@dataclass(frozen=True, eq=False)
class Piece:
    """A field on one piece of the mesh, at one step."""

    values: np.ndarray  # a row for each node, cell or dof
    on: str  # "nodes", "cells", "dofs", or "entries" of a structured grid
    layout: list[np.ndarray]  # what gives the rows their meaning, and must not change
    mesh: meshio.Mesh | None  # None where the values cannot be drawn


# The field's name, a reader for each step, and the files that the series refers to.
Steps = tuple[str, list[Callable[[], list[Piece]]], list[Path]]


@dataclass(frozen=True, eq=False)
class Series:
    """`values` has a column for each step, and in it the components of each place together."""

    name: str
    values: np.ndarray
    pieces: list[Piece]  # of the first step
    places: np.ndarray  # for each row of the pieces, one below the other, its place in `values`
    files: list[Path]  # those that the series refers to
    is_vtk: bool

    def describe(self) -> str:
        components, count = self.pieces[0].values.shape[1], self.places.max() + 1
        parts = f", with {components} components" * (components > 1)
        return f"{self.name} on {count} {self.pieces[0].on}{parts}"


def is_series(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES)


def _plain_names(names: list[str]) -> dict[str, str]:
    """Each field's name in the file, by the name that it has at every step."""
    fields = [name for name in names if not _BOOKKEEPING.fullmatch(name)]
    if len(fields) == 1 and _NUMBERED.fullmatch(fields[0]):
        return {"f": fields[0]}
    return {name: name for name in fields}


def _chosen(steps: list[Mapping[str, str]], variable: str | None, path: str) -> str:
    known = list(dict.fromkeys(chain.from_iterable(steps)))
    if variable is None and len(known) > 1:
        raise InputError(
            f"{path} holds several fields; choose one with --variable: {', '.join(known)}"
        )
    if not known:
        raise ValueError("it holds no field")
    for names in steps:
        for plain, name in names.items():
            if variable in (None, plain, name):
                return plain
    raise InputError(f"{path}: {unknown('variable', variable, known)}")


def _on_mesh(values: np.ndarray, on: str, mesh: meshio.Mesh) -> Piece:
    count = len(mesh.points) if on == "nodes" else sum(map(len, mesh.cells))
    if not count or not values.size or values.size % count:
        raise ValueError(f"its field has {values.size} values for {count} {on}")
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        faces = [face for block in mesh.cells for cell in block.data for face in cell]
        return Piece(values.reshape(count, -1), on, [np.concatenate(faces)], None)
    return Piece(values.reshape(count, -1), on, [block.data for block in mesh.cells], mesh)


def _xdmf_piece(grid: Grid, name: str, meshes: dict[object, meshio.Mesh]) -> Piece:
    """`meshes` keeps those of the step before, which most steps share."""
    names = _plain_names(list(grid.attributes()))
    if name not in names:
        raise ValueError(f"its piece {grid.name!r} lacks the field {name!r}")
    attribute = grid.attributes()[names[name]]
    if option(attribute, "ItemType") == "finiteelementfunction":  # a checkpoint of legacy FEniCS
        dofs, values, *_ = map(values_of, attribute.findall("DataItem"))
        return Piece(values.reshape(-1, 1), "dofs", [dofs], None)
    on = {"node": "nodes", "cell": "cells"}.get(option(attribute, "Center", default="node"))
    if on is None:
        raise ValueError(f"its field {name!r} is neither on nodes nor on cells")
    values = own_values(attribute)
    if grid.is_structured:
        return Piece(values.reshape(-1, 1), "entries", [np.array(values.shape)], None)
    if (key := (grid.topology, grid.geometry)) not in meshes:
        meshes[key] = meshio.Mesh(grid.points(), grid.cells())
    return _on_mesh(values, on, meshes[key])


def _xdmf_steps(path: str, variable: str | None, notes: list[str]) -> Steps:
    """FEniCS may give each field a collection of its own, or each piece may have one."""
    tops = [steps for _, steps in read_grids(Path(path), notes)]
    grids = [grid for step in chain(*tops) for grid in step.pieces]
    items = [item for grid in grids for item in grid.element.iter("DataItem")]
    files = list(dict.fromkeys(filter(None, map(file_of, items))))

    def fields(step: Step) -> dict[str, str]:
        return dict(chain(*(_plain_names(list(g.attributes())).items() for g in step.pieces)))

    def is_timed(steps: list[Step]) -> bool:
        return len(steps) > 1 or steps[0].time is not None

    tops = [steps for steps in tops if is_timed(steps)] or tops
    name = _chosen([fields(step) for steps in tops for step in steps], variable, path)
    series = [kept for steps in tops if (kept := [step for step in steps if name in fields(step)])]
    is_parallel = len({tuple(step.time for step in steps) for steps in series}) == 1
    steps = side_by_side(series) if is_parallel else list(chain(*series))
    if lacking := {step.time for step in chain(*tops)} - {step.time for step in steps} - {None}:
        notes.append(f"{name} is missing at {len(lacking)} of its times, which were left out")
    meshes: dict[object, meshio.Mesh] = {}

    def read(step: Step) -> list[Piece]:
        for key in set(meshes) - {(grid.topology, grid.geometry) for grid in step.pieces}:
            del meshes[key]
        return [_xdmf_piece(grid, name, meshes) for grid in step.pieces]

    return name, [partial(read, step) for step in steps], files


def _pvd_files(path: Path) -> Iterator[list[Path]]:
    """The files of each step. Entries at one time are pieces if their parts differ."""
    root = read_xml(path)
    entries = root.findall("Collection/DataSet")
    if not entries:
        raise ValueError("it lists no data sets")
    by_time: dict[float, list[tuple[tuple[str, ...], Path]]] = {}
    for entry in entries:
        file = referred_file(path.parent, entry.get("file", ""))
        if file.suffix.lower() not in (".vtu", ".pvtu"):
            raise ValueError(f"it lists {file.name}, but only .vtu and .pvtu files are read")
        (time,) = numbers([entry.get("timestep", "0")], float, "its times")
        part = tuple(entry.get(key, "") for key in ("part", "group", "name"))
        by_time.setdefault(time, []).append((part, file))
    for time, listed in by_time.items():
        parts = [part for part, _ in listed]
        if len(set(parts)) not in (1, len(parts)):
            raise ValueError(f"it lists a part twice at the time {time:g}")
        files = [file for _, file in listed]
        yield from [files] if len(set(parts)) > 1 else [[file] for file in files]


def _pvd_steps(path: str, variable: str | None) -> Steps:
    steps = list(_pvd_files(Path(path)))

    def meshes(files: list[Path]) -> Iterator[meshio.Mesh]:
        for file in files:
            with blaming(file, "the step"):
                yield from vtu_pieces(file, with_fields=True)

    def fields(mesh: meshio.Mesh) -> dict[str, str]:
        return _plain_names([*mesh.point_data, *mesh.cell_data])

    name = _chosen([fields(mesh) for mesh in meshes(steps[0])], variable, path)

    def read(files: list[Path]) -> list[Piece]:
        pieces = []
        for mesh in meshes(files):
            if (key := fields(mesh).get(name)) is None:
                raise ValueError(f"its step {files[0].name} lacks the field {name!r}")
            if key in mesh.point_data:
                pieces.append(_on_mesh(mesh.point_data[key], "nodes", mesh))
            else:
                pieces.append(_on_mesh(np.concatenate(mesh.cell_data[key]), "cells", mesh))
        return pieces

    return (
        name,
        [partial(read, files) for files in steps],
        [each for file in chain(*steps) for each in (file, *piece_files(file))],
    )


def _is_alike(piece: Piece, other: Piece) -> bool:
    sizes = [(each.on, each.values.shape, len(each.layout)) for each in (piece, other)]
    return sizes[0] == sizes[1] and all(map(np.array_equal, piece.layout, other.layout))


def _has_moved(piece: Piece, other: Piece) -> bool:
    if piece.mesh is None or other.mesh is None:
        return False
    return not np.array_equal(piece.mesh.points, other.mesh.points)


def _positions(mesh: meshio.Mesh, on: str) -> np.ndarray:
    if on == "nodes":
        return mesh.points
    return np.vstack(
        [np.sort(mesh.points[cells.data], axis=1).mean(axis=1) for cells in mesh.cells]
    )


def _each_place_once(values: np.ndarray, pieces: list[Piece]) -> tuple[np.ndarray, np.ndarray]:
    """Pieces repeat the nodes between them. These count once, unless the field jumps there."""
    meshes = [piece.mesh for piece in pieces if piece.mesh is not None]
    if len(meshes) == len(pieces) > 1:
        kept, places = shared_places([_positions(mesh, pieces[0].on) for mesh in meshes])
        repeats = np.flatnonzero(kept[places] != np.arange(len(places)))
        tolerance = _ROUND_OFF * np.abs(np.nan_to_num(values[repeats])).max(initial=0)
        if np.allclose(values[repeats], values[kept[places[repeats]]], 0, tolerance, True):
            return values[kept], places
    return values, np.arange(len(values))


def read_series(path: str, variable: str | None) -> Series:
    """The steps are in the order of the file. `variable` chooses among several fields."""
    notes: list[str] = []
    with blaming(path, "the series"):
        if not Path(path).is_file():
            raise ValueError("there is no such file")
        if is_vtk := path.lower().endswith(".pvd"):
            name, steps, files = _pvd_steps(path, variable)
        else:
            name, steps, files = _xdmf_steps(path, variable, notes)
        if len(steps) < 2:
            raise ValueError(f"it has {name} at one step only")
        first = steps[0]()
        if len({(piece.on, piece.values.shape[1]) for piece in first}) != 1:
            raise ValueError(f"its pieces hold {name} in different forms")
        shape = (sum(len(piece.values) for piece in first), first[0].values.shape[1], len(steps))
        memory.require(memory.NUMBER_BYTES * int(np.prod(shape)), f"the snapshots in {path}")
        values = np.empty(shape)
        for index, step in enumerate(steps):
            pieces = step() if index else first
            if len(pieces) != len(first) or not all(map(_is_alike, pieces, first)):
                raise ValueError(
                    f"step {index} has another mesh or numbering than step 0, so their values "
                    "cannot be compared"
                )
            if any(map(_has_moved, pieces, first)):
                notes.append("its nodes move; values are compared node by node, on the first mesh")
            values[..., index] = np.vstack([piece.values for piece in pieces])
        values, places = _each_place_once(values, first)
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", RbeimWarning, stacklevel=2)
    return Series(name, values.reshape(-1, len(steps)), first, places, files, is_vtk)
