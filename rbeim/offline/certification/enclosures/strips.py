"""Interval arithmetic on rectangles of the complex plane that lie across the real axis.

The result of each operation holds every value that the operation takes on its operands, and also
the rounded values on the real axis. It is not finite where the operation may not be analytic.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbeim.linalg.compensated import EPSILON
from rbeim.tape import Op

Array = np.ndarray

ARITHMETIC = 2 * EPSILON  # by which the result of +, −, × or ÷ is widened
# The same for a function. Libraries are taken to be good to 8 units in the last place, which counts
# twice, since an enclosure is computed by one library and holds the values of another.
FUNCTIONS = 32 * EPSILON
UNDERFLOW = 1e-300  # covers all results that are too small for a relative error
_SLOPES = 1 + 1e-10  # covers the rounding in the formula of a slope


class Strip(NamedTuple):
    """The numbers x + iy with low ≤ x ≤ high and |y| ≤ height. The members broadcast."""

    low: Array
    high: Array
    height: Array

    @property
    def most(self) -> Array:
        """The largest |x|."""
        return np.maximum(-self.low, self.high)

    @property
    def least(self) -> Array:
        """The least |x|."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def modulus(self) -> Array:
        """A bound on |x + iy|, which is infinite for an enclosure that has failed."""
        found = np.hypot(self.most, self.height) * (1 + FUNCTIONS)
        return np.where(np.isfinite(found), found, np.inf)


def exact(values: Array | float) -> Strip:
    return Strip(np.asarray(values), np.asarray(values), np.zeros(()))


def widened(low: Array, high: Array, height: Array, share: float = FUNCTIONS) -> Strip:
    return Strip(
        low - (share * np.abs(low) + UNDERFLOW),
        high + (share * np.abs(high) + UNDERFLOW),
        height * (1 + share) + UNDERFLOW,
    )


def chosen(condition: Array, a: Strip, b: Strip) -> Strip:
    return Strip(*(np.where(condition, *pair) for pair in zip(a, b, strict=True)))


FAILED = Strip(*np.full(3, np.nan))


def only_if(condition: Array, a: Strip) -> Strip:
    return a if np.all(condition) else chosen(condition, a, FAILED)


def negative(a: Strip) -> Strip:
    return Strip(-a.high, -a.low, a.height)


def add(a: Strip, b: Strip) -> Strip:
    return widened(a.low + b.low, a.high + b.high, a.height + b.height, ARITHMETIC)


def _real_product(a: Strip, b: Strip, height: Array) -> Strip:
    ends = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
    low = np.minimum(np.minimum(*ends[:2]), np.minimum(*ends[2:]))
    high = np.maximum(np.maximum(*ends[:2]), np.maximum(*ends[2:]))
    return widened(low, high, height, ARITHMETIC)


def _spread(a: Strip, below: Array, above: Array) -> Strip:
    """With the real part lowered and raised by amounts that were themselves rounded."""
    below, above = below * (1 + FUNCTIONS), above * (1 + FUNCTIONS)
    return widened(a.low - below, a.high + above, a.height, ARITHMETIC)


def multiply(a: Strip, b: Strip) -> Strip:
    cross = a.height * b.height
    return _spread(_real_product(a, b, a.most * b.height + b.most * a.height), cross, cross)


def square(a: Strip) -> Strip:
    most = a.most
    return _spread(widened(a.least**2, most**2, 2 * most * a.height), a.height**2, np.zeros(()))


def reciprocal(a: Strip) -> Strip:
    """Re 1/z = x / (x² + y²), which has no minimum inside an interval of positive x."""
    least, most, h = a.least, a.most, a.height
    low = 1 / np.maximum(least + h * (h / least), most + h * (h / most))
    found = widened(low, 1 / least, np.minimum(h / least, 0.5) / least)
    return only_if(least > 0, chosen(a.low > 0, found, negative(found)))


def divide(a: Strip, b: Strip) -> Strip:
    return multiply(a, reciprocal(b))


