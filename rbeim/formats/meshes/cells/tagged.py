"""scikit-fem's meshes, made to keep their tags, normals and curves when their cells change.

scikit-fem's own methods do the work on a bare first-order copy, and the rest is inherited.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skfem
from skfem.io.meshio import TYPE_MESH_MAPPING

from rbeim.errors import InputError
from rbeim.formats.meshes.cells import lineage
from rbeim.formats.meshes.cells.mapping import RoundOffMapping
from rbeim.formats.meshes.source import Groups


def point_tags(mesh: skfem.Mesh) -> dict[str, np.ndarray]:
    """The vertex numbers in each tag of single points. Only meshes from `read_mesh` have any."""
    return dict(mesh._points or {}) if isinstance(mesh, Tagged) else {}


class Tagged:
    """What the meshes of `read_mesh` add to scikit-fem's."""

    _points: Groups | None = None
    _warned: bool = False  # of cells that do not fit together

    def _mapping(self: Any) -> skfem.Mapping:
        if not self.affine and not hasattr(self, "_cached_mapping"):
            self._cached_mapping = RoundOffMapping(self, self.elem(), self.bndelem)
        return skfem.Mesh._mapping(self)

    @property
    def _curved(self: Any) -> bool:
        return len(self.elem.doflocs) > len(self.t)

    def _bare(self: Any) -> skfem.Mesh:
        plain = _CLASSES[self.refdom, False].__bases__[1]
        sort = plain.sort_t if self._curved else self.sort_t
        return plain(np.ascontiguousarray(self.p[:, : self.nvertices]), self.t, sort_t=sort)

    def _inherited(self: Any, line: lineage.Lineage, numbers: np.ndarray | None = None) -> Any:
        """The derived mesh with this one's tags. `numbers` has each vertex's new number, or -1."""
        derived, points = line.derived, point_tags(self)
        if numbers is not None:
            points = {name: np.setdiff1d(numbers[old], [-1]) for name, old in points.items()}
        return _CLASSES[derived.refdom, self._curved](
            line.curved_nodes() if self._curved else derived.p,
            derived.t,
            self.boundaries and {name: line.facets(old) for name, old in self.boundaries.items()},
            self.subdomains and {name: line.cells(old) for name, old in self.subdomains.items()},
            sort_t=derived.sort_t,
            _points={name: new for name, new in points.items() if len(new)} or None,
            _warned=self._warned,
        )

    def _renumbered(self: Any, derived: skfem.Mesh, numbers: np.ndarray) -> Any:
        line = lineage.by_nodes(self, derived, numbers[self.t], self.refdom.p)
        return self._inherited(line, numbers)

    def _uniform(self: Any) -> Any:
        return self._inherited(lineage.by_halving(self, self._bare().refined()))

    def _adaptive(self: Any, marked: np.ndarray) -> Any:
        if len(self.t) != self.dim() + 1:
            raise InputError(
                "quadrilaterals and hexahedra can only be refined all at once, since refining "
                "some of them leaves hanging nodes"
            )
        if not np.size(marked):
            return self.copy()
        marked = np.unique(np.arange(self.nelements)[marked])
        try:
            line = lineage.by_position(self, self._bare().refined(marked))
        except (AssertionError, IndexError, ValueError) as error:
            raise InputError(
                "these cells cannot be bisected: the mesh has a crack or an overlap, or the "
                "bisection spreads too far for scikit-fem; refine all cells instead"
            ) from error
        return self._inherited(line)

    def restrict(
        self: Any,
        elements: Any,
        return_mapping: bool = False,
        skip_boundaries: bool = False,
        skip_subdomains: bool = False,
    ) -> Any:
        part, vertices = self._bare().restrict(self.normalize_elements(elements), True)
        numbers = np.full(self.nvertices, -1, dtype=np.int32)
        numbers[vertices] = np.arange(len(vertices))
        skipped = {"_boundaries": skip_boundaries, "_subdomains": skip_subdomains}
        mesh = replace(self._renumbered(part, numbers), **{k: None for k in skipped if skipped[k]})
        return (mesh, vertices) if return_mapping else mesh

    def remove_unused_nodes(self) -> Any:
        return self.restrict(True)

    def remove_duplicate_nodes(self: Any) -> Any:
        bare = self._bare()
        points, numbers = np.unique(bare.p, axis=1, return_inverse=True)
        numbers = numbers.ravel()
        joined = replace(bare, doflocs=np.ascontiguousarray(points), t=numbers[bare.t])
        return replace(self._renumbered(joined, numbers), _warned=False)

    def smoothed(self: Any, fixed_nodes: np.ndarray | None = None) -> Any:
        """Unless `fixed_nodes` is given, the outlines of all tags stay where they are."""
        if fixed_nodes is None:
            outlines = [self.facets_around(name) for name in self.subdomains or {}]
            facets = [self.boundary_facets(), *(self.boundaries or {}).values(), *outlines]
            vertices = [self.facets[:, each].ravel() for each in facets]
            fixed_nodes = np.concatenate([*vertices, *point_tags(self).values()])
        moved = self._bare().smoothed(fixed_nodes)
        return self._renumbered(moved, np.arange(self.nvertices))

    def __add__(self: Any, other: skfem.Mesh) -> skfem.Mesh:
        """As in scikit-fem, the sum of two meshes has no tags."""
        if self._curved:
            raise InputError("scikit-fem cannot join second-order meshes; join them in the mesher")
        return self._bare() + other


