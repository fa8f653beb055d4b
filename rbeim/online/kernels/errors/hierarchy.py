"""The estimate under an empirical quadrature, from a finer rule and from the last modes.

A slender solid is far softer in bending than in stretching, so the norm of a residual says little
about its error. Here the residual under the finer rule is solved for, which gives the error of the
quadrature itself. The coefficients of each field's last modes stand for those that the basis lacks.
"""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import assign, norms_by_field
from rbeim.online.kernels.substitution import substitute

Array = np.ndarray


@inner
def measure_residual(cell: Record, work: Record, residual: Array) -> None:
    """Fill `work.residual_norms`, once the gains and the factor that gave them are there.

    Under a quadrature they are the errors over each field's own gain, and no other gain counts.
    """
    norms, fields, tail = (
        vector(work.residual_norms),
        integers(cell.row_fields),
        integers(cell.tail),
    )
    if not len(tail):
        return norms_by_field(residual, fields, norms)
    change, gains, unknowns = vector(work.step), matrix(work.gains), vector(work.z)[cell.known :]
    assign(change, 1.0, residual)
    substitute(cube(work.factor), vector(work.pivots), change)
    norms_by_field(change, fields, norms)
    for field in range(len(norms)):
        square = 0.0
        for i in range(len(tail)):
            square += unknowns[i] ** 2 if tail[i] and fields[i] == field else 0.0
        norms[field] = (norms[field] + math.sqrt(square)) / gains[field, field]
        for other in range(len(norms)):
            gains[field, other] = gains[field, other] if other == field else 0.0
    return None
