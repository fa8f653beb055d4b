"""Rearrange graphs without expanding them: fold constants, and take sums and numbers apart."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import numpy as np
from scipy import special

from rbeim.symbolic.expression import ONE, ZERO, Node, constant, node, product, total, walk
from rbeim.tape import Op
from rbeim.tape.opcodes import FIRST_BINARY

# The sum of number × node over its items.
Combination = dict[Node, float]
Key = TypeVar("Key", bound=Hashable)

_MAX_SUMMANDS = 4096  # a graph that reuses its sums has exponentially many


def _folded(op: Op, operands: list[Node], payload: object) -> Node:
    if op >= FIRST_BINARY and all(each.op == Op.CONSTANT for each in operands):
        function = getattr(np, op.name.lower(), None) or getattr(special, op.name.lower())
        with np.errstate(all="ignore"):
            return constant(function(*(each.payload for each in operands)))
    first, last = operands[0], operands[-1]
    if op == Op.WHERE and first.op == Op.CONSTANT:
        return last if first is ZERO else operands[1]
    if op == Op.MULTIPLY:
        return ZERO if ZERO in operands else product(first, last)
    if op == Op.ADD and first is ZERO:
        return last
    if op in (Op.ADD, Op.SUBTRACT) and last is ZERO:
        return first
    if (op in (Op.DIVIDE, Op.POWER) and last is ONE) or (op == Op.DIVIDE and first is ZERO):
        return first
    return node(op, *operands, payload=payload)


def substituted(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """The graph with some nodes replaced, its constants folded, and without + 0, × 1 and × 0."""
    done: dict[Node, Node] = {}
    for current in walk([root], lambda each: each not in replacements):
        if current in replacements or not current.operands:
            done[current] = replacements.get(current, current)
        else:
            operands = [done[each] for each in current.operands]
            done[current] = _folded(current.op, operands, current.payload)
    return done[root]


def _is_product(value: Node) -> bool:
    return value.op in (Op.MULTIPLY, Op.DIVIDE, Op.NEGATIVE)


def scaled(root: Node) -> tuple[float, Node]:
    """The constant factor of a product, and the rest of it."""
    done: dict[Node, tuple[float, Node]] = {}
    for current in walk([root], _is_product):
        parts = [done[each] for each in current.operands] if _is_product(current) else []
        if current.op == Op.CONSTANT and np.isfinite(current.payload):
            done[current] = current.payload, ONE
        elif current.op == Op.NEGATIVE:
            done[current] = -parts[0][0], parts[0][1]
        elif current.op == Op.MULTIPLY:
            done[current] = parts[0][0] * parts[1][0], product(parts[0][1], parts[1][1])
        elif current.op == Op.DIVIDE and parts[1][0]:
            (above, numerator), (below, denominator) = parts
            rest = numerator if denominator is ONE else node(Op.DIVIDE, numerator, denominator)
            done[current] = above / below, rest
        else:
            done[current] = 1.0, current
    return done[root]


def combined(combination: Mapping[Node, float]) -> Node:
    return total(product(constant(number), part) for part, number in combination.items())


def accumulate(target: dict[Key, Combination], key: Key, part: Node, number: float) -> None:
    """Add number × part to the combination at a key, and drop whatever cancels."""
    entry = target.setdefault(key, {})
    entry[part] = entry.get(part, 0.0) + number
    if not entry[part]:
        del entry[part]
    if not entry:
        del target[key]


def summands(root: Node, enter: Callable[[Node], bool]) -> list[tuple[float, Node]]:
    """The (sign, part) of the outermost sum, going only into sums for which `enter` holds."""
    found: list[tuple[float, Node]] = []
    stack = [(1.0, root)]
    while stack:
        sign, current = stack.pop()
        if current.op in (Op.ADD, Op.SUBTRACT) and enter(current) and len(found) < _MAX_SUMMANDS:
            left, right = current.operands
            stack += [(sign if current.op == Op.ADD else -sign, right), (sign, left)]
        else:
            found.append((sign, current))
    return found
