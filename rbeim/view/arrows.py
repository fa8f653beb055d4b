"""Where the viewer draws the arrows of a vector field."""

import numpy as np

from rbeim.online.pictures.display import Display

ARROWS, ARROWS_ON_A_CUT = 700, 120  # about, in the box around the points
_MOST_IN_A_ROW = 40  # more would be too short to read


def vector_fields(display: Display) -> list[str]:
    """The unknown and the derived fields that have one component for each axis."""
    shapes = {name: (run.stop - run.start,) for name, run in display.fields.items()}
    shapes |= {name: tuple(each.shape) for name, each in display.derived.items()}
    return [name for name, shape in shapes.items() if shape == (display.dimension,) != (1,)]


def arrow_nodes(points: np.ndarray, count: int, *, stretched: bool) -> tuple[np.ndarray, float]:
    """The node nearest to the middle of each box of an even grid, and the side of such a box.

    In 3-D they lie inside the body too, since a flow is at rest on its walls. For a `stretched`
    picture the grid has as many boxes along every axis, and the side is their geometric mean.
    """
    low, sides = points.min(axis=0), np.ptp(points, axis=0)
    spacing = float((sides.prod() / count) ** (1 / len(sides))) or 1.0
    if stretched:
        counts = np.full(len(sides), round(count ** (1 / len(sides))))
    else:
        spacing = max(spacing, sides.max() / _MOST_IN_A_ROW)
        counts = np.maximum(np.rint(sides / spacing), 1)
    places = (points - low) / np.where(sides > 0, sides, 1.0) * counts
    boxes = np.minimum(np.floor(places), counts - 1)
    order = np.argsort(np.linalg.norm(places - boxes - 0.5, axis=1), kind="stable")
    return order[np.unique(boxes[order], axis=0, return_index=True)[1]], spacing
