"""Reduced-basis models of parametrised PDEs: define, build once, query in microseconds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rbeim.errors import RbeimError, RbeimWarning
from rbeim.parameters import Range

if TYPE_CHECKING:
    from rbeim import approx
    from rbeim import view as view
    from rbeim.fem.problem import Problem
    from rbeim.formats.meshes import read_mesh
    from rbeim.offline.build import build
    from rbeim.offline.sensing.observer import build_observer
    from rbeim.online.answer import Answer
    from rbeim.online.model import Model, load
    from rbeim.online.sensing.observer import Observer, load_observer
    from rbeim.symbolic.tracing import external

__version__ = "0.1.0"

__all__ = [
    "Answer",
    "Model",
    "Observer",
    "Problem",
    "Range",
    "RbeimError",
    "RbeimWarning",
    "approx",
    "build",
    "build_observer",
    "external",
    "load",
    "load_observer",
    "read_mesh",
]

# Imported on first use, so that a program that only queries never pays for the offline floors.
_HOMES = {
    "Answer": "online.answer",
    "Model": "online.model",
    "Observer": "online.sensing.observer",
    "Problem": "fem.problem",
    "build": "offline.build",
    "build_observer": "offline.sensing.observer",
    "external": "symbolic.tracing",
    "load": "online.model",
    "load_observer": "online.sensing.observer",
    "read_mesh": "formats.meshes",
}


def _imported(name: str) -> Any:
    if name in ("approx", "view"):
        return import_module(f"rbeim.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rbeim' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"rbeim.{_HOMES[name]}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # a type checker that saw this would accept every name, misspelt or not
    __getattr__ = _imported


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
