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
        Option(
            help="Of an FMU's binary: linux64, win64 or darwin64; repeat it for several. "
            "Say none for the sources alone."
        ),
    ] = None,
) -> None:
    """Write a model as plain C, or as an FMU for a system simulator."""
    from rbeim import storage
    from rbeim.online.export.files import export_model
    from rbeim.online.model import read_contents, summary
    from rbeim.online.sensing.observer import KIND, load_observer

    platforms = [each for each in platform if each != "none"] if platform else None
    if storage.read(path)["kind"] == KIND:
        load_observer(path).export(output, field=field, platforms=platforms)
    else:  # read without its external functions, which the C only declares
        contents = read_contents(path)
        export_model(contents, summary(contents), output, field, platforms)
    print(f"wrote {output}" + (f" and {output.with_suffix('.h')}" if output.suffix == ".c" else ""))
