"""Complex arithmetic in the graph, as real arithmetic on the two parts.

Parts that are zero are left out as they arise, so that i·k stays as simple as k for the splitting.
"""

import math
from collections.abc import Callable
from functools import partial

from rbeim.symbolic.expression import ONE, ZERO, Node, any_complex, constant, node, parts, product
from rbeim.symbolic.functions import rules
from rbeim.tape import Op

Rule = Callable[..., Node]

_HALF = constant(0.5)
_WHOLE_POWERS = 8  # up to this exponent, a power is a product


def joined(real: Node, imaginary: Node) -> Node:
    return node(Op.COMPLEX, real, imaginary)


_I = joined(ZERO, ONE)


def _minus(value: Node) -> Node:
    return ZERO if value is ZERO else node(Op.NEGATIVE, value)


def _plus(left: Node, right: Node) -> Node:
    return right if left is ZERO else left if right is ZERO else node(Op.ADD, left, right)


def _less(left: Node, right: Node) -> Node:
    return _plus(left, _minus(right)) if ZERO in (left, right) else node(Op.SUBTRACT, left, right)


def _times(left: Node, right: Node) -> Node:
    return ZERO if ZERO in (left, right) else product(left, right)


def _over(left: Node, right: Node) -> Node:
    return ZERO if left is ZERO else node(Op.DIVIDE, left, right)


def _squared_modulus(value: Node) -> Node:
    return _plus(*(_times(part, part) for part in parts(value)))


def _by_part(rule: Rule) -> Rule:
    return lambda *values: joined(*map(rule, *map(parts, values)))


_add, _subtract, _negative = _by_part(_plus), _by_part(_less), _by_part(_minus)


def _conjugate(value: Node) -> Node:
    return joined(parts(value)[0], _minus(parts(value)[1]))


def _multiply(left: Node, right: Node) -> Node:
    (a, b), (c, d) = parts(left), parts(right)
    return joined(_less(_times(a, c), _times(b, d)), _plus(_times(a, d), _times(b, c)))


def _divide(left: Node, right: Node) -> Node:
    (a, b), (c, d) = parts(left), parts(right)
    if d is ZERO:
        return joined(_over(a, c), _over(b, c))
    if c is ZERO:
        return joined(_over(b, d), _over(_minus(a), d))
    square = _squared_modulus(right)
    return _multiply(left, joined(_over(c, square), _over(_minus(d), square)))


def _absolute(value: Node) -> Node:
    """As a root, so that its square is seen to be a polynomial."""
    return node(Op.SQRT, _squared_modulus(value))


def angle(value: Node) -> Node:
    return node(Op.ARCTAN2, *reversed(parts(value)))


def _polar(modulus: Node, argument: Node) -> Node:
    return joined(*(_times(modulus, node(op, argument)) for op in (Op.COS, Op.SIN)))


def _exp(value: Node) -> Node:
    real, imaginary = parts(value)
    return _polar(ONE if real is ZERO else node(Op.EXP, real), imaginary)


def _log(value: Node) -> Node:
    return joined(node(Op.LOG, node(Op.HYPOT, *parts(value))), angle(value))


def _sqrt(value: Node) -> Node:
    """The principal root. Its smaller part is a quotient, which keeps its digits."""
    a, b = parts(value)
    mean = _times(_HALF, node(Op.ADD, node(Op.HYPOT, a, b), node(Op.ABSOLUTE, a)))
    large = node(Op.SQRT, mean)
    small = node(Op.WHERE, large, _over(_times(_HALF, node(Op.ABSOLUTE, b)), large), ZERO)
    is_left = node(Op.LESS, a, ZERO)
    size = node(Op.WHERE, is_left, large, small)
    return joined(node(Op.WHERE, is_left, small, large), rules.RULES["copysign"](size, b))


def _power(base: Node, exponent: Node) -> Node:
    value = exponent.payload if exponent.op == Op.CONSTANT else math.nan
    if value == 0.5:
        return _sqrt(base)
    if not (abs(value) <= _WHOLE_POWERS and value == round(value)):
        return _exp(_multiply(exponent, _log(base)))
    result = joined(ONE, ZERO)
    for _ in range(abs(round(value))):
        result = _multiply(result, base)
    return result if value >= 0 else _divide(ONE, result)


def _hyperbolic(first: Op, second: Op, value: Node) -> Node:
    a, b = parts(value)
    return joined(_times(node(first, a), node(Op.COS, b)), _times(node(second, a), node(Op.SIN, b)))


_sinh, _cosh = partial(_hyperbolic, Op.SINH, Op.COSH), partial(_hyperbolic, Op.COSH, Op.SINH)


def _tanh(value: Node) -> Node:
    """By the addition theorem, in which nothing overflows."""
    a, b = node(Op.TANH, parts(value)[0]), node(Op.TAN, parts(value)[1])
    return _divide(joined(a, b), joined(ONE, _times(a, b)))


def _sin(value: Node) -> Node:
    return _divide(_sinh(_multiply(_I, value)), _I)


def _cos(value: Node) -> Node:
    return _cosh(_multiply(_I, value))


def _equal(left: Node, right: Node) -> Node:
    both = (node(Op.EQUAL, a, b) for a, b in zip(parts(left), parts(right), strict=True))
    return rules.RULES["logical_and"](*both)


def _either(real: Rule, of_complex: Rule) -> Rule:
    return lambda *values: (of_complex if any_complex(values) else real)(*values)


def _where(condition: Node, chosen: Node, otherwise: Node) -> Node:
    def pick(one: Node, other: Node) -> Node:
        return one if one is other else node(Op.WHERE, condition, one, other)

    return _by_part(pick)(chosen, otherwise)


_COMPLEX_RULES: dict[str, Rule] = {
    "add": _add,
    "subtract": _subtract,
    "negative": _negative,
    "conjugate": _conjugate,
    "multiply": _multiply,
    "divide": _divide,
    "reciprocal": partial(_divide, ONE),
    "square": lambda value: _multiply(value, value),
    "power": _power,
    "float_power": _power,
    "absolute": _absolute,
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "log10": lambda value: _divide(_log(value), constant(math.log(10))),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda value: _divide(_tanh(_multiply(_I, value)), _I),
    "equal": _equal,
    "not_equal": lambda left, right: rules.RULES["logical_not"](_equal(left, right)),
}

# For real and complex operands alike.
RULES = rules.RULES | {
    name: _either(rules.RULES[name], rule) for name, rule in _COMPLEX_RULES.items()
}
where, multiplied = _either(rules.where, _where), _either(product, _multiply)