def whole_power(a: Strip, exponent: int) -> Strip:
    if exponent < 0:
        return whole_power(reciprocal(a), -exponent)
    if exponent < 2:
        return a if exponent else exact(1.0)
    half = square(whole_power(a, exponent // 2))
    return multiply(a, half) if exponent % 2 else half


def _wave(function: Callable[[Array], Array], crest: float, a: Strip) -> Strip:
    """The range over x of a sine or a cosine that has a maximum at `crest`."""

    def passes(place: float) -> Array:
        first, last = ((end - place) / (2 * np.pi) for end in (a.low, a.high))
        margin = FUNCTIONS * (1 + a.most)
        return np.asarray(np.floor(last + margin) >= np.ceil(first - margin))

    ends = function(a.low), function(a.high)
    low = np.where(passes(crest + np.pi), -1.0, np.minimum(*ends))
    return widened(low, np.where(passes(crest), 1.0, np.maximum(*ends)), np.zeros(()))


def _cosines(height: Array) -> Strip:
    """The range of cos y."""
    return widened(np.cos(np.minimum(height, np.pi)), np.ones(()), np.zeros(()))


def _from_math(function: Callable[[float], float]) -> Callable[[Array], Array]:
    """SciPy's error functions lose a few hundred units in the last place in their tails."""
    return np.vectorize(function, otypes=[float])


REAL: dict[int, Callable[[Array], Array]] = {
    **{
        op: getattr(np, op.name.lower())
        for op in Op
        if Op.NEGATIVE <= op <= Op.RINT and op is not Op.CBRT
    },
    Op.COPY: np.positive,
    Op.CBRT: lambda x: np.copysign(np.abs(x) ** (1 / 3), x),  # as a tape has it
    Op.ERF: _from_math(math.erf),
    Op.ERFC: _from_math(math.erfc),
}


def _inside_one(a: Strip) -> Array:
    """A lower bound on |1 − z²|; NaN unless |x| < 1."""
    return np.where(a.most < 1, (1 - a.most) * (1 + a.most), np.nan)


def _off_i(a: Strip) -> Array:
    """A lower bound on |1 + z²| = |z − i| |z + i|."""
    return np.hypot(a.least, np.maximum(1 - a.height, 0.0)) * np.hypot(a.least, 1.0)


def _positive(x: Array) -> Array:
    return np.where(x > 0, x, np.nan)


def _erf_slope(a: Strip) -> Array:
    exponent = a.height**2 * (1 + FUNCTIONS) - a.least**2 * (1 - FUNCTIONS)
    return np.asarray(2 / np.sqrt(np.pi) * np.exp(exponent))


# Bounds on |f′| over a strip, from |cos z|² = cos² x + sinh² y and its kin.
_SLOPE: dict[int, Callable[[Strip], Array]] = {
    Op.SQRT: lambda a: 0.5 / np.sqrt(_positive(a.low)),
    Op.CBRT: lambda a: _positive(a.least) ** (-2 / 3) / 3,
    Op.LOG: lambda a: 1 / _positive(a.low),
    Op.LOG1P: lambda a: 1 / _positive(1 + a.low),
    Op.TAN: lambda a: _wave(np.cos, 0.0, a).least ** -2.0,
    Op.TANH: lambda a: 1 / (np.sinh(a.least) ** 2 + _cosines(a.height).least ** 2),
    Op.ARCTAN: lambda a: 1 / _off_i(a),
    Op.ARCSINH: lambda a: _off_i(a) ** -0.5,
    Op.ARCTANH: lambda a: 1 / _inside_one(a),
    Op.ARCCOSH: lambda a: (_positive(a.low - 1) * (a.low + 1)) ** -0.5,
    **dict.fromkeys((Op.EXP, Op.EXPM1), lambda a: np.exp(a.high)),
    **dict.fromkeys((Op.SIN, Op.COS), lambda a: np.cosh(a.height)),
    **dict.fromkeys((Op.SINH, Op.COSH), lambda a: np.cosh(a.most)),
    **dict.fromkeys((Op.ARCSIN, Op.ARCCOS), lambda a: _inside_one(a) ** -0.5),
    **dict.fromkeys((Op.ERF, Op.ERFC), _erf_slope),
}
STEPS = (Op.SIGN, Op.FLOOR, Op.RINT)


def slope(op: int, a: Strip) -> Array:
    """A bound on the derivative of a unary function over a strip on which it is analytic."""
    if op in _SLOPE:
        return _SLOPES * _SLOPE[op](a) + UNDERFLOW
    return np.asarray(0.0 if op in STEPS else 1.0)


def _real_range(op: int, a: Strip) -> Strip:
    if op in (Op.SIN, Op.COS):
        return _wave(REAL[op], np.pi / 2 if op == Op.SIN else 0.0, a)
    ends = (a.least, a.most) if op == Op.COSH else (a.low, a.high)
    one, other = map(REAL[op], ends)
    return widened(np.minimum(one, other), np.maximum(one, other), np.zeros(()))


def unary(op: int, a: Strip) -> Strip:
    """By |f(x + iy) − f(x)| ≤ |y| max |f′|, unless the real part has a simple formula."""
    if op in (Op.COPY, Op.NEGATIVE):
        return a if op == Op.COPY else negative(a)
    if op == Op.ABSOLUTE:
        return only_if((a.low >= 0) | (a.high <= 0), chosen(a.low >= 0, a, negative(a)))
    if op in STEPS:
        return only_if(REAL[op](a.low) == REAL[op](a.high), exact(REAL[op](a.low)))
    real, change = _real_range(op, a), slope(op, a) * a.height
    if op in (Op.EXP, Op.COSH):  # the real part is f(x) cos y
        found = _real_product(real, _cosines(a.height), np.minimum(change, real.high))
    elif op in (Op.SQRT, Op.LOG):  # it lies between f(x) and f(|z|)
        top = REAL[op](a.modulus)
        found = widened(real.low, top, np.minimum(change, top if op == Op.SQRT else np.pi / 2))
    else:
        found = _spread(Strip(real.low, real.high, change), change, change)
    return only_if(np.isfinite(change), widened(*found))


def _angle(y: Strip, x: Strip) -> Strip:
    quarter = widened(*exact(np.where(y.low > 0, np.pi / 2, -np.pi / 2)))
    steep = add(quarter, negative(unary(Op.ARCTAN, divide(x, y))))
    flat = unary(Op.ARCTAN, divide(y, x))
    return chosen((x.low > 0) & (flat.modulus <= steep.modulus), flat, steep)


def whole_exponent(b: Strip) -> int | None:
    """The one whole number that an exponent is, if so."""
    is_number = b.low.ndim == 0 and b.low == b.high and b.height == 0
    return int(b.low) if is_number and float(b.low).is_integer() else None


def binary(op: int, a: Strip, b: Strip) -> Strip:
    """A comparison, a minimum or a maximum is analytic where the real parts decide it."""
    if op in (Op.ADD, Op.SUBTRACT):
        return add(a, b if op == Op.ADD else negative(b))
    if op == Op.MULTIPLY:
        return square(a) if a is b else multiply(a, b)
    if op == Op.DIVIDE:
        return divide(a, b)
    if op == Op.POWER and (exponent := whole_exponent(b)) is not None:
        return widened(*whole_power(a, exponent))
    if op == Op.POWER:
        return unary(Op.EXP, multiply(b, unary(Op.LOG, a)))
    if op == Op.HYPOT:
        return unary(Op.SQRT, add(square(a), square(b)))
    if op == Op.ARCTAN2:
        return widened(*_angle(a, b))
    below, above = a.high < b.low, a.low > b.high
    if op in (Op.MINIMUM, Op.MAXIMUM):
        return only_if(below | above, chosen(below == (op == Op.MINIMUM), a, b))
    if op in (Op.LESS, Op.LESS_EQUAL, Op.EQUAL):
        return only_if(below | above, exact(1.0 * (below & (op != Op.EQUAL))))
    return FAILED


def binary_slopes(op: int, a: Strip, b: Strip, value: Strip) -> tuple[Array, Array]:
    """Bounds on the two partial derivatives over the real intervals."""
    found = np.ones(()), np.ones(())
    if op == Op.MULTIPLY:
        found = b.most, a.most
    elif op == Op.DIVIDE:
        found = 1 / b.least, value.most / b.least
    elif op == Op.POWER and (exponent := whole_exponent(b)) is not None:
        found = abs(exponent) * whole_power(a, exponent - 1 if exponent else 0).most, np.zeros(())
    elif op == Op.POWER:
        found = b.most * value.most / a.low, value.most * unary(Op.LOG, a).most
    elif op == Op.ARCTAN2:
        found = (1 / np.hypot(a.least, b.least),) * 2
    return _SLOPES * found[0], _SLOPES * found[1]
