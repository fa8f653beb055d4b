"""Carry the motion of some boundaries into the mesh, as if it were an elastic body.

Each cell's modulus is the inverse of its volume. So small cells, which lie where the geometry is
fine, move almost rigidly, and large ones take the strain (Stein, Tezduyar and Benney).
"""

from itertools import product
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.errors import ProblemError, SolveError
from rbeim.fem.space.places import Quadrature
from rbeim.fem.space.regions import Region
from rbeim.fem.terms.summands import Integral
from rbeim.linalg import solvers
from rbeim.symbolic.algebra import accumulate
from rbeim.symbolic.expression import Jet, node
from rbeim.symbolic.tensor import Slot, Tensor
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op

_LAME_RATIO = 1.0  # λ/μ of that body
_SAME_PLANE = 1e-10  # the squared sine of an angle between facets that counts as none
_ON_FACET = 1e-12  # the least mean square of a function on a facet that holds its node


class Extension:
    """For a mesh whose `moved` nodes are given, and whose `sliding` facets keep their planes.

    The rest of its boundary stays. Vectors have their components node by node.
    """

    def __init__(
        self, mesh: Any, moved: np.ndarray, moving: np.ndarray, sliding: np.ndarray
    ) -> None:
        self.basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()))
        self.axes, self.moved = mesh.dim(), moved
        held = moved | (np.bincount(mesh.dofs.element_dofs.ravel(), minlength=len(moved)) == 0)
        held |= nodes_on(mesh, np.setdiff1d(mesh.boundary_facets(), np.append(moving, sliding)))
        self._spans, directions = np.linalg.eigh(self._normal_products(mesh, sliding))
        self._normals = directions * (self._spans > _SAME_PLANE * self._spans[:, -1:])[:, None]
        nodes, kept = np.nonzero(~self._normals.any(axis=1) & ~held[:, None])
        rows = (self.axes * nodes[:, None] + np.arange(self.axes)).ravel()
        columns = np.repeat(np.arange(len(nodes)), self.axes)
        entries = directions[nodes, :, kept].ravel(), (rows, columns)
        self._free = sparse.csr_array(entries, (self.axes * len(moved), len(nodes)))
        self._free.eliminate_zeros()

    def _normal_products(self, mesh: Any, facets: np.ndarray) -> np.ndarray:
        """Σ n nᵀ over the facets at each node, whose null space is where the node may slide."""
        sums = np.zeros((len(self.moved), self.axes, self.axes))
        if len(facets):
            frame = Quadrature(Region(self.basis, facets=facets).restricted()).frame
            products = np.einsum("ifq,jfq->fij", *[np.asarray(frame.normals)] * 2)
            for local, nodes in enumerate(frame.nodes):
                holds = np.mean(frame.function(local, None) ** 2, axis=1) > _ON_FACET
                np.add.at(sums, nodes[holds], products[holds])
        return sums

    def _stiffness(self) -> sparse.csr_array:
        volumes = self.basis.dx.sum(axis=1, keepdims=True)
        modulus = node(Op.DATA, payload=Sampled.of(volumes.mean() / volumes))
        entries: dict[Slot, Any] = {}
        for i, j in product(range(self.axes), repeat=2):
            for test, trial, size in (
                ((i, j), (i, j), 1),
                ((i, j), (j, i), 1),
                ((i, i), (j, j), _LAME_RATIO),
            ):
                accumulate(
                    entries, Slot(Jet(0, "grad", test), Jet(0, "grad", trial)), modulus, size
                )
        return Integral(Tensor(entries), Region(self.basis), np.zeros((1, 1))).matrix()

    def off_plane(self, displacement: np.ndarray) -> np.ndarray:
        """How far each moved node leaves the sliding facets that it is on, for (axes, nodes)."""
        return np.asarray(
            np.abs(np.einsum("nij,in->nj", self._normals, displacement)).max(axis=1) * self.moved
        )

    def __call__(self, modes: np.ndarray) -> np.ndarray:
        """From displacements of the moved nodes to those of all, as (modes, axes, nodes)."""
        vectors = (modes * self.moved).transpose(2, 1, 0).reshape(-1, len(modes))
        if self._free.shape[1]:
            stiffness, free = self._stiffness(), self._free
            try:
                solve = solvers.choose(free.T @ stiffness @ free, self.axes, self.axes + 1, None)
                for _ in range(2):  # the second pass leaves only round-off
                    vectors = vectors - free @ solve(free.T @ (stiffness @ vectors))
            except SolveError:
                raise ProblemError(
                    "the mesh's motion is not unique: a part of it touches only sliding boundaries"
                ) from None
        return vectors.reshape(-1, self.axes, len(modes)).transpose(2, 1, 0)


def nodes_on(mesh: Any, facets: np.ndarray) -> np.ndarray:
    """The mask of the mesh's nodes on some facets."""
    mask = np.zeros(mesh.p.shape[1], dtype=bool)
    if len(facets):
        mask[mesh.dofs.get_facet_dofs(np.asarray(facets, dtype=np.int32)).flatten()] = True
    return mask
