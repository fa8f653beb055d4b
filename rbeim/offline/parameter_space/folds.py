"""Search the box for a parameter at which the map folds a cell, and for the worst cell quality."""

import numpy as np

from rbeim import interrupts
from rbeim.errors import ProblemError
from rbeim.fem.system import System
from rbeim.offline.parameter_space.training import climb, mixture

# The search takes as many rows as this many numbers allow, within these limits.
_WORK, _ROWS = 2**28, (64, 1024)
_STARTS, _CLIMBS = 3, 6


def worst_quality(system: System, seed: int) -> float | None:
    """The least mean ratio of any cell, or None if the mesh stays. Raises at a fold.

    It takes the corners and fresh rows, and climbs down from those with the least volume and with
    the least quality.
    """
    if (shape := system.shape) is None:
        return None
    box, generator, qualities = system.space.box, np.random.default_rng([seed, 3]), []

    def lacks(rows: np.ndarray) -> np.ndarray:
        """Minus the volume and minus the quality, as (2, rows)."""
        found = []
        for row in rows:
            interrupts.check()
            if (worst := shape.worst(row)).volume <= 0:
                raise ProblemError(
                    f"at {system.space.describe(row)}, {shape.fold(row)}. Narrow the ranges, or "
                    "give the motion more room"
                )
            found.append((-worst.volume, -worst.quality))
            qualities.append(worst.quality)
        return np.transpose(found)

    count = int(
        np.clip(_WORK // (shape.slopes.size * shape.cells.shape[1] * len(shape.slopes) * 8), *_ROWS)
    )
    rows = np.vstack(
        [system.space.reference, box.corners(count // 2, generator), mixture(box, count, generator)]
    )
    for index, figures in enumerate(lacks(rows)):
        starts = rows[np.argsort(-figures, kind="stable")[: _STARTS if count > _ROWS[0] else 1]]
        climb(lambda rows, index=index: lacks(rows)[index], box, starts, _CLIMBS, generator)  # type: ignore[misc]
    return float(min(qualities))
