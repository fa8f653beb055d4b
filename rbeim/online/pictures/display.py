"""The mesh that a field is drawn on, read from a model's mesh tree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rbeim.errors import FileError, InputError, unknown
from rbeim.online.contents import Contents
from rbeim.storage import checked_array

# The dimension and the number of corners of each shape.
SHAPES = {
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
}


@dataclass(frozen=True, eq=False)
class Display:
    """Straight cells, with corners in scikit-fem's order.

    `fields` gives the components of each field by name. `matrix` takes dofs to the values at the
    nodes, node by node; without it the dofs are those values.
    """

    shape: str
    points: np.ndarray
    cells: np.ndarray
    fields: dict[str, slice]
    matrix: Any

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def components(self) -> dict[str, slice]:
        """What can be drawn, by name: the magnitude of each vector, and every component."""
        found = {}
        for name, run in self.fields.items():
            if run.stop - run.start == 1:
                found[name] = run
                continue
            found[f"|{name}|"] = run
            for index in range(run.start, run.stop):
                found[f"{name}[{index - run.start}]"] = slice(index, index + 1)
        return found

    def component_name(self, component: Any) -> str:
        """For a name, a number from 0, or None: the first field, or its magnitude."""
        known = self.components
        if component is None:
            return next(iter(known))
        if isinstance(component, str):
            if component not in known:
                raise InputError(unknown("component", component, known))
            return component
        single = [name for name, run in known.items() if run.stop - run.start == 1]
        return single[whole_below(component, len(single), "component")]

    def values(self, dofs: np.ndarray) -> np.ndarray:
        """A dof vector's values, as (nodes, components)."""
        flat = dofs if self.matrix is None else self.matrix @ dofs
        return np.asarray(flat).reshape(len(self.points), -1)

    def scalars(self, dofs: np.ndarray, name: str) -> np.ndarray:
        values = self.values(dofs)[:, self.components[name]]
        return np.asarray(values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1))


def whole_below(value: Any, count: int, name: str) -> int:
    """An index that may count from the end, as one from 0."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not -count <= value < count:
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {value!r:.80}")
    return int(value) % count


def chosen_step(step: Any, times: np.ndarray | None) -> int:
    """The step from 0; the last if none is given."""
    if times is None:
        if step is not None:
            raise InputError("this model is steady, so it takes no step")
        return 0
    return whole_below(-1 if step is None else step, len(times), "step")


def _matrix(tree: Mapping[str, Any], rows: int, dofs: int) -> Any:
    from scipy import sparse  # slow to import, and P1 and Q1 do without

    weights, columns = checked_array(tree, "weights", 1), checked_array(tree, "columns", 1, dofs)
    starts = checked_array(tree, "starts", 1, len(weights) + 1)
    if len(starts) != rows + 1 or (np.diff(starts) < 0).any() or starts[-1] != len(weights):
        raise ValueError("'starts' does not fit the nodes")
    return sparse.csr_array((weights, columns, starts), shape=(rows, dofs))


def _display(mesh: Mapping[str, Any], dofs: int) -> Display:
    tree = mesh["display"]
    source = tree if "points" in tree else mesh
    points = checked_array(source, "points", 2)
    cells = checked_array(source, "cells", 2, len(points))
    if not len(cells) or (points.shape[1], cells.shape[1]) != SHAPES.get(tree["shape"]):
        raise ValueError(f"the points and cells do not fit the shape {tree['shape']!r}")
    sizes = checked_array(tree, "fields", 1, 2**16).tolist()
    if not sizes or not all(sizes):
        raise ValueError("a field has no component")
    rows, ends = len(points) * sum(sizes), np.cumsum(sizes).tolist()
    if source is mesh and rows != dofs:
        raise ValueError("the points do not fit the dofs")
    names = ["u"] if len(sizes) == 1 else [f"u{index}" for index in range(len(sizes))]
    fields = {n: slice(end - size, end) for n, size, end in zip(names, sizes, ends, strict=True)}
    matrix = None if source is mesh else _matrix(tree, rows, dofs)
    return Display(tree["shape"], points, cells, fields, matrix)


def read_display(mesh: Mapping[str, Any], dofs: int) -> Display:
    try:
        if "refusal" not in mesh["display"]:
            return _display(mesh, dofs)
        refusal = mesh["display"]["refusal"]
    except KeyError as error:
        raise FileError(f"the model's mesh is not valid: {error} is missing") from None
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise FileError(f"the model's mesh is not valid: {error}") from None
    raise InputError(
        f"this model's field cannot be drawn or exported, because of its element ({refusal}). "
        "`answer.field()` still gives the dofs."
    )


_DISPLAYS: WeakKeyDictionary[Contents, Display] = WeakKeyDictionary()


def display_of(contents: Contents) -> Display:
    """Read and checked once for each model."""
    if contents not in _DISPLAYS:
        _DISPLAYS[contents] = read_display(contents.mesh, contents.report.dofs)
    return _DISPLAYS[contents]


@dataclass(frozen=True, eq=False)
class Picture:
    """A field to plot or export. `dofs(step)` is its vector at one of the `times`, or at step 0."""

    display: Display
    times: np.ndarray | None
    dofs: Callable[[int], np.ndarray]
