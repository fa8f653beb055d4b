"""The command line. Results go to standard output, progress and messages to standard error.

Each command imports what it needs when it runs, so that `--help` and `query` start quickly.
"""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from rbeim import __version__
from rbeim.cli import building, compiling, compress, exporting, inspecting, pages, querying
from rbeim.errors import RbeimError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rbeim {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Reduced-basis models of parametrised PDEs: build once, query in microseconds."""


for _command in (
    building.demo,
    building.new,
    building.build,
    querying.query,
    inspecting.info,
    inspecting.validate,
    exporting.export,
    pages.report,
    pages.view,
    compress.compress,
    compiling.compile,
):
    app.command()(_command)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    # A name that the terminal's encoding lacks should not end the run.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="rbeim")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (RbeimError, OSError) as error:
        sys.exit(f"error: {error}")
    except MemoryError as error:
        sys.exit(f"error: out of memory. {error}".strip())
