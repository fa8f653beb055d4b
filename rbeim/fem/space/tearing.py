"""Tear a mesh into patches that stay joined at a few dofs, so that its matrices factorise cheaply.

Let P copy each dof's value to its copies in the patches. A matrix that is assembled on the torn
mesh has X = PᵀX̃P. So if X̃ − cD̃ is positive then X − cD is, and the factor that proves it has only
the fill of the patches and their joints (the partial assembly of Farhat's FETI-DP).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import cKDTree

_PATCH_DOFS = 2000
# The nodes at which an interface stays joined: between two patches, and between more. Drawn at
# random, they hold every rigid motion.
_FACE_JOINTS, _EDGE_JOINTS = 6, 2
# A part with under this share of a patch's cells joins its neighbours, in so many layers.
_CRUMB, _SWEEPS = 0.1, 4
_ROUND_OFF = 1e-12  # beside the diagonal


def _connected(labels: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A number for each set of cells with one label that hang together by pairs of neighbours."""
    same = labels[left] == labels[right]
    links = sparse.coo_array((same[same], (left[same], right[same])), (len(labels),) * 2)
    return np.asarray(csgraph.connected_components(links, directed=False)[1])


def _patches(basis: Any) -> np.ndarray:
    """The patch of each cell of the basis: boxes of equal counts, split into connected parts."""
    mesh = basis.mesh
    cells = np.arange(mesh.nelements) if basis.tind is None else np.asarray(basis.tind)
    count = 2 ** int(np.ceil(np.log2(max(basis.N / _PATCH_DOFS, 1))))
    centres = np.array([axis[mesh.t[:, cells]].mean(axis=0) for axis in mesh.p])
    centres += 1e-6 * np.roll(centres, 1, axis=0)  # so that a regular grid has no ties
    order = cKDTree(centres.T, leafsize=max(len(cells) // (2 * count), 1)).indices
    labels = np.full(mesh.nelements, -1)
    labels[cells[order]] = np.arange(len(cells)) * count // len(cells)
    left, right = mesh.f2t[:, (mesh.f2t[1] >= 0) & (labels[mesh.f2t] >= 0).all(axis=0)]
    labels = _connected(labels, left, right)
    is_crumb = np.bincount(labels) < _CRUMB * len(cells) / count
    for one, other in [(left, right), (right, left)] * _SWEEPS:
        taken = is_crumb[labels[one]] & ~is_crumb[labels[other]]
        labels[one[taken]] = labels[other[taken]]
    return labels[cells]


def _places_in_runs(keys: np.ndarray) -> np.ndarray:
    """For sorted keys, how many equal ones precede each."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)


def _torn_dofs(basis: Any, patches: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Those of the `shared` dofs that are at no joint.

    An interface is all that one set of patches shares.
    """
    generator, dofs, count = np.random.default_rng(0), basis.element_dofs, patches.max() + 1
    touching = shared[dofs]
    pairs = np.unique(dofs[touching].astype(np.int64) * count + patches[touching.nonzero()[1]])
    candidates, first, owners = np.unique(pairs // count, return_index=True, return_counts=True)
    labels = generator.integers(2**64, size=count, dtype=np.uint64)
    interfaces = np.add.reduceat(labels[pairs % count], first) if len(pairs) else labels[:0]
    # The dofs at one place are one node, and draw one lot.
    places = np.nan_to_num(basis.doflocs[:, candidates]).T
    nodes = np.unique(
        np.column_stack([interfaces >> np.uint64(12), places]),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    _, chosen, node = nodes
    order = np.lexsort([generator.random(len(chosen)), interfaces[chosen]])
    ranks = np.empty(len(chosen), dtype=np.int64)
    ranks[order] = _places_in_runs(interfaces[chosen][order])
    return candidates[ranks[node.ravel()] >= np.where(owners == 2, _FACE_JOINTS, _EDGE_JOINTS)]


class Tearing:
    """A `Numbering` of the torn mesh. `origins` gives the dof that each of its own is a copy of.

    The first copy of each dof keeps its number.
    """

    def __init__(self, basis: Any) -> None:
        generator, dofs, size = np.random.default_rng(0), basis.element_dofs, int(basis.N)
        patches = _patches(basis).astype(np.int64)
        self._count = count = int(patches.max()) + 1
        self._first, last = np.full(size, count), np.full(size, -1)
        for row in dofs:
            np.minimum.at(self._first, row, patches)
            np.maximum.at(last, row, patches)
        self._is_torn = np.zeros(size, dtype=bool)
        self._is_torn[_torn_dofs(basis, patches, self._first < last)] = True
        self._copies = np.unique(self._keys(dofs, patches)[1])
        self.origins = np.append(np.arange(size), self._copies // count)
        self.size = len(self.origins)
        # A block of a term knows its cell only by its dofs.
        self._labels = generator.integers(2**64, size=size, dtype=np.uint64)
        order = np.argsort(cells := self._cell_labels(dofs))
        self._cells, self._patches = cells[order], patches[order]

    def _cell_labels(self, dofs: np.ndarray) -> np.ndarray:
        return np.asarray(self._labels[dofs].sum(axis=0))

    def _keys(self, dofs: np.ndarray, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some cells' dofs are further copies, and one number for each (dof, patch)."""
        copied = self._is_torn[dofs] & (self._first[dofs] != patches)
        return copied, dofs[copied].astype(np.int64) * self._count + patches[copied.nonzero()[1]]

    def __call__(self, dofs: np.ndarray) -> np.ndarray:
        cells = np.searchsorted(self._cells[:-1], self._cell_labels(dofs))
        copied, keys = self._keys(dofs, self._patches[cells])
        dofs = dofs.copy()
        dofs[copied] = len(self._first) + np.searchsorted(self._copies[:-1], keys)
        return dofs

    def completed(self, torn: sparse.sparray, matrix: sparse.sparray) -> sparse.csr_array:
        """X̃ with PᵀX̃P ≤ X, and equal but for round-off, from a `torn` matrix of some terms.

        The others, such as a user's matrices, join the first copies. Round-off would link all the
        patches again, so its absolute row sums come off the diagonal instead.
        """
        size = len(self._first)
        copying = sparse.eye_array(size, format="csr")[self.origins]
        rest = (matrix - sparse.csr_array(copying.T) @ torn @ copying).tocoo()
        roots = np.sqrt(np.abs(matrix.diagonal()))
        roots[roots == 0] = 1.0
        shares = np.abs(rest.data) / (roots[rest.row] * roots[rest.col])
        small, shape = shares <= _ROUND_OFF, (self.size, self.size)
        losses = np.bincount(rest.row[small], shares[small], self.size) * roots[self.origins] ** 2
        terms = sparse.csr_array((rest.data[~small], (rest.row[~small], rest.col[~small])), shape)
        return sparse.csr_array(torn + terms - sparse.diags_array(losses))
