"""Write a program to the files that a path asks for."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from rbeim import storage
from rbeim.errors import FileError, InputError
from rbeim.online.contents import Contents
from rbeim.online.export import compilers, fmu, models, observers, text
from rbeim.online.export.program import Program
from rbeim.online.sensing.contents import ObserverContents
from rbeim.online.text import Rows

# A header of one of these names would hide the C library's own from a compiler that searches there.
_STANDARD_HEADERS = """assert complex ctype errno features fenv float inttypes iso646 limits locale
math setjmp signal stdarg stdbool stddef stdint stdio stdlib string tgmath time wchar wctype"""


def _prefix(path: Path) -> str:
    """The prefix of every public name in the C."""
    name = text.identifier(path.stem)
    return name if name[0].isalpha() else f"model_{name}"


def _is_foreign(file: Path) -> bool:
    """Whether the file holds text that no export wrote. Writing reports any other obstacle."""
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as opened:
                start = opened.readline(100)
            return bool(start) and b"exported by rbeim" not in start.lower()
    return False


def _write_c(program: Program, path: Path) -> None:
    header = path.with_suffix(".h")
    if re.search(r"""["'\\\x00-\x1f\x7f\ud800-\udfff]|\?\?""", header.name):
        raise InputError(f"C cannot include a file named {header.name!r}: choose a plainer name")
    if path.stem.lower() in _STANDARD_HEADERS.split():
        raise InputError(f"{header.name} is a header of the C library: choose another name")
    for file in (path, header):
        if _is_foreign(file):
            raise FileError(
                f"the export would replace {file}, which rbeim did not write: "
                "choose another name, or remove that file"
            )
    source, declarations = program.written(_prefix(path), header.name)
    with storage.replacing(path) as first, storage.replacing(header) as second:
        first.write_bytes(source.encode())
        second.write_bytes(declarations.encode())


def _export(
    make: Callable[[], Program],
    path: storage.PathLike,
    field: bool,
    platforms: str | Sequence[str] | None,
) -> None:
    """`make` runs once the arguments have been checked."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {path!r:.80}")
    path = Path(path)
    if path.suffix == ".c":
        if platforms is not None:
            raise InputError("platforms are for an FMU; a C file is the same for all of them")
        _write_c(make(), path)
    elif path.suffix == ".fmu":
        if field:
            raise InputError("an FMU gives the outputs and not the field: export C for that")
        names = compilers.chosen(platforms)
        fmu.write(make(), path, _prefix(path), names)
    else:
        raise InputError(f"cannot export to {path}: the name must end in .c or .fmu")


def export_model(
    contents: Contents,
    summary: Rows,
    path: storage.PathLike,
    field: bool,
    platforms: str | Sequence[str] | None,
) -> None:
    """The `summary` heads the header, but for the rows that the header gives more fully."""
    about = [f"{key}: {said}" for key, said in summary if not key.startswith(("param", "outputs"))]
    _export(lambda: models.program(contents, about, field), path, field, platforms)


def export_observer(
    contents: ObserverContents,
    summary: Rows,
    amplification: float,
    path: storage.PathLike,
    field: bool,
    platforms: str | Sequence[str] | None,
) -> None:
    """As `export_model`. The `amplification` is that with every sensor alive."""
    about = [f"{key}: {said}" for key, said in summary if key != "outputs"]
    _export(
        lambda: observers.program(contents, about, amplification, field), path, field, platforms
    )
