"""A file of any known format as one matrix of snapshots. Nothing pickled is ever loaded."""

import re
import zipfile
from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from io import BytesIO
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from scipy import io, sparse

from rbeim.errors import FileError, InputError, RbeimError, unknown
from rbeim.formats.causes import cut_short, refuse_impostor
from rbeim.formats.netcdf import (
    CLASSIC_MAGIC,
    HDF5_MAGIC,
    Variable,
    check_written,
    hdf5_variable,
    open_variables,
)
from rbeim.formats.snapshots.axes import describing, snapshot_axis
from rbeim.formats.snapshots.declared import decoded, default_fill
from rbeim.formats.snapshots.text import text_matrix
from rbeim.formats.tables.array import mapped_array
from rbeim.formats.tables.opening import first_bytes, open_bytes

Shapes = Mapping[str, tuple[int, ...]]

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "function_handle", "opaque")
_NUMBER = re.compile(rb"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)")
# Names of arrays that describe a mesh or a grid. "X" is not among them: it often holds snapshots.
_MESH_ARRAY = re.compile(
    r"(?i)(.*/)?(points|pts|xyz?|geometry|topology|connectivity|cells|nodes|vertices|elements"
    r"|triangles|lat(itude)?|lon(gitude)?|(.*_)?(coord(inate)?s?|bnds|bounds))"
)


def _choose(shapes: Shapes, variable: str | None, name: str, aside: Container[str] = ()) -> str:
    """The variable asked for, or else the only matrix that is not set `aside`."""
    if variable is not None:
        if (wanted := variable.strip("/")) not in shapes:
            raise InputError(f"{name}: {unknown('variable', variable, shapes)}")
        return wanted
    matrices = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    matrices = [key for key in matrices if key not in aside] or matrices or list(shapes)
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


def _from_netcdf(
    file: IO[bytes], name: str, variable: str | None, rows: bool | None
) -> tuple[Any, int]:
    with open_variables(file) as variables:
        shapes = {key: v.data.shape for key, v in variables.items() if v.data.dtype.kind in "iuf"}
        key = _choose(shapes, variable, name, describing(variables))
        data, attributes = variables[key].data, variables[key].attributes
        fill = 0 if "_FillValue" in attributes else default_fill(data)
        return decoded(data, attributes, fill), snapshot_axis(key, variables, rows, name)


def _from_matrix_market(file: IO[bytes], name: str) -> np.ndarray:
    text = file.read().removeprefix(b"\xef\xbb\xbf").strip() + b"\n"
    layout, kind = io.mminfo(BytesIO(text))[3:5]
    if kind == "pattern":
        raise InputError(f"{name} holds the places of a matrix's entries, but no values")
    # SciPy reads a number as far as it can, so 2.0D1 and 2,5 would both be 2.
    banner, _, body = text.partition(b"\n")
    body = re.sub(rb"(?m)^ *%.*", b"", body).lower().replace(b"d", b"e")
    if stray := re.search(rb"[^\d\s.e+\-nafity]", body):
        raise InputError(f"{name} has {stray[0].decode('latin-1')!r} among its numbers")
    width = 2 * (layout == "coordinate") + 1 + (kind == "complex")
    for words in map(bytes.split, body.strip().splitlines()[1:]):
        if len(words) not in (0, width) or not all(map(_NUMBER.fullmatch, words)):
            line = b" ".join(words).decode()
            raise InputError(f"{name} has the line {line!r:.80} in place of {width} number(s)")
    matrix = io.mmread(BytesIO(banner + b"\n" + body))
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _from_mat(file: IO[bytes], name: str, variable: str | None) -> np.ndarray:
    shapes = {key: shape for key, shape, kind in io.whosmat(file) if kind not in _NOT_NUMBERS}
    key = _choose(shapes, variable, name)
    file.seek(0)
    array = io.loadmat(file, variable_names=[key])[key]
    return array.toarray() if sparse.issparse(array) else array


def _from_hdf5(
    root: h5py.File, name: str, variable: str | None, matlab: bool, rows: bool | None
) -> tuple[Any, int | None]:
    """The array; and the axis of the snapshots, where the file is NetCDF and may tell."""
    shapes: dict[str, tuple[int, ...]] = {}
    variables: dict[str, Variable] = {}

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
            variables[key] = hdf5_variable(node)

    root.visititems(note)
    node = root[key := _choose(shapes, variable, name, describing(variables))]
    if isinstance(node, h5py.Group):
        parts = _complex(node["data"][()]), node["ir"][()], node["jc"][()]
        matrix = sparse.csc_array(parts, shape=shapes[key])
        matrix.check_format()
        return matrix.toarray(), None
    check_written(node)
    if matlab:
        # MATLAB stores its columns where HDF5 expects rows.
        return _complex(node[()]).T, None
    array = _complex(node[()]) if node.dtype.names else decoded(node, node.attrs, node.fillvalue)
    return array, snapshot_axis(key, variables, rows, name)


def _complex(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _as_columns(array: Any, axis: int, name: str) -> Any:
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype}, not numbers")
    if array.ndim < 2 or not array.size:
        raise InputError(f"{name} holds an array of the shape {array.shape}, not a matrix")
    if array.ndim == 2 and axis in (1, -1):
        return array
    return np.moveaxis(array[...], axis, -1).reshape(-1, array.shape[axis])


@contextmanager
def open_matrix(
    path: str,
    *,
    variable: str | None = None,
    rows: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    all_columns: bool = False,
) -> Iterator[Any]:
    """The matrix with a snapshot in each column. Where it can, it stays on disk until sliced.

    With `rows`, the file's first axis counts the snapshots, and otherwise its last. If `rows` is
    None, the time of a NetCDF variable does. Values that the file declares as missing are NaN.
    """
    name = "standard input" if path == "-" else path
    with ExitStack() as stack:
        file = stack.enter_context(open_bytes(path, name))
        start, axis = first_bytes(file), None
        try:
            if HDF5_MAGIC in (start[:8], start[512:520]):
                root = stack.enter_context(h5py.File(file, "r"))
                array, axis = _from_hdf5(root, name, variable, start.startswith(b"MATLAB"), rows)
            elif start.startswith(b"PK"):
                array = _from_npz(file, name, variable)
            elif start.startswith(b"MATLAB") or (path.lower().endswith(".mat") and b"\0" in start):
                array = _from_mat(file, name, variable)
            elif start.startswith(CLASSIC_MAGIC):
                array, axis = _from_netcdf(file, name, variable, rows)
            elif start.lstrip(b"\xef\xbb\xbf \r\n").startswith(
                (b"<?xml", b"<Xdmf", b"<VTKFile", b"# vtk")
            ):
                raise InputError(
                    f"{name} is XML or VTK; a series is read from a file whose name ends in "
                    ".xdmf, .xmf or .pvd"
                )
            elif variable is not None:
                raise InputError(f"{name} holds one matrix without a name: leave --variable out")
            elif start.startswith(b"\x93NUMPY"):
                array = mapped_array(file, name)
            elif b"%matrixmarket" in start[:32].replace(b"\0", b"").lower():
                array = _from_matrix_market(file, name)
            else:
                refuse_impostor(start)
                array = text_matrix(file, name, decimal, encoding, bool(rows), all_columns)
            matrix = _as_columns(array, (0 if rows else -1) if axis is None else axis, name)
        except RbeimError:
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            cause = cut_short(error) or str(error) or type(error).__name__
            raise FileError(f"cannot read {name}: {cause}") from error
        try:
            yield matrix
        except OSError as error:
            raise FileError(f"cannot read {name}: {error}") from error
