"""Find the affine factor that is exactly a positive combination of others.

An elastic law in Voigt's notation has the factors λ + 2μ, λ and μ, and the matrix of λ is
indefinite. With the first written as a sum of the others, two semidefinite matrices remain.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy.polys.fields import field

from rbeim.symbolic.algebra import Combination
from rbeim.symbolic.expression import Node, walk
from rbeim.symbolic.points import Points
from rbeim.tape import Op

_MAX_FACTORS = 16
_MAX_NODES = 200  # exact arithmetic on larger rational functions may take long
_RATIONAL: dict[Op, Callable[..., Any]] = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.NEGATIVE: operator.neg,
}


def _exact_shares(target: Node, others: Sequence[Node]) -> Combination | None:
    """c with target = Σ c·other, as an identity of rational functions in all other subgraphs."""
    nodes = list(walk([*others, target], lambda each: each.op in _RATIONAL))
    if len(nodes) > _MAX_NODES:
        return None
    leaves = [each for each in nodes if each.op not in _RATIONAL and each.op != Op.CONSTANT]
    functions, *symbols = field([f"s{index}" for index in range(len(leaves) + 1)], sympy.QQ)
    done = dict(zip(leaves, symbols, strict=False))
    for each in nodes:
        if each.op == Op.CONSTANT:
            done[each] = functions(sympy.Rational(each.payload))
        elif each.op in _RATIONAL:
            done[each] = _RATIONAL[each.op](*(done[operand] for operand in each.operands))
    fractions = [done[each] for each in (*others, target)]
    common = reduce(lambda left, right: left.lcm(right), (each.denom for each in fractions))
    numerators = [each.numer * common.quo(each.denom) for each in fractions]
    monomials = sorted({monomial for each in numerators for monomial in each})
    rows = [[sympy.QQ.to_sympy(each.get(key, 0)) for each in numerators] for key in monomials]
    for vector in sympy.Matrix(rows).nullspace():
        if vector[-1] != 0:
            return {each: float(-c / vector[-1]) for each, c in zip(others, vector, strict=False)}
    return None


def redundant(factors: Sequence[Node], points: Points) -> tuple[Node, Combination] | None:
    """A factor that is a multiple of another, or a positive combination of positive ones.

    The values at a sample of parameters suggest the combination, and exact arithmetic proves it.
    """
    if not 1 < len(factors) <= _MAX_FACTORS:
        return None
    values = points.sampled(factors)[:, :, 0]
    with np.errstate(all="ignore"):
        values = values / np.abs(values).max(axis=0)
    if not np.isfinite(values).all() or np.linalg.matrix_rank(values, 1e-10) == len(factors):
        return None
    from scipy.optimize import nnls  # slow to import, and seldom needed

    positive = np.flatnonzero((values > 0).all(axis=0))
    for index, target in reversed(list(enumerate(factors))):
        column = values[:, index : index + 1]
        gaps = np.minimum(abs(values - column).max(axis=0), abs(values + column).max(axis=0))
        support = np.flatnonzero(gaps[:index] < 1e-12)[:1]
        if not len(support) and len(others := positive[positive != index]):
            shares, gap = nnls(values[:, others], column[:, 0], maxiter=1000)
            support = others[(shares > 1e-9) & (gap < 1e-10)]
        if len(support) and (found := _exact_shares(target, [factors[i] for i in support])):
            return target, found
    return None
