"""The one entry to mesh files."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import skfem

from rbeim.errors import FileError, InputError, RbeimError, RbeimWarning, unknown
from rbeim.formats.causes import cut_short, refuse_impostor
from rbeim.formats.meshes.building import build_mesh
from rbeim.formats.meshes.decks.abaqus import read_abaqus
from rbeim.formats.meshes.decks.nastran import read_nastran
from rbeim.formats.meshes.joining import joined
from rbeim.formats.meshes.readers.exodus import read_exodus
from rbeim.formats.meshes.readers.fenics import read_fenics
from rbeim.formats.meshes.readers.gmsh import read_gmsh
from rbeim.formats.meshes.readers.med import read_med
from rbeim.formats.meshes.readers.netgen import read_netgen
from rbeim.formats.meshes.readers.su2 import read_su2
from rbeim.formats.meshes.readers.through_meshio import READERS, read_with_meshio
from rbeim.formats.meshes.readers.vtu import read_vtu
from rbeim.formats.meshes.source import Source
from rbeim.formats.meshes.xdmf.reader import read_xdmf

PathLike = str | os.PathLike[str]

# A reader takes the path, and those of `tags`, `name` and `facets` that its format has use for.
_READERS: dict[str, Callable[..., Source]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_gmsh),
    **dict.fromkeys([".med", ".rmed"], read_med),
    ".inp": read_abaqus,
    **dict.fromkeys([".bdf", ".nas", ".fem", ".dat", ".blk"], read_nastran),
    **dict.fromkeys([".exo", ".e", ".ex2", ".exo2", ".exii", ".g", ".gen"], read_exodus),
    **dict.fromkeys([".xml", ".xml.gz"], read_fenics),
    **dict.fromkeys([".vol", ".vol.gz"], read_netgen),
    ".su2": read_su2,
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".vtu", ".pvtu"], read_vtu),
    **dict.fromkeys(READERS, read_with_meshio),
}
_CONVERSIONS = {
    ".unv": "Gmsh converts a universal file: gmsh NAME.unv -save -save_all -o NAME.msh",
    **dict.fromkeys([".node", ".ele"], "For TetGen, run: meshio convert NAME.ele NAME.vtu"),
}


@contextmanager
def blaming(path: PathLike, what: str = "the mesh") -> Iterator[None]:
    """A damaged file fails in the libraries below with errors of every class."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RbeimError:
        raise
    except Exception as error:
        cause = str(error)
        if shortfall := cut_short(error):
            cause = shortfall
        elif isinstance(error, OSError) and error.strerror and error.filename:
            cause = f"{error.strerror}: {error.filename}"
        elif type(error) is not ValueError or not cause:
            detail = f"{type(error).__name__}: {cause}".removesuffix(": ")
            cause = f"it is damaged or of another format ({detail})"
        raise FileError(f"cannot read {what} {path}: {cause}") from error


def _file(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a mesh file, not {path!r:.80}")
    return Path(path)


def _reader(file: Path) -> Callable[..., Source]:
    with blaming(file):
        if not file.is_file():
            raise ValueError("it is not a file" if file.exists() else "there is no such file")
        suffix = "".join(file.suffixes[-2 if file.suffix.lower() == ".gz" else -1 :]).lower()
        if suffix.endswith(".gz") and suffix[:-3] in _READERS and suffix not in _READERS:
            raise ValueError("it is gzipped; unpack it first")
        if suffix not in _READERS:
            advice = _CONVERSIONS.get(suffix, "Export it again in one of these formats")
            known = ", ".join(_READERS)
            raise ValueError(f"unknown extension {suffix!r}; rbeim reads {known}. {advice}")
        if not file.stat().st_size:
            raise ValueError("it is empty")
        with file.open("rb") as opened:
            refuse_impostor(opened.read(64))
    return _READERS[suffix]


def _read(file: Path, tags: str | None, name: str | None, facets: Path | None) -> Source:
    reader = _reader(file)
    known = inspect.signature(reader).parameters
    if name is not None and "name" not in known:
        raise InputError(f"{file}: a file of this format holds one mesh, so leave the name out")
    is_markers = facets is not None and "facets" in known and _reader(facets) is reader
    options = {"tags": tags, "name": name, "facets": facets if is_markers else None}
    with blaming(file):
        source = reader(file, **{key: value for key, value in options.items() if key in known})
        if facets is not None and not is_markers:
            source = joined(source, _read(facets, tags, None, None))
    return source


def read_mesh(
    path: PathLike,
    *,
    facets: PathLike | None = None,
    tags: str | None = None,
    name: str | None = None,
) -> skfem.Mesh:
    """A scikit-fem mesh with every cell, subdomain and boundary of a file.

    The extension tells the format: Gmsh, MED, Abaqus, Nastran, Exodus, FEniCS XML, Netgen, SU2,
    XDMF, VTK or Medit. A tag has the file's name for it, or else its number as a string.

    `facets` is a second file that holds the tagged facets, as is usual with XDMF. `tags` names the
    cell array that holds the tags of a VTK or XDMF file, where the usual names do not find it.
    `name` chooses among the meshes of a MED or XDMF file, or the zones of an SU2 file.

    An RbeimWarning tells of cells that were split and of anything that was left out.
    """
    for keyword, value in (("tags", tags), ("name", name)):
        if not isinstance(value, str | None):
            raise InputError(f"{keyword} must be a string, not {value!r:.80}")
    source = _read(_file(path), tags, name, None if facets is None else _file(facets))
    with blaming(path):
        if tags is not None and tags not in source.arrays:
            raise InputError(f"{path}: {unknown('cell array', tags, source.arrays)}")
        mesh, notes = build_mesh(source)
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", RbeimWarning, stacklevel=2)
    return mesh
