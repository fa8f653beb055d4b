"""Ticks whose labels stay apart, whatever the units and the size of the figure.

Matplotlib allows each label three letters' width, and a number such as 0.00015 needs more. It also
puts a common factor or offset in a corner, where it meets the title and is easily missed.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import (
    FuncFormatter,
    Locator,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    ScalarFormatter,
)

from rbeim.online.text import written

_STEPS = [1, 2, 5, 10]
_MOST_STEPS = 7
_PLAIN_POWERS = -4, 6  # of ten, between which no power is written
_DIGIT, _GAP, _LINE = 0.64, 1.0, 1.5  # in font sizes: a digit's width, a space, a label's height
_SOLID_SHARES = 0.62, 0.5, 0.62  # of a 3-D plot's width, which x, y or z takes if it is longest
_CORNER = 0.12  # of a 3-D axis: labels nearer to its end would meet those of the next


class WithPower(ScalarFormatter):
    """Each label carries its own power of ten."""

    def __init__(self) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits(_PLAIN_POWERS)

    def _power(self) -> str:
        found = re.fullmatch(r"1(e\D?\d+)", super().get_offset())
        return found[1] if found else ""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text, power = super().__call__(x, pos), self._power()
        return text + power if not power or re.search("[1-9]", text) else "0"

    def get_offset(self) -> str:
        return "" if self._power() else super().get_offset()


def _points(axis: Any) -> float:
    """The length of an axis on the page; in 3-D, about that."""
    ax, index = axis.axes, "xyz".index(axis.axis_name)
    sizes = ax.bbox.size * 72 / ax.figure.dpi
    if ax.name != "3d":
        return float(sizes[index])
    sides = np.asarray(ax.get_box_aspect())
    return float(_SOLID_SHARES[index] * sizes.min() * sides[index] / sides.max())


def _first_that_fits(axis: Any, choices: Iterable[Any]) -> np.ndarray:
    """Of sets of ticks, the first whose labels do not touch; or else two of the last, or one."""
    ends, scaled = np.sort(axis.get_view_interval()), axis.get_transform().transform
    (low, high), size = scaled(ends), axis.majorTicks[0].label1.get_size()
    is_solid, name = axis.axes.name == "3d", axis.axis_name
    margin, fallback = _CORNER if is_solid and name == "y" else -1e-9, np.empty(0)
    for choice in choices:
        ticks = np.asarray(choice, float)
        places = (scaled(ticks) - low) / (high - low)
        inside = np.abs(places - 0.5) <= 0.5 - margin
        if not inside.any():
            continue
        room = _LINE
        if name == "x":
            room = _GAP + _DIGIT * max(map(len, axis.major.formatter.format_ticks(ticks)))
        if (np.diff(places[inside]) * _points(axis) >= room * size).all():
            return ticks[inside] if is_solid else ticks
        is_wide = np.ptp(places[inside]) * _points(axis) >= room * size
        fallback = ticks[inside][[0, -1]] if is_wide else ticks[[np.abs(places - 0.5).argmin()]]
    return fallback


def _even(low: float, high: float, **options: Any) -> Iterable[Sequence[float]]:
    """Ever fewer round steps, with the `options` of MaxNLocator."""
    most = options.pop("nbins", None)
    for count in range(most if isinstance(most, int) else _MOST_STEPS, 0, -1):
        yield MaxNLocator(count, **({"steps": _STEPS} | options)).tick_values(low, high)


class _Even(Locator):
    """Round steps. `ax.locator_params(nbins=)` sets the most that there may be."""

    def __init__(self) -> None:
        self._options: dict[str, Any] = {}

    def set_params(self, **options: Any) -> None:
        self._options |= options

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return _first_that_fits(self.axis, _even(low, high, **self._options))


class _Decades(LogLocator):
    """Powers of ten, with their doubles and halves if there is room; in one decade, even steps."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < 10 * low:
            positive = ([x for x in ticks if x > 0] for ticks in _even(low, high))
            return _first_that_fits(self.axis, positive)
        powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        strides = [10 ** powers[powers % stride == 0] for stride in range(1, len(powers))]
        return _first_that_fits(self.axis, [np.outer(10**powers, [1, 2, 5]).ravel(), *strides])


def fit_ticks(*axes: Any) -> None:
    """For linear and logarithmic axes, unless the user has chosen their ticks."""
    for axis in axes:
        if not (axis.isDefault_majloc and axis.isDefault_majfmt):
            continue
        if axis.get_scale() == "linear":
            axis.set(major_locator=_Even(), major_formatter=WithPower())
        elif axis.get_scale() == "log":
            plain = FuncFormatter(lambda x, _: written(x, 12))
            axis.set(major_locator=_Decades(), major_formatter=plain)
            axis.set_minor_formatter(NullFormatter())
