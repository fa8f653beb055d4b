"""Sealed HDF5 files: written atomically, and checksummed before the HDF5 library sees them.

A file holds a tree: nested dicts of arrays, numbers and text. The HDF5 user block carries the
seal. Every `Bulk` array lies in one run of bytes with its own checksum, and is read on demand.
docs/file-format.md gives the layout.
"""

import hashlib
import io
import json
import math
import os
import secrets
import shutil
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from rbeim.errors import FileError

FORMAT_VERSION = 2

MAX_ARRAY_BYTES = 2**38
MAX_LOADED_BYTES = 2**35
MAX_OBJECTS = 2**20
MAX_DEPTH = 16

_MAGIC = b"rbeim seal\n\0"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HEADER = struct.Struct("<12sIQQ")  # magic, format version, file size, number of bulk runs
_RUN = struct.Struct("<QQ32s")  # offset, length, SHA-256
_DIGEST_BYTES = 32
_BLOCK = 2**22
_NUMBERS = (int, float, complex, np.number, np.bool_)

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Bulk:
    """A large array, held in memory or left in a file until `read` is called."""

    shape: tuple[int, ...]
    dtype: np.dtype
    array: np.ndarray | None = None
    path: Path | None = None
    offset: int = 0
    digest: bytes = b""

    @classmethod
    def of(cls, array: np.ndarray) -> "Bulk":
        return cls(array.shape, array.dtype, array)

    def read(self) -> np.ndarray:
        """The array, which stays in memory from then on."""
        if self.array is not None:
            return self.array
        assert self.path is not None
        array = np.empty(self.shape, self.dtype)
        try:
            with open(self.path, "rb") as file:
                file.seek(self.offset)
                count = file.readinto(_bytes_of(array))
        except OSError as error:
            raise FileError(
                f"{self.path} can no longer be read ({error.strerror}), and large arrays such as "
                "the basis stay in the file until they are needed"
            ) from None
        if count != array.nbytes or hashlib.sha256(_bytes_of(array)).digest() != self.digest:
            raise FileError(
                f"{self.path} is damaged, or was replaced after it was loaded: "
                "a large array fails its checksum. Load the file again."
            )
        array.flags.writeable = False
        object.__setattr__(self, "array", array)
        return array


def _bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once the block has written it whole."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        if target.exists() and not target.is_file():
            raise FileError(f"cannot write {path}: it is not a regular file")
        yield partial
        with open(partial, "r+b") as file:
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


