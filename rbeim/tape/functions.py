"""The scalar functions behind the opcodes, and their derivatives."""

import math

import numpy as np

from rbeim.compiled import exact_inner
from rbeim.tape.opcodes import Op


@exact_inner
def unary(op: int, x: float) -> float:
    if op == Op.NEGATIVE:
        return -x
    if op == Op.ABSOLUTE:
        return abs(x)
    if op == Op.SIGN:
        return 1.0 if x > 0 else -1.0 if x < 0 else x
    if op == Op.SQRT:
        return math.sqrt(x)
    if op == Op.CBRT:
        return math.copysign(abs(x) ** (1 / 3), x)
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.EXPM1:
        return math.expm1(x)
    if op == Op.LOG:
        return math.log(x)
    if op == Op.LOG1P:
        return math.log1p(x)
    if op == Op.SIN:
        return math.sin(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.TAN:
        return math.tan(x)
    if op == Op.ARCSIN:
        return math.asin(x)
    if op == Op.ARCCOS:
        return math.acos(x)
    if op == Op.ARCTAN:
        return math.atan(x)
    if op == Op.SINH:
        return math.sinh(x)
    if op == Op.COSH:
        return math.cosh(x)
    if op == Op.TANH:
        return math.tanh(x)
    if op == Op.ARCSINH:
        return math.asinh(x)
    if op == Op.ARCCOSH:
        return math.acosh(x)
    if op == Op.ARCTANH:
        return math.atanh(x)
    if op == Op.FLOOR:
        return np.floor(x)
    if op == Op.RINT:
        return np.rint(x)
    if op == Op.ERF:
        return math.erf(x)
    if op == Op.ERFC:
        return math.erfc(x)
    return x


@exact_inner
def unary_slope(op: int, x: float, value: float) -> float:
    """The derivative. A root's is taken as 0 at 0, so that |grad u| has one at a flat point."""
    if op == Op.EXP:
        return value
    if op == Op.EXPM1:
        return value + 1
    if op == Op.NEGATIVE:
        return -1.0
    if op == Op.ABSOLUTE:
        return unary(Op.SIGN.value, x)
    if op == Op.SQRT:
        return 0.5 / value if value != 0 else 0.0
    if op == Op.CBRT:
        return value / (3 * x) if x != 0 else 0.0
    if op == Op.LOG:
        return 1 / x
    if op == Op.LOG1P:
        return 1 / (1 + x)
    if op == Op.SIN:
        return math.cos(x)
    if op == Op.COS:
        return -math.sin(x)
    if op == Op.TAN:
        return 1 + value * value
    if op == Op.ARCSIN:
        return 1 / math.sqrt(1 - x * x)
    if op == Op.ARCCOS:
        return -1 / math.sqrt(1 - x * x)
    if op == Op.ARCTAN:
        return 1 / (1 + x * x)
    if op == Op.SINH:
        return math.cosh(x)
    if op == Op.COSH:
        return math.sinh(x)
    if op == Op.TANH:
        return 1 - value * value
    if op == Op.ARCSINH:
        return 1 / math.sqrt(x * x + 1)
    if op == Op.ARCCOSH:
        return 1 / math.sqrt(x * x - 1)
    if op == Op.ARCTANH:
        return 1 / (1 - x * x)
    if op == Op.ERF:
        return 2 / math.sqrt(math.pi) * math.exp(-x * x)
    if op == Op.ERFC:
        return -2 / math.sqrt(math.pi) * math.exp(-x * x)
    return 1.0 if op == Op.COPY else 0.0


@exact_inner
def binary(op: int, x: float, y: float) -> float:
    """The binary functions but the four of arithmetic, which have loops of their own."""
    if op == Op.POWER:
        return x**y
    if op == Op.MINIMUM:
        return x if x <= y or x != x else y
    if op == Op.MAXIMUM:
        return x if x >= y or x != x else y
    if op == Op.ARCTAN2:
        return math.atan2(x, y)
    if op == Op.HYPOT:
        return math.hypot(x, y)
    if op == Op.REMAINDER:
        return np.remainder(x, y)
    if op == Op.LESS:
        return 1.0 if x < y else 0.0
    if op == Op.LESS_EQUAL:
        return 1.0 if x <= y else 0.0
    return 1.0 if x == y else 0.0


@exact_inner
def binary_slopes(op: int, x: float, y: float, value: float) -> tuple[float, float]:
    if op == Op.ADD:
        return 1.0, 1.0
    if op == Op.SUBTRACT:
        return 1.0, -1.0
    if op == Op.MULTIPLY:
        return y, x
    if op == Op.DIVIDE:
        return 1 / y, -value / y
    if op == Op.POWER:
        if x == 0:
            return (1.0 if y == 1 else 0.0), 0.0
        return y * value / x, value * math.log(abs(x))
    if op == Op.MINIMUM or op == Op.MAXIMUM:
        return (1.0, 0.0) if value == x else (0.0, 1.0)
    if op == Op.ARCTAN2:
        return y / (x * x + y * y), -x / (x * x + y * y)
    if op == Op.HYPOT and value != 0:
        return x / value, y / value
    if op == Op.REMAINDER:
        return 1.0, -np.rint((x - value) / y)
    return 0.0, 0.0


@exact_inner
def interpolate(table: np.ndarray, start: int, count: int, x: float) -> tuple[float, float]:
    """The value of `numpy.interp` and its slope."""
    lower, upper = start, start + count - 1
    if x != x:
        return x, x
    if x < table[lower]:
        return table[lower + count], 0.0
    if x >= table[upper]:
        return table[upper + count], 0.0
    while upper - lower > 1:
        middle = (lower + upper) // 2
        if x < table[middle]:
            upper = middle
        else:
            lower = middle
    slope = (table[upper + count] - table[lower + count]) / (table[upper] - table[lower])
    return slope * (x - table[lower]) + table[lower + count], slope
