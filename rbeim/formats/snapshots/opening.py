"""A file of any known format as one matrix of snapshots. Nothing pickled is ever loaded."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from io import BytesIO
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from scipy import io, sparse

from rbeim.errors import FileError, InputError, RbeimError, unknown
from rbeim.formats.snapshots.declared import decoded
from rbeim.formats.snapshots.text import text_matrix
from rbeim.formats.tables.array import mapped_array
from rbeim.formats.tables.opening import first_bytes, open_bytes

Shapes = Mapping[str, tuple[int, ...]]

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "function_handle", "opaque")
# Names of arrays that describe a mesh or a grid. "X" is not among them: it often holds snapshots.
_MESH_ARRAY = re.compile(
    r"(?i)(.*/)?(points|pts|xyz?|geometry|topology|connectivity|cells|nodes|vertices|elements"
    r"|triangles|lat(itude)?|lon(gitude)?|(.*_)?(coord(inate)?s?|bnds|bounds))"
)


def _choose(shapes: Shapes, variable: str | None, name: str) -> str:
    """The variable asked for, or else the only matrix."""
    if variable is not None:
        if (wanted := variable.strip("/")) not in shapes:
            raise InputError(f"{name}: {unknown('variable', variable, shapes)}")
        return wanted
    matrices = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    matrices = matrices or list(shapes)
    if not matrices:
        raise FileError(f"{name} holds no array of numbers")
    if len(matrices) > 1:
        listed = ", ".join(f"{key} {shapes[key]}" for key in matrices[:20])
        raise InputError(f"{name} holds several arrays; choose one with --variable: {listed}")
    if _MESH_ARRAY.fullmatch(matrices[0]):
        raise InputError(
            f"{name}: its only matrix, {matrices[0]}, has the name of a part of a mesh; "
            "if it holds the snapshots, name it with --variable"
        )
    return matrices[0]


def _from_npz(file: IO[bytes], name: str, variable: str | None) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        members = {m.removesuffix(".npy"): m for m in archive.namelist() if m.endswith(".npy")}
        if {"format", "shape", "data"} <= set(members) and variable is None:
            file.seek(0)
            return sparse.load_npz(file).toarray()
        shapes = {}
        for key, member in members.items():
            with archive.open(member) as stream:
                old = npy.read_magic(stream) == (1, 0)
                shapes[key] = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                    stream
                )[0]

        def read(key: str) -> np.ndarray:
            with archive.open(members[key]) as stream:
                return npy.read_array(stream, allow_pickle=False)

        # NumPy cannot save a masked array, so it is usual to save its two members.
        if "data" in shapes and shapes["data"] == shapes.get("mask") and variable in (None, "data"):
            return np.where(read("mask"), np.nan, read("data"))
        return read(_choose(shapes, variable, name))


def _from_netcdf(file: IO[bytes], name: str, variable: str | None) -> Any:
    with io.netcdf_file(file, mmap=False) as root:
        arrays = {key: each for key, each in root.variables.items() if each.typecode() != "c"}
        array = arrays[_choose({key: each.shape for key, each in arrays.items()}, variable, name)]
        return decoded(array.data, array._attributes)


def _from_matrix_market(file: IO[bytes], name: str) -> np.ndarray:
    text = file.read().removeprefix(b"\xef\xbb\xbf").strip() + b"\n"
    if io.mminfo(BytesIO(text))[4] == "pattern":
        raise InputError(f"{name} holds the places of a matrix's entries, but no values")
    # SciPy reads a number as far as it can, so 2.0D1 and 2,5 would both be 2.
    banner, _, body = text.partition(b"\n")
    body = re.sub(rb"(?m)^ *%.*", b"", body).lower().replace(b"d", b"e")
    if stray := re.search(rb"[^\d\s.e+\-nafity]", body):
        raise InputError(f"{name} has {stray[0].decode('latin-1')!r} among its numbers")
    matrix = io.mmread(BytesIO(banner + b"\n" + body))
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _from_mat(file: IO[bytes], name: str, variable: str | None) -> np.ndarray:
    shapes = {key: shape for key, shape, kind in io.whosmat(file) if kind not in _NOT_NUMBERS}
    key = _choose(shapes, variable, name)
    file.seek(0)
    array = io.loadmat(file, variable_names=[key])[key]
    return array.toarray() if sparse.issparse(array) else array


def _from_hdf5(root: h5py.File, name: str, variable: str | None, matlab: bool) -> Any:
    shapes: dict[str, tuple[int, ...]] = {}

    def note(key: str, node: Any) -> None:
        kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        if "MATLAB_sparse" in node.attrs:
            shapes[key] = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        elif (
            isinstance(node, h5py.Dataset)
            and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"))
            and not (kind in _NOT_NUMBERS or key.startswith("#") or "MATLAB_empty" in node.attrs)
        ):
            shapes[key] = (node.shape or ())[:: -1 if matlab else 1]

    root.visititems(note)
    node = root[key := _choose(shapes, variable, name)]
    if isinstance(node, h5py.Group):
        parts = _complex(node["data"][()]), node["ir"][()], node["jc"][()]
        matrix = sparse.csc_array(parts, shape=shapes[key])
        matrix.check_format()
        return matrix.toarray()
    # HDF5 reads zeros, without a word, for data that is in a missing file or was never written.
    if node.is_virtual or node.external:
        raise FileError(f"{name}: {key} keeps its data in other files; copy it into one")
    if node.size and node.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED:
        raise FileError(f"{name}: {key} was created, but nothing was written to it")
    if matlab:
        # MATLAB stores its columns where HDF5 expects rows.
        return _complex(node[()]).T
    return _complex(node[()]) if node.dtype.names else decoded(node, node.attrs, node.fillvalue)


def _complex(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _as_columns(array: Any, rows: bool, name: str) -> Any:
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype}, not numbers")
    if array.ndim < 2 or not array.size:
        raise InputError(f"{name} holds an array of the shape {array.shape}, not a matrix")
    if array.ndim == 2 and not rows:
        return array
    array = array[...]
    return array.reshape(len(array), -1).T if rows else array.reshape(-1, array.shape[-1])


@contextmanager
def open_matrix(
    path: str,
    *,
    variable: str | None = None,
    rows: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    all_columns: bool = False,
) -> Iterator[Any]:
    """The matrix with a snapshot in each column. Where it can, it stays on disk until sliced.

    With `rows`, the file's first axis counts the snapshots, and otherwise its last. Values that
    the file declares as missing are NaN.
    """
    name = "standard input" if path == "-" else path
    with ExitStack() as stack:
        file = stack.enter_context(open_bytes(path, name))
        start = first_bytes(file)
        try:
            if _HDF5_MAGIC in (start[:8], start[512:520]):
                root = stack.enter_context(h5py.File(file, "r"))
                array = _from_hdf5(root, name, variable, start.startswith(b"MATLAB"))
            elif start.startswith(b"PK"):
                array = _from_npz(file, name, variable)
            elif start.startswith(b"MATLAB") or (path.lower().endswith(".mat") and b"\0" in start):
                array = _from_mat(file, name, variable)
            elif start.startswith((b"CDF\x01", b"CDF\x02")):
                array = _from_netcdf(file, name, variable)
            elif variable is not None:
                raise InputError(f"{name} holds one matrix without a name: leave --variable out")
            elif start.startswith(b"\x93NUMPY"):
                array = mapped_array(file, name)
            elif b"%matrixmarket" in start[:32].replace(b"\0", b"").lower():
                array = _from_matrix_market(file, name)
            else:
                array = text_matrix(file, name, decimal, encoding, rows, all_columns)
            matrix = _as_columns(array, rows, name)
        except RbeimError:
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise FileError(f"cannot read {name}: {error or type(error).__name__}") from error
        try:
            yield matrix
        except OSError as error:
            raise FileError(f"cannot read {name}: {error}") from error