class _Patient(io.FileIO):
    """A file that holds back write errors, after which the HDF5 library cannot close cleanly."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _count_bulk(tree: Mapping[str, Any]) -> int:
    return sum(
        _count_bulk(value) if isinstance(value, Mapping) else isinstance(value, Bulk)
        for value in tree.values()
    )


def _write_group(group: h5py.Group, tree: Mapping[str, Any], runs: list[Any]) -> None:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write_group(group.create_group(name), value, runs)
        elif isinstance(value, Bulk):
            array = value.read()
            dataset = group.create_dataset(name, data=array)
            dataset.attrs["bulk"] = True
            if array.size:
                digest = hashlib.sha256(_bytes_of(array)).digest()
                runs.append((dataset.id.get_offset(), array.nbytes, digest))
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value)
        elif isinstance(value, _NUMBERS) or (isinstance(value, str) and "\0" not in value):
            group.attrs[name] = value
        else:
            text = np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)
            group.create_dataset(name, data=text).attrs["json"] = True


def _digest(file: BinaryIO, seal: bytes, size: int, runs: list[Any]) -> bytes:
    """SHA-256 of every byte of the file but the digest itself and the bulk runs."""
    digest = hashlib.sha256(seal)
    start = len(seal) + _DIGEST_BYTES
    for offset, length, _ in [*runs, (size, 0, b"")]:
        file.seek(start)
        for position in range(start, offset, _BLOCK):
            digest.update(file.read(min(_BLOCK, offset - position)))
        start = offset + length
    return digest.digest()


def write(path: PathLike, kind: str, tree: Mapping[str, Any]) -> None:
    """Write a tree, leaving any earlier file whole unless the new one is complete.

    Dicts become groups, arrays datasets, numbers and text attributes, and anything else JSON.
    Keys are the program's own names; users' text belongs in values.
    """
    needed = _HEADER.size + _RUN.size * _count_bulk(tree) + _DIGEST_BYTES
    user_block = max(512, 1 << needed.bit_length())
    runs: list[Any] = []
    with replacing(path) as partial:
        with _Patient(partial, "x+") as raw:
            with h5py.File(raw, "w", userblock_size=user_block, libver=("v108", "v108")) as root:
                _write_group(root, {"kind": kind, "format_version": FORMAT_VERSION, **tree}, runs)
            if raw.failure:
                raise raw.failure
        runs.sort()
        size = partial.stat().st_size
        seal = _HEADER.pack(_MAGIC, FORMAT_VERSION, size, len(runs))
        seal += b"".join(_RUN.pack(*run) for run in runs)
        with open(partial, "r+b") as file:
            digest = _digest(file, seal, size, runs)
            file.seek(0)
            file.write(seal + digest)


def _check_seal(file: BinaryIO, path: PathLike) -> list[Any]:
    """The bulk runs, once everything else in the file has passed its checksum."""
    size = os.fstat(file.fileno()).st_size
    seal = file.read(_HEADER.size)
    if len(seal) < _HEADER.size or not seal.startswith(_MAGIC):
        cause = "it is empty" if not size else "its header is missing or damaged"
        if seal.startswith(_HDF5_MAGIC):
            cause = "it is an HDF5 file that another program wrote"
        raise FileError(f"{path} is not an rbeim file: {cause}")
    _, version, written, count = _HEADER.unpack(seal)
    _check_version(version, path)
    edited = f"or another program has edited it (it has format version {version})"
    if size != written:
        raise FileError(
            f"{path} has {size} bytes where {written} were written: it is truncated, damaged, "
            + edited
        )
    if count <= min(MAX_OBJECTS, (size - _HEADER.size) // _RUN.size):
        table = file.read(count * _RUN.size)
        runs = list(_RUN.iter_unpack(table))
        ends = [0, *(end for offset, length, _ in runs for end in (offset, offset + length)), size]
        stored = file.read(_DIGEST_BYTES)
        if ends == sorted(ends) and stored == _digest(file, seal + table, size, runs):
            return runs
    raise FileError(f"{path} fails its checksum: it is damaged, {edited}")


def _check_version(version: Any, path: PathLike) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise FileError(
            f"{path} has format version {version}, and this release reads the versions up to "
            f"{FORMAT_VERSION}: it needs a newer rbeim, or it is damaged"
        )


class _Reader:
    """Reads a tree of plain datasets within the limits on size. Faults are ValueErrors."""

    def __init__(self, path: Path, runs: list[Any]) -> None:
        self.path = path
        self.runs = {(offset, length): digest for offset, length, digest in runs}
        self.objects = self.bytes = 0

    def group(self, group: h5py.Group, depth: int = 0) -> dict[str, Any]:
        self.objects += len(group) + len(group.attrs)
        if depth > MAX_DEPTH or self.objects > MAX_OBJECTS:
            raise ValueError("its groups pass the limit on depth or number")
        tree = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in group.attrs.items()
        }
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise ValueError(f"{name!r} is a link, and links are not followed")
            node = group[name]
            is_group = isinstance(node, h5py.Group)
            tree[name] = self.group(node, depth + 1) if is_group else self.dataset(node)
        return tree

    def dataset(self, dataset: h5py.Dataset) -> Any:
        layout = dataset.id.get_create_plist()
        if layout.get_layout() != h5py.h5d.CONTIGUOUS or layout.get_external_count():
            raise ValueError(f"{dataset.name} is virtual, external or chunked")
        if dataset.dtype.kind not in "biufc":
            raise ValueError(f"{dataset.name} does not hold numbers")
        length = math.prod(dataset.shape) * dataset.dtype.itemsize
        bulk = "bulk" in dataset.attrs and length > 0
        self.bytes += 0 if bulk else length
        if length > MAX_ARRAY_BYTES or self.bytes > MAX_LOADED_BYTES:
            raise ValueError(f"{dataset.name} passes the limit on size")
        if length != dataset.id.get_storage_size():
            raise ValueError(f"{dataset.name} claims more data than the file holds")
        if bulk:
            offset = dataset.id.get_offset()
            digest = self.runs[offset, length]
            return Bulk(dataset.shape, dataset.dtype, None, self.path, offset, digest)
        array = np.asarray(dataset[()])
        if "json" in dataset.attrs:
            return json.loads(array.tobytes())
        return Bulk.of(array) if "bulk" in dataset.attrs else array


@contextmanager
def understanding(path: PathLike) -> Iterator[None]:
    """Turn any fault met while making sense of a file's tree into a FileError."""
    try:
        yield
    except KeyError as error:
        raise FileError(f"{path} is not a valid rbeim file: {error} is missing") from None
    except (
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise FileError(f"{path} is not a valid rbeim file: {error}") from None


def checked_array(
    tree: Mapping[str, Any], name: str, rank: int, below: int | None = None
) -> np.ndarray:
    """A member of a tree: finite numbers, or indices `below` a count."""
    array = tree[name].read() if isinstance(tree[name], Bulk) else np.asarray(tree[name])
    if array.ndim != rank or array.dtype.kind != ("f" if below is None else "i"):
        raise ValueError(f"{name!r} has the wrong shape or type")
    if not (np.isfinite(array) if below is None else (array >= 0) & (array < below)).all():
        raise ValueError(f"{name!r} holds a value out of range")
    return array


def is_sealed(path: PathLike) -> bool:
    """Whether a file starts as rbeim's files do."""
    with suppress(OSError), open(path, "rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC
    return False


def read(path: PathLike, kind: str | None = None) -> dict[str, Any]:
    """The tree of a file, with its "kind". Tuples come back as lists."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"expected the path of a file, not {path!r:.80}")
    try:
        with open(path, "rb") as file:
            reader = _Reader(Path(os.path.realpath(path)), _check_seal(file, path))
            with understanding(path), h5py.File(file, "r") as root:
                tree = reader.group(root)
                _check_version(tree.pop("format_version"), path)
                if kind not in (None, tree["kind"]):
                    raise FileError(f"{path} holds a saved {tree['kind']}, not a {kind}")
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}") from None
    return tree
