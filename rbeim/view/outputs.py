"""Each output of a model against its values at full solves."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rbeim.errors import InputError, SolveError, unknown
from rbeim.online.contents import Contents
from rbeim.online.model import Model
from rbeim.online.pictures.drawing import LITERAL, axis_for
from rbeim.online.pictures.ticks import fit_ticks
from rbeim.online.text import labelled, with_unit, written
from rbeim.view.plots import BLUE, GREY, RED, Source, contents_of, label

_ROWS, _SEED = 100, 1  # at which a model without fresh full solves shows its figures
_ROUND_OFF = 1e-12  # of a full solve, relative to the output's largest size
_DOTS: dict[str, Any] = {"markersize": 5, "alpha": 0.75, "markeredgewidth": 0, "linestyle": "none"}


def _checks(contents: Contents, output: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The full solves' values, the model's values, and its error figures."""
    checks = contents.report.output_checks
    if output not in contents.outputs:
        raise InputError(unknown("output", output, contents.outputs))
    if not len(checks):
        raise InputError("this model keeps no outputs of full solves")
    full, reduced, figures = checks[:, :, contents.outputs.index(output)].T
    is_complex = full.imag.any() or reduced.imag.any()
    return (full, reduced, figures.real) if is_complex else (full.real, reduced.real, figures.real)


def _shown(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if np.iscomplexobj(values) else values


def _axis_label(contents: Contents, output: str, text: str) -> str:
    return labelled(text, contents.units["outputs"].get(output))


def plot_output(model: Source, ax: Axes | None = None, *, output: str | None = None) -> Axes:
    """The model's values of an output, with their error figures, against those of full solves.

    By default it is the first. A complex output is shown by its modulus, and in time its last step.
    """
    contents = contents_of(model)
    if not contents.outputs:
        raise InputError("this model has no outputs")
    output = contents.outputs[0] if output is None else output
    (full, reduced, figures), ax = _checks(contents, output), axis_for(ax)
    ax.errorbar(_shown(full), _shown(reduced), figures, marker="o", color=BLUE, **_DOTS)
    ax.axline((float(_shown(full)[0]),) * 2, slope=1, color=GREY, linewidth=1, zorder=1)
    ends = *ax.get_xlim(), *ax.get_ylim()
    ax.set_ylim(min(ends), max(ends))  # also for an output that never changes
    ax.set_title(label(output) + ", modulus" * np.iscomplexobj(full), **LITERAL)
    ax.set_xlabel(_axis_label(contents, output, "full solve"), **LITERAL)
    ax.set_ylabel(_axis_label(contents, output, "model"), **LITERAL)
    fit_ticks(ax.xaxis, ax.yaxis)
    return ax


def plot_output_errors(contents: Contents, ax: Axes, *, output: str) -> None:
    """The true errors and their figures, over the full solves' values. A zero has no place."""
    full, reduced, figures = _checks(contents, output)
    errors = np.abs(full - reduced)
    ax.plot(_shown(full), np.where(figures > 0, figures, np.nan), "_", color=RED, label="figure")
    true = np.where(errors > 0, errors, np.nan)
    ax.plot(_shown(full), true, marker="o", color=BLUE, label="true error", **_DOTS)
    fit_ticks(ax.xaxis)
    if (errors > 0).any() or (figures > 0).any():
        ax.set_yscale("log")
    ax.set_xlabel(_axis_label(contents, output, "full solve"), **LITERAL)
    ax.set_ylabel(_axis_label(contents, output, "error"), **LITERAL)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0,
              columnspacing=0.8, handletextpad=0.1)  # fmt: skip


def figures_elsewhere(model: Model) -> tuple[dict[str, float], bool]:
    """Each output's largest error figure at random parameters, and whether all are proven bounds.

    In time it is that of the last step. Rows without a solution are passed over.
    """
    largest, is_proven = dict[str, float](), True
    for row in model.parameters.sample(_ROWS, _SEED):
        with suppress(SolveError):
            answer = model.solve(row)
            is_proven &= answer.certified
            for name, figures in answer.output_errors.items():
                largest[name] = max(largest.get(name, 0.0), float(np.ravel(figures)[-1]))
    return largest, is_proven


def output_table(
    contents: Contents, elsewhere: Mapping[str, float], is_proven: bool
) -> tuple[list[list[str]], list[str]]:
    """The rows and the head. At snapshots an error is too small to test its figure, or to say
    anything of the model. So the figures `elsewhere` stand beside it."""
    rows, is_fresh = [], contents.report.output_checks_fresh
    for output in contents.outputs:
        full, reduced, figures = _checks(contents, output)
        unit = contents.units["outputs"].get(output)
        errors, size = np.abs(full - reduced), np.abs(full).max()
        span = f"{written(_shown(full).min(), 5)} to {written(_shown(full).max(), 5)}"
        row = [
            output,
            with_unit(span, unit) + " in modulus" * np.iscomplexobj(full),
            with_unit(written(errors.max(), 2), unit),
        ]
        if is_fresh:
            within = (errors <= figures + _ROUND_OFF * size).sum()
            row += [written(errors.max() / size, 2) if size else "", f"{within} of {len(errors)}"]
        elif elsewhere:
            row.append(with_unit(written(elsewhere[output], 2, upwards=True), unit))
        rows.append(row)
    if is_fresh:
        head = ["largest error", "relative to the largest value", "within its figure"]
    else:
        beside = f"largest {'bound' if is_proven else 'figure'} at {_ROWS} random parameter values"
        head = ["error at the snapshots", *[beside] * bool(elsewhere)]
    return rows, ["output", "at the full solves", *head]
