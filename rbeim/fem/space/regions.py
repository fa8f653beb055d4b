"""Tags, the cells and facets they name, and the places where coefficients are evaluated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from skfem.generic_utils import OrientedBoundary

from rbeim.errors import ProblemError, unknown
from rbeim.fem.space.catalogue import forget_points
from rbeim.formats.meshes.boundaries import OrientedFacets
from rbeim.formats.meshes.cells.mapping import RoundOffMapping


def _tagged(mesh: Any, kind: str, tag: Any) -> np.ndarray:
    if callable(tag):
        if kind == "subdomain":
            found = mesh.elements_satisfying(tag)
        else:
            found = mesh.facets_satisfying(tag, boundaries_only=True)
    else:
        known = (mesh.subdomains if kind == "subdomain" else mesh.boundaries) or {}
        by_text = {str(name): members for name, members in known.items()}
        if not isinstance(tag, str | int | np.integer):
            raise ProblemError(
                f"a {kind} is a tag, a list of tags or a function of x, not a {type(tag).__name__}"
            )
        if str(tag) not in by_text:
            other = "boundary" if kind == "subdomain" else "subdomain"
            there = str(tag) in (
                (mesh.boundaries if kind == "subdomain" else mesh.subdomains) or {}
            )
            hint = f". It is a {other} tag" if there else ""
            raise ProblemError(unknown(f"{kind} tag", tag, by_text) + hint)
        found = np.asanyarray(by_text[str(tag)])
        found = np.flatnonzero(found) if found.dtype == bool else found
    if not len(found):
        members = "cell" if kind == "subdomain" else "facet"
        name = "that the function selects" if callable(tag) else repr(tag)
        raise ProblemError(f"the {kind} {name} is empty: it holds no {members}")
    return found


def select(mesh: Any, kind: str, tags: Any) -> np.ndarray:
    """The cells of a "subdomain", or the facets of a "boundary", under any of the tags."""
    tags = list(tags) if isinstance(tags, list | tuple | set | frozenset) else [tags]
    if not tags:
        raise ProblemError(f"the list of {kind} tags is empty")
    parts = [_tagged(mesh, kind, tag) for tag in tags]
    members, first = np.unique(np.concatenate(parts), return_index=True)
    if not any(isinstance(part, OrientedBoundary) for part in parts):
        return np.asarray(members)
    sides = [getattr(part, "ori", np.zeros(len(part), dtype=int)) for part in parts]
    return OrientedFacets(np.asarray(members), np.concatenate(sides)[first])


def restricted(basis: Any, cells: np.ndarray | None, facets: np.ndarray | None) -> Any:
    """The basis that integrates over some cells, or some facets, or all of it."""
    forget_points(basis.elem)
    shared = {"mapping": basis.mapping, "dofs": basis.dofs, "disable_doflocs": True}
    if facets is not None:
        if type(basis.mapping) is skfem.MappingIsoparametric:  # fails far from the origin
            mapping = basis.mapping
            shared["mapping"] = RoundOffMapping(basis.mesh, mapping.elem, mapping.bndelem)
        return skfem.FacetBasis(basis.mesh, basis.elem, facets=facets, **shared)
    if cells is None:
        return basis
    if basis.tind is not None:
        cells = np.intersect1d(cells, basis.tind)
    return skfem.CellBasis(
        basis.mesh, basis.elem, quadrature=basis.quadrature, elements=cells, **shared
    )


@dataclass(frozen=True, eq=False)
class Field:
    """Known data: one value per "dof", "cell" or "vertex", or one component of a dof vector."""

    values: np.ndarray
    per: str
    component: int = 0


def _vertex_values(basis: Any, field: Field, cells: np.ndarray, reference: Any) -> Any:
    """Interpolate linearly between the corners of each cell."""
    mesh = basis.mesh
    straight = next(kind for kind in type(mesh).__mro__ if kind.__name__.endswith("1"))
    element = straight.elem()  # type: ignore[attr-defined]
    return sum(
        field.values[mesh.t[corner, cells], None] * element.lbasis(reference, corner)[0]
        for corner in range(len(mesh.t))
    )


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The quadrature points of a basis, cell by cell."""

    basis: Any

    @property
    def points(self) -> np.ndarray:
        x = np.asarray(self.basis.global_coordinates())
        return x.reshape(len(x), -1)

    @property
    def measure(self) -> np.ndarray:
        return np.ravel(self.basis.dx)

    def field(self, field: Field) -> np.ndarray:
        basis = self.basis
        cells = np.arange(basis.nelems) if basis.tind is None else basis.tind
        if field.per == "cell":
            return np.repeat(field.values[cells], basis.dx.shape[1])
        if field.per == "vertex":
            reference = basis.X
            if isinstance(basis, skfem.FacetBasis):
                reference = basis.mapping.invF(np.asarray(basis.global_coordinates()), tind=cells)
            return _vertex_values(basis, field, cells, reference).ravel()
        values = np.asarray(basis.interpolate(field.values))
        return values.reshape(-1, basis.dx.size)[field.component]

    def shapes(self, states: list[int]) -> np.ndarray:
        """Rows of (u, grad u) for each shape function, as (states, functions, cells, points)."""
        shapes = []
        for function, *_ in self.basis.basis:
            parts = [function] if function.grad is None else [function, function.grad]
            flat = np.concatenate([np.reshape(part, (-1, *self.basis.dx.shape)) for part in parts])
            if max(states) >= len(flat):
                raise ProblemError("a coefficient reads u.grad, but this element has no gradient")
            shapes.append(flat[states])
        return np.stack(shapes, axis=1)


@dataclass(frozen=True, eq=False)
class Nodes:
    """The locations of some dofs."""

    basis: Any
    dofs: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return self.basis.doflocs[:, self.dofs]

    @property
    def measure(self) -> np.ndarray:
        return np.ones(len(self.dofs))

    def field(self, field: Field) -> np.ndarray:
        """The field at each dof; one that jumps there is averaged over the cells around."""
        basis = self.basis
        forget_points(basis.elem)
        nodes = basis.elem.doflocs.T
        quadrature = nodes, np.ones(nodes.shape[1])
        nodal = skfem.CellBasis(basis.mesh, basis.elem, basis.mapping, quadrature=quadrature)
        owners = nodal.element_dofs.T.ravel()
        sums = np.bincount(owners, Quadrature(nodal).field(field))
        return sums[self.dofs] / np.bincount(owners)[self.dofs]


def data_at(places: Quadrature | Nodes, keys: list[Any], wanted: Any = None) -> np.ndarray:
    """One row per key: a coordinate or a field. Rows that are not `wanted` stay zero."""
    points = places.points
    data = np.zeros((len(keys), points.shape[1]))
    for index, key in enumerate(keys):
        if wanted is None or index in wanted:
            data[index] = places.field(key) if isinstance(key, Field) else points[key]
    return data


def dof_names(basis: Any) -> np.ndarray:
    """The element's name for each dof, such as "u", "u^2" or "u_x"."""
    names = np.full(basis.N, "", dtype=object)
    kinds = [basis.nodal_dofs, basis.facet_dofs, basis.edge_dofs, basis.interior_dofs]
    rows = [row for kind in kinds if kind.size for row in kind]
    for name, row in zip(basis.elem.dofnames, rows, strict=False):
        names[row[row < basis.N]] = name
    return names
