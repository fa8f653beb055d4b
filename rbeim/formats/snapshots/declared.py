"""Arrays whose attributes declare missing values or a packing, by the conventions of NetCDF."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MARKERS = ("_fillvalue", "fillvalue", "fill_value", "missing_value", "nodata", "nodata_value")
_PACKING = ("scale_factor", "add_offset")
_NAMES = (*_MARKERS, "valid_range", "valid_min", "valid_max", *_PACKING)
# HDF5's own fill value marks what was never written, but a smaller one may be meant as a value.
_LEAST_SENTINEL = 999
# What NetCDF leaves where nothing was written, by type. For bytes it declares no value as missing.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


class Decoded:
    """The stored array, unpacked and with NaN for what is missing. It is read when it is sliced."""

    chunks = None  # By this member, rbeim.approx knows to read it in blocks.

    def __init__(self, stored: Any, declared: dict[str, np.ndarray], is_unsigned: bool) -> None:
        self.stored, self.is_unsigned = stored, is_unsigned
        if is_unsigned:  # Classic NetCDF has signed types only, for markers and limits too.
            declared = {
                name: value
                if name in _PACKING or value.dtype.kind != "i"
                else self._unsigned(value)
                for name, value in declared.items()
            }
        self.declared = {name: value.astype(float) for name, value in declared.items()}
        # Limits that are not whole numbers, as packed data are, apply to the unpacked values.
        kinds = {value.dtype.kind for name, value in declared.items() if name.startswith("valid")}
        self.limits_unpacked = "f" in kinds and stored.dtype.kind in "iu"
        self.shape, self.ndim, self.size = stored.shape, stored.ndim, stored.size
        self.dtype = np.result_type(stored.dtype, float)

    def _unsigned(self, values: np.ndarray) -> np.ndarray:
        return values.astype(f"u{self.stored.dtype.itemsize}")

    def __getitem__(self, index: Any) -> np.ndarray:
        raw, declared = np.asarray(self.stored[index]), self.declared
        raw = self._unsigned(raw) if self.is_unsigned else raw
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


def default_fill(stored: np.ndarray) -> float:
    """NetCDF's marker for what was never written, or 0 if the array holds none."""
    fill = _DEFAULT_FILLS.get(stored.dtype.str[1:], 0)
    return fill if (stored == fill).any() else 0


def decoded(stored: Any, attributes: Mapping[str, Any], fill: complex = 0) -> Any:
    """The array itself if it declares nothing. `fill` marks what was never written."""
    declared = {
        name.lower(): np.ravel(attributes[name]) for name in attributes if name.lower() in _NAMES
    }
    flag = np.ravel(attributes.get("_Unsigned", "")).astype(str)[:1]
    is_unsigned = stored.dtype.kind == "i" and "".join(flag).lower() == "true"
    if abs(fill.real * 1.0) >= _LEAST_SENTINEL and not is_unsigned:
        declared["fillvalue"] = np.append(declared.get("fillvalue", []), fill.real)
    return Decoded(stored, declared, is_unsigned) if declared or is_unsigned else stored
