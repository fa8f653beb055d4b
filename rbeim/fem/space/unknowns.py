"""The unknown fields of a problem, their components, and the dofs that a condition names."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import skfem
from skfem.assembly.dofs import DofsView

from rbeim.errors import ProblemError, unknown
from rbeim.fem.motions import Nodal, bodies_of
from rbeim.fem.space.periodic import cell_corners
from rbeim.fem.space.points import coordinates
from rbeim.fem.space.regions import select
from rbeim.fem.system import Field
from rbeim.formats.meshes import point_tags
from rbeim.symbolic.arguments import parts_of

_VALUE = re.compile(r"u[\d^]*")  # the name of a dof that is a value at a point
_SAME_POINT = 1e-6  # of the distance to the next node, so that printed coordinates will do


def _is_composite(basis: Any) -> bool:
    return basis is not None and isinstance(basis.elem, skfem.ElementComposite)


def layout(basis: Any) -> tuple[dict[str, tuple[int, ...]], ...]:
    """For each field, the shape at a point of its value and of each derivative that it has."""
    if basis is None:
        return ({"value": ()},)
    return tuple({k: v.shape[:-2] for k, v in parts_of(each).items()} for each in basis.basis[0])


def named_fields(
    basis: Any, size: int, names: Sequence[str] | str | None, units: Mapping[str, str] | None
) -> tuple[Field, ...]:
    """Without names they are "u", or "u0", "u1", ... if there are several."""
    parts = basis.split_indices() if _is_composite(basis) else [np.arange(size)]
    if names is None:
        names = [f"u{index}" for index in range(len(parts))] if len(parts) > 1 else ["u"]
    names = list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
    if not all(isinstance(name, str) and name for name in names):
        raise ProblemError(f"fields must be a tuple of names, not {names!r:.80}")
    if len(names) != len(parts) or len(set(names)) != len(names):
        raise ProblemError(
            f"the element has {len(parts)} field(s), so fields needs as many different names, "
            f"not {names!r:.80}. A vector is one field"
        )
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise ProblemError(f"units must map the names of fields to text, not {units!r:.80}")
    for name in units:
        if name not in names:
            raise ProblemError("units: " + unknown("field", name, names))
    return tuple(
        Field(name, np.sort(dofs).astype(np.int64), units.get(name))
        for name, dofs in zip(names, parts, strict=True)
    )


def field_number(
    fields: Sequence[Field], field: str | int, label: str, others: Sequence[str] = ()
) -> int:
    """Of a field that is given by its name or its number. `label` says who asks, and
    `others` are the further names that they take."""
    names = [each.name for each in fields]
    if isinstance(field, str) and field in names:
        return names.index(field)
    if isinstance(field, Integral) and not isinstance(field, bool) and 0 <= field < len(names):
        return int(field)
    raise ProblemError(
        f"{label}: {unknown('field', field, [*names, *others])}. Give one of them or its "
        "number from 0; Problem(..., fields=(...)) names them"
    )


def dof_names(basis: Any) -> np.ndarray:
    """The element's name for each dof, such as "u", "u^2" or "u_x"."""
    names = np.full(basis.N, "", dtype=object)
    kinds = [basis.nodal_dofs, basis.facet_dofs, basis.edge_dofs, basis.interior_dofs]
    rows = [row for kind in kinds if kind.size for row in kind]
    for name, row in zip(basis.elem.dofnames, rows, strict=False):
        names[row[row < basis.N]] = name
    return names


def _components(basis: Any, fields: Sequence[Field], number: int) -> list[np.ndarray]:
    """The dofs of each component of one field. Those of a vector take turns."""
    element = basis.elem.elems[number] if _is_composite(basis) else getattr(basis, "elem", None)
    count = element.dim if isinstance(element, skfem.ElementVector) else 1
    return [fields[number].dofs[component::count] for component in range(count)]


def by_component(
    basis: Any,
    fields: Sequence[Field],
    dofs: np.ndarray,
    field: int | None = None,
    components: Any = None,
) -> tuple[tuple[np.ndarray, ...], ...]:
    """Some dofs, as a part for each of the chosen `components`, with an array for each of its own.

    Components count within a `field`. With none, those of a composite element are its fields.
    """
    if field is None and len(fields) > 1:
        parts = [_components(basis, fields, number) for number in range(len(fields))]
    else:
        parts = [[each] for each in _components(basis, fields, field or 0)]
    components = range(len(parts)) if components is None else components
    chosen = [components] if np.ndim(components) == 0 else list(components)
    wanted = np.zeros(sum(len(each.dofs) for each in fields), dtype=bool)
    wanted[dofs] = True
    found = []
    for each in chosen or [None]:
        if not isinstance(each, str) and each in range(len(parts)):
            found.append(tuple(part[wanted[part]] for part in parts[each]))
            continue
        names = np.full(len(wanted), "") if basis is None else dof_names(basis)
        if field is not None:  # a composite element appends the field's number to each name
            own, names = names[fields[field].dofs], np.full(len(wanted), "", dtype=object)
            short = each not in own and len(fields) > 1
            names[fields[field].dofs] = [name.rpartition("^")[0] for name in own] if short else own
        if not each or each not in names:
            raise ProblemError(
                f"unknown component {each!r}: give numbers from 0 to {len(parts) - 1}, "
                f"or dof names out of {', '.join(sorted(set(names) - {''}))}"
            )
        found.append((np.flatnonzero(wanted & (names == each)),))
    return tuple(found)


