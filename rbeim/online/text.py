"""Summaries as rows of text, for a terminal or a notebook."""

from collections.abc import Container, Iterable
from html import escape

from rbeim.parameters import Range

Rows = list[tuple[str, str]]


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
    size = f", {entry.size} values" if entry.size else ""
    ends = with_unit(f"{entry.low} to {entry.high}", entry.unit)
    return f"{ends}{', log scale' if entry.scale == 'log' else ''}{size}"
