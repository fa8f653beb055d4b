"""Dual problems in time, for a system whose matrices and outputs do not change with it.

One dual trajectory then serves the output at every step: the response to the output's vector as a
load in the first step alone. It runs beside the primal one, and `work.duals` holds the roots of its
sums of squares so far.
"""

import math

from rbeim.compiled import inner
from rbeim.online.kernels.data.memory import Record, dual_of, work_of
from rbeim.online.kernels.data.views import cube, matrix, vector
from rbeim.online.kernels.dense import add, add_rows, assign, clear, norm, scale, sum_of
from rbeim.online.kernels.errors.duals import begin_dual, reduced_defect
from rbeim.online.kernels.errors.trajectory import (
    assemble_residual,
    assemble_step_noise,
    measure_with_rate,
)
from rbeim.online.kernels.solver import combine, subtract_product
from rbeim.online.kernels.substitution import substitute_transposed


@inner
def step_duals(frame: Record, cell: Record, work: Record, is_first: bool) -> None:
    """Take a step of each dual problem, after the primal step has been measured."""
    defect = reduced_defect(cell, work) + sum_of(vector(work.noise))
    for index in range(work.duals[1]):
        dual = dual_of(cell, index)
        own = work_of(dual, work)
        z, previous, residual = vector(own.z), vector(own.previous), vector(own.residual)
        norms, rate = matrix(work.duals)[index], vector(own.rate)
        clear(residual)
        if is_first:
            clear(norms)
            clear(previous)
            begin_dual(work, dual, own)
            assemble_residual(frame, dual, own)
            assemble_step_noise(frame, dual, own)
            combine(residual, own, dual.residual_load, dual.residual_load_factors, 1.0)
        else:
            assign(previous, 1.0, z)
            clear(z)
            add_rows(z, previous, matrix(work.inertia)[cell.known :], cell.size)
        substitute_transposed(cube(work.factor), vector(work.pivots), z)
        assign(rate, 1.0, z)
        add(rate, -1.0, previous)
        scale(rate, 1 / frame.step)
        subtract_product(residual, own, matrix(own.residual_operator), z)
        measure_with_rate(frame, dual, own)
        for field in range(frame.fields):
            added = vector(own.residual_norms)[field] + vector(own.noise)[field]
            norms[field] = math.sqrt(norms[field] ** 2 + added**2)
        norms[frame.fields] = math.sqrt(norms[frame.fields] ** 2 + norm(z) ** 2)
        norms[frame.fields + 1] = math.sqrt(norms[frame.fields + 1] ** 2 + defect**2)
