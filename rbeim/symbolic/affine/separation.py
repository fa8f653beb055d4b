"""Write a term's tensor as a short sum of scalar weights times tensors that depend on x alone.

A weight is an affine factor θ(μ, t), or else inseparable: it reads x beside μ or t, or it reads u.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from rbeim.symbolic.affine.dependence import redundant
from rbeim.symbolic.affine.splitting import Split, split
from rbeim.symbolic.algebra import Combination, combined, scaled, substituted, summands
from rbeim.symbolic.expression import ONE, ZERO, Node, is_mixed, node, product, walk
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import OPAQUE, NotLinearError, Slot, Tensor, multilinear
from rbeim.tape import Op

_SOLUTION = frozenset(["u"])
_MAX_PRODUCTS = 64  # a longer sum is kept as one factor
_CANCELLED = 1e-14  # what round-off leaves of two equal numbers, beside either

Row = TypeVar("Row", bound=Hashable)
Column = TypeVar("Column", bound=Hashable)
# A tensor in x alone, as the number that multiplies each (slot, function of x).
_Fixed = dict[tuple[Slot, Node], float]
_Products = list[tuple[float, tuple[Node, ...]]]


@dataclass(frozen=True)
class Part:
    """weight × tensor. The tensor depends on x alone. All its slots have a trial jet, or none."""

    weight: Node
    tensor: Tensor

    @property
    def has_trial(self) -> bool:
        return any(slot.trial is not None for slot in self.tensor.entries)


@dataclass(frozen=True)
class Separation:
    """The integrand is the sum of all these parts, with the solution as the trial function."""

    affine: list[Part]
    inseparable: list[Part]


def _table() -> defaultdict:
    return defaultdict(lambda: defaultdict(float))


def _proportional(
    table: Mapping[Row, Mapping[Column, float]],
) -> Iterator[tuple[dict[Row, float], dict[Column, float]]]:
    """A sparse table as a sum of outer products: one for each set of proportional rows."""
    found: dict[Hashable, tuple[dict[Row, float], dict[Column, float], float]] = {}
    order: dict[Column, int] = {}
    for name, given in table.items():
        if row := {column: number for column, number in given.items() if number}:
            pivot = row[min(row, key=lambda column: order.setdefault(column, len(order)))]
            key = frozenset((column, number / pivot) for column, number in row.items())
            shares, _, first = found.setdefault(key, ({}, row, pivot))
            shares[name] = pivot / first
    return ((shares, row) for shares, row, _ in found.values())


def _parts(table: Mapping[tuple[Node, bool], _Fixed]) -> list[Part]:
    """One part for each set of (weight, whether it has a trial jet) with proportional tensors."""
    parts = []
    for nonlinear in (False, True):
        rows = {key: row for key, row in table.items() if ("u" in key[0].uses) == nonlinear}
        for shares, fixed in _proportional(rows):
            entries: dict[Slot, Combination] = {}
            for (slot, shape), number in fixed.items():
                entries.setdefault(slot, {})[shape] = number
            weight = combined({weight: share for (weight, _), share in shares.items()})
            parts.append(Part(weight, Tensor(entries)))
    return parts


def _is_hard(value: Node) -> bool:
    return "u" in value.uses or is_mixed(value)


def _products(root: Node) -> _Products:
    """An expression as a sum of number × factors.

    A sum is multiplied out against a factor in x alone or in μ alone. Against any other it stays
    one factor, as 1 + u² does in (1 + u²)·∇u.
    """
    operations = (Op.ADD, Op.SUBTRACT, Op.NEGATIVE, Op.MULTIPLY, Op.DIVIDE)

    def is_open(value: Node) -> bool:
        return value.op in operations and (_is_hard(value) or value.op == Op.MULTIPLY)

    def whole(value: Node) -> _Products:
        number, rest = scaled(value)
        return [(number, () if rest is ONE else (rest,))]

    done: dict[Node, _Products] = {}
    for current in walk([root], is_open):
        if not is_open(current):
            done[current] = whole(current)
            continue
        first, last = current.operands[0], current.operands[-1]
        left, right = done[first], done[last]
        if current.op in (Op.MULTIPLY, Op.DIVIDE):
            if _is_hard(first) and _is_hard(last):
                left = left if len(left) == 1 else whole(first)
                right = right if len(right) == 1 else whole(last)
            right = whole(node(Op.DIVIDE, ONE, last)) if current.op == Op.DIVIDE else right
            result = [(m * n, these + those) for m, these in left for n, those in right]
        else:
            right = right if current.op == Op.ADD else [(-n, factors) for n, factors in right]
            result = right if current.op == Op.NEGATIVE else left + right
        small = len(result) <= _MAX_PRODUCTS and len(result[0][1]) <= _MAX_PRODUCTS
        done[current] = result if small else whole(current)
    return done[root]


def _factors_of(value: Node) -> Iterator[Node]:
    stack = [value]
    while stack:
        if (current := stack.pop()).op == Op.MULTIPLY:
            stack += current.operands
        else:
            yield current


def _linear_parts(slot: Slot, value: Node) -> list[tuple[Slot, Node, float]] | None:
    """If an entry of a linear form is a + b·(jets of u), its (slot, part, number) without u."""
    try:
        found = multilinear(value, _SOLUTION)
    except NotLinearError:
        return None
    return [
        (Slot(slot.test, *(jet.payload for jet in jets)), part, number)
        for jets, entry in found.items()
        for part, number in entry.items()
    ]


def _takes_trial(slot: Slot) -> bool:
    return slot.trial is None and slot != OPAQUE


class _Sorter:
    """Sorts the summands of a tensor's entries into `affine` products, and a `rest` by slot."""

    def __init__(
        self,
        points: Points,
        bilinear: bool,
        splits: dict[Hashable, Split],
        hard: frozenset[Node] | None = None,
    ) -> None:
        self.points, self.bilinear, self.splits, self.hard = points, bilinear, splits, hard
        self._products: dict[Hashable, Node] = {}
        self.affine: dict[tuple[Node, bool], _Fixed] = _table()
        self.rest: dict[tuple[Slot, bool], Combination] = _table()

    def add(self, slot: Slot, value: Node, number: float) -> None:
        if "u" not in value.uses:
            self._add_split(slot, value, number)
        elif not _takes_trial(slot):
            self._add_rest(slot, value, number)
        else:
            for sign, summand in summands(value, lambda each: "u" in each.uses):
                if (linear := _linear_parts(slot, summand)) is None:
                    self._add_rest(slot, summand, sign * number)
                for place, part, share in linear or ():
                    self._add_split(place, part, sign * number * share)

    def _add_split(self, slot: Slot, value: Node, number: float) -> None:
        definite = self.bilinear or slot.trial is not None
        if self.hard is not None:
            # A map makes the two entries of a symmetric pair from the same factors, in two orders.
            share, rest = scaled(value)
            factors = frozenset(Counter(_factors_of(rest)).items())
            value, number = self._products.setdefault(factors, rest), share * number
            if not self.hard.isdisjoint(walk([value])):
                return self._add_rest(slot, value, number)
        if (value, definite) not in self.splits:
            self.splits[value, definite] = split(value, self.points, definite=definite)
        found = self.splits[value, definite]
        for pair in found.pairs:
            (m, shape), (n, theta) = map(scaled, pair)
            self.affine[theta, slot.trial is not None][slot, shape] += number * m * n
        if found.rest is not None:
            self._add_rest(slot, found.rest, number)
        return None

    def _add_rest(self, slot: Slot, value: Node, number: float) -> None:
        share, rest = scaled(value)
        self.rest[slot, "u" in rest.uses][rest] += number * share

    def by_entry(self) -> list[Part]:
        """Each entry of the rest is a weight, which proportional entries share."""
        parts = []
        for trial in (False, True):
            rows = {key: row for key, row in self.rest.items() if bool(key[0].trial) == trial}
            for shares, weight in _proportional(rows):
                entries = {slot: {ONE: share} for (slot, _), share in shares.items()}
                parts.append(Part(combined(weight), Tensor(entries)))
        return parts

    def _factors(self) -> Iterator[tuple[Slot, float, tuple[Node, ...]]]:
        for (slot, _), entry in self.rest.items():
            for value, number in entry.items():
                for share, factors in _products(value):
                    yield slot, number * share, factors

    def multiplied_out(self) -> "_Sorter":
        """The rest sorted anew product by product, which may find more that is affine."""
        finer = _Sorter(self.points, self.bilinear, self.splits, self.hard)
        for slot, number, factors in self._factors():
            finer.add(slot, reduce(product, factors, ONE), number)
        return finer

    def by_factor(self) -> list[Part]:
        """The weights are the products of the rest, less what can go into the tensor.

        That is each factor in x alone and, in a linear form, one that is linear in u. So
        k(u)·∇u·∇v has the one weight k(u).
        """
        table: dict[tuple[Node, bool], _Fixed] = _table()
        weights: dict[Hashable, Node] = {}
        for slot, number, factors in self._factors():
            for place, share, kept in _with_trial(slot, factors):
                shape = reduce(product, (each for each in kept if each.uses <= {"x"}), ONE)
                others = [each for each in kept if each.uses - {"x"}]
                key = frozenset(Counter(others).items())
                weight = weights.setdefault(key, reduce(product, others, ONE))
                table[weight, place.trial is not None][place, shape] += number * share
        return _parts(table)


