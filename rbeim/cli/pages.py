"""The commands `rbeim view` and `rbeim report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import rbeim
from rbeim.cli import sources
from rbeim.cli.progress import progress

if TYPE_CHECKING:
    from rbeim.online.contents import Contents

_SEED = 1  # of the parameters of new full solves, as in `rbeim validate`


def view(
    path: Annotated[Path, Argument(help="The model.")],
    port: Annotated[
        int, Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")
    ] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
    functions: Annotated[
        str | None, Option(help="A Python file that defines the external functions by name.")
    ] = None,
) -> None:
    """Show the model live, with a slider for each parameter. Ctrl-C ends it."""
    from rbeim.view.server import serve_as

    model = rbeim.load(path, functions=sources.run_file(functions) if functions else None)
    serve_as(model, path, port, browser)


def _compared(contents: "Contents", source: str, samples: int) -> "rbeim.Model":
    """The model, with the problem's external functions and with its outputs at new full solves."""
    from rbeim.cli.comparison import compare, with_output_checks
    from rbeim.fem.outputs.display import DisplayTrees

    problem = sources.read_problem(source)
    with progress() as say:
        assembled = problem._assembled()
        trees = DisplayTrees(assembled.definition, assembled.pull_back, assembled.system.externals)
        model = rbeim.Model(contents, trees.functions)
        return with_output_checks(model, compare(model, problem, samples, _SEED, say))


def report(
    path: Annotated[Path, Argument(help="The model.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The page. [default: the model's name, .html]")
    ] = None,
    problem: Annotated[
        str | None,
        Option(
            help="Its problem file or gallery name, to compare the outputs with new full solves."
        ),
    ] = None,
    samples: Annotated[
        int, Option("--samples", "-n", min=1, help="How many full solves, with --problem.")
    ] = 20,
) -> None:
    """Write one self-contained page on the model and how it was built."""
    from rbeim.online.model import read_contents
    from rbeim.view.page import check_destination, write_page

    page = output or Path(f"{path.stem}.html")
    check_destination(page)
    contents = read_contents(path)
    write_page(
        contents if problem is None else _compared(contents, problem, samples), path.name, page
    )
    print(page)
