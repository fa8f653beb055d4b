"""Check the arguments of each call that states a term, and make the `Term`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.groups import Role
from rbeim.fem.outputs.functions import TracedFunctional
from rbeim.fem.space import unknowns
from rbeim.fem.space.regions import Region, select
from rbeim.fem.terms.arrays import checked_array, is_array
from rbeim.fem.terms.data_fields import value_at_dofs
from rbeim.fem.terms.forms import TracedForm

# For each call, the role of a bilinear form or a matrix, and that of a linear form or a vector.
_ROLES: dict[str, tuple[Role | None, Role | None]] = {
    "lhs": (Role.STIFFNESS, Role.LOAD),
    "rhs": (None, Role.LOAD),
    "mass": (Role.MASS, None),
    "output": (None, Role.OUTPUT),
}


def need_mesh(definition: Definition, label: str, advice: str) -> None:
    if definition.basis is None:
        raise ProblemError(f"{label} needs a mesh, and this problem has none: {advice}")


def shown(tags: Any) -> str:
    if isinstance(tags, list | tuple) and len(tags) <= 16:
        return repr(tags) if all(shown(tag) == repr(tag) for tag in tags) else "a selection"
    return (
        repr(tags) if isinstance(tags, str | int | np.integer | set | frozenset) else "a selection"
    )


def region_of(definition: Definition, kind: str, subdomain: Any, boundary: Any) -> Region:
    if subdomain is not None and boundary is not None:
        raise ProblemError(f"a term of {kind} takes a subdomain or a boundary, not both")
    mesh = definition.basis.mesh
    cells = None if subdomain is None else select(mesh, "subdomain", subdomain)
    facets = None if boundary is None else select(mesh, "boundary", boundary)
    return Region(definition.basis, cells, facets)


def term(
    definition: Definition,
    call: str,
    form: Any,
    coefficient: Any,
    subdomain: Any,
    boundary: Any,
    output: str = "",
) -> Term:
    """For a `call` of "lhs", "rhs", "mass" or "output", with a form, a matrix or a vector."""
    kind = f"output {output!r}" if output else call
    number = 1 + sum(each.label.startswith(f"{kind} term ") for each in definition.terms)
    label, where = f"{kind} term {number}", subdomain if boundary is None else boundary
    matrix, vector = _ROLES[call]
    traced, array = None, None
    if is_array(form):
        array = checked_array(
            form, definition.size, label, matrix=bool(matrix), vector=bool(vector)
        )
        role = matrix if array.ndim == 2 else vector
        label += " (matrix)" if array.ndim == 2 else " (vector)"
        if where is not None:
            raise ProblemError(
                f"{label} is already assembled, so it takes no subdomain or boundary"
            )
    else:
        role = matrix if isinstance(form, skfem.BilinearForm) else None
        role = vector if isinstance(form, skfem.LinearForm) else role
        is_functional = bool(output) and isinstance(form, skfem.Functional)
        role = Role.OUTPUT if is_functional else role
        if role is None or form.form is None:
            needed = "BilinearForm or a matrix" if matrix else "LinearForm or a vector"
            needed += ", or a Functional" if output else ""
            raise ProblemError(f"{kind} needs a scikit-fem {needed}, not a {type(form).__name__}")
        name = getattr(form.form, "__name__", "form")
        label += f" ({name})" if where is None else f" ({name} on {shown(where)})"
        need_mesh(definition, label, "give a matrix or a vector, or give Problem a basis")
        region = region_of(definition, kind, subdomain, boundary)
        tracer = TracedFunctional if is_functional else TracedForm
        traced = tracer(form, region, definition.setting, label)
    assert role is not None
    sign = -1.0 if call == "lhs" and role is Role.LOAD else 1.0
    coefficient = 1.0 if coefficient is None else coefficient
    return Term(role, label, coefficient, traced, array, sign=sign, output=output)


def dirichlet(
    definition: Definition, boundary: Any, value: Any, field: Any, components: Any, point: Any
) -> Term:
    basis, fields, size = definition.basis, definition.fields, definition.size
    label = "the Dirichlet value" + ("" if field is None else f" of {field!r}")
    label += "" if boundary is None else f" on {shown(boundary)}"
    number = None if field is None else unknowns.field_number(fields, field, label)
    among = np.arange(size) if number is None else fields[number].dofs
    if point is not None:
        need_mesh(definition, "dirichlet(point=...)", "give the numbers of the dofs")
        if boundary is not None:
            raise ProblemError("dirichlet takes a boundary or a point, not both")
        dofs = unknowns.point_dofs(basis, point, among)
        label += f" at {np.ravel(point).tolist()}"
    elif basis is None:
        dofs = among = unknowns.numbered_dofs(boundary, size)
    else:
        dofs = unknowns.boundary_dofs(basis, boundary)
    if not np.isin(dofs, among).any():
        owner = "this element" if number is None else f"the field {fields[number].name!r}"
        raise ProblemError(f"{owner} has no dofs on the boundary: impose the value weakly")
    parts = unknowns.by_component(basis, fields, dofs, number, components)
    if point is not None and not any(len(each) for part in parts for each in part):
        raise ProblemError(f"{label} fixes nothing: components {components!r} have no node there")
    value = value_at_dofs(value, size, among, sum(map(len, parts)))
    return Term(Role.BOUNDARY, label, value, dofs=parts)


def initial(definition: Definition, given: Any) -> list[Term]:
    """The initial state: one term, or one for each field that a mapping names."""
    fields, size, label = definition.fields, definition.size, "the initial state"
    values: dict[int | None, Any] = {None: given}
    if isinstance(given, Mapping):
        values = {unknowns.field_number(fields, key, label): each for key, each in given.items()}
        if len(values) < len(given):
            raise ProblemError(f"{label} gives one field twice, by its name and by its number")
    terms = []
    for number, value in (values or {None: 0.0}).items():
        dofs = np.arange(size) if number is None else fields[number].dofs
        parts = unknowns.by_component(definition.basis, fields, dofs, number)
        value = value_at_dofs(value, size, dofs, sum(map(len, parts)))
        name = label if number is None else f"{label} of {fields[number].name!r}"
        terms.append(Term(Role.INITIAL, name, value, dofs=parts))
    return terms
