"""A problem's terms and how each was split, as a table for a terminal or a notebook."""

from html import escape
from typing import Any

_HEADINGS = "term", "exact parts", "rest"
_RESTS = {
    "": "none",
    "non-affine": "not affine, so interpolated",
    "nonlinear": "nonlinear, so read at a few points",
    "peak": "a largest value, so read at its likely places",
}


def _cells(term: dict[str, Any]) -> tuple[str, str, str]:
    kinds = (term["affine"], "affine"), (term.get("quadratic"), "of degree two")
    exact = ", ".join(f"{count} {kind}" for count, kind in kinds if count) or "none"
    label = term["term"].replace(" (<lambda>)", "", 1).replace("(<lambda> on ", "(on ", 1)
    return label, exact, _RESTS.get(term["rest"], term["rest"])


class Terms(list[dict[str, Any]]):
    """A list with a dict for each term, that prints as a table.

    term: its label, which names the call, the form and the region.
    affine: the number of its parts f(x)·θ(μ, t), which are exact.
    quadratic: the number of its exact parts of degree two in the solution; absent if it has none.
    rest: what is left to approximate: "non-affine", "nonlinear", "peak" for a largest value, or "".
    """

    def __repr__(self) -> str:
        rows = [_HEADINGS, *map(_cells, self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            parts = (f'<{tag} style="text-align:left">{escape(each)}</{tag}>' for each in cells)
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line("td", _cells(term)) for term in self)
        # With these classes, a notebook does not read the dollar signs in a name as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{line("th", _HEADINGS)}{body}</table>'
