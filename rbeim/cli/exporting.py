"""`rbeim export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def export(
    path: Annotated[Path, Argument(help="A model, or an observer.")],
    output: Annotated[Path, Option("--output", "-o", help="NAME.c or NAME.fmu.")],
    field: Annotated[
        bool, Option("--field", help="Put the basis in the C, for the field.")
    ] = False,
    platform: Annotated[
        list[str] | None,
        Option(help="Of an FMU's binary: linux64, win64 or darwin64. Repeat it for several."),
    ] = None,
) -> None:
    """Write a model as plain C, or as an FMU for a system simulator."""
    from rbeim import storage
    from rbeim.online.export.files import export_model
    from rbeim.online.model import read_contents, summary
    from rbeim.online.sensing.observer import KIND, load_observer

    if storage.read(path)["kind"] == KIND:
        load_observer(path).export(output, field=field, platforms=platform or None)
    else:  # read without its external functions, which the C only declares
        contents = read_contents(path)
        export_model(contents, summary(contents), output, field, platform or None)
    print(f"wrote {output}" + (f" and {output.with_suffix('.h')}" if output.suffix == ".c" else ""))
