"""The array of an XDMF data item: written out, in another file, or made from other items."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from rbeim.formats.meshes.text import numbers
from rbeim.formats.meshes.xdmf.links import FOLDER
from rbeim.formats.netcdf import check_written

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_TERM = re.compile(r"(?:([-+]?[\d.]+(?:e[-+]?\d+)?)\*)?\$(\d+)(?:\*([-+]?[\d.]+(?:e[-+]?\d+)?))?")
_DEPTH = 20  # of items within items

Slab = tuple[slice, ...]


def option(element: Element, *keys: str, default: str = "") -> str:
    """In lower case. The versions of XDMF have different keys for one thing."""
    return (
        next((element.attrib[key] for key in keys if key in element.attrib), default)
        .strip()
        .lower()
    )


def _shape(item: Element) -> list[int]:
    return numbers(
        item.get("Dimensions", "").split(), int, "the dimensions of a data item"
    ).tolist()


def _cut(array: np.ndarray | h5py.Dataset, slab: Slab) -> np.ndarray:
    """NumPy and HDF5 would both shorten a slice that is too long."""
    ends = zip(slab, array.shape, strict=False)
    if slab and (len(slab) != array.ndim or any(part.stop > size for part, size in ends)):
        raise ValueError(f"one of its hyperslabs does not fit an array of the shape {array.shape}")
    return np.asarray(array[slab])


def file_of(item: Element) -> Path | None:
    """The file that holds the item's numbers, where they are not written out."""
    layout, text = option(item, "Format", default="xml"), (item.text or "").strip()
    if layout == "xml" or len(item):
        return None
    name = text if layout == "binary" else text.rpartition(":")[0]
    return Path(item.attrib[FOLDER], name.strip().replace("\\", "/"))


def _existing_file(item: Element) -> Path:
    path = file_of(item)
    if path is None or not path.is_file():
        raise ValueError(f"it keeps its numbers in {path}, but there is no such file")
    return path


def _from_hdf5(item: Element, slab: Slab) -> np.ndarray:
    path, key = _existing_file(item), (item.text or "").rpartition(":")[2].strip()
    try:
        with h5py.File(path, "r") as file:
            if not isinstance(dataset := file.get(key), h5py.Dataset):
                raise ValueError(f"{path.name} has no array {key}")
            if not dataset.is_virtual:
                check_written(dataset)
            elif not all(_is_beside(path, part.file_name) for part in dataset.virtual_sources()):
                raise ValueError(f"{key} in {path.name} keeps its data in a file that is missing")
            if slab and len(slab) != dataset.ndim:
                return _cut(dataset[()].reshape(_shape(item)), slab)
            return _cut(dataset, slab)
    except OSError as error:
        raise ValueError(f"{path.name} is cut short, damaged or in use: {error}") from None


def _is_beside(path: Path, name: str) -> bool:
    return name == "." or (path.parent / name).is_file()


def _uniform(item: Element, slab: Slab) -> np.ndarray:
    layout = option(item, "Format", default="xml")
    if layout in ("hdf", "hdf5", "h5"):
        return _from_hdf5(item, slab)
    shape, name = _shape(item), option(item, "NumberType", "DataType", default="float")
    if (
        name not in _KINDS
        or layout not in ("xml", "binary")
        or item.get("Compression", "Raw") != "Raw"
    ):
        raise ValueError(f"it has a data item of {name} in {layout}, which is not read")
    if layout == "xml":  # Numbers written out in the file keep all their digits.
        kind = float if name == "float" else int
        values = numbers((item.text or "").split(), kind, "a data item")
    else:
        order = {"big": ">", "little": "<"}.get(option(item, "Endian"), "=")
        size = "1" if "char" in name else item.get("Precision", "4")
        dtype = np.dtype(order + _KINDS[name] + size)
        stored = np.memmap(_existing_file(item), np.uint8, "r", int(item.get("Seek", 0)))
        values = np.frombuffer(stored, dtype, min(math.prod(shape), len(stored) // dtype.itemsize))
    if shape and math.prod(shape) != values.size:
        raise ValueError(f"a data item announces {math.prod(shape)} numbers, but has {values.size}")
    return np.array(_cut(values.reshape(shape or -1), slab))


def _function(text: str, parts: list[np.ndarray]) -> np.ndarray:
    """Multiples of other items, side by side, as in JOIN($0, $1, 0*$0)."""
    plain = re.sub(r"\s", "", text).lower()
    terms = [_TERM.fullmatch(term) for term in re.sub(r"^join\((.*)\)$", r"\1", plain).split(",")]
    columns = []
    for term in terms:
        if term is None or int(term[2]) >= len(parts):
            raise ValueError(f"it has the function {text!r:.80}; only JOIN and multiples are read")
        values = parts[int(term[2])].ravel()
        columns.append(
            values * float(term[1] or 1) * float(term[3] or 1) if "*" in term[0] else values
        )
    if len({len(column) for column in columns}) > 1:
        raise ValueError(f"its function {text!r:.80} joins arrays of different sizes")
    return np.column_stack(columns)


def values_of(item: Element, slab: Slab = (), depth: int = 0) -> np.ndarray:
    """The item's array, or the part `slab` of it. An array in HDF5 has the shape it has there."""
    if depth > _DEPTH:
        raise ValueError("its references run in a circle")
    kind, inner = option(item, "ItemType", "Type", default="uniform"), item.findall("DataItem")
    if kind == "hyperslab" and len(inner) == 2:
        limits = values_of(inner[0], (), depth + 1).astype(int).reshape(3, -1).T.tolist()
        if any(start < 0 or step < 1 or count < 1 for start, step, count in limits):
            raise ValueError(f"it has a hyperslab with the starts, strides and counts {limits}")
        part = tuple(slice(start, start + step * (n - 1) + 1, step) for start, step, n in limits)
        return _cut(values_of(inner[1], part, depth + 1), slab)
    if kind == "function":
        parts = [values_of(each, (), depth + 1) for each in inner]
        return _cut(_function(item.get("Function", ""), parts), slab)
    if inner:
        raise ValueError(f"it has a data item of the type {kind} over others, which is not read")
    values = _uniform(item, slab)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it has a data item of {values.dtype}, not of real numbers")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def own_values(owner: Element) -> np.ndarray:
    """Those of the one data item in a topology, an attribute or a set."""
    if len(items := owner.findall("DataItem")) != 1:
        raise ValueError(f"its {owner.tag} {owner.get('Name', '')!r} has {len(items)} data items")
    return values_of(items[0])
