"""Proven lower bounds on the coercivity constant. docs/coercivity.md has the proofs."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.layout import Method
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import integers, matrix, table, vector
from rbeim.online.kernels.dense import add, clear, dot, scale
from rbeim.online.kernels.errors.pointwise import least_ratios, ratio_bound

Array = np.ndarray

_SPARE_PIVOTS = 200  # of the simplex, which may pass many anchors on its way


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
    for _ in range(4 * count + _SPARE_PIVOTS):
        # The limits come first, relative to their width; then the anchor that is most violated.
        anchor, term, worst, gap = -1, -1, 1e-9, 0.0
        for i in range(count):
            beyond = max(limits[0, i] - y[i], y[i] - limits[1, i])
            if beyond > worst * (limits[1, i] - limits[0, i]):
                term, worst, gap = i, beyond / (limits[1, i] - limits[0, i]), beyond
        for k in range(len(values) if term < 0 else 0):
            short = values[k] - dot(anchors[k], y)
            if short > worst * abs(values[k]):
                anchor, worst, gap = k, short / abs(values[k]), short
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
        spans[leaving] = abs(values[anchor]) if anchor >= 0 else limits[1, term] - limits[0, term]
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
