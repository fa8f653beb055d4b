"""The proven bounds of a saddle point, by Brezzi's theory. docs/flows.md has the proof."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import QUAD, entry, magnitudes, put, quad, spread, where_above
from rbeim.online.kernels.data.layout import Brezzi
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import absolute, add, add_rows, clear, dot
from rbeim.online.kernels.errors.stability import lower_bound

Array = np.ndarray


@inner
def _mean(frame: Record, work: Record) -> tuple[float, float]:
    """Of the functional m that fixes the multiplier's constant Z: ‖m‖′ and |m(Z)| / ‖Z‖."""
    rows, factors, square, along = matrix(frame.mean_rows), integers(frame.mean_factors), 0.0, 0.0
    for row in range(len(rows) - 1, -1, -1):
        along = 0.0
        for term in range(len(factors)):
            along += rows[row, term] * vector(work.theta)[factors[term]]
        square += along**2
    return math.sqrt(square), abs(along)


@inner
def saddle_gains(frame: Record, work: Record, gains: Array) -> bool:
    """Fill the block of the primal field and its multiplier. False if there is no proof.

    On entry their diagonal holds 1/α and 1/φ, where φ is the inf-sup constant over the reference's.
    """
    u, p = integers(frame.saddle)[0], integers(frame.saddle)[1]
    ceiling = -lower_bound(stability_of(frame, 2 + frame.fields + Brezzi.CEILING.value), work)
    skew = -lower_bound(stability_of(frame, 2 + frame.fields + Brezzi.SKEW.value), work)
    penalties, factors, ratio = (
        matrix(frame.penalties),
        integers(frame.penalty_factors),
        1 / ceiling,
    )
    for term in range(len(factors)):
        size = penalties[0, term] * vector(work.theta)[factors[term]]
        if size < 0:
            return False
        ratio = min(ratio, size / penalties[1, term]) if penalties[1, term] else ratio
    reach, level = 1 / frame.inf_sup, 0.0
    if frame.mean_factors[1]:
        length, along = _mean(frame, work)
        if not along > 0:
            return False
        reach *= length / along
        level = 1 / (frame.level_weight * along) if frame.level_weight else 0.0
    if not ratio > 0:
        return False
    soft = gains[p, p] ** 2 / ratio  # the Schur complement is at least the reference's over this
    across, turning = math.sqrt(gains[u, u] * soft), skew * gains[u, u]
    oblique = (1 + 1 / (gains[u, u] * ceiling)) / 2 + turning  # by Kantorovich's inequality
    gains[u, p] = min(oblique, math.sqrt(1 + turning**2)) * across
    gains[p, u] = reach * oblique * across
    gains[p, p] = reach * (1 + turning**2) * soft + level
    return True


@inner
def _test_residual(cell: Record, work: Record, tested: Array, noise: Array, room: Array) -> None:
    """The residual against each vector of each dual basis, and the round-off in that."""
    theta, factors = vector(work.theta), integers(cell.mode_term_factors)
    z, columns, weights = vector(work.z), integers(cell.mode_term_columns), room[: len(factors)]
    for term in range(len(factors)):
        weight = entry(z, columns[term] - 1) if columns[term] else 1.0
        put(weights, term, weight * entry(theta, factors[term]))
    add_rows(tested, weights, matrix(cell.mode_terms), len(tested))
    absolute(weights, weights)
    add_rows(noise, weights, matrix(cell.mode_noise), len(noise))


@inner
def _minimise(triangle: Array, c: Array, slots: int) -> None:
    """The c with a last entry of 1 that makes cᵀGc least. G's upper `triangle` is overwritten.

    Each entry of both is a quad, with one mode in each lane.
    """
    zero, row, end = spread(0.0), 0, 0
    for k in range(slots):
        row, end = end, end + QUAD * (slots + 1 - k)
        pivot, target = quad(triangle, row), end
        inverse = where_above(pivot, zero, spread(1.0) / pivot, zero)
        put(triangle, row, inverse)
        for i in range(row + QUAD, end - QUAD, QUAD):
            factor = inverse * quad(triangle, i)
            for j in range(i, end, QUAD):
                put(triangle, target, quad(triangle, target) - factor * quad(triangle, j))
                target += QUAD
    put(c, QUAD * slots, spread(1.0))
    for k in range(slots - 1, -1, -1):
        row, total = end - QUAD * (slots + 1 - k), zero
        for j in range(slots - k, 0, -1):
            total = total - quad(triangle, row + QUAD * j) * quad(c, QUAD * (k + j))
        put(c, QUAD * k, total * quad(triangle, row))
        end = row


