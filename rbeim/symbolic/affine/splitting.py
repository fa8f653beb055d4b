"""Split a scalar into products f(x)·θ(μ, t) and a rest that does not separate.

SymPy does the algebra. Its symbols are the largest subgraphs that depend on x alone or on
(μ, t) alone, so those are evaluated just as the user wrote them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy

from rbeim.symbolic.affine.piecewise import levels
from rbeim.symbolic.algebra import substituted, summands
from rbeim.symbolic.expression import (
    ONE,
    ZERO,
    Node,
    constant,
    is_mixed,
    node,
    product,
    total,
    walk,
)
from rbeim.symbolic.points import Points
from rbeim.tape import Op

MAX_TERMS = 512  # in the expansion of one summand
MAX_POWER = 16

Pairs = list[tuple[Node, Node]]


@dataclass(frozen=True)
class Split:
    """The scalar is the sum of f·θ over the `pairs` (f, θ), plus any `rest`."""

    pairs: Pairs
    rest: Node | None


class _InseparableError(Exception):
    pass


class _Algebra:
    """Translates between graphs and expanded SymPy polynomials."""

    def __init__(self) -> None:
        self.symbols: dict[Node, sympy.Symbol] = {}
        self.nodes: dict[sympy.Symbol, Node] = {}

    def atom(self, value: Node) -> sympy.Expr:
        if value.op == Op.CONSTANT and math.isfinite(value.payload):
            return sympy.Rational(value.payload)
        if value not in self.symbols:
            # Named by position, so that the order of terms is the same in every run.
            self.symbols[value] = sympy.Symbol(f"s{len(self.symbols):06}")
            self.nodes[self.symbols[value]] = value
        return self.symbols[value]

    def graph(self, value: sympy.Expr) -> Node:
        if value.is_Symbol:
            return self.nodes[value]
        if value.is_Rational:
            return constant(float(value))
        if value.is_Pow:
            return node(Op.POWER, *map(self.graph, value.args))
        if value.is_Add:
            return total(map(self.graph, value.args))
        if value.is_Mul:
            return reduce(product, map(self.graph, value.args))
        raise _InseparableError

    def pairs(self, polynomial: sympy.Expr) -> Pairs:
        """Collected by the factor in x, and then by the factor in the parameters."""
        spatial = [symbol for symbol, value in self.nodes.items() if "x" in value.uses]
        by_shape: dict[sympy.Expr, list[sympy.Expr]] = {}
        for term in sympy.Add.make_args(polynomial):
            factor, shape = term.as_independent(*spatial, as_Add=False)
            by_shape.setdefault(shape, []).append(factor)
        by_factor: dict[sympy.Expr, list[sympy.Expr]] = {}
        for shape, factors in by_shape.items():
            number, factor = sympy.Add(*factors).as_coeff_Mul()
            by_factor.setdefault(factor, []).append(number * shape)
        pairs = [(self.graph(sympy.Add(*f)), self.graph(theta)) for theta, f in by_factor.items()]
        if any(is_mixed(shape) for shape, _ in pairs):
            raise _InseparableError
        return pairs

    def expand(self, root: Node) -> sympy.Expr:
        done: dict[Node, sympy.Expr] = {}
        for current in walk([root], is_mixed):
            if is_mixed(current):
                done[current] = self._apply(current, [done[each] for each in current.operands])
            else:
                done[current] = self.atom(current)
        return done[root]

    def _apply(self, current: Node, parts: list[sympy.Expr]) -> sympy.Expr:
        op, first = current.op, parts[0]
        if op in (Op.ADD, Op.SUBTRACT):
            return first + parts[1] if op == Op.ADD else first - parts[1]
        if op == Op.NEGATIVE:
            return -first
        if op == Op.MULTIPLY:
            return _multiplied(first, parts[1])
        if op == Op.DIVIDE:
            return _multiplied(first, self._each(parts[1], lambda f: node(Op.DIVIDE, ONE, f)))
        if op == Op.POWER and parts[1].is_Integer and 0 <= parts[1] <= MAX_POWER:
            return reduce(_multiplied, [first] * int(parts[1]), sympy.S.One)
        if op == Op.POWER and parts[1].is_Rational:
            return self._each(first, lambda f: node(Op.POWER, f, current.operands[1]))
        if op in (Op.ABSOLUTE, Op.SQRT, Op.CBRT, Op.SIGN):
            return self._each(first, lambda f: node(op, f))
        if op == Op.EXP:
            return sympy.Mul(*(self.atom(node(Op.EXP, part)) for part in self._sum(first)))
        if op in (Op.SIN, Op.COS):
            (sin_a, cos_a), (sin_b, cos_b) = (
                (self.atom(node(Op.SIN, part)), self.atom(node(Op.COS, part)))
                for part in self._sum(first)
            )
            return sin_a * cos_b + cos_a * sin_b if op == Op.SIN else cos_a * cos_b - sin_a * sin_b
        if op == Op.WHERE and not is_mixed(current.operands[0]):
            return self._branches(current.operands[0], parts[1], parts[2])
        raise _InseparableError

    def _each(self, value: sympy.Expr, function: Callable[[Node], Node]) -> sympy.Expr:
        """A function with g(f·θ) = g(f)·g(θ), of a single product."""
        pairs = self.pairs(value)
        if len(pairs) != 1:
            raise _InseparableError
        return sympy.Mul(*(self.atom(function(part)) for part in pairs[0] if part is not ONE))

    def _sum(self, value: sympy.Expr) -> list[Node]:
        parts = [product(*pair) for pair in self.pairs(value)]
        if any(map(is_mixed, parts)):
            raise _InseparableError
        return [total(part for part in parts if ("x" in part.uses) == side) for side in (0, 1)]

    def _branches(self, condition: Node, chosen: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
        """The condition goes into the factor of its own kind, where it still masks a NaN."""
        side = 0 if "x" in condition.uses else 1
        terms = []
        for branch, taken in ((chosen, True), (other, False)):
            for pair in self.pairs(branch) if branch != 0 else []:
                choices = (pair[side], ZERO) if taken else (ZERO, pair[side])
                masked = node(Op.WHERE, condition, *choices)
                terms.append(self.atom(masked) * self.atom(pair[1 - side]))
        return sympy.Add(*terms)


def _multiplied(left: sympy.Expr, right: sympy.Expr) -> sympy.Expr:
    lefts, rights = sympy.Add.make_args(left), sympy.Add.make_args(right)
    if len(lefts) * len(rights) > MAX_TERMS:
        raise _InseparableError
    return sympy.Add(*(one * other for one in lefts for other in rights))


def _is_accurate(whole: Node, pairs: Pairs, points: Points) -> bool:
    """Whether an expansion neither cancels nor overflows, at a sample of inputs."""
    for values in points.sampled([whole, *(part for pair in pairs for part in pair)]):
        if np.abs(values[1:]).max(initial=0) > 1e100:
            return False
        with np.errstate(all="ignore"):
            gap = np.abs((values[1::2] * values[2::2]).sum(axis=0) - values[0]).max()
            if not gap <= 1e-11 * np.abs(values[0]).max() and np.isfinite(values[0]).all():
                return False
    return True


def _expanded(root: Node, points: Points) -> tuple[Pairs, list[Node]]:
    """The pairs of all the summands whose expansion separates, and the other summands."""
    if not is_mixed(root):
        return [(root, ONE) if "x" in root.uses else (ONE, root)], []
    algebra = _Algebra()
    separated, rest = [], []
    for sign, part in summands(root, is_mixed):
        summand = part if sign > 0 else node(Op.NEGATIVE, part)
        try:
            polynomial = algebra.expand(summand)
            pairs = algebra.pairs(polynomial)
        except _InseparableError:
            rest.append(summand)
            continue
        if not is_mixed(summand) or _is_accurate(summand, pairs, points):
            separated.append(polynomial)
        else:
            rest.append(summand)
    whole = sympy.Add(*separated)
    return algebra.pairs(whole) if whole != 0 else [], rest


def _by_level(root: Node, points: Points) -> Pairs | None:
    """g(d(x), x, μ) = Σ [d(x) = v]·g(v, x, μ) over the few values v of the piecewise data d.

    None if there are no such data, or if some g(v, x, μ) still does not separate.
    """
    found: Pairs = []
    for indicator, values in levels(root, points):
        pairs, rest = _expanded(substituted(root, values), points)
        if rest:
            return None
        for shape, theta in pairs:
            found.append(
                (indicator if shape is ONE else node(Op.WHERE, indicator, shape, ZERO), theta)
            )
    return found or None


def _keep_one_sign(pairs: Pairs, points: Points) -> bool:
    """Whether all products seem to have one sign everywhere, as the min-θ bound needs."""
    values = points.sampled([part for pair in pairs for part in pair])
    with np.errstate(all="ignore"):
        products = values[:, ::2] * values[:, 1::2]
    return bool((products >= 0).all() or (products <= 0).all())


def split(root: Node, points: Points, *, definite: bool = False) -> Split:
    """Separate all that can be of a scalar in x, μ and t, at these points.

    For a `definite` matrix, products that overlap give way to one for each level of the data, if
    those are no more or if the others differ in sign. So 1 + k·block is 1 outside the block and
    1 + k inside it, which is positive even where k is not.
    """
    pairs, others = _expanded(root, points)
    rest = []
    for summand in others:
        if (found := _by_level(summand, points)) is None:
            rest.append(summand)
        else:
            pairs += found
    if definite and len(pairs) > 1 and not others:
        signed = _keep_one_sign(pairs, points)
        if not signed or any(not shape.uses for shape, _ in pairs):
            found = _by_level(root, points)
            fewer = found and len({theta for _, theta in found}) <= len(pairs)
            if found and (fewer or not signed) and _keep_one_sign(found, points):
                pairs = found
    return Split(pairs, total(rest) if rest else None)
