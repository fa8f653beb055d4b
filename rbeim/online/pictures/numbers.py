"""Numbers as the viewer writes them, for plots and pages."""

from decimal import ROUND_HALF_EVEN, ROUND_UP, Context

_PLAIN = 1e-3, 1e6  # the sizes between which a number needs no power of ten


def written(value: float, digits: int = 15, *, upwards: bool = False) -> str:
    """Rounded to significant digits, with a power of ten in place of a run of zeros: 2.1e11.

    A bound is rounded `upwards`, or it would be no bound.
    """
    context = Context(digits, ROUND_UP if upwards else ROUND_HALF_EVEN)
    rounded = context.create_decimal(repr(float(value))).normalize(context)
    is_plain = not rounded.is_normal() or _PLAIN[0] <= abs(float(rounded)) < _PLAIN[1]
    return f"{rounded:f}" if is_plain else f"{rounded:e}".replace("+", "")
