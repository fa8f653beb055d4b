"""The one entry to mesh files."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rbeim.errors import FileError, InputError, RbeimError, RbeimWarning, unknown
from rbeim.formats.meshes.building import build_mesh
from rbeim.formats.meshes.joining import joined
from rbeim.formats.meshes.readers.abaqus import read_abaqus
from rbeim.formats.meshes.readers.gmsh import read_gmsh
from rbeim.formats.meshes.readers.med import read_med
from rbeim.formats.meshes.readers.through_meshio import READERS, read_with_meshio
from rbeim.formats.meshes.readers.xdmf import read_xdmf
from rbeim.formats.meshes.source import Source

PathLike = str | os.PathLike[str]

_WITH_GROUPS = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_gmsh),
    **dict.fromkeys([".med", ".rmed"], read_med),
    ".inp": read_abaqus,
}
_WITH_ARRAYS = {
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys(READERS, read_with_meshio),
}
MESH_SUFFIXES = (*_WITH_GROUPS, *_WITH_ARRAYS)


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    """A damaged file fails in the libraries below with errors of every class."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RbeimError:
        raise
    except Exception as error:
        cause = str(error)
        if isinstance(error, OSError) and error.strerror and error.filename:
            cause = f"{error.strerror}: {error.filename}"
        elif type(error) is not ValueError:
            cause = f"it is damaged or of another format ({type(error).__name__}: {cause})"
        raise FileError(f"cannot read the mesh {path}: {cause}") from error


def _read(path: PathLike, tags: str | None) -> Source:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a mesh file, not {path!r:.80}")
    file = Path(path)
    suffix = file.suffix.lower()
    with _blaming(path):
        if not file.is_file():
            raise ValueError("it is not a file" if file.exists() else "there is no such file")
        if suffix not in MESH_SUFFIXES:
            raise ValueError(unknown("extension", suffix, MESH_SUFFIXES))
        if not file.stat().st_size:
            raise ValueError("it is empty")
        if suffix in _WITH_GROUPS:
            return _WITH_GROUPS[suffix](file)
        return _WITH_ARRAYS[suffix](file, tags)


def read_mesh(path: PathLike, *, facets: PathLike | None = None, tags: str | None = None) -> Any:
    """A scikit-fem mesh with every cell, subdomain and boundary of a file.

    A tag has the file's name for it, or else its number as a string. `facets` is a second file
    that holds the tagged facets, as is usual with XDMF. `tags` names the cell array that holds
    the tags of a VTK or XDMF file, where the usual names do not find it. An RbeimWarning tells
    of cells that were split and of anything that was left out.
    """
    source = _read(path, tags)
    with _blaming(path):
        if facets is not None:
            source = joined(source, _read(facets, tags))
        if tags is not None and tags not in source.arrays:
            raise InputError(f"{path}: {unknown('cell array', tags, source.arrays)}")
        mesh, notes = build_mesh(source)
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", RbeimWarning, stacklevel=2)
    return mesh
