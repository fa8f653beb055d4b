"""All that an observer holds. Its file has one entry for each member, under the same name."""

# ruff: noqa: RUF009  (`_array` makes fields, not defaults)

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from rbeim.storage import Bulk


def _array(axes: str, dtype: type = np.float64, kind: type = np.ndarray) -> Any:
    return field(metadata={"axes": axes.split(), "dtype": dtype, "kind": kind})


@dataclass(frozen=True, eq=False)
class ObserverContents:
    """The modes are orthonormal in L². The samples are fields of the model that did not choose
    them, each with its projection on the modes and its distance from them. The sensors are the
    rows of a CSR matrix over the dofs."""

    outputs: list[str]
    omitted: list[str]
    radius: float
    lebesgue_constant: float
    points: np.ndarray = _array("sensors dimension")
    components: np.ndarray = _array("sensors", np.int64)
    mode_readings: np.ndarray = _array("sensors modes")
    mode_outputs: np.ndarray = _array("outputs modes")
    sample_readings: np.ndarray = _array("sensors samples")
    sample_coefficients: np.ndarray = _array("modes samples")
    sample_distances: np.ndarray = _array("samples")
    sample_outputs: np.ndarray = _array("outputs samples")
    modes: Bulk = _array("modes dofs", kind=Bulk)
    sensor_starts: np.ndarray = _array("starts", np.int64)
    sensor_dofs: Bulk = _array("entries", np.int64, Bulk)
    sensor_weights: Bulk = _array("entries", kind=Bulk)


def to_tree(contents: ObserverContents) -> dict[str, Any]:
    return {each.name: getattr(contents, each.name) for each in fields(contents)}


def _sizes(contents: ObserverContents) -> dict[str, int]:
    sizes = {"outputs": len(contents.outputs)}
    for member in fields(contents):
        if not (layout := member.metadata):
            continue
        value = getattr(contents, member.name)
        if not isinstance(value, layout["kind"]) or value.dtype != layout["dtype"]:
            raise ValueError(f"{member.name!r} has the wrong type")
        shape = tuple(map(sizes.setdefault, layout["axes"], value.shape))
        if shape != value.shape or len(shape) != len(layout["axes"]):
            raise ValueError(f"{member.name!r} has a shape that does not fit the other arrays")
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            raise ValueError(f"{member.name!r} is not finite")
    return sizes


def from_tree(tree: dict[str, Any]) -> ObserverContents:
    """Raises ValueError, KeyError or TypeError for a tree that is not an observer's."""
    contents = ObserverContents(**{each.name: tree[each.name] for each in fields(ObserverContents)})
    names = contents.outputs + contents.omitted
    if type(names) is not list or {*map(type, names)} - {str} or len(set(names)) != len(names):
        raise ValueError("names must be distinct text")
    if not (0 <= contents.radius < np.inf and 0 < contents.lebesgue_constant < np.inf):
        raise ValueError("the radius or the Lebesgue constant is out of range")
    sizes, starts = _sizes(contents), contents.sensor_starts
    if not (0 < sizes["modes"] <= sizes["sensors"] and sizes["samples"]):
        raise ValueError("it needs a sample, a mode, and a sensor for each mode")
    if not np.linalg.qr(contents.mode_readings).R.diagonal().all():
        raise ValueError("the sensors do not determine the modes")
    rising = len(starts) == sizes["sensors"] + 1 and (np.diff(starts) >= 0).all()
    if not rising or (starts[0], starts[-1]) != (0, sizes["entries"]):
        raise ValueError("'sensor_starts' does not fit the sensors")
    return contents
