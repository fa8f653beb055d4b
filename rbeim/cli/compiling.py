"""`rbeim compile`.

Numba compiles a kernel for the types that it is called with. So the kernels are compiled by using
them: on the given models, or on a tiny problem of each kind.
"""

import inspect
import pkgutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument

import rbeim
from rbeim.cli.progress import progress
from rbeim.cli.stopping import ending_on_interrupt
from rbeim.errors import FileError, RbeimWarning, SolveError

if TYPE_CHECKING:
    from rbeim.online.model import Model


def _stand_in(*arguments: np.ndarray) -> np.ndarray:
    """For a model's external functions, on which its kernels do not depend."""
    return np.ones_like(arguments[0])


def _load(path: Path) -> "Model":
    from rbeim.online.model import Model, read_contents

    contents = read_contents(path)
    return Model(contents, dict.fromkeys(contents.functions, _stand_in))


def _query(model: "Model") -> None:
    """Ask in every way. An answer that fails has compiled its kernel all the same."""
    row = model.parameters.reference
    ways: list[Callable[[np.ndarray], object]] = [model.solve, model.gradient]
    ways.append(lambda row: model.solve_many([row]))
    if model.times is not None:
        ways.append(model.stepper().step)
    for ask in ways:
        with suppress(SolveError):
            ask(row)


def _use_everything(say: Callable[[str], None]) -> None:
    from scipy import sparse

    from rbeim.fem.specimens import specimens
    from rbeim.linalg.direct.superlu import column_counts

    with tempfile.TemporaryDirectory() as folder:
        for kind, problem in specimens():
            say(f"the kernels of {kind} problems")
            model, path = rbeim.build(problem, 1e-2), Path(folder, "model.h5")
            model.save(path)
            _query(model)
            _query(_load(path))
    column_counts(sparse.eye_array(2, format="csr"))  # only large matrices reach it
    say("the kernels of rbeim.approx")
    snapshots = np.vander(np.linspace(0, 1, 5))
    for matrix in (snapshots, 1j * snapshots):
        for norm in (2, np.inf):
            rbeim.approx.eim(matrix, rank=3, p=norm)


def _all_kernels() -> list[Any]:
    """Every kernel of the package, found by importing each file that may define one."""
    from rbeim.compiled.kernels import KERNELS

    for module in pkgutil.walk_packages(rbeim.__path__, "rbeim."):
        spec = module.module_finder.find_spec(module.name, None)
        if spec and spec.origin and b"kernel" in Path(spec.origin).read_bytes():
            with suppress(ImportError):  # it needs an extra that is not installed
                import_module(module.name)
    return [kernel for kernel in KERNELS if kernel.__module__.startswith("rbeim.")]


def complete(kernels: list[Any]) -> Iterator[str]:
    """Compile each unused kernel like the used ones of its file that name the same arguments.

    Gives the names of those that have no such sibling.
    """

    def family(kernel: Any) -> tuple[str, ...]:
        return kernel.__module__, *inspect.signature(kernel.py_func).parameters

    used = {(family(kernel), types) for kernel in kernels for types in kernel.signatures}
    for kernel in [kernel for kernel in kernels if not kernel.signatures]:
        for relatives, types in used:
            if relatives == family(kernel):
                kernel.compile(types)
        if not kernel.signatures:
            yield f"{kernel.__module__}.{kernel.__name__}"


def compile(
    models: Annotated[
        list[Path] | None, Argument(help="Compile only what queries of these model files need.")
    ] = None,
) -> None:
    """Compile the kernels now and keep them, as for a container image."""
    import numba

    from rbeim.compiled import cache
    from rbeim.compiled.kernels import KERNELS

    loaded, missed = [_load(path) for path in models or ()], []
    with progress() as say, ending_on_interrupt(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RbeimWarning)
        for model in loaded:
            _query(model)
        if not loaded:
            _use_everything(say)
            missed = list(complete(_all_kernels()))
    if cache.failures:
        raise FileError(
            f"the kernels cannot be kept ({cache.failures[0]}). "
            "Set NUMBA_CACHE_DIR to a folder with room."
        )
    if missed:
        warnings.warn(f"left to compile on first use: {', '.join(missed)}", RbeimWarning, 1)
    new = sum(kernel.stats.cache_misses.total() for kernel in KERNELS)
    ready = sum(len(kernel.signatures) for kernel in KERNELS)
    where = " or ".join(str(folder) for folder in cache.folders() if any(folder.glob("*.nbc")))
    print(f"{ready} kernels are ready, {new} of them new, in {where or 'the cache of Numba'}.")
    if not numba.config.CPU_NAME:
        print(
            "They suit only this kind of processor. For others, set NUMBA_CPU_NAME=generic both "
            "here and where they run."
        )
