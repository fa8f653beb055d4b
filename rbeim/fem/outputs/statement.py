"""Check the arguments of `reaction`, `derived`, `probe` and `maximum`, and make their terms."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import skfem

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Largest, Probe, Term
from rbeim.fem.groups import Role
from rbeim.fem.outputs.functions import TracedField
from rbeim.fem.space import unknowns
from rbeim.fem.space.points import cells_at
from rbeim.fem.space.regions import Region
from rbeim.fem.terms.statement import need_mesh, region_of, shown


def entry_number(shape: tuple[int, ...], component: Any, label: str) -> int:
    """Of a component that is given as a number, counted row by row, or as a tuple of indices."""
    count = math.prod(shape)
    if isinstance(component, tuple | list) and tuple(component) in (known := [*np.ndindex(shape)]):
        return known.index(tuple(component))
    if component is None and count == 1:
        return 0
    if isinstance(component, Integral) and 0 <= int(component) < count:
        return int(component)
    indices = f", or indices up to {tuple(size - 1 for size in shape)}" if len(shape) > 1 else ""
    raise ProblemError(f"{label} needs a component from 0 to {count - 1}{indices}")


def _one_kind(basis: Any, dofs: np.ndarray, label: str) -> np.ndarray:
    """Forces and moments make no sum. Modes, which lie at no point, take no part in one."""
    placed = np.isfinite(basis.doflocs[:, dofs]).all(axis=0)
    dofs = dofs[placed] if placed.any() else dofs
    if len(names := sorted(set(unknowns.dof_names(basis)[dofs]))) > 1:
        raise ProblemError(
            f"{label} would add up dofs of different kinds: give component= one of {names}"
        )
    return dofs


def reaction(
    definition: Definition, name: str, boundary: Any, field: Any, component: Any, scale: Any
) -> Term:
    basis, fields = definition.basis, definition.fields
    label = f"reaction {name!r}" + ("" if boundary is None else f" on {shown(boundary)}")
    number = unknowns.field_number(fields, 0 if field is None else field, label)
    if basis is None:
        dofs = unknowns.numbered_dofs(boundary, definition.size, "reaction")
    else:
        dofs = unknowns.boundary_dofs(basis, boundary)
    if not isinstance(component, str):
        count = len(unknowns.by_component(basis, fields, dofs, number))
        component = entry_number((count,), component, label)
    ((dofs,),) = unknowns.by_component(basis, fields, dofs, number, component)
    dofs = dofs if basis is None else _one_kind(basis, dofs, label)
    return Term(Role.OUTPUT, label, scale, dofs=((dofs,),), output=name)


def derived(definition: Definition, name: str, function: Callable[[Any], Any]) -> Term:
    if not isinstance(name, str) or not name:
        raise ProblemError(f"a derived field needs a name as its first argument, not {name!r:.60}")
    if name in definition.derived or any(name == each.name for each in definition.fields):
        raise ProblemError(f"there is already a field named {name!r}")
    label = f"the derived field {name!r}"
    need_mesh(definition, label, "compute it from answer.field()")
    function = function.form if isinstance(function, skfem.Functional) else function
    if not callable(function) or isinstance(function, skfem.LinearForm | skfem.BilinearForm):
        raise ProblemError(f"{label} needs a function of w, not a {type(function).__name__}")
    form = TracedField(function, Region(definition.basis), definition.setting, label)
    return Term(Role.DERIVED, label, 1.0, form)


def probe(definition: Definition, name: str, point: Any, field: str, component: Any) -> Term:
    """Of a derived field."""
    label, form = f"probe {name!r} of {field!r}", definition.derived[field].form
    assert isinstance(form, TracedField)
    try:
        shape = form.shape()
    except ProblemError:
        pass  # it may read a variable that is not yet set; a solve will tell
    else:
        entry_number(shape, component, label)
    place = Probe(field, component, *cells_at(definition.basis, name, point))
    return Term(Role.OUTPUT, label, 1.0, output=name, probe=place)


def peak_entries(shape: tuple[int, ...], component: Any, label: str) -> list[int]:
    """One component, or all those of a vector, whose length is then meant."""
    if component is None and len(shape) == 1:
        return list(range(shape[0]))
    return [entry_number(shape, component, label)]


def maximum(
    definition: Definition, name: str, field: Any, component: Any, subdomain: Any, boundary: Any
) -> Term:
    label = f"maximum {name!r}"
    need_mesh(definition, label, "take it of answer.field()")
    if isinstance(field, str) and field in definition.derived:
        form = definition.derived[field].form
        assert isinstance(form, TracedField)
        try:
            shape = form.shape()
        except ProblemError:
            shape = None  # it may read a variable that is not yet set; a solve will tell
    else:
        field = unknowns.field_number(definition.fields, field, label, list(definition.derived))
        shape = definition.setting.layout[field]["value"]
    if shape is not None:
        peak_entries(shape, component, label)
    cells = region_of(definition, label, subdomain, None)
    facets = None if boundary is None else region_of(definition, label, None, boundary).facets
    peak = Largest(field, component, replace(cells, facets=facets))
    return Term(Role.PEAK, label, 1.0, output=name, peak=peak)
