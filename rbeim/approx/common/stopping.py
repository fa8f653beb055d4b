"""When a method stops, and which of several equal candidates it takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.approx.common import checks

EPSILON = float(np.finfo(float).eps)
# Under this fraction of the data's size, a direction counts as dependent.
ROUND_OFF = 1e-12
_LOWEST_FLOOR = 1e-14


@dataclass(frozen=True)
class Stopping:
    """The keywords `rank` and `tol`, which mean the same to every method."""

    rank: float
    tol: float

    @classmethod
    def of(cls, rank: Any, tol: Any) -> "Stopping":
        return cls(
            np.inf if rank is None else checks.whole(rank, "rank"),
            0.0 if tol is None else checks.positive(tol, "tol", or_zero=True),
        )

    @property
    def floor(self) -> float:
        """The relative size of what counts as round-off. A tolerance under it lowers it."""
        return min(max(self.tol, _LOWEST_FLOOR), ROUND_OFF) if self.tol else ROUND_OFF

    def reason(self, size: int, error: float, scale: float) -> str | None:
        """Why to stop with `size` terms and that error, or None to go on."""
        if self.tol and scale and error <= self.tol * scale:
            return "tolerance"
        if error <= self.floor * scale:
            return "rank"
        return "limit" if size >= self.rank else None


def tie_level(largest: float, scale: float = 0.0) -> float:
    """The least value that ties with `largest`, if both are left over from data of that scale."""
    return largest - min(1e-13 * abs(largest) + 64 * EPSILON * scale, 1e-2 * abs(largest))


def first_largest(values: np.ndarray, scale: float = 0.0) -> int:
    """The first index of the maximum, up to round-off.

    Symmetric data is full of ties. Were round-off to break them, a change of units would too.
    """
    return int(np.argmax(values >= tie_level(float(values.max()), scale)))
