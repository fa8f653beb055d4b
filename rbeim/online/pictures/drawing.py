"""`Answer.plot`. Only that method imports this module, and with it Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rbeim.errors import InputError
from rbeim.online.pictures.display import Display, Picture, chosen_step
from rbeim.online.pictures.parts import part_label
from rbeim.online.pictures.solid import Skin
from rbeim.online.pictures.surface import triangles
from rbeim.online.pictures.ticks import WithPower, fit_ticks

# Matplotlib would read the dollar signs in a user's name as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LEAST_SIDE = 0.45  # of the box around a solid, as a share of its longest: labels need the room


def axis_for(ax: Any, *, solid: bool = False) -> Any:
    """The given axis if it is of the right kind, or that of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # picks a backend, which a caller with an axis has done

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib axis, not a {type(ax).__name__}")
    if solid != (ax.name == "3d"):
        needed = 'an axis with projection="3d"' if solid else "a plane axis, not a 3-D one"
        raise InputError(f"this plot needs {needed}")
    return ax


def frame(ax: Any, points: np.ndarray) -> None:
    """Show the whole domain in its true proportions."""
    low, high = points.min(axis=0), points.max(axis=0)
    if points.shape[1] == 3:
        room = np.maximum(_LEAST_SIDE * (high - low).max() - (high - low), 0) / 2
        low, high = low - room, high + room
        ax.set_box_aspect(high - low, zoom=0.88)
        ax.grid(False)
        ax.xaxis.labelpad = ax.yaxis.labelpad = ax.zaxis.labelpad = 9
        fit_ticks(ax.zaxis)
    for name, start, end in zip("xyz", low, high, strict=False):
        ax.set(**{f"{name}label": name, f"{name}lim": (start, end)})
    if points.shape[1] == 2:
        ax.set_aspect("equal")
    fit_ticks(ax.xaxis, ax.yaxis)


def _curve(
    ax: Any, display: Display, values: np.ndarray, style: dict[str, Any], is_phase: bool
) -> None:
    x = display.points[:, 0]
    cells = np.take_along_axis(display.cells, np.argsort(x[display.cells], axis=1), axis=1)
    cells = cells[np.argsort(x[cells[:, 0]])]
    if is_phase and (whole := np.ptp(values[cells], axis=1) <= np.pi).any():
        cells = cells[whole]  # the others would be strokes from one end of the axis to the other
    # One line, lifted at each jump or gap, so that it takes one colour and one legend entry.
    apart = np.append(cells[1:, 0] != cells[:-1, 1], True)
    used = np.column_stack([np.ones_like(apart), apart, apart])
    nodes = np.column_stack([cells, np.full(len(cells), -1)])[used][:-1]
    ax.plot(np.append(x, np.nan)[nodes], np.append(values, np.nan)[nodes], **style)


def _plane(ax: Any, display: Display, values: np.ndarray, style: dict[str, Any]) -> Any:
    style = {"shading": "gouraud", "rasterized": True} | style
    return ax.tripcolor(*display.points.T, values, triangles=triangles(display.cells), **style)


def plot(
    picture: Picture,
    ax: Any,
    component: Any,
    step: Any,
    colorbar: bool,
    style: dict[str, Any],
    part: Any = None,
) -> Any:
    display, times = picture.display, picture.times
    name, step = display.component_name(component), chosen_step(step, times)
    part = display.part_name(name, part)
    values, label = picture.scalars(name, step, part), part_label(name, part, display.unit(name))
    is_phase = part == "phase"
    ax = axis_for(ax, solid=display.dimension == 3)
    if display.dimension == 1:
        _curve(ax, display, values, style, is_phase)
        ax.set_ylabel(label, **LITERAL)
    else:
        if is_phase:
            limits = {} if "norm" in style else {"vmin": -np.pi, "vmax": np.pi}
            style = {"cmap": "twilight"} | limits | style
        if display.dimension == 2:
            colours = _plane(ax, display, values, style)
        else:
            colours = ax.add_collection(Skin(display, values, style, is_phase), autolim=False)
        if colorbar:
            room = {"pad": 0.12, "shrink": 0.7} if display.dimension == 3 else {}
            bar = ax.figure.colorbar(colours, ax=ax, **room)
            bar.set_label(label, **LITERAL)
            if bar.ax.get_yscale() == "linear" and "norm" not in style:
                bar.formatter = WithPower()
    frame(ax, display.points)
    if times is not None:
        ax.set_title(f"t = {times[step]:g}")
    return ax
