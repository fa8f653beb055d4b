"""The commands `rbeim view` and `rbeim report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rbeim
from rbeim.cli import sources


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


def report(
    path: Annotated[Path, Argument(help="The model.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The page. [default: the model's name, .html]")
    ] = None,
) -> None:
    """Write one self-contained page on how the model was built."""
    from rbeim.view.page import write_report

    page = output or Path(f"{path.stem}.html")
    write_report(path, page)
    print(page)
