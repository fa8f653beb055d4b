"""`rbeim query`."""

import csv
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import rbeim
from rbeim.cli import sources
from rbeim.errors import InputError, ParameterError

if TYPE_CHECKING:
    from rbeim.online.answer import Answer, Answers
    from rbeim.online.model import Model


def _values(words: list[str]) -> dict[str, Any]:
    mu: dict[str, Any] = {}
    for word in words:
        name, equals, text = word.rpartition("=")
        if not equals:
            raise ParameterError(f"expected NAME=VALUE, not {word!r}")
        if name in mu:
            raise ParameterError(f"parameter {name!r} is given twice")
        try:
            mu[name] = [float(part) for part in text.strip("[]()").split(",")]
        except ValueError:
            raise ParameterError(f"parameter {name!r} must be a number, not {text!r}") from None
    return mu


def _real_outputs(outputs: dict[str, Any]) -> list[tuple[str, Any]]:
    """With NAME_re and NAME_im for a complex output. A real one keeps its own name."""
    import numpy as np

    from rbeim.online.text import unused

    real = {name for name, values in outputs.items() if not np.iscomplexobj(values)}
    series = []
    for name, values in outputs.items():
        if name in real:
            series.append((name, values))
        else:
            series.append((unused(f"{name}_re", real), values.real))
            series.append((unused(f"{name}_im", real), values.imag))
    return series


def _columns(model: "Model", answers: "Answers", estimate: bool) -> list[tuple[str, Any]]:
    """Outputs, then errors. A name that is taken gets underscores after it."""
    series = _real_outputs(answers.outputs)
    if estimate:
        series += [(f"{name}_error", values) for name, values in answers.output_errors.items()]
    columns = series
    if model.times is not None:
        columns = [
            (f"{name}(t={time:.10g})", values[:, step])
            for name, values in series
            for step, time in enumerate(model.times)
        ]
    if estimate:
        columns += [
            (name, getattr(answers, name)) for name in ("error", "relative_error", "certified")
        ]
    named: dict[str, Any] = {}
    for name, values in columns:
        while name in named or name in model.parameters.columns:
            name += "_"
        named[name] = values
    return list(named.items())


def _print_answer(model: "Model", answer: "Answer", estimate: bool) -> None:
    from rbeim.formats.tables.writing import label
    from rbeim.online.text import plain_table

    series = _real_outputs(answer.outputs)
    figures = []
    if estimate:
        series += [(f"{name}_error", error) for name, error in answer.output_errors.items()]
        figures = [
            (name, getattr(answer, name)) for name in ("error", "relative_error", "certified")
        ]
    if model.times is None:
        return print(plain_table([(name, repr(value)) for name, value in series + figures]))
    print(",".join(["t", *(label(name) for name, _ in series + figures)]))
    rows = zip(model.times.tolist(), *(values.tolist() for _, values in series), strict=True)
    constant = [value for _, value in figures]
    return csv.writer(sys.stdout, lineterminator="\n").writerows([*row, *constant] for row in rows)


def query(
    path: Annotated[Path, Argument(help="The model.")],
    values: Annotated[
        list[str] | None, Argument(help="NAME=VALUE; a vector as k=1,2,3 or as k[0]=1 ...")
    ] = None,
    table: Annotated[
        str | None,
        Option(help="Answer each row of a CSV, .npy or .xlsx file; - is standard input."),
    ] = None,
    field: Annotated[Path | None, Option(help="Write the field, as .vtu, .xdmf or .pvd.")] = None,
    estimate: Annotated[bool, Option(help="Give the error figures.")] = True,
    extrapolate: Annotated[
        bool, Option("--extrapolate", help="Allow values out of range.")
    ] = False,
    functions: Annotated[
        str | None, Option(help="A Python file that defines the external functions by name.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The table's decimal mark.")] = None,
    encoding: Annotated[str | None, Option(help="The table's encoding.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
) -> None:
    """Answer one parameter value, or a table of them as CSV."""
    if table is not None and (values or field):
        raise InputError("--table goes with neither NAME=VALUE nor --field")
    model = rbeim.load(path, functions=sources.run_file(functions) if functions else None)
    options = {"estimate": estimate, "extrapolate": extrapolate}
    if table is None:
        answer = model.solve(_values(values or []), **options)
        if field is not None:
            answer.export(field)
        return _print_answer(model, answer, estimate)
    from rbeim.formats.tables import answer_table

    return answer_table(
        table,
        model.parameters,
        lambda rows: _columns(model, model.solve_many(rows, **options), estimate),
        sys.stdout,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        extrapolate=extrapolate,
    )
