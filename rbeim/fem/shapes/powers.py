"""Graphs as sums of powers of 1/J and 1/S, the volume and the area ratios of a map.

A gradient brings 1/J, a normal 1/S, and the measure takes one away. Counting them apart lets them
cancel exactly, so that a divergence or a pressure on a facet stays a polynomial in the map.
"""

from collections.abc import Mapping
from itertools import product as pairs_of
from typing import NamedTuple

from rbeim.symbolic.algebra import substituted
from rbeim.symbolic.expression import ONE, ZERO, Node, node, product, total, walk
from rbeim.tape import Op


class Power(NamedTuple):
    """Stands for J^(-volume) · S^(-area)."""

    volume: int = 0
    area: int = 0

    def plus(self, other: "Power") -> "Power":
        return Power(self.volume + other.volume, self.area + other.area)


Powers = dict[Power, Node]
NONE = Power()


class Ratios(NamedTuple):
    """The graphs of J and S."""

    volume: Node
    area: Node

    def joined(self, powers: Powers, measure: Power = NONE) -> Node:
        """The sum as one graph, times a `measure`."""
        parts = []
        for power, part in powers.items():
            for ratio, count in zip(self, power.plus(measure), strict=True):
                for _ in range(abs(count)):
                    part = product(part, node(Op.DIVIDE, ONE, ratio) if count > 0 else ratio)
            parts.append(part)
        return total(parts)


def _product(left: Powers, right: Powers) -> Powers:
    result: Powers = {}
    for (these, a), (those, b) in pairs_of(left.items(), right.items()):
        result[these.plus(those)] = total([result.get(these.plus(those), ZERO), product(a, b)])
    return result


def _kept_apart(current: Node, parts: list[Powers], plain: list[Node]) -> Powers | None:
    """One operation on sums of powers; None where they would no longer cancel, or only multiply."""
    op, first, last = current.op, parts[0], parts[-1]
    if op == Op.NEGATIVE:
        return {power: node(op, part) for power, part in first.items()}
    if op in (Op.ADD, Op.SUBTRACT):
        return {p: node(op, first.get(p, ZERO), last.get(p, ZERO)) for p in first | last}
    if op == Op.WHERE:
        return {
            p: node(op, plain[0], parts[1].get(p, ZERO), last.get(p, ZERO)) for p in parts[1] | last
        }
    if op == Op.DIVIDE:
        return {power: node(op, part, plain[1]) for power, part in first.items()}
    if op == Op.MULTIPLY and min(len(first), len(last)) == 1:
        return _product(first, last)
    return None


def replaced(root: Node, leaves: Mapping[Node, Powers], ratios: Ratios, measure: Power) -> Node:
    """The graph with some `leaves` replaced, times a `measure`."""
    done: dict[Node, Powers] = {}
    plain: dict[Node, Node] = {}
    for current in walk([root]):
        if current in leaves or not current.operands:
            done[current] = leaves.get(current, {NONE: current})
            plain[current] = ratios.joined(done[current])
            continue
        operands = [plain[each] for each in current.operands]
        plain[current] = node(current.op, *operands, payload=current.payload)
        parts = [done[each] for each in current.operands]
        found = (
            _kept_apart(current, parts, operands) if any(set(p) != {NONE} for p in parts) else None
        )
        done[current] = found or {NONE: plain[current]}
    return substituted(ratios.joined(done[root], measure), {})
