"""The report: one HTML page that holds its own pictures, and no script."""

import io
import os
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from rbeim import storage
from rbeim.errors import InputError, SolveError
from rbeim.online.contents import Contents
from rbeim.online.model import Model, summary
from rbeim.online.pictures.display import display_of
from rbeim.online.text import with_unit, written
from rbeim.view import places, plots
from rbeim.view.modes import mode_count, plot_mode
from rbeim.view.outputs import (
    figures_elsewhere,
    output_table,
    plot_output,
    plot_output_errors,
)
from rbeim.view.terms import term_table

_MODES, _MOST_FIELDS, _MOST_OUTPUTS = 4, 6, 12  # that get a picture
_MOST_NAMED = 8  # parameters in a caption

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
.grid > * { min-width: 0; }
.wide { grid-column: 1 / -1; }
.rows + .grid img { margin-top: 14px; }
.rows { max-height: 400px; overflow: auto; }
table { width: 100%; border-collapse: collapse; font-size: 14px; }
th, td { padding: 4px 16px 4px 0; border-bottom: 1px solid #dde2e8; text-align: left;
  vertical-align: top; }
table:not(:has(thead)) td:first-child { white-space: nowrap; }
thead th { white-space: nowrap; position: sticky; top: 0; background: #fff; }
code { white-space: nowrap; }
img { width: 100%; }
@media print { .rows { max-height: none; } section { break-inside: avoid; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LOOK = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9.5,
    "axes.titlesize": 10.5,
}


def _table(rows: Iterable[Sequence[Any]], head: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    top = f"<thead>{line('th', head)}</thead>" if head else ""
    return f'<div class="rows"><table>{top}{"".join(line("td", row) for row in rows)}</table></div>'


def _section(title: str, body: str, note: str = "", *, wide: bool = False) -> str:
    start = '<section class="wide">' if wide else "<section>"
    return f"{start}<h2>{title}</h2>{f'<p>{escape(note)}</p>' if note else ''}{body}</section>"


def _tiles(images: Iterable[str]) -> str:
    return f'<div class="grid">{"".join(images)}</div>'


def _image(
    title: str,
    drawings: Sequence[Callable[[Any], Any]],
    inches: tuple[float, float],
    *,
    solid: bool = False,
) -> str:
    """Each drawing gets an axis, side by side."""
    image = io.BytesIO()
    with style.context(["default", _LOOK]), warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=inches, layout="constrained" if solid else "compressed")
        for place, draw in enumerate(drawings, 1):
            draw(figure.add_subplot(1, len(drawings), place, projection="3d" if solid else None))
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(title)}" src="{source}">'


def _figure(
    title: str, note: str, plot: Callable[..., Any], contents: Contents, *, solid: bool = False
) -> str:
    try:
        return _section(
            title, _image(title, [partial(plot, contents)], (5.2, 3.7), solid=solid), note
        )
    except InputError as error:
        return _section(title, "", f"No plot: {error}.")


def _parameters(contents: Contents) -> str:
    space, report = contents.space, contents.report
    head, rows = ["name", "low", "high", "scale", "reference"], []
    for index, name in enumerate(space.columns):
        low, high = written(space.box.low[index], 8), written(space.box.high[index], 8)
        scale = "log" if space.box.logarithmic[index] else "linear"
        rows.append([name, low, high, scale, written(space.reference[index], 6)])
    if (indices := report.sensitivity) is not None:
        head.append("total index")
        rows = [[*row, f"{indices[row[0]]:.2g}"] for row in rows]
        rows.sort(key=lambda row: -indices[row[0]])
    if any(space.units):
        units = dict(zip(space.columns, space.units, strict=True))
        head, rows = [*head, "unit"], [[*row, units[row[0]] or ""] for row in rows]
    return _section(f"Parameters ({len(rows)})", _table(rows, head), wide=True)


def _terms(contents: Contents) -> str:
    rows, head = term_table(contents.report)
    note = "An exact part is a fixed matrix or vector times a function of the parameters."
    note += " The map of the mesh enters the terms as well." * ("shape" in contents.mesh)
    return _section(f"Terms ({len(rows)})", _table(rows, head), note, wide=True)


def _model(source: Model | Contents) -> Model:
    return source if isinstance(source, Model) else Model(source)


def _fields(source: Model | Contents, contents: Contents) -> str:
    """Each unknown and derived field at the reference, and the first basis functions."""
    try:
        display = display_of(contents)
    except InputError as error:
        return _section("Solution", "", f"No picture: {error}.", wide=True)
    space, solid, sides = contents.space, display.dimension == 3, np.ptp(display.points, axis=0)
    tallness = float(np.clip(sides[1] / sides[0], 0.2, 0.9)) if display.dimension == 2 else 0.8
    values = zip(space.columns, space.reference, space.units, strict=True)
    where = ", ".join(f"{name} = {with_unit(written(x, 4), unit)}" for name, x, unit in values)
    note = f"At {where}." if space.dimension <= _MOST_NAMED else "At the reference parameters."
    try:
        answer = _model(source).solve(space.reference)
    except (InputError, SolveError) as error:
        pictures, note = [], f"No picture: {error}."
    else:
        size = 5.2, max(0.6 + 3.6 * tallness, 2.0)
        pictures = [
            _image(f"The field {name}", [partial(answer.plot, component=name)], size, solid=solid)
            for name in [*display.fields, *display.derived][:_MOST_FIELDS]
        ]
    found = _section("Solution", _tiles(pictures), note, wide=True)
    if count := min(mode_count(contents), _MODES):
        drawings = [partial(_bare_mode, contents, index) for index in range(count)]
        size = 2.6 * count, 0.4 + 2.4 * tallness
        picture = _image("The first basis functions", drawings, size, solid=solid)
        note = "Each answer is a sum of such functions, each with its own weight."
        body = f'<div style="max-width: {100 * count // _MODES}%">{picture}</div>'
        found += _section("The first basis functions", body, note, wide=True)
    return found


def _bare_mode(contents: Contents, index: int, ax: Any) -> None:
    plot_mode(contents, ax, index=index)
    if len(ax.collections):  # a curve needs its axes
        ax.set_axis_off()


def _outputs(source: Model | Contents, contents: Contents) -> str:
    report, title = contents.report, "Outputs against full solves"
    advice = (
        "<p>For a comparison with new full solves, run "
        "<code>rbeim report FILE --problem PROBLEM.py</code></p>"
    )
    if not contents.outputs:
        return ""
    if not len(report.output_checks):
        return _section(title, advice, "This model keeps no outputs of full solves.", wide=True)
    note = f"At {len(report.output_checks)} parameter values"
    note += ", after the last time step" * bool(contents.reduced.frame.steps)
    elsewhere, is_proven = dict[str, float](), False
    if report.output_checks_fresh:
        advice = ""
        note += ". Their solutions did not go into the basis. A bar is the error figure."
    else:
        note += (
            ". This is no test of the model's accuracy: these full solves are its snapshots, which "
            "its basis was made from, and its errors elsewhere are larger."
        )
        with suppress(InputError):  # it lacks its external functions
            elsewhere, is_proven = figures_elsewhere(_model(source))
    table = _table(*output_table(contents, elsewhere, is_proven))
    drawings = [plot_output, plot_output_errors][: 1 + report.output_checks_fresh]
    pictures = [
        _image(
            f"The output {name}", [partial(d, contents, output=name) for d in drawings], (5.2, 2.6)
        )
        for name in contents.outputs[:_MOST_OUTPUTS]
    ]
    return _section(title, advice + table + _tiles(pictures), note, wide=True)


def _build(contents: Contents) -> str:
    report = contents.report
    compiling = report.timings.get("compilation")
    rows = [
        ("method", report.method),
        ("training", report.training),
        ("full solves", f"{report.truth_solves:,}"),
        ("reduced solves", f"{report.evaluations:,}"),
        ("build time", f"{report.timings['total'] - (compiling or 0):,.2f} s"),
        ("seed", report.seed),
    ]
    if compiling is not None:
        once = "more, to compile kernels or load them; each is compiled once on a machine"
        rows.insert(-1, ("compile time", f"{compiling:,.2f} s {once}"))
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


def _page(source: Model | Contents, name: str) -> str:
    contents = plots.contents_of(source)
    report = contents.report
    verdict = f"{'Converged' if report.converged else 'NOT converged'}: {report.stop_reason}."
    shown_elsewhere = ("parameter ", "converged", "NOT converged")
    facts = [row for row in summary(contents) if not row[0].startswith(shown_elsewhere)]
    sections = [
        _section("Model", _table(facts)),
        _build(contents),
        _parameters(contents),
        _fields(source, contents),
        _outputs(source, contents),
        _terms(contents),
        *_figures(contents),
    ]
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


def check_destination(path: storage.PathLike) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {path!r:.80}")
    if storage.is_sealed(path):
        raise InputError(f"{path} is an rbeim file, and the report would replace it")


def write_page(source: Model | Contents, name: str, path: storage.PathLike) -> None:
    page = _page(source, name)
    with storage.replacing(path) as unfinished:
        unfinished.write_text(page, encoding="utf-8", errors="backslashreplace")


def write_report(model: plots.Source, path: storage.PathLike) -> None:
    """Write the page for a model, or for a model's file.

    Of a file that calls external functions, it has all but the picture of the solution.
    """
    check_destination(path)
    source = model if isinstance(model, Model) else plots.contents_of(model)
    name = plots.contents_of(source).report.source
    name = Path(model).name if isinstance(model, str | os.PathLike) else name
    write_page(source, name or "Reduced model", path)
