"""Gather the tensors K_q(x) of all terms of an operator, point by point.

The jets of the test function fall into blocks that no term couples, such as its gradient and its
value. Within a block, the cells or facets that have the same terms make a patch.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import definiteness
from rbeim.fem.space.places import Quadrature
from rbeim.fem.system import Piece, System, matrix_sum
from rbeim.fem.terms.contraction import entry_values
from rbeim.fem.terms.summands import Integral, Opaque
from rbeim.linalg.spectra import SPECTRA
from rbeim.linalg.symmetry import is_round_off, symmetric_part
from rbeim.symbolic.expression import Jet
from rbeim.symbolic.tensor import Slot

_MAX_PATCHES = 1024  # of a block; a query visits each
_NEARLY_SKEW = 1e-8  # rounding in the Jacobians of small cells stays under this share of a matrix
_GRAM_ENTRIES = 2**22  # that are held at a time


class NotPointwiseError(Exception):
    """The tensors at the points do not show that the operator is coercive."""


@dataclass(frozen=True, eq=False)
class Patch:
    """At its distinct point p, the term `terms[q]` has the tensor Σ_f values[p, f] · units[f, q].

    `principal` says that the tensors act on derivatives alone, and in cells.
    """

    principal: bool
    terms: np.ndarray
    values: np.ndarray
    units: np.ndarray

    def tensors(self, points: slice | np.ndarray) -> np.ndarray:
        """As (points, terms, jets, jets). They are symmetric."""
        return np.tensordot(self.values[points], self.units, 1)


@dataclass(frozen=True, eq=False)
class Tensors:
    """The `patches`; and with their terms, the integrals that make the `principal` ones, and the
    `remainders`, which are small symmetric matrices on the free dofs that are in no patch."""

    patches: list[Patch]
    principal: list[tuple[int, Integral]]
    remainders: list[tuple[int, sparse.sparray]]


@dataclass(frozen=True, eq=False)
class _Share:
    """One integral in one block: `values` is (functions of x, sites, 1 or points in a site)."""

    term: int
    sites: np.ndarray
    values: np.ndarray
    units: np.ndarray


def _jets(slot: Slot) -> tuple[Jet, Jet]:
    assert slot.test is not None and slot.trial is not None
    return slot.test, slot.trial


def _is_first_order(slot: Slot) -> bool:
    return sum(jet.derivative == "value" for jet in _jets(slot)) == 1


def _is_pointwise(integral: Integral) -> bool:
    """Under a rule with negative weights, only a tensor that is constant in each cell can be."""
    region = integral.region
    if (region.basis if region.facets is None else region.restricted()).dx.min() >= 0:
        return True
    points = Quadrature(region.restricted()).points(integral.rows)
    values = entry_values(list(set(integral.tensor.graphs().values())), points)
    return bool((values == values[..., :1]).all())


def _energy_summands(
    system: System, piece: Piece, fields: set[int]
) -> tuple[list[Integral | Opaque], sparse.sparray | None]:
    """Those that add to the energy of the free dofs. Convection is left out if it is nearly skew.

    The symmetric part of that comes second, unless it is mere round-off.
    """
    summands = piece.summands or [Opaque(piece.value, piece.sign)]
    integrals = [
        each.only(lambda slot: {jet.field for jet in _jets(slot)} <= fields)
        for each in summands
        if isinstance(each, Integral)
    ]
    kinds = [(each, _is_pointwise(each)) for each in integrals if each.tensor.entries]
    integrals = [each for each, pointwise in kinds if pointwise]
    opaque = [each for each in summands if isinstance(each, Opaque)]
    opaque += [each.opaque() for each, pointwise in kinds if not pointwise]
    signed = [each for each in opaque if each.sign and system.restrict(each.value).count_nonzero()]
    unsigned = [each.value for each in opaque if not each.sign]
    convective = [each.only(_is_first_order) for each in integrals]
    remainder = None
    if parts := unsigned + [each.matrix() for each in convective if each.tensor.entries]:
        rest = symmetric_part(system.restrict(matrix_sum(parts, system.size)))
        whole = system.restrict(piece.value)
        if is_round_off(rest, whole, _NEARLY_SKEW, system.labels[system.free]):
            integrals = [each.only(lambda slot: not _is_first_order(slot)) for each in integrals]
            # The allowance for round-off in the spectra covers what is smaller than this.
            if (abs(rest).sum(axis=1) > SPECTRA / 2 * abs(whole).sum(axis=1)).any():
                remainder = rest
        elif unsigned:
            raise NotPointwiseError
    return [*signed, *(each for each in integrals if each.tensor.entries)], remainder


def _blocks(integrals: list[Integral]) -> list[list[Jet]]:
    """The sets of jets that the tensors couple. All entries of one derivative stay together."""
    blocks: list[set[Jet]] = []
    for slot in dict.fromkeys(slot for each in integrals for slot in each.tensor.entries):
        kinds = {jet[:2] for jet in _jets(slot)}
        met = [block for block in blocks if any(jet[:2] in kinds for jet in block)]
        blocks = [block for block in blocks if block not in met] + [set(_jets(slot)).union(*met)]
    return sorted(map(sorted, blocks))


def _keeps_sign(places: Quadrature, jets: list[Jet]) -> bool:
    """Whether a rule with negative weights gives each cell a semidefinite Gram matrix of the jets.

    Then a semidefinite tensor that is constant in the cell has a semidefinite integral.
    """
    rows = [row for function in places.jets(jets) for row in function.values()]
    dx, step = places.basis.dx, 1 + _GRAM_ENTRIES // len(rows) ** 2
    for start in range(0, len(dx), step):
        part = np.stack([row[start : start + step] for row in rows], axis=1)
        gram = (part * dx[start : start + step, None]) @ part.swapaxes(1, 2)
        if definiteness(gram.transpose(1, 2, 0)) != 1:
            return False
    return True


def _share(term: int, integral: Integral, jets: list[Jet]) -> _Share:
    places, graphs = Quadrature(integral.region.restricted()), integral.tensor.graphs()
    functions = list(dict.fromkeys(graphs.values()))
    units = np.zeros((len(functions), len(jets), len(jets)))
    for slot, graph in graphs.items():
        test, trial = map(jets.index, _jets(slot))
        units[functions.index(graph), test, trial] += 0.5
        units[functions.index(graph), trial, test] += 0.5
    sites, values = places.sites, entry_values(functions, places.points(integral.rows))
    if (values == values[..., :1]).all():
        values = values[..., :1]
    if (places.basis.dx < 0).any() and not _keeps_sign(places, jets):
        raise NotPointwiseError
    values = np.broadcast_to(values, (len(functions), len(sites), values.shape[2]))
    live = np.flatnonzero(values.any(axis=(0, 2)))
    live = live[np.argsort(sites[live])]
    if (np.diff(sites[live]) == 0).any():  # a cell that is counted twice has two weights
        raise NotPointwiseError
    return _Share(term, sites[live], values[:, live], units)


def _overlaps(shares: list[_Share]) -> Iterator[tuple[np.ndarray, list[_Share]]]:
    """Each set of sites that have the same shares, with those."""
    labels = np.zeros(1 + max(share.sites.max(initial=0) for share in shares), dtype=np.int64)
    present: list[list[_Share]] = [[]]
    for share in shares:
        old, new = np.unique(labels[share.sites], return_inverse=True)
        labels[share.sites] = len(present) + new
        present += [[*present[label], share] for label in old]
    used = np.unique(labels[labels > 0])
    if len(used) > _MAX_PATCHES:
        raise NotPointwiseError
    return ((np.flatnonzero(labels == label), present[label]) for label in used)


def _distinct(rows: np.ndarray) -> np.ndarray:
    """Sorting by one generic combination of the columns makes neighbours of equal rows."""
    sizes = np.abs(rows).max(axis=0)
    weights = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
    rows = rows[np.argsort(np.einsum("pf,f->p", rows, weights), kind="stable")]
    return np.asarray(rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))])


def _patch(sites: np.ndarray, shares: list[_Share], *, principal: bool) -> Patch:
    shape = len(sites), max(share.values.shape[2] for share in shares)
    columns = [
        np.broadcast_to(column, shape).ravel()
        for share in shares
        for column in share.values[:, np.searchsorted(share.sites, sites)]
    ]
    owners = [share.term for share in shares for _ in share.units]
    terms, places = np.unique(owners, return_inverse=True)
    stacked = np.concatenate([share.units for share in shares])
    if (stacked == stacked[:, :1, :1] * np.eye(stacked.shape[1])).all():
        stacked = stacked[:, :1, :1]
    units = np.zeros((len(stacked), len(terms), *stacked.shape[1:]))
    units[np.arange(len(stacked)), places] = stacked
    return Patch(principal, terms, _distinct(np.column_stack(columns)), units)


def gather(system: System, pieces: list[Piece]) -> Tensors:
    """The tensors of the fields that have free dofs. A term is an index into `pieces`.

    A semidefinite matrix that has no tensor is a patch of one point, whose tensor is its sign.
    """
    if not any(piece.summands for piece in pieces):
        raise NotPointwiseError
    fields = {i for i, each in enumerate(system.fields) if np.isin(each.dofs, system.free).any()}
    found = Tensors([], [], [])
    integrals: dict[bool, list[tuple[int, Integral]]] = defaultdict(list)
    for term, piece in enumerate(pieces):
        summands, remainder = _energy_summands(system, piece, fields)
        if remainder is not None:
            found.remainders.append((term, remainder))
        for each in summands:
            if isinstance(each, Integral):
                integrals[each.region.facets is None].append((term, each))
            else:
                sign = np.full((1, 1), float(each.sign))
                found.patches.append(Patch(False, np.array([term]), sign, np.ones((1, 1, 1, 1))))
    for in_cells, listed in integrals.items():
        for jets in _blocks([each for _, each in listed]):
            principal = in_cells and all(jet.derivative != "value" for jet in jets)
            parts = [(term, each.only(lambda slot: slot.test in jets)) for term, each in listed]  # noqa: B023
            parts = [(term, part) for term, part in parts if part.tensor.entries]
            shares = [_share(term, part, jets) for term, part in parts]
            found.patches.extend(_patch(*each, principal=principal) for each in _overlaps(shares))
            found.principal.extend(parts if principal else [])
    return found
