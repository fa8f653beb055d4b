"""The places where coefficients and forms are evaluated, and the data and the jets there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import skfem

from rbeim.fem.space.catalogue import forget_points
from rbeim.fem.space.cell_frames import CellFrame, MapData
from rbeim.fem.space.periodic import corner_element
from rbeim.symbolic.arguments import Setting
from rbeim.symbolic.expression import Jet
from rbeim.symbolic.points import Points


class Geometry(NamedTuple):
    """The key of a form's w.h, or of one `axis` of its w.n. A coordinate's key is its axis."""

    name: str
    axis: int = 0


@dataclass(frozen=True, eq=False)
class DataField:
    """The key of known data: one value per "dof", "cell" or "vertex".

    Of a dof vector it is one `jet`. With none it is the first field's value inside a cell, and at
    a dof that dof's own entry.
    """

    values: np.ndarray
    per: str
    jet: Jet | None = None

    @property
    def is_dof_vector(self) -> bool:
        return self.per == "dof" and self.jet is None


def _vertex_values(basis: Any, field: DataField, cells: np.ndarray, reference: Any) -> Any:
    """Interpolate linearly between the corners of each cell."""
    mesh = basis.mesh
    element = corner_element(mesh)()
    return sum(
        field.values[mesh.t[corner, cells], None] * element.lbasis(reference, corner)[0]
        for corner in range(len(mesh.t))
    )


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The quadrature points of a basis, cell by cell."""

    basis: Any

    @property
    def coordinates(self) -> np.ndarray:
        x = self.geometry("x")
        return x.reshape(len(x), -1)

    @property
    def measure(self) -> np.ndarray:
        return np.ravel(self.basis.dx)

    @property
    def sites(self) -> np.ndarray:
        """A number for each cell, or for each side of a facet, that all regions agree on."""
        basis = self.basis
        if isinstance(basis, skfem.FacetBasis):
            facets = np.asarray(basis.find, dtype=np.int64)
            return np.asarray(2 * facets + (basis.tind != basis.mesh.f2t[0, facets]))
        return np.arange(basis.nelems) if basis.tind is None else np.asarray(basis.tind)

    @cached_property
    def frame(self) -> CellFrame:
        basis = self.basis
        cells = np.arange(basis.nelems) if basis.tind is None else np.asarray(basis.tind)
        if not isinstance(basis, skfem.FacetBasis):
            return CellFrame(basis, cells, basis.X)
        reference = basis.mapping.invF(self.geometry("x"), tind=cells)
        return CellFrame(basis, cells, reference, self.geometry("n"))

    def points(self, rows: np.ndarray) -> Points:
        return Points(self.basis.dx.shape, self.data, rows)

    def geometry(self, name: str) -> np.ndarray:
        """A form's w.x, w.n or w.h, with the last axes (cells, points)."""
        basis = self.basis
        if name == "h":
            return np.broadcast_to(np.asarray(basis.mesh_parameters()), basis.dx.shape)
        return np.asarray(basis.global_coordinates() if name == "x" else basis.normals)

    def _jet(self, function: int, jet: Jet) -> np.ndarray:
        field = self.basis.basis[function][jet.field]
        part = field if jet.derivative == "value" else getattr(field, jet.derivative)
        return np.broadcast_to(np.asarray(part)[jet.entry], self.basis.dx.shape)

    def jets(self, wanted: Sequence[Jet]) -> list[dict[Any, np.ndarray]]:
        """For each basis function of a cell, those of its jets that are not zero throughout."""
        found = [{jet: self._jet(i, jet) for jet in wanted} for i in range(self.basis.Nbfun)]
        return [{k: v for k, v in jets.items() if v[0].any() or v.any()} for jets in found]

    def shapes(self, states: Sequence[Jet]) -> np.ndarray:
        """Those jets of each basis function, as (states, functions, cells, points)."""
        return np.array([[self._jet(i, jet) for i in range(self.basis.Nbfun)] for jet in states])

    def data(self, key: int | Geometry | DataField | MapData) -> np.ndarray:
        """The values of a DATA node, as (cells, points)."""
        basis = self.basis
        if isinstance(key, MapData):
            return key.read(self.frame)
        if isinstance(key, Geometry):
            return self.geometry("n")[key.axis] if key.name == "n" else self.geometry("h")
        if not isinstance(key, DataField):
            return self.geometry("x")[key]
        if key.per == "cell":
            return np.broadcast_to(key.values[self.frame.cells, None], basis.dx.shape)
        if key.per == "vertex":
            return _vertex_values(basis, key, self.frame.cells, self.frame.reference)
        values = np.zeros(basis.dx.shape)
        for function, dofs in enumerate(basis.element_dofs):
            values += key.values[dofs, None] * self._jet(function, key.jet or Jet(0, "value", ()))
        return values


