"""The mesh that a field is drawn on, read from a model's mesh tree."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rbeim.errors import FileError, InputError, unknown
from rbeim.online.contents import Contents
from rbeim.online.derived import DerivedField, checked_matrix
from rbeim.online.moving import MovingMesh
from rbeim.online.pictures.parts import PARTS, chosen_part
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


class Component(NamedTuple):
    """One `entry` of a field, counted row by row; with none, the root of the sum of squares."""

    field: str
    entry: int | None


@dataclass(frozen=True, eq=False)
class Display:
    """Straight cells, with corners in scikit-fem's order.

    `fields` gives the components of each unknown field by name. `matrix` takes dofs to the values
    at the nodes, node by node; without it the dofs are those values. On a moved mesh, the fields
    that are `turning` have their values otherwise. `is_complex` tells whether the dofs are.

    Each cell of the user's mesh is cut into `pieces` consecutive cells here. `probes` has the point
    of each output that is a probe, on the unmoved mesh.
    """

    shape: str
    points: np.ndarray
    cells: np.ndarray
    fields: dict[str, slice]
    matrix: Any
    units: Mapping[str, str] = field(default_factory=dict)
    derived: Mapping[str, DerivedField] = field(default_factory=dict)
    turning: Mapping[str, DerivedField] = field(default_factory=dict)
    is_complex: bool = False
    pieces: int = 1
    probes: Mapping[str, np.ndarray] = field(default_factory=dict)

    def moved(self, mesh: MovingMesh, row: np.ndarray) -> "Display":
        return replace(self, points=mesh.points(row, len(self.points)), turning=mesh.turning)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def components(self) -> dict[str, Component]:
        """What can be drawn, by name: each entry of a field, and the magnitude of them all."""
        shapes = {name: (run.stop - run.start,) for name, run in self.fields.items()}
        found = {}
        for name, shape in (shapes | {n: each.shape for n, each in self.derived.items()}).items():
            if math.prod(shape) == 1:
                found[name] = Component(name, 0)
                continue
            found[f"|{name}|"] = Component(name, None)
            for entry, indices in enumerate(np.ndindex(shape)):
                found[f"{name}[{','.join(map(str, indices))}]"] = Component(name, entry)
        return found

    def component_name(self, component: Any) -> str:
        """For a name, a number from 0, or None: the first field. A vector means its magnitude."""
        known = self.components
        if component is None:
            return next(iter(known))
        if isinstance(component, str):
            for name in (component, f"|{component}|", component.replace(", ", ",")):
                if name in known:
                    return name
            raise InputError(unknown("component", component, known))
        single = [name for name, each in known.items() if each.entry is not None]
        return single[whole_below(component, len(single), "component")]

    def has_parts(self, name: str) -> bool:
        """Whether an unknown or a derived field is complex."""
        return self.is_complex if name in self.fields else self.derived[name].is_complex

    def part_name(self, component: str, part: Any) -> str | None:
        """The part to show of a component, or None for a real one as it is."""
        owner, entry = self.components[component]
        if (chosen := chosen_part(part, self.has_parts(owner))) == "phase" and entry is None:
            first = next(name for name, each in self.components.items() if each == (owner, 0))
            raise InputError(f"{component!r} has no phase: name one component, as {first!r}")
        return chosen

    def unit(self, component: str) -> str | None:
        return self.units.get(self.components[component].field)

    def values(self, dofs: np.ndarray) -> np.ndarray:
        """A dof vector's values, as (nodes, components)."""
        flat = dofs if self.matrix is None else self.matrix @ dofs
        return np.asarray(flat).reshape(len(self.points), -1)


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


def _probes(mesh: Mapping[str, Any], dimension: int) -> dict[str, np.ndarray]:
    if "probes" not in mesh:
        return {}
    names, points = mesh["probes"]["names"], checked_array(mesh["probes"], "points", 2)
    if points.shape != (len(names), dimension) or not all(isinstance(n, str) for n in names):
        raise ValueError("the probes do not fit their points")
    return dict(zip(names, points, strict=True))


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
    labels = dict(tree.get("labels", dict.fromkeys(names)))
    if len(labels) != len(sizes) or not all(isinstance(name, str) for name in labels):
        raise ValueError("the names do not fit the fields")
    fields = {n: slice(end - size, end) for n, size, end in zip(labels, sizes, ends, strict=True)}
    matrix = None if source is mesh else checked_matrix(tree, rows, dofs)
    units = {name: str(unit) for name, unit in labels.items() if unit}
    pieces, rest = divmod(len(cells), mesh.get("active", mesh["cells"]).shape[0] or len(cells) + 1)
    if rest:
        raise ValueError("the display's cells do not fit those of the mesh")
    probes = _probes(mesh, points.shape[1])
    return Display(
        tree["shape"], points, cells, fields, matrix, units, pieces=pieces, probes=probes
    )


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
        display = read_display(contents.mesh, contents.report.dofs)
        units, is_complex = contents.units["fields"], contents.reduced.frame.parts == 2
        _DISPLAYS[contents] = replace(
            display, units=units, derived=contents.derived, is_complex=is_complex
        )
    return _DISPLAYS[contents]


@dataclass(frozen=True, eq=False)
class Picture:
    """Fields to plot or export. `dofs(step)` is their vector at one of the `times`, or at step 0.

    Derived fields also read the `parameters`, and may call the external `functions`.
    """

    display: Display
    times: np.ndarray | None
    dofs: Callable[[int], np.ndarray]
    parameters: np.ndarray = field(default_factory=lambda: np.empty(0))
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def derived(self, name: str, step: int) -> np.ndarray:
        """As (nodes, ...), with the field's own shape last."""
        known = self.display.derived
        if not isinstance(name, str) or name not in known:
            advice = "" if known else ". Define one with problem.derived before the build"
            raise InputError(unknown("derived field", name, known) + advice)
        return self._evaluated(known[name], step)

    def _evaluated(self, derived: DerivedField, step: int) -> np.ndarray:
        point = np.append(self.parameters, 0.0 if self.times is None else self.times[step])
        return derived.values(self.dofs(step), point, self.functions, len(self.display.points))

    def unknown(self, name: str, step: int) -> np.ndarray:
        """One of the unknown fields, as (nodes, components)."""
        display = self.display
        if name in display.turning:
            return self._evaluated(display.turning[name], step)
        return display.values(self.dofs(step))[:, display.fields[name]]

    def entries(self, name: str, step: int) -> np.ndarray:
        """An unknown or a derived field, as (nodes, entries)."""
        if name in self.display.fields:
            return self.unknown(name, step)
        return self.derived(name, step).reshape(len(self.display.points), -1)

    def scalars(
        self, name: str, step: int, part: str | None = None, sampling: Any = None
    ) -> np.ndarray:
        """One of the display's components, or a `part` of it, at its nodes.

        A magnitude is that of the entries' parts. A `sampling` matrix first takes the entries from
        the nodes to other points.
        """
        owner, entry = self.display.components[name]
        values = self.entries(owner, step)
        values = values if sampling is None else sampling @ values
        values = PARTS[part](values) if part else values
        return np.asarray(np.linalg.norm(values, axis=1) if entry is None else values[:, entry])
