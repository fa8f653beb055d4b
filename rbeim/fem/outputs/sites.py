"""Where a field is read for the display: at sites, which are places in cells, and then at nodes.

Where cells meet, a node has the mean of the values that those cells give it.
"""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.fem.definition import Definition
from rbeim.fem.space.catalogue import forget_points
from rbeim.fem.space.places import Quadrature, of_solution
from rbeim.symbolic.algebra import substituted
from rbeim.symbolic.expression import STEPS, Jet, Node, node, walk
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op

_RUN_FUNCTIONS = 2**20  # basis functions times places, at a time

# A condition on x may change right on a cell's side, and must fall as it does inside the cell. So
# a field with one is read this share of the way towards the cell's centre.
_INWARD = 1e-9


def places_in(
    basis: Any, cells: np.ndarray, reference: np.ndarray, roots: list[Node]
) -> Quadrature:
    """The places with these `reference` coordinates: the same in each cell, or one in each."""
    conditions = (each for each in walk(roots) if each.op in STEPS)
    if any(each.op == Op.DATA and isinstance(each.payload, int) for each in walk(conditions)):
        centre = basis.mesh.refdom.p.mean(axis=1)
        reference = (reference.T + _INWARD * (centre - reference.T)).T
    # Both keep what they last computed, which must not change under the problem.
    element, mapping = deepcopy(basis.elem), copy(basis.mapping)
    vars(mapping).pop("_cache", None)
    forget_points(element)
    rule = np.ascontiguousarray(reference), np.ones(reference.shape[-1])
    options = {"elements": cells, "quadrature": rule, "dofs": basis.dofs, "disable_doflocs": True}
    return Quadrature(skfem.CellBasis(basis.mesh, element, mapping, **options))


@dataclass(frozen=True, eq=False)
class Sites:
    """`roots` are a field's graphs, with all their data as numbers at the sites. `jets` take the
    dofs to the solution's jets there, and `means` the sites to the nodes."""

    roots: list[Node]
    jets: dict[Jet, sparse.csr_array]
    coordinates: np.ndarray
    means: sparse.csr_array
    dofs: int

    def jet_matrix(self, states: Sequence[Jet]) -> sparse.csr_array:
        """Its rows go state by state, and then site by site. Those that are not read are zero."""
        unread = sparse.csr_array((self.means.shape[1], self.dofs))
        blocks = [unread[:0], *(self.jets.get(jet, unread) for jet in states)]
        return sparse.vstack(blocks, format="csr")


def _jet_matrix(places: Quadrature, jet: Jet) -> sparse.csr_array:
    basis, count = places.basis, places.basis.dx.size
    dofs = np.repeat(basis.element_dofs.T, basis.dx.shape[1], axis=0)
    values = places.shapes([jet]).reshape(-1, count).T
    if not np.isfinite(values).all():
        raise ValueError("the element's functions are not finite at the corners of a cell")
    kept = values != 0
    starts = np.append(0, kept.sum(axis=1).cumsum()).astype(np.int32)
    return sparse.csr_array((values[kept], dofs[kept], starts), (count, basis.N))


def _data_nodes(roots: list[Node]) -> list[Node]:
    """A material's condition counts as data: it is the same all over a cell, where x is not."""

    def is_data(each: Node) -> bool:
        return each.op == Op.DATA or (each.op in STEPS and each.uses == {"x"})

    return list(filter(is_data, walk(roots, lambda each: not is_data(each))))


def sites_of(
    definition: Definition,
    roots: list[Node],
    reference: np.ndarray,
    cells: np.ndarray,
    nodes: np.ndarray,
) -> Sites:
    """For the places with these `reference` coordinates in some cells, whose `nodes` are given as
    (cells, places). A place whose node is -1 is left out.

    Places whose inputs are the same, as those of a cell with a constant gradient, are one site.
    """
    basis, data = definition.basis, _data_nodes(roots)
    states = [each.payload for each in walk(roots) if each.op == Op.STATE]
    trial = np.random.default_rng(0).uniform(1, 2, definition.unknowns)
    jets: dict[Jet, list[sparse.csr_array]] = {jet: [] for jet in states}
    columns, coordinates, owners, count = [], [], [], 0
    step = 1 + _RUN_FUNCTIONS // (basis.Nbfun * nodes.shape[1])
    for run in (slice(start, start + step) for start in range(0, len(cells), step)):
        places = of_solution(places_in(basis, cells[run], reference, roots), definition.setting)
        matrices = [_jet_matrix(places, jet) for jet in states]
        values = places.points(definition.rows).values(data)
        wanted = np.flatnonzero(nodes[run] >= 0)
        keys = np.vstack([np.zeros(nodes[run].size), *(each @ trial for each in matrices), values])
        keys = keys.T[wanted].copy()
        whole_rows = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
        _, kept, site = np.unique(whole_rows, return_index=True, return_inverse=True)
        for jet, matrix in zip(states, matrices, strict=True):
            jets[jet].append(matrix[wanted[kept]])
        columns.append(values[:, wanted[kept]])
        coordinates.append(places.coordinates[:, wanted[kept]])
        owners.append(count + site)
        count += len(kept)
    if not np.isfinite(values := np.hstack(columns)).all():
        raise ValueError("the data that it reads are not finite")
    given = [node(Op.DATA, payload=Sampled.of(row)) for row in values]
    nodes = nodes[nodes >= 0]
    return Sites(
        [substituted(root, dict(zip(data, given, strict=True))) for root in roots],
        {jet: sparse.vstack(parts, format="csr") for jet, parts in jets.items()},
        np.hstack(coordinates),
        sparse.csr_array((1 / np.bincount(nodes)[nodes], (nodes, np.concatenate(owners)))),
        definition.unknowns,
    )
