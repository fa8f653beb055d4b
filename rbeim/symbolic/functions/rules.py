"""What each NumPy ufunc becomes in the graph."""

import math
from collections.abc import Callable
from functools import partial

from rbeim.errors import ProblemError
from rbeim.symbolic.expression import ONE, ZERO, Node, constant, node
from rbeim.tape import Op
from rbeim.tape.opcodes import FIRST_BINARY

_COMPARISONS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL)

# Python's and NumPy's truth values, which add up as conditions do and not as 1 and 0.
TRUE, FALSE = node(Op.EQUAL, ZERO, ZERO), node(Op.LESS, ZERO, ZERO)


def _is_truth(value: Node) -> bool:
    return value.op in _COMPARISONS


def _not(value: Node) -> Node:
    return node(Op.EQUAL, value, ZERO)


def truth(value: Node) -> Node:
    """1 where the value is not zero. Every condition ends in a comparison, which marks it."""
    if value.op == Op.COMPLEX:
        return _or(*value.operands)
    return value if _is_truth(value) else _not(_not(value))


def counted(value: Node) -> Node:
    """The same value as a number, even if it was a condition."""
    return node(Op.MULTIPLY, value, ONE) if _is_truth(value) else value


def _keeping_truth(op: Op, first: int = 0) -> Callable[..., Node]:
    """An operation that gives a condition if its operands from `first` on are conditions."""

    def rule(*values: Node) -> Node:
        result = node(op, *values)
        return truth(result) if all(map(_is_truth, values[first:])) else result

    return rule


where = _keeping_truth(Op.WHERE, first=1)


def _and(left: Node, right: Node) -> Node:
    return node(Op.LESS, ZERO, node(Op.MULTIPLY, truth(left), truth(right)))


def _or(left: Node, right: Node) -> Node:
    return node(Op.LESS, ZERO, node(Op.ADD, truth(left), truth(right)))


def _add(left: Node, right: Node) -> Node:
    # In NumPy the sum of two conditions is their "or".
    return _or(left, right) if _is_truth(left) and _is_truth(right) else node(Op.ADD, left, right)


def _multiply(left: Node, right: Node) -> Node:
    both = _is_truth(left) and _is_truth(right)
    return _and(left, right) if both else node(Op.MULTIPLY, left, right)


def _power(base: Node, exponent: Node) -> Node:
    """Small whole powers are products, which are many times faster than pow."""
    value = exponent.payload if exponent.op == Op.CONSTANT else None
    if value == 0.5:
        return node(Op.SQRT, base)
    if value == 2:
        return node(Op.MULTIPLY, base, base)
    if value in (3, 4):
        square = node(Op.MULTIPLY, base, base)
        return node(Op.MULTIPLY, square, base if value == 3 else square)
    return node(Op.POWER, base, exponent)


def _times(factor: float) -> Callable[[Node], Node]:
    return lambda value: node(Op.MULTIPLY, value, constant(factor))


def _logarithm(base: float) -> Callable[[Node], Node]:
    return lambda value: node(Op.DIVIDE, node(Op.LOG, value), constant(math.log(base)))


def _ceiling(value: Node) -> Node:
    return node(Op.NEGATIVE, node(Op.FLOOR, node(Op.NEGATIVE, value)))


def _truncate(value: Node) -> Node:
    return node(Op.MULTIPLY, node(Op.SIGN, value), node(Op.FLOOR, node(Op.ABSOLUTE, value)))


def _floor_divide(left: Node, right: Node) -> Node:
    whole = node(Op.SUBTRACT, left, node(Op.REMAINDER, left, right))
    return node(Op.RINT, node(Op.DIVIDE, whole, right))


def _heaviside(value: Node, at_zero: Node) -> Node:
    return node(Op.WHERE, _not(value), at_zero, node(Op.LESS, ZERO, value))


def _copysign(value: Node, sign: Node) -> Node:
    size = node(Op.ABSOLUTE, value)
    return node(Op.WHERE, node(Op.LESS, sign, ZERO), node(Op.NEGATIVE, size), size)


def _logaddexp(left: Node, right: Node) -> Node:
    gap = node(Op.NEGATIVE, node(Op.ABSOLUTE, node(Op.SUBTRACT, left, right)))
    return node(Op.ADD, node(Op.MAXIMUM, left, right), node(Op.LOG1P, node(Op.EXP, gap)))


def _expit(value: Node) -> Node:
    return node(Op.DIVIDE, ONE, node(Op.ADD, ONE, node(Op.EXP, node(Op.NEGATIVE, value))))


def _unequal(left: Node, right: Node) -> Node:
    return _not(node(Op.EQUAL, left, right))


def _xor(left: Node, right: Node) -> Node:
    return _unequal(truth(left), truth(right))


def _ignoring_nan(op: Op) -> Callable[[Node, Node], Node]:
    def rule(left: Node, right: Node) -> Node:
        both = where(node(Op.EQUAL, right, right), _keeping_truth(op)(left, right), left)
        return where(node(Op.EQUAL, left, left), both, right)

    return rule


def _of_conditions(rule: Callable[..., Node]) -> Callable[..., Node]:
    def checked(*values: Node) -> Node:
        if not all(_is_truth(value) or value in (ZERO, ONE) for value in values):
            raise ProblemError("&, |, ^ and ~ need conditions, each in its own parentheses")
        return rule(*values)

    return checked


RULES: dict[str, Callable[..., Node]] = {
    op.name.lower(): partial(node, op) for op in Op if op >= FIRST_BINARY
}
RULES |= {
    "add": _add,
    "multiply": _multiply,
    "power": _power,
    "float_power": _power,
    "absolute": _keeping_truth(Op.ABSOLUTE),
    "minimum": _keeping_truth(Op.MINIMUM),
    "maximum": _keeping_truth(Op.MAXIMUM),
    "positive": lambda value: value,
    "conjugate": counted,
    "fabs": RULES["absolute"],
    "fmin": _ignoring_nan(Op.MINIMUM),
    "fmax": _ignoring_nan(Op.MAXIMUM),
    "square": lambda value: node(Op.MULTIPLY, value, value),
    "reciprocal": lambda value: node(Op.DIVIDE, ONE, value),
    "exp2": lambda value: node(Op.POWER, constant(2), value),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "deg2rad": _times(math.pi / 180),
    "radians": _times(math.pi / 180),
    "rad2deg": _times(180 / math.pi),
    "degrees": _times(180 / math.pi),
    "ceil": _ceiling,
    "trunc": _truncate,
    "floor_divide": _floor_divide,
    "fmod": lambda left, right: _copysign(
        node(Op.REMAINDER, node(Op.ABSOLUTE, left), node(Op.ABSOLUTE, right)), left
    ),
    "heaviside": _heaviside,
    "copysign": _copysign,
    "logaddexp": _logaddexp,
    "expit": _expit,
    "clip": lambda value, low, high: node(Op.MINIMUM, node(Op.MAXIMUM, value, low), high),
    "greater": lambda left, right: node(Op.LESS, right, left),
    "greater_equal": lambda left, right: node(Op.LESS_EQUAL, right, left),
    "not_equal": _unequal,
    "logical_and": _and,
    "bitwise_and": _of_conditions(_and),
    "logical_or": _or,
    "bitwise_or": _of_conditions(_or),
    "logical_xor": _xor,
    "bitwise_xor": _of_conditions(_xor),
    "logical_not": _not,
    "invert": _of_conditions(_not),
}
