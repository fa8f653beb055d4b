"""The gains from each field's residual to each field's error: proven, or else estimated."""

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import entry
from rbeim.online.kernels.coefficients import is_inside
from rbeim.online.kernels.data.memory import Record, stability_of
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import add, clear, scale
from rbeim.online.kernels.errors.inf_sup import inf_sup_bound
from rbeim.online.kernels.errors.saddle import saddle_gains
from rbeim.online.kernels.errors.stability import lower_bound
from rbeim.online.kernels.factoring import column_start
from rbeim.online.kernels.solver import stored_form
from rbeim.online.kernels.substitution import inverse_block_norm

Array = np.ndarray

_NO_GAIN = 1e-6  # beside the inverse of a field's own block


@inner
def proven_gains(frame: Record, work: Record, row: Array) -> bool:
    """Fill `work.gains` with G such that ‖e_f‖ ≤ Σ_g G[f, g] ‖r_g‖′, or return False.

    With one coercivity or inf-sup bound α, every entry is 1/α. With one for each field,
    ‖e_f‖ ≤ (‖r_f‖′ + Σ_g γ_fg ‖e_g‖) / α_f for the couplings γ. A saddle point has a 2 × 2 block in
    place of two such 1/α_f. With all those in G₀, G = (I − G₀γ)⁻¹ G₀.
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
        if frame.wave_norms[1]:
            whole += inf_sup_bound(frame, work)[0]
        else:
            whole += lower_bound(stability_of(frame, 0), work)
        for i in range(len(entries)):
            entries[i] = 1 / whole
        return whole > 0
    own, gains, feedback = matrix(work.own_gains), matrix(work.gains), matrix(work.feedback)
    clear(vector(work.own_gains))
    for field in range(len(own)):
        bound = lower_bound(stability_of(frame, 2 + field), work)
        if not bound > 0:
            return False
        own[field, field] = 1 / bound
    if frame.saddle[1] and not saddle_gains(frame, work, own):
        return False
    _multiply(feedback, own, gains)
    for field in range(len(own)):
        feedback[field, field] += 1.0
    is_proven = _invert_m_matrix(feedback)
    _multiply(gains, feedback, own)
    return is_proven


@inner
def _multiply(out: Array, left: Array, right: Array) -> None:
    for i in range(len(out)):
        clear(out[i])
        for k in range(len(right)):
            add(out[i], left[i, k], right[k])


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
def estimate_gains(frame: Record, cell: Record, work: Record) -> None:
    """Fill `work.gains` with the block norms of the inverse of the factorised reduced matrix.

    A field whose own block is empty or zero gets the gain 1, as its norm is near its energy. One
    that a constraint fixes entirely within the basis has no gain there, but has in the full space:
    it gets that of its own block.
    """
    gains, fields = matrix(work.gains), integers(cell.basis_fields)
    factor, pivots, x = cube(work.factor), vector(work.pivots), vector(work.step)
    for row in range(len(gains)):
        for column in range(len(gains)):
            gains[row, column] = inverse_block_norm(factor, pivots, fields, row, column, x)
        if gains[row, row] == 0:
            gains[row, row] = 1.0
        if integers(frame.constrained)[row]:
            columns, largest = matrix(work.operator)[cell.known :], 0.0
            for i in range(cell.size):
                diagonal = entry(columns, column_start(cell.size, stored_form(frame, cell), i) + i)
                largest = max(largest, abs(diagonal) if fields[i] == row else 0.0)
            if 0 < gains[row, row] * largest < _NO_GAIN:
                gains[row, row] = 1 / largest
    if frame.saddle[1]:
        # Its constraint's residual is in the natural norm: about the primal error that it leaves.
        u, p = integers(frame.saddle)[0], integers(frame.saddle)[1]
        unit = gains[u, p] if gains[u, p] > 0 else 1.0
        for row in range(len(gains)):
            gains[row, p] /= unit