def _with_trial(
    slot: Slot, factors: tuple[Node, ...]
) -> list[tuple[Slot, float, tuple[Node, ...]]]:
    """Turn one factor that is linear in u into trial jets: the last with a derivative, if any."""
    choices = []
    for index, factor in enumerate(factors if _takes_trial(slot) else ()):
        if "u" in factor.uses and (linear := _linear_parts(slot, factor)):
            derived = any(each.trial and each.trial.derivative != "value" for each, *_ in linear)
            choices.append((derived, index, linear))
    if not choices or sum("u" in factor.uses for factor in factors) < 2:
        return [(slot, 1.0, factors)]
    _, index, linear = max(choices)
    others = factors[:index] + factors[index + 1 :]
    return [(place, number, (*others, part)) for place, part, number in linear]


def _at_rest(weight: Node) -> Node:
    return substituted(weight, {each: ZERO for each in walk([weight]) if each.op == Op.STATE})


def _cancel_at_rest(sorter: _Sorter, parts: list[Part]) -> bool:
    """If the parts at u = 0 just cancel affine loads, or one another, take those loads away."""
    values = [_at_rest(part.weight) for part in parts]
    if any(each.op == Op.EXTERNAL for each in walk(values)):  # it may refuse u = 0
        return False
    if not np.isfinite(sorter.points.sampled(values)).all():
        return False
    loads: dict[tuple[Any, Any], list[float]] = defaultdict(list)
    for part, value in zip(parts, values, strict=True):
        resting = _Sorter(sorter.points, sorter.bilinear, sorter.splits)
        for slot, entry in part.tensor.entries.items() if value is not ZERO else ():
            for shape, number in entry.items():
                resting.add(slot, product(shape, value), number)
        if resting.rest:
            return False
        for key, row in resting.affine.items():
            for place, number in row.items():
                loads[key, place].append(number)
    for (key, place), numbers in loads.items():
        left = sum(numbers) + sorter.affine.get(key, {}).get(place, 0.0)
        if abs(left) > _CANCELLED * max(map(abs, numbers)):
            return False
    for key, place in loads:
        sorter.affine[key][place] = 0.0
    return True