def valued_dofs(basis: Any, dofs: np.ndarray, label: str, *, constant: bool) -> np.ndarray:
    """Those of the dofs that take a function's values. Raises unless they are point values."""
    placed = np.isfinite(basis.doflocs[:, dofs]).all(axis=0)
    if constant:  # it has no part in the modes of a hierarchical basis
        dofs, placed = dofs[placed], placed[placed]
    names = set(np.where(placed, dof_names(basis)[dofs], "modes"))
    if not all(map(_VALUE.fullmatch, names)):
        raise ProblemError(
            f"{label} needs dofs that are point values, but this element has "
            f"{', '.join(sorted(names))}; use a nodal element, or give a dof vector"
        )
    return dofs


def nodal_fields(basis: Any, fields: Sequence[Field]) -> tuple[Nodal, ...]:
    """The fields whose dofs all are point values, as those of Lagrange elements are."""
    if basis is None or not hasattr(basis, "doflocs"):
        return ()
    found, bodies = [], bodies_of(basis)
    elements = basis.elem.elems if _is_composite(basis) else [basis.elem]
    for number, element in enumerate(elements):
        dofs = np.array(_components(basis, fields, number))
        places = basis.doflocs[:, dofs[0]]
        if all(map(_VALUE.fullmatch, element.dofnames)) and np.isfinite(places).all():
            found.append(Nodal(fields[number].name, dofs, places, bodies[dofs[0]]))
    return tuple(found)


def point_dofs(basis: Any, point: Any, among: np.ndarray) -> np.ndarray:
    """Those of some dofs that lie at a point."""
    x = coordinates(basis, point, "dirichlet(point=...)")
    places = basis.doflocs[:, among]
    distances = np.nan_to_num(np.linalg.norm(places - x, axis=0), nan=np.inf)
    nearest = places[:, [distances.argmin()]]
    apart = np.nan_to_num(np.linalg.norm(places - nearest, axis=0), nan=np.inf)
    noise = 64 * np.finfo(float).eps * np.abs(cell_corners(basis.mesh)).max()
    spacing = apart[apart > noise].min(initial=np.ptp(basis.mesh.p))
    if distances.min() > _SAME_POINT * spacing + noise:
        raise ProblemError(
            f"there is no node at the Dirichlet point {x.ravel().tolist()}; "
            f"the nearest is at {nearest.ravel().tolist()}"
        )
    return among[apart <= noise]


def numbered_dofs(given: Any, size: int, call: str = "dirichlet") -> np.ndarray:
    """Dofs by their numbers, or by a mask, in a problem without a mesh."""
    dofs = np.ravel(list(given) if isinstance(given, set | range) else given)
    if dofs.dtype == bool and len(dofs) == size:
        dofs = np.flatnonzero(dofs)
    if dofs.dtype.kind not in "iu" or not len(dofs) or dofs.min() < 0 or dofs.max() >= size:
        raise ProblemError(
            f"without a mesh, {call} takes the numbers of dofs from 0 to {size - 1}, "
            f"not {given!r:.60}"
        )
    return dofs


def boundary_dofs(basis: Any, boundary: Any) -> np.ndarray:
    """The dofs on any of: facet tags, functions of x, point tags, and results of `get_dofs`."""
    if boundary is None:
        return basis.get_dofs().all()
    mesh, found, tags = basis.mesh, [], []
    facet_tags = set(map(str, mesh.boundaries or {}))
    points = {str(name): nodes for name, nodes in point_tags(mesh).items()}
    given = list(boundary) if isinstance(boundary, list | tuple | set | frozenset) else [boundary]
    for each in given:
        if isinstance(each, DofsView):
            if (each.obj.N, each.obj.element_dofs.shape) != (
                basis.N,
                basis.dofs.element_dofs.shape,
            ):
                raise ProblemError(
                    "dirichlet was given the dofs of another basis than the problem's"
                )
            found.append(each.flatten())
        elif isinstance(each, np.ndarray):
            raise ProblemError(
                "a boundary is not an array, whose numbers could be of dofs or of facets; give "
                'basis.get_dofs(...) itself, or narrowed as in basis.get_dofs(...).keep(["u^1"])'
            )
        elif isinstance(each, str | Integral) and str(each) in points.keys() - facet_tags:
            found.append(basis.dofs.get_vertex_dofs(points[str(each)]).flatten())
        else:
            tags.append(each)
    if tags or not given:
        found.append(basis.get_dofs(select(mesh, "boundary", tags, fixing=True)).all())
    return np.unique(np.concatenate(found))
