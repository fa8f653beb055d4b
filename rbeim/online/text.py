"""Numbers and summaries as text, for a terminal, a notebook or a page."""

from collections.abc import Container, Iterable
from decimal import ROUND_HALF_EVEN, ROUND_UP, Context
from html import escape

from rbeim.parameters import Range

Rows = list[tuple[str, str]]

_PLAIN = 1e-3, 1e6  # the sizes between which a number needs no power of ten


def written(value: float, digits: int = 15, *, upwards: bool = False) -> str:
    """Rounded to significant digits, with a power of ten in place of a run of zeros: 2.1e11.

    A bound is rounded `upwards`, or it would be no bound.
    """
    context = Context(digits, ROUND_UP if upwards else ROUND_HALF_EVEN)
    rounded = context.create_decimal(repr(float(value))).normalize(context)
    is_plain = not rounded.is_normal() or _PLAIN[0] <= abs(float(rounded)) < _PLAIN[1]
    return f"{rounded:f}" if is_plain else f"{rounded:e}".replace("+", "")


def html_table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{escape(key)}</th><td {left}>{escape(text)}</td></tr>"
        for key, text in rows
    )
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


def plain_table(rows: Rows) -> str:
    width = max((len(key) for key, _ in rows), default=0)
    return "\n".join(f"{key:{width}}  {text}" for key, text in rows)


def with_unit(value: str, unit: str | None) -> str:
    return f"{value} {unit}" if unit else value


def labelled(name: str, unit: str | None) -> str:
    return f"{name} [{unit}]" if unit else name


def norm_name(kind: str) -> str:
    """For the `norm` of a report."""
    return "the norm of the given inner product" if kind == "given" else f"the {kind} norm"


def unused(name: str, taken: Container[str]) -> str:
    """The name, with underscores after it until it is not taken."""
    while name in taken:
        name += "_"
    return name


def describe_range(entry: Range) -> str:
    def end(value: float | tuple[float, ...]) -> str:
        return f"({', '.join(map(written, value))})" if isinstance(value, tuple) else written(value)

    size = f", {entry.size} values" if entry.size else ""
    ends = with_unit(f"{end(entry.low)} to {end(entry.high)}", entry.unit)
    return f"{ends}{', log scale' if entry.scale == 'log' else ''}{size}"
