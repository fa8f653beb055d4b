"""The four real parts in which a complex number is shown."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbeim.errors import InputError, unknown
from rbeim.online.text import labelled

PARTS: dict[str, Callable[[Any], np.ndarray]] = {
    "modulus": np.abs,
    "phase": np.angle,
    "real": np.real,
    "imag": np.imag,
}

_TITLES = {"modulus": "modulus", "phase": "phase", "real": "real part", "imag": "imaginary part"}


def chosen_part(part: Any, is_complex: bool) -> str | None:
    """By default the modulus of what is complex, and None for what is real and shown as it is."""
    if part is None:
        return "modulus" if is_complex else None
    if not isinstance(part, str) or part not in PARTS:
        raise InputError(unknown("part", part, PARTS))
    return part


def part_unit(part: str | None, unit: str | None) -> str | None:
    return "rad" if part == "phase" else unit


def part_label(name: str, part: str | None, unit: str | None) -> str:
    return labelled(f"{name}, {_TITLES[part]}" if part else name, part_unit(part, unit))


def band(values: np.ndarray, errors: np.ndarray, part: str | None) -> np.ndarray:
    """As (3, n): a part of the values, and its least and largest within `errors` of them.

    A disc of radius e around z is seen from 0 under the angle ±asin(e/|z|), or holds every phase.
    """
    middle, margin = PARTS[part or "real"](values), errors
    if part == "phase":
        with np.errstate(divide="ignore", invalid="ignore"):
            margin = np.where(errors >= np.abs(values), np.pi, np.arcsin(errors / np.abs(values)))
    lower = np.maximum(middle - margin, 0) if part == "modulus" else middle - margin
    return np.array([middle, lower, middle + margin])