class _Simplices(Tagged):
    def oriented(self: Any) -> Any:
        return self._renumbered(self._bare().oriented(), np.arange(self.nvertices))


class _Quadrilaterals(Tagged):
    def to_meshtri(self: Any, x: np.ndarray | None = None, style: str | None = None) -> Any:
        result = self._bare().to_meshtri(x, style)
        nodes = np.vstack([self.t, self.nvertices + np.arange(self.nelements)])
        places = np.column_stack([self.refdom.p, self.refdom.p.mean(axis=1)])
        triangles = result if x is None else result[0]
        mesh = self._inherited(lineage.by_nodes(self, triangles, nodes, places))
        return mesh if x is None else (mesh, result[1])


class _Hexahedra(Tagged):
    def to_meshtet(self: Any) -> Any:
        return self._renumbered(self._bare().to_meshtet(), np.arange(self.nvertices))


def _mesh_class(methods: type, plain: type) -> Any:
    """What `Tagged` adds becomes fields, so that scikit-fem's copies of a mesh have it too."""
    members = {"__module__": __name__, "__annotations__": Tagged.__annotations__}
    kind: Any = dataclass(repr=False)(type(plain.__name__, (methods, plain), members))
    # `mesh.save` looks the cell type up by the exact class.
    TYPE_MESH_MAPPING[kind] = TYPE_MESH_MAPPING[plain]
    _CLASSES[kind.elem.refdom, plain.__name__.endswith("2")] = kind
    return kind


_CLASSES: dict[tuple[type, bool], Any] = {}  # by reference cell, and whether of second order
MeshLine1 = _mesh_class(_Simplices, skfem.MeshLine1)
MeshTri1 = _mesh_class(_Simplices, skfem.MeshTri1)
MeshTri2 = _mesh_class(_Simplices, skfem.MeshTri2)
MeshTet1 = _mesh_class(_Simplices, skfem.MeshTet1)
MeshTet2 = _mesh_class(_Simplices, skfem.MeshTet2)
MeshQuad1 = _mesh_class(_Quadrilaterals, skfem.MeshQuad1)
MeshQuad2 = _mesh_class(_Quadrilaterals, skfem.MeshQuad2)
MeshHex1 = _mesh_class(_Hexahedra, skfem.MeshHex1)
MeshHex2 = _mesh_class(_Hexahedra, skfem.MeshHex2)
