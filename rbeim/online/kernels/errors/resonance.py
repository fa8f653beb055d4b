"""How near a query is to a resonance without damping, and whether it can still be answered."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import is_inside
from rbeim.online.kernels.data.layout import DECADE, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, vector
from rbeim.online.kernels.dense import add, add_rows, clear, norm
from rbeim.online.kernels.errors.inf_sup import inf_sup_bound
from rbeim.online.kernels.factoring import substitute

Array = np.ndarray

# A build trains no nearer than 10⁻⁴, unless much of its box is. No query is answered under 10⁻⁹.
FIRST_DECADE, LAST_DECADE = 4, 9
NEAR = 10.0**-FIRST_DECADE
UNPROVEN = 1e-5  # so near, counted eigenvalues may leave a gap in the proof
_NO_DIGIT = 0.5  # a relative error figure


@inner
def nearness(frame: Record, cell: Record, work: Record) -> float:
    """About the relative distance to a resonance: the share of the terms' forces on the nearest
    mode that is left in their sum. Counted eigenvalues also show modes that the basis lacks."""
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
    return min(found, inf_sup_bound(frame, work)[1]) if frame.two_sided else found


@inner
def is_lost(frame: Record, row: Array, options: int, near: float, result: Array) -> bool:
    """Whether an estimated result that is so `near` cannot be told from the resonance itself."""
    lacks_proof = frame.two_sided != 0 and is_inside(frame, row) and not result[Slot.CERTIFIED]
    if near < 10.0 ** -(options // DECADE or LAST_DECADE) or (lacks_proof and near < UNPROVEN):
        return True
    return options < DECADE and not result[Slot.RELATIVE] < _NO_DIGIT
