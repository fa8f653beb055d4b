"""What a proven interpolation of the coefficients leaves out of the residual."""

import math

from rbeim.compiled import inner
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import dot


@inner
def add_remainders(cell: Record, work: Record) -> None:
    """Raise each of `work.residual_norms` by Σ |θ| · (load + |rows z|), over the remainders."""
    factors, norms = integers(cell.remainder_factors), vector(work.residual_norms)
    z = vector(work.z)
    for term in range(len(factors)):
        for field in range(len(norms)):
            rows, square = cube(cell.remainder_rows)[term, field], 0.0
            for start in range(0, len(rows), max(len(z), 1)):
                square += dot(z, rows[start:]) ** 2
            size = matrix(cell.remainder_loads)[term, field] + math.sqrt(square)
            norms[field] += abs(vector(work.theta)[factors[term]]) * size
