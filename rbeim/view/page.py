"""The report: one HTML page that holds its own pictures, and no script."""

import io
import os
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

from rbeim import storage
from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.model import summary
from rbeim.view import places, plots

_STYLE = """
body { max-width: 1060px; margin: 32px auto; padding: 0 20px; color: #1d2733; background: #fff;
  font: 15px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums; }
h1 { font-size: 24px; overflow-wrap: anywhere; }
h2 { font-size: 17px; margin: 28px 0 6px; }
p { margin: 0 0 8px; color: #5b6877; }
.verdict { padding: 8px 12px; border-radius: 4px; color: #14532d; background: #d3f2dd; }
.verdict.short { color: #8c1d18; background: #fceeee; }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr));
  gap: 0 40px; }
.grid section { min-width: 0; }
.rows { max-height: 400px; overflow: auto; }
table { width: 100%; border-collapse: collapse; font-size: 14px; }
th, td { padding: 4px 16px 4px 0; border-bottom: 1px solid #dde2e8; text-align: left;
  vertical-align: top; }
table:not(:has(thead)) td:first-child { white-space: nowrap; }
thead th { white-space: nowrap; position: sticky; top: 0; background: #fff; }
img { width: 100%; }
@media print { .rows { max-height: none; } section { break-inside: avoid; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LOOK = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9.5}


def _table(rows: Iterable[Sequence[Any]], head: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    top = f"<thead>{line('th', head)}</thead>" if head else ""
    return f'<div class="rows"><table>{top}{"".join(line("td", row) for row in rows)}</table></div>'


def _section(title: str, body: str, note: str = "") -> str:
    return f"<section><h2>{title}</h2>{f'<p>{note}</p>' if note else ''}{body}</section>"


def _figure(
    title: str, note: str, plot: Callable[..., Any], contents: Contents, *, solid: bool = False
) -> str:
    image = io.BytesIO()
    with style.context(["default", _LOOK]), warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(5.2, 3.7), layout="constrained")
        try:
            plot(contents, figure.add_subplot(projection="3d" if solid else None))
        except InputError as error:
            return _section(title, "", f"No plot: {escape(str(error))}.")
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return _section(title, f'<img alt="{title}" src="{source}">', note)


def _parameters(contents: Contents) -> str:
    space, report = contents.space, contents.report
    head, rows = ["name", "low", "high", "scale", "reference"], []
    for index, name in enumerate(space.columns):
        low, high = f"{space.box.low[index]:.8g}", f"{space.box.high[index]:.8g}"
        scale = "log" if space.box.logarithmic[index] else "linear"
        rows.append([name, low, high, scale, f"{space.reference[index]:.6g}"])
    if (indices := report.sensitivity) is not None:
        head.append("total index")
        rows = [[*row, f"{indices[row[0]]:.2g}"] for row in rows]
        rows.sort(key=lambda row: -indices[row[0]])
    if any(space.units):
        units = dict(zip(space.columns, space.units, strict=True))
        head, rows = [*head, "unit"], [[*row, units[row[0]] or ""] for row in rows]
    return _section(f"Parameters ({len(rows)})", _table(rows, head))


def _terms(contents: Contents) -> str:
    report = contents.report
    of_nonlinear = {"geim": "gEIM", "quadrature": "empirical quadrature"}
    of_others = "gEIM" if report.interpolation == "geim" else "EIM"

    def exact(term: dict[str, Any]) -> Any:
        tensors = term.get("quadratic")
        return f"{term['affine']}, and {tensors} of degree two" if tensors else term["affine"]

    def rest(term: dict[str, Any]) -> str:
        if term["rest"] in ("", "peak"):
            return "none" if not term["rest"] else "a search for its likely nodes"
        is_law = term["rest"] == "nonlinear" and term["term"].startswith(("lhs", "rhs"))
        method = of_nonlinear.get(report.interpolation, of_others) if is_law else of_others
        return f"{term['rest']}, by {method}"

    rows = [(term["term"], exact(term), rest(term)) for term in report.terms]
    return _section(f"Terms ({len(rows)})", _table(rows, ["term", "exact parts", "interpolated"]))


def _build(contents: Contents) -> str:
    report = contents.report
    rows = [
        ("method", report.method),
        ("training", report.training),
        ("full solves", f"{report.truth_solves:,}"),
        ("reduced solves", f"{report.evaluations:,}"),
        ("seconds", f"{report.timings['total']:,.2f}"),
        ("seed", report.seed),
    ]
    return _section("Build", _table(rows))


def _figures(contents: Contents) -> list[str]:
    report, split = contents.report, len(contents.reduced.cells) > 1
    training = "A sample of the training set, and the snapshots."
    if contents.space.dimension > 2:
        training += " Points are projected" + (
            "; cells are cut with the other columns at their reference." if split else "."
        )
    found = [
        _figure(
            "Convergence",
            "The error figure as the basis grows, and in the final check.",
            plots.plot_convergence,
            contents,
        ),
        _figure(
            "True error and error figure",
            "Above the line, the figure is on the safe side of the true error.",
            plots.plot_errors,
            contents,
        ),
        _figure("Training" + " and hp cells" * split, training, places.plot_training, contents),
    ]
    if len(points := report.interpolation_points):
        note = "Where a query reads the interpolated coefficients" + ", over all cells" * split
        plot, solid = places.plot_interpolation_points, points.shape[1] == 3
        found.append(_figure("Interpolation points", f"{note}.", plot, contents, solid=solid))
    if report.sensitivity is not None:
        note = "Each column's share of the variance. Training held the grey ones fixed."
        found.append(_figure("ANOVA ranking", note, plots.plot_sensitivity, contents))
    return [*found, _figure("Timings", "The stages of the build.", plots.plot_timings, contents)]


def _page(contents: Contents, name: str) -> str:
    report = contents.report
    verdict = f"{'Converged' if report.converged else 'NOT converged'}: {report.stop_reason}."
    shown_elsewhere = ("parameter ", "converged", "NOT converged")
    facts = [row for row in summary(contents) if not row[0].startswith(shown_elsewhere)]
    tables = [_parameters(contents), _terms(contents)]
    sections = [_section("Model", _table(facts)), _build(contents), *tables, *_figures(contents)]
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(name)} · rbeim report</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(name)}</h1>
<p class="verdict{"" if report.converged else " short"}">{escape(verdict)}</p>
<div class="grid">{"".join(sections)}</div>
</body>
</html>
"""


def write_report(model: plots.Source, path: storage.PathLike) -> None:
    """Write the page for a model, or for a model's file. It needs no external function."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {path!r:.80}")
    if storage.is_sealed(path):
        raise InputError(f"{path} is an rbeim file, and the report would replace it")
    contents = plots.contents_of(model)
    name = Path(model).name if isinstance(model, str | os.PathLike) else contents.report.source
    page = _page(contents, name or "Reduced model")
    with storage.replacing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="backslashreplace")
