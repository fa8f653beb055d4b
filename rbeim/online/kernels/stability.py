"""Stability constants, and the gains from residuals to errors. docs/coercivity.md has proofs."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import is_inside
from rbeim.online.kernels.data.layout import Cluster, Method
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, table, vector
from rbeim.online.kernels.dense import add, clear, dot, scale
from rbeim.online.kernels.factoring import inverse_block_norm

Array = np.ndarray

_NARROW = 0.7  # a cluster is narrow if its bound is this share of that of its centre
_SQUARINGS = 3  # then the 16th root of Σ λ¹⁶ bounds the largest of n eigenvalues, within n^(1/16)


@inner
def proven_gains(frame: Record, work: Record, row: Array) -> bool:
    """Fill `work.gains` with G such that ‖e_f‖ ≤ Σ_g G[f, g] ‖r_g‖′, or return False.

    With one coercivity bound α, every entry is 1/α. With one for each field,
    α_f ‖e_f‖ − Σ_g γ_fg ‖e_g‖ ≤ ‖r_f‖′ for the couplings γ, and G is the inverse of that matrix.
    """
    if not (frame.exact and is_inside(frame, row)):
        return False
    theta, factors = vector(work.theta), integers(frame.coupling_factors)
    couplings, entries, whole = matrix(frame.couplings), vector(work.gains), 0.0
    for i in range(len(entries)):
        entries[i] = 0.0
        for term in range(len(factors)):
            entries[i] -= abs(theta[factors[term]]) * couplings[term, i]
        whole += entries[i]
    if not frame.blockwise:
        whole += lower_bound(stability_of(frame, 0), work)
        for i in range(len(entries)):
            entries[i] = 1 / whole
        return whole > 0
    gains = matrix(work.gains)
    for field in range(len(gains)):
        gains[field, field] += lower_bound(stability_of(frame, 2 + field), work)
    return _invert_m_matrix(gains)


@inner
def _invert_m_matrix(entries: Array) -> bool:
    """Gauss-Jordan in place, for a matrix that is not positive off its diagonal.

    True if every pivot is positive, which proves that no entry of the inverse is negative.
    """
    for k in range(len(entries)):
        pivot, entries[k, k] = entries[k, k], 1.0
        if not pivot > 0:
            return False
        scale(entries[k], 1 / pivot)
        for i in range(len(entries)):
            if i != k:
                weight, entries[i, k] = entries[i, k], 0.0
                add(entries[i], -weight, entries[k])
    return True


@inner
def estimate_gains(cell: Record, work: Record) -> None:
    """Fill `work.gains` with the block norms of the inverse of the factorised reduced matrix.

    A field whose own block is empty or zero gets the gain 1, as its norm is near its energy.
    """
    gains, fields = matrix(work.gains), integers(cell.basis_fields)
    factor, pivots, x = cube(work.factor), vector(work.pivots), vector(work.step)
    for row in range(len(gains)):
        for column in range(len(gains)):
            gains[row, column] = inverse_block_norm(factor, pivots, fields, row, column, x)
        if gains[row, row] == 0:
            gains[row, row] = 1.0


@inner
def lower_bound(stability: Record, work: Record) -> float:
    """A bound that is not positive proves nothing."""
    theta, factors = vector(work.theta), integers(stability.factors)
    if stability.method == Method.GIVEN:
        return theta[factors[0]] * (vector(stability.values)[0] if stability.values[1] else 1.0)
    if stability.method == Method.MIN_THETA:
        anchor = vector(stability.anchors)
        least = np.inf
        for term in range(len(factors)):
            least = min(least, theta[factors[term]] / anchor[term])
        return least * vector(stability.values)[0]
    if stability.method == Method.CONSTRAINTS:
        anchors, limits = matrix(stability.anchors), matrix(stability.limits)
        values = vector(stability.values)
        return constrained_bound(factors, anchors, values, limits, theta, matrix(work.simplex))
    if stability.method == Method.POINTWISE:
        factors, tensors = integers(stability.cluster_factors), vector(stability.cluster_tensors)
        clusters, scratch = table(stability.clusters), vector(work.pencil)
        principal, lower = least_ratios(clusters, factors, tensors, theta, scratch)
        return ratio_bound(principal, lower, vector(stability.values))
    return -1.0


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


@inner
def constrained_bound(
    factors: Array, anchors: Array, values: Array, limits: Array, theta: Array, scratch: Array
) -> float:
    """The successive constraint method: min θ·y over the limits, with anchors·y ≥ values.

    A dual simplex finds multipliers. The bound is then taken from them by weak duality, so it
    holds however early the simplex stops and whatever it has rounded. The scratch has five more
    rows than there are terms.
    """
    count = len(factors)
    # Row i of `edges` moves y so that active constraint i rises by one and the others stay.
    edges = scratch[:count]
    y, multipliers = scratch[count, :count], scratch[count + 1, :count]
    active, rates = scratch[count + 2, :count], scratch[count + 3, :count]
    spans, plain = scratch[count + 4, :count], 0.0  # how far each active constraint could move
    for i in range(count):
        cost = theta[factors[i]]
        clear(edges[i])
        edges[i, i] = 1.0 if cost >= 0 else -1.0
        y[i], multipliers[i], active[i] = limits[0 if cost >= 0 else 1, i], abs(cost), -1.0
        spans[i], plain = limits[1, i] - limits[0, i], plain + cost * y[i]
    for _ in range(4 * count + 8):
        # The limits come first, relative to their width; then the anchor that is most violated.
        anchor, term, worst, gap = -1, -1, 1e-9, 0.0
        for i in range(count):
            beyond = max(limits[0, i] - y[i], y[i] - limits[1, i])
            if beyond > worst * (limits[1, i] - limits[0, i]):
                term, worst, gap = i, beyond / (limits[1, i] - limits[0, i]), beyond
        for k in range(len(values) if term < 0 else 0):
            short = values[k] - dot(anchors[k], y)
            if short > worst * values[k]:
                anchor, worst, gap = k, short / values[k], short
        if anchor < 0 and term < 0:
            break
        leaving, ratio, steepest = -1, np.inf, 0.0
        for i in range(count):
            if anchor >= 0:
                rates[i] = dot(anchors[anchor], edges[i])
            else:
                rates[i] = edges[i, term] if y[term] < limits[0, term] else -edges[i, term]
            steepest = max(steepest, rates[i] * spans[i])
        for i in range(count):
            sound = rates[i] * spans[i] > 1e-11 * max(
                steepest, gap
            )  # a tiny pivot is only round-off
            if sound and multipliers[i] < ratio * rates[i]:
                leaving, ratio = i, multipliers[i] / rates[i]
        if leaving < 0:
            break
        scale(edges[leaving], 1 / rates[leaving])
        add(y, gap, edges[leaving, :count])
        for i in range(count):
            if i != leaving:
                multipliers[i] = max(multipliers[i] - ratio * rates[i], 0.0)
                add(edges[i], -rates[i], edges[leaving])
        multipliers[leaving], active[leaving] = ratio, anchor
        spans[leaving] = values[anchor] if anchor >= 0 else limits[1, term] - limits[0, term]
    bound = magnitude = 0.0
    for i in range(count):
        rates[i] = theta[factors[i]]
    for i in range(count):
        if active[i] >= 0:
            anchor = int(active[i])
            bound += multipliers[i] * values[anchor]
            add(rates, -multipliers[i], anchors[anchor])
            for term in range(count):
                reach = max(abs(limits[0, term]), abs(limits[1, term]))
                magnitude += multipliers[i] * abs(anchors[anchor, term]) * reach
    for term in range(count):
        bound += min(rates[term] * limits[0, term], rates[term] * limits[1, term])
    return max(plain, bound - 4e-16 * count * magnitude)
