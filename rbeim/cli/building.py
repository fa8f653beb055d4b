"""`rbeim new`, `build` and `demo`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rbeim
from rbeim.cli import sources
from rbeim.cli.progress import progress
from rbeim.cli.stopping import ending_on_interrupt
from rbeim.errors import FileError, InputError, unknown

_DEMO = "nonaffine_reaction"


def new(
    path: Annotated[Path, Argument(help="The Python file to write.")] = Path("problem.py"),
    example: Annotated[str, Option("--from", help="The gallery problem to start from.")] = "plate",
) -> None:
    """Write a problem file to start from."""
    name = example.replace("-", "_")
    if name not in sources.gallery():
        raise InputError(unknown("gallery problem", example, sources.gallery()))
    path = path if path.suffix else path.with_suffix(".py")
    try:
        with open(path, "xb") as file:
            file.write(sources.gallery()[name].read_bytes())
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then run: rbeim build {path} -o {path.with_suffix('.h5')}")


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install rbeim with its cluster extra") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _check_target(output: Path, source: str) -> None:
    """Find out before the build, and not after it, that its result has nowhere to go."""
    if output.is_dir():
        raise FileError(f"cannot write {output}: it is a folder")
    if output.exists() and output.samefile(sources.find(source)):
        raise FileError(f"the model would overwrite the problem file {output}")
    try:
        tempfile.TemporaryFile(dir=output.parent).close()
    except OSError as error:
        raise FileError(f"cannot write {output}: {error.strerror}") from None


def _save(model: "rbeim.Model", source: str, output: Path) -> None:
    """A gallery name goes into the file, so that `validate` can find the problem again."""
    report = replace(model.report, source=sources.gallery_name(source))
    contents = replace(model._contents, report=report)
    rbeim.Model(contents, model._engine.externals.functions).save(output)


def build(
    problem: Annotated[
        str, Argument(help="A Python file that defines `problem`, or a name from the gallery.")
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The model file. [default: PROBLEM.h5]")
    ] = None,
    tol: Annotated[float, Option(help="The error to reach.")] = 1e-4,
    relative: Annotated[bool, Option("--relative/--absolute", help="What --tol means.")] = True,
    method: Annotated[str, Option(help="auto, greedy or pod.")] = "auto",
    max_size: Annotated[int | None, Option(help="The limit on basis functions.")] = None,
    training: Annotated[str, Option(help="adaptive, resample, optimize or a count.")] = "adaptive",
    interpolation: Annotated[str, Option(help="auto, eim, geim or quadrature.")] = "auto",
    hp: Annotated[int | None, Option(help="Split the box until this size is enough.")] = None,
    max_cells: Annotated[int, Option(help="The limit on hp cells.")] = 128,
    screen: Annotated[bool, Option("--screen", help="Train on the important parameters.")] = False,
    goal: Annotated[str, Option(help='What --tol holds for: "field" or "outputs".')] = "field",
    certify: Annotated[
        bool, Option("--certify", help="Prove the bound through interpolation too.")
    ] = False,
    workers: Annotated[int, Option(help="Local processes for full solves and hp cells.")] = 1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    cache: Annotated[
        Path | None, Option(help="The snapshot folder. [default: .rbeim-cache beside the model]")
    ] = None,
    no_cache: Annotated[bool, Option("--no-cache", help="Keep no snapshots on disk.")] = False,
    seed: Annotated[int, Option(help="The same seed gives the same model.")] = 0,
) -> None:
    """Build a reduced model and save it."""
    output = output or Path(sources.find(problem).stem + ".h5")
    _check_target(output, problem)
    defined = sources.read_problem(problem)
    with ending_on_interrupt(), _cluster(scheduler) as client, progress() as say:
        model = rbeim.build(
            defined,
            tol,
            relative=relative,
            method=method,  # type: ignore[arg-type]
            max_size=max_size,
            training=int(training) if training.isdecimal() else training,  # type: ignore[arg-type]
            interpolation=interpolation,  # type: ignore[arg-type]
            hp=hp,
            max_cells=max_cells,
            screen=screen,
            goal=goal,  # type: ignore[arg-type]
            certify=certify,
            workers=workers,
            executor=client,
            cache=None if no_cache else cache or output.parent / ".rbeim-cache",
            seed=seed,
            progress=say,
        )
    _save(model, problem, output)
    report, seconds = model.report, model.report.timings["total"]
    print(f"{model}\nSaved {output}: {report.truth_solves} full solves, {seconds:.1f} s")


def demo(
    output: Annotated[Path | None, Option("--output", "-o", help="Keep the model here.")] = None,
) -> None:
    """Build a non-affine problem, save and reload it, and compare it with full solves."""
    from rbeim.cli.comparison import compare, verdict
    from rbeim.online.text import plain_table

    source = str(sources.gallery()[_DEMO])
    with ending_on_interrupt(), tempfile.TemporaryDirectory() as folder, progress() as say:
        path = output or Path(folder) / "demo.h5"
        _check_target(path, source)
        problem = sources.read_problem(source)
        _save(rbeim.build(problem, progress=say), _DEMO, path)
        model = rbeim.load(path)
        rows, fault = verdict(model, compare(model, problem, 20, 1, say))
    print(f"The gallery problem {_DEMO}, built, saved and loaded again.\n\n{model}\n")
    print(plain_table(rows))
    if fault:
        raise rbeim.RbeimError(fault)
