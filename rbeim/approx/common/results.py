"""Frozen results, and their files: plain named fields, checked against a layout on loading."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from rbeim import storage
from rbeim.approx.common import mask
from rbeim.errors import FileError
from rbeim.parameters import Partition, Range, Space

_KINDS: dict[str, type["Result"]] = {}
_SCALARS = {"text": str, "real": float, "whole": int}
_DTYPES = {"numbers": "fc", "fields": "fc", "reals": "f", "indices": "i"}


@dataclass(frozen=True, eq=False)
class Result:
    """A subclass names its kind of file, and gives the form of each field in `_layout`.

    A form is a scalar ("text", "real", "whole"), an array with a name for each axis ("numbers m r",
    "reals r", "indices r"), "matrix" (dense or sparse), "space", "partition", a kind of result, or
    a list of one form for a tuple of them. A field whose default is None may be absent. "fields"
    are numbers whose rows may be NaN throughout, at points that are missing.
    """

    _kind: ClassVar[str]
    _layout: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        _KINDS[cls._kind] = cls

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else [value]:
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False

    def _is_sound(self) -> bool:
        """Whether the fields agree in the ways that the layout cannot say."""
        return True

    def save(self, path: storage.PathLike) -> None:
        """Write one HDF5 file, which `rbeim.approx.load` opens."""
        storage.write(path, self._kind, _pack(self))


def load(path: storage.PathLike) -> Any:
    """Any result of `rbeim.approx` that was saved."""
    tree = storage.read(path)
    with storage.understanding(path):
        if tree["kind"] not in _KINDS:
            raise FileError(f"{path} holds a saved {tree['kind']}, not a result of rbeim.approx")
        return _unpack(tree, _KINDS[tree["kind"]], "the result", {})


def _pack(value: Any) -> Any:
    if isinstance(value, Result):
        items = {name: getattr(value, name) for name in value._layout}
        return {name: _pack(item) for name, item in items.items() if item is not None}
    if isinstance(value, tuple):
        return {str(index): _pack(item) for index, item in enumerate(value)}
    if isinstance(value, Partition):
        return {"nodes": value.nodes, "thresholds": value.thresholds}
    if isinstance(value, Space):
        members = ("low", "high", "scale", "reference")
        return [
            {"name": name, "size": entry.size and int(entry.size)}
            | {member: getattr(entry, member) for member in members}
            for name, entry in value.items()
        ]
    if sparse.issparse(value):
        return {
            "values": value.data,
            "columns": value.indices,
            "row_starts": value.indptr,
            "width": value.shape[1],
        }
    return value


def _unpack(saved: Any, form: Any, name: str, sizes: dict[str, int]) -> Any:
    if isinstance(form, type):
        return _unpack_result(saved, form, name)
    if isinstance(form, list):
        return tuple(_unpack(saved[str(i)], form[0], name, {}) for i in range(len(saved)))
    if form in _SCALARS:
        if type(saved) is not _SCALARS[form] or saved != saved:
            raise ValueError(f"{name} has the wrong type or is NaN")
        return saved
    if form == "space":
        return Space({entry.pop("name"): Range(**entry) for entry in saved})
    if form == "partition":
        nodes = _array(saved["nodes"], "indices n 3", name, {"3": 3})
        return Partition(nodes, _array(saved["thresholds"], "reals n", name, {"n": len(nodes)}))
    if form == "matrix":
        return _unpack_matrix(saved, name)
    return _array(saved, form, name, sizes)


def _unpack_result(saved: Any, kind: Any, name: str) -> Result:
    sizes: dict[str, int] = {}
    result = kind(
        **{
            field.name: _unpack(saved[field.name], kind._layout[field.name], field.name, sizes)
            for field in fields(kind)
            if field.name in saved or field.default is not None
        }
    )
    if not result._is_sound():
        raise ValueError(f"the fields of {name} do not agree with each other")
    return result


def _unpack_matrix(saved: Any, name: str) -> Any:
    if not isinstance(saved, dict):
        return _array(saved, "numbers m" if saved.ndim == 1 else "numbers m n", name, {})
    starts = _array(saved["row_starts"], "indices m", name, {})
    columns = _array(saved["columns"], "indices n", name, {})
    values = _array(saved["values"], "numbers n", name, {})
    matrix = sparse.csr_array((values, columns, starts), (len(starts) - 1, saved["width"]))
    matrix.check_format(full_check=True)
    return matrix


def _array(saved: Any, form: str, name: str, sizes: dict[str, int]) -> np.ndarray:
    content, *axes = form.split()
    if not isinstance(saved, np.ndarray) or saved.dtype.kind not in _DTYPES[content]:
        raise ValueError(f"{name} is not an array of {content}")
    if saved.ndim != len(axes) or any(
        sizes.setdefault(axis, size) != size for axis, size in zip(axes, saved.shape, strict=True)
    ):
        raise ValueError(f"{name} has the wrong shape {saved.shape}")
    known = mask.filled(saved, mask.missing_rows(saved), 0.0) if content == "fields" else saved
    if not np.isfinite(known).all():
        raise ValueError(f"{name} is not finite")
    return saved


def within(indices: np.ndarray, size: float) -> bool:
    """Whether indices are distinct and lie from 0 to under `size`."""
    return len(set(indices.tolist())) == len(indices) and all(0 <= i < size for i in indices)
