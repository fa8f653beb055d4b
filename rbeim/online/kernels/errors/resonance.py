"""How near a query is to a resonance without damping, and whether it can still be answered."""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.coefficients import is_inside
from rbeim.online.kernels.data.layout import OFF_RESONANCE, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, vector
from rbeim.online.kernels.dense import add, add_rows, clear, norm
from rbeim.online.kernels.errors.inf_sup import inf_sup_bound

Array = np.ndarray

NEAR = 1e-4  # no basis is trained nearer than this, so there the error figure must decide
_ON = 1e-9
_NO_DIGIT = 0.5  # a relative error figure


@inner
def nearness(frame: Record, cell: Record, work: Record) -> float:
    """About the relative distance to a resonance: the share of the terms' forces on the solution
    that is left in their sum. Counted eigenvalues also show those that the load does not excite."""
    force, total, sizes = vector(work.product), vector(work.defect), 0.0
    theta, factors = vector(work.theta), integers(cell.stiffness_factors)
    clear(total)
    for term in range(len(factors)):
        clear(force)
        columns = cube(cell.stiffness)[term, cell.known :]
        add_rows(force, vector(work.z)[cell.known :], columns, cell.size)
        add(total, theta[factors[term]], force)
        sizes += abs(theta[factors[term]]) * norm(force)
    found = norm(total) / sizes if sizes > 0 else 1.0
    return min(found, inf_sup_bound(frame, work)[1]) if frame.two_sided else found


@inner
def is_lost(frame: Record, row: Array, options: int, near: float, result: Array) -> bool:
    """Whether an estimated result that is so `near` cannot be told from the resonance itself."""
    lacks_proof = frame.two_sided != 0 and is_inside(frame, row) and not result[Slot.CERTIFIED]
    is_sound = near >= _ON and result[Slot.RELATIVE] < _NO_DIGIT and not lacks_proof
    return bool(options & OFF_RESONANCE) or not is_sound