def _from_rest(sorter: _Sorter, parts: list[Part]) -> list[Part]:
    """Measure nonlinear loads from their value at u = 0, where that is what the form does.

    The stress F − F⁻ᵀ is zero at rest. Were I an affine load and F⁻ᵀ a weight, a small strain
    would drown in the interpolation error of the weight's constant.
    """
    kinds: dict[Hashable, list[Part]] = defaultdict(list)
    for part in parts:
        slots = part.tensor.entries
        if "u" in part.weight.uses and all(map(_takes_trial, slots)):
            kinds[frozenset(slot.test[:2] for slot in slots if slot.test)].append(part)
    moved = [part for kind in kinds.values() if _cancel_at_rest(sorter, kind) for part in kind]
    return [
        Part(node(Op.SUBTRACT, part.weight, value), part.tensor)
        if any(part is each for each in moved) and (value := _at_rest(part.weight)) is not ZERO
        else part
        for part in parts
    ]


def _drop_redundant(affine: dict[tuple[Node, bool], _Fixed], points: Points) -> None:
    """Among the matrices that pair like derivatives, and so may be semidefinite."""

    def is_paired(fixed: _Fixed) -> bool:
        return all(v and u and v.derivative == u.derivative for (v, u), _ in fixed)

    while found := redundant([key[0] for key, row in affine.items() if is_paired(row)], points):
        theta, shares = found
        for place, number in affine.pop((theta, True)).items():
            for other, share in shares.items():
                affine[other, True][place] += share * number


def separate(
    tensor: Tensor, points: Points, *, bilinear: bool, hard: frozenset[Node] | None = None
) -> Separation:
    """Separate a term's tensor at its points, into as few inseparable parts as two ways find.

    What a linear form has that is linear in u comes out with trial jets in place of u.
    A tensor that is pulled back comes with the `hard` graphs of its map, which never separate.
    """
    sorter = _Sorter(points, bilinear, {}, hard)
    for slot, entry in tensor.entries.items():
        for value, number in entry.items():
            sorter.add(slot, value, number)
    inseparable = sorter.by_entry()
    if len(inseparable) > 1 and not hard:
        finer = sorter.multiplied_out()
        if len(fewer := finer.by_factor()) < len(inseparable):
            inseparable = fewer
            for key, fixed in finer.affine.items():
                for place, number in fixed.items():
                    sorter.affine[key][place] += number
    inseparable = _from_rest(sorter, inseparable)
    _drop_redundant(sorter.affine, points)
    return Separation(_parts(sorter.affine), inseparable)