class _Interleaved(NamedTuple):
    """Stands for a basis in which each function φ is followed by iφ."""

    dx: np.ndarray
    element_dofs: np.ndarray
    Nbfun: int
    N: int


def interleaved(dofs: np.ndarray) -> np.ndarray:
    """The real unknowns 2d and 2d + 1 of each complex dof d, along the first axis."""
    return np.stack([2 * dofs, 2 * dofs + 1], axis=1).reshape(2 * len(dofs), *dofs.shape[1:])


@dataclass(frozen=True, eq=False)
class ComplexQuadrature(Quadrature):
    """The same points as `real`, where the jets of both parts of a complex solution can be read."""

    real: Quadrature

    @classmethod
    def of(cls, real: Quadrature) -> "ComplexQuadrature":
        basis = real.basis
        dofs = interleaved(basis.element_dofs)
        return cls(_Interleaved(basis.dx, dofs, len(dofs), 2 * int(basis.N)), real)

    @property
    def frame(self) -> CellFrame:
        return self.real.frame

    def geometry(self, name: str) -> np.ndarray:
        return self.real.geometry(name)

    def data(self, key: int | Geometry | DataField | MapData) -> np.ndarray:
        return self.real.data(key)

    def _jet(self, function: int, jet: Jet) -> np.ndarray:
        part, field = divmod(jet.field, len(self.real.basis.basis[0]))
        if function % 2 != part:
            return np.broadcast_to(0.0, self.basis.dx.shape)
        return self.real._jet(function // 2, jet._replace(field=field))


def of_solution(places: Quadrature, setting: Setting) -> Quadrature:
    """The places, for a function that reads the solution."""
    return ComplexQuadrature.of(places) if setting.is_complex else places


@dataclass(frozen=True, eq=False)
class Nodes:
    """The locations of some dofs. Without a basis they have no coordinates."""

    basis: Any
    dofs: np.ndarray

    @property
    def coordinates(self) -> np.ndarray:
        if self.basis is None:
            return np.empty((0, len(self.dofs)))
        return self.basis.doflocs[:, self.dofs]

    @property
    def measure(self) -> np.ndarray:
        return np.ones(len(self.dofs))

    def points(self, rows: np.ndarray) -> Points:
        return Points((len(self.dofs), 1), self.data, rows)

    @cached_property
    def frame(self) -> CellFrame:
        """Each dof's place in one of the cells that hold it."""
        basis, dofs = self.basis, self.basis.element_dofs
        holders = np.zeros(basis.N, dtype=np.int64)
        holders[dofs.ravel()] = np.arange(dofs.size)
        function, cell = np.divmod(holders[self.dofs], dofs.shape[1])
        cells = cell if basis.tind is None else np.asarray(basis.tind)[cell]
        return CellFrame(basis, cells, basis.elem.doflocs[function].T[:, :, None].copy())

    def data(self, key: int | DataField | MapData) -> np.ndarray:
        """The values of a DATA node. A field that jumps at a dof is averaged over its cells."""
        if isinstance(key, MapData):
            return key.read(self.frame)[:, 0]
        if not isinstance(key, DataField):
            return self.coordinates[key]
        if key.is_dof_vector:
            return key.values[self.dofs]
        basis = self.basis
        return nodal_means(basis, key, basis.elem.doflocs.T, basis.dofs.element_dofs)[self.dofs]


def nodal_means(basis: Any, key: DataField, reference: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A field at the `nodes`, as (places, cells), which lie at these `reference` coordinates."""
    forget_points(basis.elem)
    quadrature = reference, np.ones(reference.shape[1])
    nodal = skfem.CellBasis(basis.mesh, basis.elem, basis.mapping, quadrature=quadrature)
    sums = np.bincount(nodes.T.ravel(), Quadrature(nodal).data(key).ravel())
    return np.asarray(sums / np.maximum(np.bincount(nodes.ravel()), 1))
