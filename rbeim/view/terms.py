"""The terms of a problem in words, for the report."""

import re
from typing import Any

from rbeim.online.report import Report

_LABEL = re.compile(
    r"(?P<call>lhs|rhs|mass|output .*?) term (?P<number>\d+) "
    r"\((?P<form>\S+)(?P<place> on .*)?\)(?P<part>, imaginary part)?",
    re.DOTALL,
)
_CALLS = {"lhs": "Left side", "rhs": "Right side", "mass": "Time derivative"}
# What Python and scikit-fem call a form that the user has given no name.
_UNNAMED = "<lambda>", "form", "weakform"


def term_name(label: str) -> str:
    """Such as "Left side, term 2: laplace on 'core'", from the label that error messages use."""
    if (found := _LABEL.fullmatch(label)) is None:
        label = label.removeprefix("the ")
        return label[:1].upper() + label[1:]
    call = _CALLS.get(found["call"], "O" + found["call"][1:])
    form = "" if found["form"] in _UNNAMED else f": {found['form']}"
    return f"{call}, term {found['number']}{form}{found['place'] or ''}{found['part'] or ''}"


def _exact(term: dict[str, Any]) -> str:
    if not (tensors := term.get("quadratic")):
        return str(term["affine"])
    return f"{term['affine']}, and " * bool(term["affine"]) + f"{tensors} of degree two"


def _rest(term: dict[str, Any], interpolation: str) -> str:
    if term["rest"] in ("", "peak"):
        return "a search for its likely nodes" if term["rest"] else "none"
    is_law = term["rest"] == "nonlinear" and term["term"].startswith(("lhs", "rhs"))
    if is_law and interpolation == "quadrature":
        return "nonlinear, by empirical quadrature"
    return f"{term['rest']}, by {'gEIM' if interpolation == 'geim' else 'EIM'}"


def term_table(report: Report) -> tuple[list[list[str]], list[str]]:
    """The rows and the head. Older files do not say which parameters a term reads."""
    head = ["term", "exact parts", "interpolated"]
    rows = [[term_name(t["term"]), _exact(t), _rest(t, report.interpolation)] for t in report.terms]
    if any(term.get("parameters") for term in report.terms):
        head.insert(1, "parameters")
        for row, term in zip(rows, report.terms, strict=True):
            row.insert(1, ", ".join(term.get("parameters", ())))
    return rows, head
