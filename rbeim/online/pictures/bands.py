"""`Curve.plot`. Only that method imports this module, and with it Matplotlib."""

from typing import Any

import numpy as np

from rbeim.online.pictures.drawing import LITERAL, axis_for
from rbeim.online.pictures.parts import band, chosen_part, part_label
from rbeim.online.pictures.ticks import fit_ticks
from rbeim.online.text import labelled
from rbeim.parameters import Box

_NEAR_A_GAP = 4e-3  # of the range
_POLE = 10  # times the extent of the rest of the curve


def _leave_out_poles(ax: Any, places: np.ndarray, middle: np.ndarray) -> None:
    """Towards a resonance without damping the values grow without limit, and would flatten all
    others. The axis then fits the points that are not near one that failed."""
    gaps = np.concatenate([[-np.inf], places[np.isnan(middle)], [np.inf]])
    after = np.searchsorted(gaps, places)
    far = middle[np.minimum(gaps[after] - places, places - gaps[after - 1]) > _NEAR_A_GAP]
    if len(far) and np.nanmax(middle) - np.nanmin(middle) > _POLE * np.ptp(far) > 0:
        room = ax.margins()[1] * np.ptp(far)
        bottom = max(far.min() - room, far.min() / 2) if far.min() > 0 else far.min() - room
        ax.set_ylim(bottom, far.max() + room)  # what is positive can still go on a log axis


def plot_band(
    ax: Any,
    span: Box,
    series: tuple[np.ndarray, np.ndarray, np.ndarray],
    names: tuple[str, str],
    units: tuple[str | None, str | None],
    part: Any,
    style: dict[str, Any],
) -> Any:
    """`series` holds the parameter's values, the output's and its errors. `names` and `units` are
    those of the parameter, whose range is `span`, and of the output."""
    points, values, errors = series
    part = chosen_part(part, np.iscomplexobj(values))
    lines, ax = np.vstack([points, band(values, errors, part)]), axis_for(ax)
    lines[1:, np.isnan(values)] = np.nan  # the imaginary part of a real NaN is 0
    if part == "phase":  # no stroke from one end of the axis to the other
        lines = np.insert(lines, np.flatnonzero(np.abs(np.diff(lines[1])) > np.pi) + 1, np.nan, 1)
    (line,) = ax.plot(*lines[:2], **style)
    ax.fill_between(lines[0], *lines[2:], color=line.get_color(), alpha=0.25, linewidth=0)
    if span.logarithmic[0]:
        ax.set_xscale("log")
    ax.set_xlim(points[0], points[-1])
    if part != "phase":
        _leave_out_poles(ax, span.to_unit(points[:, None])[:, 0], lines[1])
    fit_ticks(ax.xaxis, ax.yaxis)
    ax.set_xlabel(labelled(names[0], units[0]), **LITERAL)
    ax.set_ylabel(part_label(names[1], part, units[1]), **LITERAL)
    return ax
