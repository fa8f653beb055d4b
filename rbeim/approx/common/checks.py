"""The reading of arguments: each comes back in one form, or gets an error that says why not."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import InputError, unknown


def numbers(value: Any, name: str) -> np.ndarray:
    """A float64 or complex128 array, which may be the caller's own. Masked entries become NaN."""
    try:
        given = value.toarray() if sparse.issparse(value) else value
        if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
            given = np.ma.stack(given)
        given = np.asanyarray(given)
        array = np.asarray(given)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, not {value!r:.80}")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    return np.where(given.mask, np.nan, array) if np.ma.is_masked(given) else array


def not_finite(name: str, value: complex, where: str) -> InputError:
    return InputError(f"{name} must be finite, but has {describe(value)} at {where}")


def describe(value: complex) -> str:
    return "NaN" if np.isnan(value) else str(value)


def finite(array: np.ndarray, name: str, first_column: int = 0) -> np.ndarray:
    good = np.isfinite(array)
    if good.all():
        return array
    index = np.argwhere(~good)[0].tolist()
    where = f"index {', '.join(map(str, index)) or 0}"
    if array.ndim == 2:
        where = f"row {index[0]}, column {index[1] + first_column}"
    raise not_finite(name, array[tuple(index)], where)


def matrix_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or not shape[0]:
        raise InputError(f"{name} must be a 2-D array with at least one row, not the shape {shape}")


def matrix(value: Any, name: str) -> np.ndarray:
    array = numbers(value, name)
    matrix_shape(array.shape, name)
    return finite(array, name)


def vectors(value: Any, size: int, name: str, row: str) -> np.ndarray:
    """One vector of that size, or several as columns."""
    array = numbers(value, name)
    if array.ndim not in (1, 2) or len(array) != size:
        raise InputError(
            f"{name} must have one row for each {row}: the shape ({size},) or ({size}, n), "
            f"not {array.shape}"
        )
    return finite(array, name)


def coordinates(value: Any, name: str) -> np.ndarray:
    """Real points as rows; a 1-D array is a set of points on a line."""
    array = numbers(value, name)
    if np.iscomplexobj(array):
        raise InputError(f"{name} must be real coordinates, not complex numbers")
    return matrix(array[:, None] if array.ndim == 1 else array, name)


def indices(value: Any, size: int, name: str) -> np.ndarray:
    """Distinct indices under `size`, from a list of them or from a mask."""
    array = numbers(value, name)
    kind = np.asarray(value).dtype.kind
    if array.ndim != 1 or (array.size and kind not in "biu"):
        raise InputError(f"{name} must be a 1-D array of whole numbers or a boolean mask")
    if kind == "b":
        if len(array) != size:
            raise InputError(f"{name} is a mask of length {len(array)}, but there are {size} rows")
        return np.flatnonzero(array)
    outside = array[(array < 0) | (array >= size)]
    if len(outside):
        raise InputError(f"{name} has the index {outside[0]:.0f}, outside 0 to {size - 1}")
    values, counts = np.unique(array, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{name} repeats the index {values[counts > 1][0]:.0f}")
    return array.astype(np.int64)


def whole(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r:.80}")
    return int(value)


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (0 < number < np.inf or (or_zero and number == 0)):
        wanted = "of at least 0" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number {wanted}, not {value!r:.80}")
    return number


def exponent(p: Any) -> float:
    if isinstance(p, bool) or not isinstance(p, Real) or not float(p) >= 1:
        raise InputError(f"p must be a number from 1 to inf, not {p!r:.80}")
    return float(p)


def option(value: Any, name: str, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(unknown(name, value, known))
    return value


def function(value: Any, name: str) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r:.80}")


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole(seed, "seed"))
