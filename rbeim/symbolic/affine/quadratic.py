"""Multiply out an expression that is a polynomial of degree two at most in the solution."""

from itertools import product as pairs_of

from rbeim.symbolic.algebra import Combination, accumulate, scaled, substituted
from rbeim.symbolic.expression import ONE, ZERO, Jet, Node, node, product, walk
from rbeim.tape import Op

# For each sorted tuple of no, one or two jets of u, what multiplies their product.
Polynomial = dict[tuple[Jet, ...], Combination]


def _factor(value: Node) -> Polynomial:
    number, rest = scaled(value)
    return {(): {rest: number}} if number else {}


def _terms(polynomial: Polynomial) -> list[tuple[tuple[Jet, ...], Node, float]]:
    return [(jets, *term) for jets, entry in polynomial.items() for term in entry.items()]


def _product(left: Polynomial, right: Polynomial) -> Polynomial | None:
    if max(map(len, left), default=0) + max(map(len, right), default=0) > 2:
        return None
    result: Polynomial = {}
    for (these, a, m), (those, b, n) in pairs_of(_terms(left), _terms(right)):
        accumulate(result, tuple(sorted(these + those)), product(a, b), m * n)
    return result


def _expanded(current: Node, done: dict[Node, Polynomial | None]) -> Polynomial | None:
    op, operands = current.op, current.operands
    if "u" not in current.uses:
        return _factor(current)
    if op == Op.STATE:
        return {(current.payload,): {ONE: 1.0}}
    if op == Op.MULTIPLY and operands[0] is operands[1]:  # as in a squared norm
        if operands[0].op == Op.SQRT:
            return done[operands[0].operands[0]]
        if operands[0].op == Op.ABSOLUTE:
            operands = operands[0].operands * 2
    parts = [known for each in operands if (known := done[each]) is not None]
    if len(parts) < len(operands):
        return None
    if op == Op.MULTIPLY:
        return _product(*parts)
    if op == Op.DIVIDE and "u" not in operands[1].uses:
        return _product(parts[0], _factor(node(Op.DIVIDE, ONE, operands[1])))
    result: Polynomial = {}
    if op in (Op.ADD, Op.SUBTRACT, Op.NEGATIVE):
        signs = (1, 1) if op == Op.ADD else (1, -1)[-len(parts) :]
        for sign, polynomial in zip(signs, parts, strict=True):
            for jets, part, number in _terms(polynomial):
                accumulate(result, jets, part, sign * number)
        return result
    if op == Op.WHERE and "u" not in operands[0].uses:
        for order, branch in zip((1, -1), parts[1:], strict=True):
            for jets, part, number in _terms(branch):
                accumulate(
                    result, jets, node(Op.WHERE, operands[0], *(part, ZERO)[::order]), number
                )
        return result
    return None


def quadratic(root: Node) -> Polynomial | None:
    """None if it is no such polynomial. What does not read u stays as the user wrote it."""
    root = substituted(root, {})
    done: dict[Node, Polynomial | None] = {}
    for current in walk([root], lambda each: "u" in each.uses):
        done[current] = _expanded(current, done)
    return done[root]
