"""The live viewer, the report page and its plots. docs/viewer.md is their manual."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbeim.view.modes import plot_mode
    from rbeim.view.outputs import plot_output
    from rbeim.view.page import write_report
    from rbeim.view.places import plot_interpolation_points, plot_training
    from rbeim.view.plots import plot_convergence, plot_errors, plot_sensitivity, plot_timings
    from rbeim.view.server import serve

__all__ = [
    "plot_convergence",
    "plot_errors",
    "plot_interpolation_points",
    "plot_mode",
    "plot_output",
    "plot_sensitivity",
    "plot_timings",
    "plot_training",
    "serve",
    "write_report",
]

# Imported on first use: the viewer needs no Matplotlib, and the report no web server.
_HOMES = {
    "plot_interpolation_points": "places",
    "plot_mode": "modes",
    "plot_output": "outputs",
    "plot_training": "places",
    "serve": "server",
    "write_report": "page",
}


def _imported(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rbeim.view' has no attribute {name!r}")
    return getattr(import_module(f"rbeim.view.{_HOMES.get(name, 'plots')}"), name)


if not TYPE_CHECKING:  # a type checker that saw this would accept every name, misspelt or not
    __getattr__ = _imported


def __dir__() -> list[str]:
    return list(__all__)
