"""How near a query is to a resonance without damping, and whether it can still be answered."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import gather, is_inside
from rbeim.online.kernels.data.layout import DECADE, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, vector
from rbeim.online.kernels.dense import add, add_rows, clear, norm
from rbeim.online.kernels.errors.inf_sup import inf_sup_bound
from rbeim.online.kernels.substitution import substitute

Array = np.ndarray

# A build trains no nearer than 10⁻⁴, unless much of its box is. No query is answered under 10⁻⁹.
FIRST_DECADE, LAST_DECADE = 4, 9
NEAR = 10.0**-FIRST_DECADE
UNPROVEN = 1e-5  # so near, counted eigenvalues may leave a gap in the proof
_UNSEEN = 1e-2  # so near by its anchors, a query that they do not serve may be on a resonance
_NO_DIGIT = 0.5  # a relative error figure


@inner
def _full_force(cell: Record, work: Record, mode: Array) -> float:
    """The dual norm of the full matrix times a reduced mode, as a residual is measured."""
    force, blocks = vector(work.residual), cube(cell.residual_stiffness)
    clear(force)
    for i in range(cell.size):
        gather(work, cell.residual_stiffness_factors, mode[i])
        column = cell.known + i
        add_rows(force, vector(work.gathered), blocks[column], integers(cell.lengths)[column])
    return norm(force)


@inner
def nearness(frame: Record, cell: Record, work: Record) -> float:
    """About the relative distance to a resonance: the share of the terms' forces on the nearest
    mode that is left in their sum. Counted eigenvalues also show modes that the basis lacks.

    It is negative if only a proof could tell the query from the resonance: where the anchors show
    one and give no bound, or where the basis errs in the mode by more than the force left on it.
    """
    mode, force, total = vector(work.step), vector(work.product), vector(work.defect)
    theta, factors, sizes = vector(work.theta), integers(cell.stiffness_factors), 0.0
    for i in range(len(mode)):
        mode[i] = 1.0 / (1 + i % 3)
    for _ in range(2):
        substitute(cube(work.factor), vector(work.pivots), mode)
    clear(total)
    for term in range(len(factors)):
        clear(force)
        add_rows(force, mode, cube(cell.stiffness)[term, cell.known :], cell.size)
        add(total, theta[factors[term]], force)
        sizes += abs(theta[factors[term]]) * norm(force)
    found = norm(total) / sizes if sizes > 0 else 1.0
    is_blurred = found < NEAR and not frame.exact
    is_blurred = is_blurred and _NO_DIGIT * _full_force(cell, work, mode) > norm(total)
    if frame.exact and frame.anchors[1]:
        bound, by_anchors = inf_sup_bound(frame, work)
        found = min(found, by_anchors) if frame.two_sided else found
        is_blurred = not frame.two_sided and bound <= 0 and by_anchors < _UNSEEN
    return -found if is_blurred else found


@inner
def is_lost(frame: Record, row: Array, options: int, near: float, result: Array) -> bool:
    """Whether an estimated result that is so `near` cannot be told from the resonance itself."""
    if abs(near) < 10.0 ** -(options // DECADE or LAST_DECADE):
        return True
    lacks_proof = frame.exact != 0 and is_inside(frame, row) and not result[Slot.CERTIFIED]
    if lacks_proof and near < UNPROVEN:
        return True
    is_blurred = near < 0 and not frame.exact
    return options < DECADE and (is_blurred or not result[Slot.RELATIVE] < _NO_DIGIT)
