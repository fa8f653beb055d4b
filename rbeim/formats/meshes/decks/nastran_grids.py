"""The positions of Nastran's grid points, each of which may be given in a system of its own."""

from collections.abc import Sequence

import numpy as np

from rbeim.formats.meshes.decks.nastran_deck import Entry
from rbeim.formats.meshes.source import Numbering

SYSTEMS = [f"CORD{points}{kind}" for points in "12" for kind in "RCS"]
_LEAST_SINE = 1e-9  # of the angle between the three points that define a system


def _cartesian(kind: str, values: np.ndarray) -> np.ndarray:
    """From rows (x, y, z), (r, θ, z) or (r, θ, φ), in degrees, where θ of a sphere is from z."""
    if kind == "R":
        return values
    radius, (first, second) = values[:, 0], np.radians(values[:, 1:].T)
    if kind == "C":
        return np.column_stack([radius * np.cos(first), radius * np.sin(first), values[:, 2]])
    across = radius * np.sin(first)
    return np.column_stack(
        [across * np.cos(second), across * np.sin(second), radius * np.cos(first)]
    )


class Grids:
    """`points` has the grid points in the basic system, and `rows` finds them by number."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        default = next((each.integer(1, 0) for each in entries if each.name == "GRDSET"), 0)
        # Nastran accepts an entry twice if both are the same.
        grids = dict.fromkeys(
            (each.integer(0), each.integer(1, default), *map(each.real, (2, 3, 4)))
            for each in entries
            if each.name == "GRID"
        )
        if not grids:
            raise ValueError("it has no GRID entries, so it is not the bulk data of Nastran")
        self.rows = Numbering(np.array([grid[0] for grid in grids]), "grid point")
        self._frames = np.array([grid[1] for grid in grids])
        self._given = np.array([grid[2:] for grid in grids])
        self._systems: dict[int, tuple[Entry, int]] = {}  # with the field at which each starts
        for entry in (each for each in entries if each.name in SYSTEMS):
            for start in (0, 4) if entry.name[4] == "1" and entry.word(4) else (0,):
                other, _ = self._systems.setdefault(entry.integer(start), (entry, start))
                if (other.name, other.fields) != (entry.name, entry.fields):
                    raise entry.fault(f"defines the system {entry.integer(start)} a second time")
        self.points = self._placed(np.arange(len(grids)), ())

    def _placed(self, rows: np.ndarray, waiting: tuple[int, ...]) -> np.ndarray:
        points = self._given[rows]
        for system in np.unique(self._frames[rows]):
            mine = self._frames[rows] == system
            points[mine] = self._in_basic(int(system), points[mine], waiting)
        return points

    def _in_basic(self, system: int, values: np.ndarray, waiting: tuple[int, ...]) -> np.ndarray:
        """A system has its origin at A, B on its z axis, and C in its x-z plane."""
        if system == 0:
            return values
        if system not in self._systems:
            raise ValueError(f"no CORD1 or CORD2 entry defines the coordinate system {system}")
        entry, start = self._systems[system]
        if system in waiting:
            raise entry.fault("is defined through itself")
        if entry.name[4] == "1":
            numbers = np.array([entry.integer(start + offset) for offset in (1, 2, 3)])
            a, b, c = self._placed(self.rows(numbers), (*waiting, system))
        else:
            given = np.reshape([entry.real(index) for index in range(2, 11)], (3, 3))
            a, b, c = self._in_basic(entry.integer(1, 0), given, (*waiting, system))
        y = np.cross(b - a, c - a)
        if np.linalg.norm(y) <= _LEAST_SINE * np.linalg.norm(b - a) * np.linalg.norm(c - a):
            raise entry.fault("has its three points on one line")
        axes = np.array([np.cross(y, b - a), y, b - a])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return a + _cartesian(entry.name[5], values) @ axes
