"""Plots of where a build looked: in the domain, and in the parameter box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from rbeim.errors import InputError, unknown
from rbeim.online.contents import Contents
from rbeim.online.pictures.display import Display, display_of
from rbeim.online.pictures.drawing import LITERAL, axis_for, frame
from rbeim.online.pictures.surface import outline, skin, visible
from rbeim.online.pictures.ticks import fit_ticks
from rbeim.online.text import labelled
from rbeim.parameters import Box, Partition
from rbeim.view.plots import BLUE, GREY, RED, Source, contents_of, label

_MOST_CELLS = 20_000  # the lines of more would only merge into grey
_PALE = "#dde2e8"
# Points on the border stay whole.
_DOTS: dict[str, Any] = {"markeredgewidth": 0, "clip_on": False, "in_layout": False}


def _draw_mesh(ax: Any, display: Display) -> None:
    points = display.points
    if display.dimension == 1:
        segments = np.pad(points[display.cells], ((0, 0), (0, 0), (0, 1)))
        ax.add_collection(LineCollection(list(segments), colors=GREY))
        ax.set(yticks=[], ylim=(-1, 1))
    elif display.dimension == 2:
        if len(display.cells) <= _MOST_CELLS:
            cells, is_real = skin(display)
            edges = np.stack([cells, np.roll(cells, -1, axis=1)], axis=2)[is_real]
            ax.add_collection(LineCollection(list(points[edges]), colors=_PALE, linewidths=0.3))
        ax.add_collection(LineCollection(list(points[outline(display)]), colors=GREY))
    else:
        faces = points[visible(display)]
        ax.add_collection3d(Poly3DCollection(faces, color=GREY, alpha=0.12, linewidths=0))
    frame(ax, points)


def plot_interpolation_points(model: Source, ax: Axes | None = None) -> Axes:
    """The mesh, and the points at which a query reads the interpolated coefficients."""
    contents = contents_of(model)
    points = np.unique(contents.report.interpolation_points, axis=0)
    if not len(points):
        raise InputError("this model interpolates nothing, so it has no interpolation points")
    display = display_of(contents)
    ax = axis_for(ax, solid=display.dimension == 3)
    _draw_mesh(ax, display)
    points = np.pad(points, ((0, 0), (0, display.dimension == 1)))
    ax.plot(*points.T, "o", color=RED, markersize=4 if len(points) < 300 else 2, zorder=5, **_DOTS)
    return ax


def _columns(contents: Contents, partition: Partition, names: Any) -> list[int]:
    """By default the two that are cut most often, then the most important, then the first."""
    known = contents.space.columns
    if names is None:
        cuts = [int((partition.nodes[:, 0] == index).sum()) for index in range(len(known))]
        indices = contents.report.sensitivity or {}
        order = sorted(range(len(known)), key=lambda i: (-cuts[i], -indices.get(known[i], 0)))
        return sorted(order[:2])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or len(names) not in (1, 2):
        raise InputError(f"columns must be one or two column names, not {names!r:.80}")
    for name in names:
        if name not in known:
            raise InputError(unknown("column", name, known))
    return [known.index(name) for name in names]


def _slice(contents: Contents, partition: Partition, columns: list[int]) -> dict[int, Box]:
    """The cells that the plane of these columns meets, with the others at their reference."""
    boxes, space = partition.boxes(contents.space.box), contents.space
    rows = np.tile(space.reference, (len(boxes), 1))
    rows[:, columns] = [(box.low[columns] + box.high[columns]) / 2 for box in boxes]
    return {cell: boxes[cell] for cell, at in enumerate(partition.locate(rows)) if at == cell}


def _draw_cells(ax: Axes, boxes: dict[int, Box], columns: list[int]) -> None:
    corners = []
    for box in boxes.values():
        left, right = box.low[columns[0]], box.high[columns[0]]
        low, high = (box.low[columns[1]], box.high[columns[1]]) if columns[1:] else (-1, 2)
        corners.append([(left, low), (right, low), (right, high), (left, high)])
    lines = PolyCollection(corners, facecolors="none", edgecolors=BLUE, zorder=3, label="hp cells")
    ax.add_collection(lines)


def plot_training(
    model: Source, ax: Axes | None = None, *, columns: Sequence[str] | None = None
) -> Axes:
    """Training points, snapshots and hp cells, over one or two columns of the parameters.

    Points are projected. Cells are cut through, with the other columns at their reference.
    """
    contents = contents_of(model)
    space, report, shared = contents.space, contents.report, contents.reduced.frame
    partition = Partition(shared.nodes, shared.thresholds)
    chosen, ax = _columns(contents, partition, columns), axis_for(ax)
    if partition.cells > 1:
        _draw_cells(ax, _slice(contents, partition, chosen), chosen)
    sets = [
        (
            "training points",
            report.training_rows,
            GREY,
            3 if len(report.training_rows) < 600 else 2,
        ),
        ("snapshots", report.snapshot_rows, RED, 5),
    ]
    for level, (name, rows, colour, size) in enumerate(sets):
        up = rows[:, chosen[1]] if chosen[1:] else np.full(len(rows), level)
        style = _DOTS | {"color": colour, "markersize": size, "zorder": 2 + 2 * level}
        ax.plot(rows[:, chosen[0]], up, "o", label=name, **style)
    if not chosen[1:]:
        ax.set(yticks=[], ylim=(-1, 2))
    for name, axis, column in zip("xy", (ax.xaxis, ax.yaxis), chosen, strict=False):
        if space.box.logarithmic[column]:
            ax.set(**{f"{name}scale": "log"})
        fit_ticks(axis)
        ax.set(**{f"{name}lim": (space.box.low[column], space.box.high[column])})
        axis.set_label_text(labelled(label(space.columns[column]), space.units[column]), **LITERAL)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
