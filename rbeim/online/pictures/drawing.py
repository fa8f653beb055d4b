"""`Answer.plot`. Only that method imports this module, and with it Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from rbeim.errors import InputError
from rbeim.online.pictures.display import Display, Picture, chosen_step
from rbeim.online.pictures.parts import part_label
from rbeim.online.pictures.surface import triangles, visible

# Matplotlib would read the dollar signs in a user's name as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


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
    for name, start, end in zip("xyz", low, high, strict=False):
        ax.set(**{f"{name}label": name, f"{name}lim": (start, end)})
    if points.shape[1] == 2:
        ax.set_aspect("equal")
        ax.locator_params(axis="x", nbins=5)  # more labels would run into each other
    if points.shape[1] == 3:
        ax.set_box_aspect(high - low, zoom=0.88)
        for axis, share in zip(
            (ax.xaxis, ax.yaxis, ax.zaxis), (high - low) / (high - low).max(), strict=True
        ):
            axis.set_major_locator(MaxNLocator(max(1, round(4 * share)), steps=[1, 2, 5, 10]))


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


def _solid(
    ax: Any, display: Display, values: np.ndarray, style: dict[str, Any], is_phase: bool
) -> Any:
    faces = visible(display)
    # The colours are not shaded, so faint edges are what shows the shape.
    edges = {"edgecolor": (1, 1, 1, 0.25), "linewidth": min(0.5, 20 / len(faces) ** 0.5)}
    style = edges | {"rasterized": True} | normalize_kwargs(style, Poly3DCollection)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    skin = Poly3DCollection(display.points[faces], **style)
    # A face has one colour, but the scale still reaches the values at the nodes.
    skin.set_clim(*limits)
    skin.norm.autoscale_None(values[faces])
    corners = values[faces]
    skin.set_array(np.angle(np.exp(1j * corners).sum(axis=1)) if is_phase else corners.mean(axis=1))
    ax.add_collection3d(skin)
    return skin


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
            colours = _solid(ax, display, values, style, is_phase)
        if colorbar:
            room = {"pad": 0.12, "shrink": 0.7} if display.dimension == 3 else {}
            ax.figure.colorbar(colours, ax=ax, **room).set_label(label, **LITERAL)
    frame(ax, display.points)
    if times is not None:
        ax.set_title(f"t = {times[step]:g}")
    return ax
