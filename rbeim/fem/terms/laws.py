"""Keep nonlinear terms whole, as the flux that goes with each jet of the test function."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np

from rbeim.fem.definition import Term
from rbeim.fem.space.places import Quadrature
from rbeim.symbolic.affine.separation import Separation
from rbeim.symbolic.algebra import combined, substituted
from rbeim.symbolic.arguments import Setting
from rbeim.symbolic.expression import ONE, ZERO, Jet, Node, node, product, total, walk
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import NotLinearError, Tensor, multilinear
from rbeim.tape import Op


def region_key(term: Term) -> Hashable:
    assert term.form is not None
    cells, facets = term.form.region.cells, term.form.region.facets
    members = cells, facets, getattr(facets, "ori", None)
    return tuple(None if each is None else np.asarray(each).tobytes() for each in members)


def _is_nonlinear_in_derivatives(weight: Node, has_trial: bool, setting: Setting) -> bool:
    """As a stress is, and convection is not. A trial jet counts as a derivative."""
    weight = product(weight, setting.state(Jet(0, "grad", ()))) if has_trial else weight
    values = (e for e in walk([weight]) if e.op == Op.STATE and e.payload.derivative == "value")
    data = {each: node(Op.DATA, payload=each.payload) for each in values}
    try:
        multilinear(substituted(weight, data), frozenset(["u"]))
    except NotLinearError:
        return True
    return False


def suit_quadrature(terms: Iterable[tuple[Term, Separation]], setting: Setting) -> bool:
    """The rule of interpolation="auto": a region has several weights that are nonlinear in ∇u.

    Interpolated one by one, such weights no longer come from one energy, and lose its stability.
    """
    counts = Counter(
        region_key(term)
        for term, found in terms
        for part in found.inseparable
        if _is_nonlinear_in_derivatives(part.weight, part.has_trial, setting)
    )
    return max(counts.values(), default=0) > 1


def volume_ratios(roots: Iterable[Node], setting: Setting) -> list[Node]:
    """det F of each vector field u for which the graphs form F = I + ∇u: that is, its diagonal."""
    stretches = {
        other.payload
        for each in walk(roots)
        if each.op == Op.ADD and ONE in each.operands
        for other in each.operands
        if other.op == Op.STATE
    }
    found, axes = [], range(setting.dimension)
    for number in sorted({jet.field for jet in stretches}):
        if all(Jet(number, "grad", (i, i)) in stretches for i in axes):
            rows = [[setting.state(Jet(number, "grad", (i, j))) for j in axes] for i in axes]
            for i, row in enumerate(rows):
                row[i] = node(Op.ADD, row[i], ONE)
            found.append(_determinant(rows))
    return found


def _determinant(rows: list[list[Node]]) -> Node:
    if len(rows) == 1:
        return rows[0][0]
    result = ZERO
    for k, entry in enumerate(rows[0]):
        term = product(entry, _determinant([row[:k] + row[k + 1 :] for row in rows[1:]]))
        result = node(Op.SUBTRACT, result, term) if k % 2 else total([result, term])
    return result


@dataclass(eq=False)
class Flux:
    """The left-hand side Σ dx · Σ_a components[a] · (test jet a), of the `terms` on one region."""

    places: Quadrature
    points: Points
    terms: list[Term] = field(default_factory=list)
    components: dict[Jet, Node] = field(default_factory=dict)
    volumes: list[Node] = field(default_factory=list)  # det F, of a law of finite strain

    def take(self, term: Term, tensor: Tensor, found: Separation, setting: Setting) -> Tensor:
        """Add a term's share, and give the rest of its tensor.

        The share is each derivative of a field of the test function that meets a nonlinear weight.
        Its linear part comes too, since that cancels much of the other in a rotation.
        """
        kinds = {
            slot.test[:2]
            for part in found.inseparable
            if "u" in part.weight.uses
            for slot in part.tensor.entries
            if slot.test
        }
        rest, is_bilinear = {}, any(slot.trial for slot in tensor.entries)
        for slot, entry in tensor.entries.items():
            if slot.test is None or slot.test[:2] not in kinds:
                rest[slot] = entry
                continue
            # A linear form is kept as a load, so it changes sides.
            value = combined({part: n if is_bilinear else -n for part, n in entry.items()})
            value = product(value, setting.state(slot.trial)) if slot.trial else value
            self.components[slot.test] = total([self.components.get(slot.test, ZERO), value])
        self.terms.append(term)
        return Tensor(rest)

    def roots(self) -> list[Node]:
        """The components. The first is NaN in an inverted cell, so that no solver ends there."""
        roots = list(self.components.values())
        for volume in self.volumes:
            roots[0] = node(Op.WHERE, node(Op.LESS, ZERO, volume), roots[0], node(Op.SQRT, volume))
        return roots
