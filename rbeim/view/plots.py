"""Plots of a build's figures. Each takes a model or its file, and returns the axis it drew on."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.model import Model, read_contents
from rbeim.online.pictures.drawing import LITERAL, axis_for
from rbeim.storage import PathLike

Source = Model | Contents | PathLike

BLUE, RED, GREY = "#2a6f97", "#d1495b", "#8793a1"

_MOST_BARS = 20
_LARGEST_RELATIVE = 1e3  # above it, a figure says only that the reduced solution is still tiny
_LONGEST_LABEL = 40


def contents_of(model: Source) -> Contents:
    """A file is read without its external functions, which no plot calls."""
    if isinstance(model, Model):
        return model._contents
    return model if isinstance(model, Contents) else read_contents(model)


def label(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"


def _positive(values: np.ndarray) -> np.ndarray:
    """NaN for what a logarithmic axis has no place for."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _scale(contents: Contents) -> str:
    return "relative" if contents.report.relative else "absolute"


def plot_convergence(model: Source, ax: Axes | None = None) -> Axes:
    """The largest error figure over the training set, against the size of the basis."""
    contents, ax = contents_of(model), axis_for(ax)
    report = contents.report
    ax.plot(_positive(report.history), ".-", color=BLUE, label="training set")
    fresh = _positive(np.array([report.validation_error]))
    ax.plot([len(report.history) - 1], fresh, "D", color=RED, label="fresh parameters")
    ax.axhline(report.tol, color=GREY, linestyle="--", label="tolerance")
    size = "basis functions" + (" in a cell" if len(contents.reduced.cells) > 1 else "")
    ax.set(yscale="log", xlabel=size, ylabel=f"largest {_scale(contents)} error figure")
    if report.relative and report.history[-1] < _LARGEST_RELATIVE < ax.get_ylim()[1]:
        ax.set_ylim(top=_LARGEST_RELATIVE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def plot_errors(model: Source, ax: Axes | None = None) -> Axes:
    """The error figure against the true error, where the build had a full solution to compare."""
    contents = contents_of(model)
    report = contents.report
    shown = np.isfinite(report.checked_errors) & np.isfinite(_positive(report.checked_figures))
    errors, figures = report.checked_errors[shown], report.checked_figures[shown]
    if not len(errors):
        raise InputError("the build kept no pair of a true error and its figure to plot")
    # At a snapshot the true error is round-off, and would push all others into a corner.
    inside = errors > figures.min() / 1000
    decades = np.log10(np.append(errors[inside], figures))
    ax, ends = (
        axis_for(ax),
        (10 ** np.floor(decades.min() - 0.1), 10 ** np.ceil(decades.max() + 0.1)),
    )
    dots: dict[str, Any] = {"color": BLUE, "markersize": 5, "alpha": 0.7, "markeredgewidth": 0}
    ax.plot(errors[inside], figures[inside], "o", **dots)
    if len(rest := figures[~inside]):
        ax.plot(
            np.full(len(rest), ends[0]), rest, "<", clip_on=False, label="off the scale", **dots
        )
    ax.plot(ends, ends, color=GREY, linewidth=1, label="figure = true error")
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    ax.set(xlabel=f"true {_scale(contents)} error", ylabel="error figure")
    ax.legend(loc="lower right")
    return ax


def _bars(ax: Axes, values: dict[str, float], colours: Any, style: str) -> None:
    places = range(len(values))
    bars = ax.barh(places, list(values.values()), color=colours)
    ax.bar_label(bars, [style.format(value) for value in values.values()], padding=3, size="small")
    ax.set_yticks(places, [label(name) for name in values], **LITERAL)
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.margins(x=0.18)


def plot_sensitivity(model: Source, ax: Axes | None = None) -> Axes:
    """The largest total ANOVA indices of a screened model. Columns that training froze are grey."""
    report = contents_of(model).report
    if report.sensitivity is None:
        raise InputError("this model has no ranking of its parameters: build it with screen=True")
    ax, shown = axis_for(ax), dict(list(report.sensitivity.items())[:_MOST_BARS])
    colours = [BLUE if name in (report.important or ()) else GREY for name in shown]
    _bars(ax, shown, colours, "{:.2g}")
    for text, colour in zip(ax.get_yticklabels(), colours, strict=True):
        text.set_color(colour)  # a small index has no bar to show it
    part = f" (the largest {len(shown)} of {len(report.sensitivity)})"
    ax.set_xlabel("total index" + (part if len(shown) < len(report.sensitivity) else ""))
    return ax


def plot_timings(model: Source, ax: Axes | None = None) -> Axes:
    """The seconds that each stage of the build took."""
    timings, ax = contents_of(model).report.timings, axis_for(ax)
    _bars(ax, {name: time for name, time in timings.items() if name != "total"}, BLUE, "{:.3g}")
    ax.set_xlabel("seconds")
    return ax
