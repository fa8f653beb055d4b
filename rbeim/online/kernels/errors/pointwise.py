"""The coercivity bound from the pointwise tensor. docs/coercivity.md has the proof."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.layout import Cluster

Array = np.ndarray

_NARROW = 0.7  # a cluster is narrow if its bound is this share of that of its centre
_SQUARINGS = 3  # then the 16th root of Σ λ¹⁶ bounds the largest of n eigenvalues, within n^(1/16)


@inner
def ratio_bound(principal: float, lower: float, values: Array) -> float:
    """α, given A ≥ principal·P + lower·L, where `values` are the constants of P + L and of P."""
    if lower >= principal:
        return principal * values[0]
    if lower < 0 or values[1] == 0:
        return lower * values[0]
    return lower * values[0] + (principal - lower) * values[1]


@inner
def least_ratios(
    clusters: Array, factors: Array, tensors: Array, theta: Array, scratch: Array
) -> tuple[float, float]:
    """Lower bounds on λ_min(Σ θ_q M_q) over the principal clusters, and over the others.

    The arrays are those of a `Stability`. A result that is negative proves nothing. A cluster
    stands for its descendants if it cannot lower the result, or if it is narrow.
    """
    principal, lower, index = np.inf, np.inf, 0
    while index < len(clusters):
        row = clusters[index]
        order, layers = row[Cluster.ORDER.value], 1 + row[Cluster.GENERATORS.value]
        width, start, slack = layers * order * order, row[Cluster.FIRST_ENTRY.value], 0.0
        for term in range(row[Cluster.TERMS.value]):
            weight = theta[factors[row[Cluster.FIRST_TERM.value] + term]]
            slack += abs(weight) * tensors[start]
            for entry in range(width):
                before = scratch[entry] if term else 0.0
                scratch[entry] = before + weight * tensors[start + 1 + entry]
            start += 1 + width
        least = principal if row[Cluster.PRINCIPAL.value] else lower
        centre = bound = scratch[0]
        if order == 1:
            for layer in range(1, layers):
                bound -= abs(scratch[layer])
        else:
            centre, bound = _least_eigenvalue(scratch, order, layers, least + slack)
        bound -= slack
        descendants = row[Cluster.DESCENDANTS.value]
        if not descendants or bound >= least or bound >= _NARROW * centre > 0:
            index += descendants
            least = -np.inf if math.isnan(bound) else min(least, bound)
            principal, lower = (
                (least, lower) if row[Cluster.PRINCIPAL.value] else (principal, least)
            )
        index += 1
    return principal, lower


@inner
def _least_eigenvalue(
    scratch: Array, order: int, layers: int, enough: float
) -> tuple[float, float]:
    """About λ_min(C), and a bound under λ_min(C + Σ t_k G_k) for all |t_k| ≤ 1. Past `enough`, both
    may be rough.

    The scratch starts with C and the G_k. For any Z, such a matrix is at least (1 − s)(ZᵀZ)⁻¹,
    where s = ‖ZCZᵀ − I‖ + Σ ‖ZG_kZᵀ‖. So it does not matter how well Z inverts C's Cholesky factor.
    """
    size = order * order
    z, first, second = layers * size, (layers + 1) * size, (layers + 2) * size
    if not _invert_cholesky(scratch, order, z, first):
        return 0.0, -np.inf
    margin = 1.0
    for layer in range(layers):
        _multiply(scratch, order, first, z, layer * size)
        _multiply(scratch, order, second, first, z)
        for i in range(order if layer == 0 else 0):
            scratch[second + i * order + i] -= 1.0
        margin -= math.sqrt(_sum_of_squares(scratch, second, size))
    trace = _sum_of_squares(scratch, z, size)  # of ZZᵀ
    if margin <= 0 or margin >= enough * trace:
        return 1 / trace, margin / trace
    _multiply(scratch, order, first, z, z)
    for entry in range(size):
        scratch[first + entry] /= trace
    for _ in range(_SQUARINGS):
        _multiply(scratch, order, second, first, first)
        first, second = second, first
    largest = _sum_of_squares(scratch, first, size)
    for _ in range(_SQUARINGS + 1):
        largest = math.sqrt(largest)
    return 1 / (trace * largest), margin / (trace * largest)


@inner
def _invert_cholesky(scratch: Array, order: int, z: int, row: int) -> bool:
    """Put L⁻¹ at the offset `z`, for the matrix LLᵀ at 0. False if that is not definite."""
    for i in range(order):
        pivot = scratch[i * order + i]
        for j in range(i):
            entry = 0.0
            for k in range(j + 1):
                entry += scratch[z + j * order + k] * scratch[i * order + k]
            scratch[row + j], pivot = entry, pivot - entry * entry
        if not pivot > 0:
            return False
        root = 1 / math.sqrt(pivot)
        for k in range(order):
            entry = 1.0 if k == i else 0.0
            for j in range(k, i):
                entry -= scratch[row + j] * scratch[z + j * order + k]
            scratch[z + i * order + k] = root * entry
    return True


@inner
def _multiply(scratch: Array, order: int, out: int, left: int, right: int) -> None:
    """out = left · rightᵀ, for the square matrices at those offsets."""
    for i in range(order):
        for j in range(order):
            entry = 0.0
            for k in range(order):
                entry += scratch[left + i * order + k] * scratch[right + j * order + k]
            scratch[out + i * order + j] = entry


@inner
def _sum_of_squares(scratch: Array, start: int, count: int) -> float:
    total = 0.0
    for entry in range(start, start + count):
        total += scratch[entry] * scratch[entry]
    return total
