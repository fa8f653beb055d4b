"""Problems from a user's Python file, or from the gallery."""

import runpy
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rbeim.errors import FileError, ProblemError, RbeimError

if TYPE_CHECKING:
    from rbeim.fem.problem import Problem


def gallery() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds the gallery inside the package, and a checkout beside it.
    folder = (
        package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    )
    return {file.stem: file for file in sorted(folder.glob("[!_]*.py"))}


def gallery_name(source: str) -> str:
    """The gallery's name for a source, or "" if it is a file or unknown."""
    name = source.replace("-", "_")
    return name if name in gallery() and not Path(source).is_file() else ""


def find(source: str) -> Path:
    if name := gallery_name(source):
        return gallery()[name]
    if not Path(source).is_file():
        raise FileError(
            f"{source!r} is neither a file nor in the gallery, which has {', '.join(gallery())}"
        )
    return Path(source)


def run_file(source: str) -> dict[str, Any]:
    """The names that a Python file defines. What it prints goes to standard error."""
    path = find(source)
    sys.path.append(str(path.resolve().parent))
    try:
        with redirect_stdout(sys.stderr):
            return runpy.run_path(str(path), run_name="rbeim_problem")
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        cause = error if isinstance(error, RbeimError) else f"{type(error).__name__}: {error}"
        raise ProblemError(f"{path}{f', line {lines[-1]}' if lines else ''}: {cause}") from error


def read_problem(source: str) -> "Problem":
    from rbeim.fem.problem import Problem

    problem = run_file(source).get("problem")
    if not isinstance(problem, Problem):
        raise ProblemError(f"{source} must define `problem`, as an rbeim.Problem")
    return problem
