"""`rbeim info` and `validate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rbeim
from rbeim.cli import sources
from rbeim.cli.progress import progress
from rbeim.errors import InputError, RbeimError


def info(
    path: Annotated[Path, Argument(help="A model, or a mesh.")],
    name: Annotated[str | None, Option(help="Which mesh, in a file that holds several.")] = None,
) -> None:
    """Describe a model, or list the tags of a mesh."""
    from rbeim import storage

    if not storage.is_sealed(path) and path.suffix.lower() not in (".h5", ".hdf5"):
        from rbeim.formats.meshes import describe_mesh, read_mesh

        return print(describe_mesh(read_mesh(path, name=name)))
    if name is not None:
        raise InputError(f"--name chooses among meshes, but {path} is not a mesh file")
    if (kind := storage.read(path)["kind"]) != "model":
        return print(f"a saved {kind}")
    from rbeim.online.model import read_contents, summary
    from rbeim.online.text import plain_table

    contents = read_contents(path)
    report = contents.report
    built = (
        f"by {report.method}, {report.truth_solves} full solves, {report.timings['total']:.1f} s"
    )
    return print(plain_table([*summary(contents), ("built", built)]))


def validate(
    path: Annotated[Path, Argument(help="The model.")],
    problem: Annotated[
        str | None, Argument(help="Its problem file. One from the gallery need not be named.")
    ] = None,
    samples: Annotated[int, Option("--samples", "-n", min=1, help="How many full solves.")] = 20,
    seed: Annotated[int, Option(min=0, help="Of the random parameters.")] = 1,
) -> None:
    """Compare a model's fields and outputs with full solves. Fails if it breaks a promise."""
    from rbeim.cli.comparison import compare, verdict
    from rbeim.online.model import read_contents
    from rbeim.online.text import plain_table

    contents = read_contents(path)
    # Only the gallery is looked up: a model file never decides which of the user's files runs.
    source = problem or str(sources.gallery().get(contents.report.source, ""))
    if not source:
        raise InputError(f"name the problem file to compare with: rbeim validate {path} PROBLEM")
    defined = sources.read_problem(source)
    with progress() as say:
        model = rbeim.Model(contents, defined._assembled().system.externals.functions)
        rows, fault = verdict(model, compare(model, defined, samples, seed, say))
    print(plain_table(rows))
    if fault:
        raise RbeimError(fault)
