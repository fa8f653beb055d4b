"""Arrays whose attributes declare missing values or a packing, by the conventions of NetCDF."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MARKERS = ("_fillvalue", "fillvalue", "fill_value", "missing_value", "nodata", "nodata_value")
_NAMES = (*_MARKERS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset")
# HDF5's own fill value marks what was never written, but a smaller one may be meant as a value.
_LEAST_SENTINEL = 999


class Decoded:
    """The stored array, unpacked and with NaN for what is missing. It is read when it is sliced."""

    chunks = None  # By this member, rbeim.approx knows to read it in blocks.

    def __init__(self, stored: Any, declared: dict[str, np.ndarray]) -> None:
        self.stored = stored
        self.declared = {name: value.astype(float) for name, value in declared.items()}
        # Limits that are not whole numbers, as packed data are, apply to the unpacked values.
        kinds = {value.dtype.kind for name, value in declared.items() if name.startswith("valid")}
        self.limits_unpacked = "f" in kinds and stored.dtype.kind in "iu"
        self.shape, self.ndim, self.size = stored.shape, stored.ndim, stored.size
        self.dtype = np.result_type(stored.dtype, float)

    def __getitem__(self, index: Any) -> np.ndarray:
        raw, declared = np.asarray(self.stored[index]), self.declared
        # A marker in double precision must be rounded as the data were.
        kind = raw.dtype if raw.dtype.kind in "fc" else float
        with np.errstate(over="ignore"):
            typed = {name: value.astype(kind) for name, value in declared.items()}
        missing = np.isin(raw, np.concatenate([typed.get(name, []) for name in _MARKERS]))
        values = raw * declared.get("scale_factor", np.ones(1)) + declared.get("add_offset", 0.0)
        low, high = typed.get("valid_range", [-np.inf, np.inf])
        limited = values if self.limits_unpacked else raw
        missing |= (limited < typed.get("valid_min", low)) | (
            limited > typed.get("valid_max", high)
        )
        return np.where(missing, np.nan, values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def decoded(stored: Any, attributes: Mapping[str, Any], fill: complex = 0) -> Any:
    """The array itself if it declares nothing. `fill` is the fill value of an HDF5 dataset."""
    declared = {
        name.lower(): np.ravel(attributes[name]) for name in attributes if name.lower() in _NAMES
    }
    if abs(fill.real * 1.0) >= _LEAST_SENTINEL:
        declared["fillvalue"] = np.append(declared.get("fillvalue", []), fill.real)
    return Decoded(stored, declared) if declared else stored
