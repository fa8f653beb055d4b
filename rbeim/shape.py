"""Where a mesh's nodes are at each parameter value, and how good its cells are there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rbeim.storage import Bulk, checked_array
from rbeim.tape import Externals, Tape

_RUN_CELLS = 2**15


class Worst(NamedTuple):
    """The least `volume` of a cell beside the unmoved one, with the `place` of that cell on the
    unmoved mesh; and the least mean-ratio `quality`. Both are not positive in a folded cell."""

    volume: float
    place: np.ndarray
    quality: float


def determinants(a: np.ndarray) -> np.ndarray:
    """Of matrices of up to three rows, whose two indices come first."""
    if len(a) < 3:
        return np.asarray(a[0, 0] if len(a) == 1 else a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    return np.asarray(np.sum(a[0] * np.cross(a[1], a[2], axis=0), axis=0))


def jacobians(nodes: np.ndarray, cells: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """As (axes, axes, samples, cells), for a `Shape`'s members and `nodes` as (axes, nodes)."""
    corners = nodes[:, cells]
    return np.asarray(slopes.reshape(-1, len(cells)) @ (corners - corners[:, :1])).reshape(
        len(nodes), *slopes.shape[:2], -1
    )


@dataclass(frozen=True, eq=False)
class Shape:
    """The `tape` gives the nodes' coordinates from their `data`, and `unmoved` has their own.

    `cells` lists each cell's nodes, as (functions, cells). `slopes` are the gradients of those
    functions on a regular cell, as (axes, samples, functions). The map keeps the cells' orientation
    if its `sign` is 1, and mirrors them all if it is -1.
    """

    tape: Tape
    externals: Externals
    data: np.ndarray
    unmoved: np.ndarray
    cells: np.ndarray
    slopes: np.ndarray
    sign: float

    def nodes(self, row: np.ndarray) -> np.ndarray:
        """As (axes, nodes)."""
        return self.tape.values(np.append(row, 0.0), self.externals, self.data)

    def worst(self, row: np.ndarray) -> Worst:
        """A cell whose nodes are not finite counts as folded."""
        nodes, volumes, quality = self.nodes(row), [], np.inf
        for start in range(0, self.cells.shape[1], _RUN_CELLS):
            cells = self.cells[:, start : start + _RUN_CELLS]
            with np.errstate(all="ignore"):
                moved = jacobians(nodes, cells, self.slopes)
                before = determinants(jacobians(self.unmoved, cells, self.slopes))
                volume = np.nan_to_num(self.sign * determinants(moved) / before, nan=-np.inf)
                ratios = len(nodes) * np.abs(volume * before) ** (2 / len(nodes))
                ratios = np.nan_to_num(ratios / np.sum(moved**2, axis=(0, 1)))
            volumes.append(volume.min(axis=0))
            quality = min(quality, float((np.sign(volume) * ratios).min()))
        cell = (volume := np.concatenate(volumes)).argmin()
        return Worst(
            float(volume[cell]), self.unmoved[:, self.cells[:, cell]].mean(axis=1), quality
        )

    def fold(self, row: np.ndarray) -> str | None:
        """Where the map folds the mesh, in words; None if it does not."""
        worst = self.worst(row)
        if worst.volume > 0:
            return None
        place = ", ".join(f"{each:.6g}" for each in worst.place)
        fault = "has no finite position for" if worst.volume < -1e300 else "folds"
        return f"the map {fault} the cell around ({place}) of the unmoved mesh"

    def tree(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("data", "unmoved", "cells")}
        bulk = {name: Bulk.of(np.ascontiguousarray(each)) for name, each in arrays.items()}
        about = {"functions": list(self.externals.functions), "sign": self.sign}
        return {"about": [about], "slopes": self.slopes, **vars(self.tape), **bulk}

    @classmethod
    def read(
        cls, tree: Mapping[str, Any], parameters: int, functions: Mapping[str, Callable[..., Any]]
    ) -> "Shape":
        """Raises ValueError, KeyError or TypeError for a tree that cannot be trusted."""
        about, unmoved = tree["about"][0], checked_array(tree, "unmoved", 2)
        data, slopes = np.array(tree["data"].read(), float), checked_array(tree, "slopes", 3)
        cells = checked_array(tree, "cells", 2, unmoved.shape[1])
        tape = Tape.read(tree)
        tape.check(parameters + 1, len(data), 0, len(about["functions"]))
        axes = {len(unmoved), len(slopes), len(tape.results)}
        fits = data.shape[1:] == unmoved.shape[1:] and slopes.shape[2] == len(cells)
        if not (fits and cells.size and slopes.size) or axes not in ({1}, {2}, {3}):
            raise ValueError("the map's arrays do not fit each other")
        externals = Externals({name: functions[name] for name in about["functions"]})
        return cls(tape, externals, data, unmoved, cells, slopes, float(about["sign"]))