@inner
def _square_of(triangle: Array, c: Array, slots: int, modes: int, out: Array) -> None:
    """out = cᵀGc for each mode, from G's upper `triangle`, whose last axis runs over the modes."""
    square, at = spread(0.0), 0
    for k in range(slots + 1):
        half = spread(0.5) * quad(triangle, at) * quad(c, QUAD * k)
        for j in range(1, slots + 1 - k):
            half = half + quad(triangle, at + modes * j) * quad(c, QUAD * (k + j))
        square, at = square + half * quad(c, QUAD * k), at + modes * (slots + 1 - k)
    put(out, 0, magnitudes(square + square))


@inner
def _assemble_grams(cell: Record, work: Record, grams: Array) -> None:
    """Of the dual residuals, field after field."""
    theta, terms = vector(work.theta), matrix(cell.mode_grams)
    left, right = integers(cell.mode_left_factors), integers(cell.mode_right_factors)
    for pair in range(len(terms)):
        out = grams[integers(cell.mode_pair_fields)[pair] * terms.shape[1] :]
        add(out, entry(theta, left[pair]) * entry(theta, right[pair]), terms[pair])


@inner
def lower_by_modes(frame: Record, cell: Record, work: Record) -> None:
    """Lower the multiplier's entry of `work.errors`, by a bound on each of its low modes.

    With a dual solution c and its residual d, the error along a mode is r(c) + d(e). That holds for
    any c, so nothing rests on how well it is found. The modes fill the first lanes of each quad.
    """
    errors, p, fields = vector(work.errors), integers(frame.saddle)[1], frame.fields
    (_, slots, modes), entries = cube(cell.mode_terms).shape, cell.mode_grams[2]
    grams, run = vector(work.mode_room), entries * modes
    tested = grams[fields * run : fields * run + slots * modes]
    noise = grams[fields * run + slots * modes : fields * run + 2 * slots * modes]
    along = grams[(fields * run + 2 * slots * modes + QUAD - 1) & -QUAD :]
    squares, c, triangle = along[QUAD:], along[2 * QUAD :], along[QUAD * (slots + 3) :]
    clear(grams[: len(grams) - len(squares)])
    _assemble_grams(cell, work, grams)
    _test_residual(cell, work, tested, noise, triangle)
    high, feedback = cell.mode_share * errors[p], 0.0
    clear(triangle[: QUAD * entries])
    for field in range(fields):
        weight = spread((high if field == p else errors[field]) ** 2)
        for i in range(entries):
            term = weight * quad(grams, field * run + i * modes)
            put(triangle, QUAD * i, quad(triangle, QUAD * i) + term)
    _minimise(triangle, c, slots)
    value = rounding = spread(0.0)
    for k in range(slots):
        value = value + quad(c, QUAD * k) * quad(tested, k * modes)
        rounding = rounding + magnitudes(quad(c, QUAD * k)) * quad(noise, k * modes)
    put(along, 0, magnitudes(value) + rounding)
    for field in range(fields):
        _square_of(grams[field * run :], c, slots, modes, squares)
        for mode in range(modes):
            if field == p:
                feedback += squares[mode]
            else:
                along[mode] += math.sqrt(squares[mode]) * errors[field]
    low, stretch = dot(along[:modes], along), 1.0
    if frame.mean_factors[1]:
        length, on_constant = _mean(frame, work)
        stretch = length / on_constant
    if stretch**2 * feedback < 1:
        bound = math.sqrt(high**2 + stretch**2 * low) / (1 - stretch * math.sqrt(feedback))
        if bound + vector(work.floors)[p] < errors[p]:
            errors[p] = bound + vector(work.floors)[p]
