"""Bounds on outputs from their dual problems. docs/goal.md has the mathematics.

For any ψ in the basis, l(e) = r(ψ) + (l − Aᵀψ)·e. The first term is only the round-off of the
reduced solve. With ψ the reduced dual solution, the second is a product of two residuals.
"""

import numpy as np

from rbeim.compiled import inner
from rbeim.online.kernels.data.memory import Record, dual_of, work_of
from rbeim.online.kernels.data.views import cube, integers, matrix, vector
from rbeim.online.kernels.dense import add, assign, clear, dot, norm, norms_by_field
from rbeim.online.kernels.errors.residual import add_remainders, residual_of, residuals_of_two
from rbeim.online.kernels.errors.round_off import assemble_noise, bound_round_off
from rbeim.online.kernels.factoring import subtract_packed_product
from rbeim.online.kernels.outputs import output_error
from rbeim.online.kernels.solver import combine, subtract_product
from rbeim.online.kernels.substitution import substitute_transposed

Array = np.ndarray


@inner
def reduced_defect(cell: Record, work: Record) -> float:
    """|load − operator · z|, after a linear solve."""
    defect, z, operator = vector(work.defect), vector(work.z), matrix(work.operator)
    is_packed, entries = cell.packed, vector(work.operator)[cell.known * cell.size :]
    assign(defect, 1.0, vector(work.load))
    subtract_product(defect, work, operator, z[: cell.known if is_packed else len(z)])
    if is_packed:
        subtract_packed_product(defect, entries, z[cell.known :])
    return norm(defect)


@inner
def begin_dual(work: Record, dual: Record, own: Record) -> None:
    """Give a dual problem's scratch θ, and put its load in its z."""
    assign(vector(own.theta), 1.0, vector(work.theta))
    for i in range(len(vector(own.gains))):
        vector(own.gains)[i] = 1.0  # they only divide the rounding of a field, and it has none
    clear(vector(own.z))
    combine(vector(own.z), own, dual.load, dual.load_factors, 1.0)


@inner
def _take_residuals(cell: Record, work: Record, index: int) -> None:
    """Those of the dual problems from an index on, two at a time if they share their vectors. The
    index -1 is that of the primal problem."""
    while index < work.duals[1]:
        one = dual_of(cell, index) if index >= 0 else cell
        own = work_of(one, work) if index >= 0 else work
        if cell.shared and index + 1 < work.duals[1]:
            index += 1
            residuals_of_two(one, own, dual_of(cell, index), work_of(dual_of(cell, index), work))
        else:
            residual_of(one, own, vector(own.residual))
        index += 1


@inner
def measure_duals(frame: Record, cell: Record, work: Record, with_primal: int) -> None:
    """Solve each steady dual problem with the primal factor, and fill `work.duals`.

    If `with_primal` is 1, fill `work.residual` too.
    """
    defect = reduced_defect(cell, work)
    for index in range(work.duals[1]):
        own = work_of(dual_of(cell, index), work)
        begin_dual(work, dual_of(cell, index), own)
        substitute_transposed(cube(work.factor), vector(work.pivots), vector(own.z))
    _take_residuals(cell, work, -with_primal)
    for index in range(work.duals[1]):
        dual = dual_of(cell, index)
        own = work_of(dual, work)
        norms_by_field(vector(own.residual), integers(dual.row_fields), vector(own.residual_norms))
        add_remainders(dual, own)
        assemble_noise(dual, own)
        bound_round_off(dual, own)
        norms = matrix(work.duals)[index]
        assign(norms, 1.0, vector(own.residual_norms))
        add(norms, 1.0, vector(own.noise))
        norms[frame.fields], norms[frame.fields + 1] = norm(vector(own.z)), defect


@inner
def lower_by_duals(
    frame: Record, cell: Record, work: Record, noise: float, figures: Array, stride: int
) -> None:
    """Lower the bounds of the outputs, from `work.duals`, `errors` and `floors`.

    `noise` is what round-off may add to the reduced defect, beyond that in `work.duals`.
    """
    for index in range(work.duals[1]):
        output, norms = dual_of(cell, index).output, matrix(work.duals)[index]
        bound = dot(vector(work.errors), norms)
        bound += norms[frame.fields] * (norms[frame.fields + 1] + noise)
        bound += output_error(frame, cell, work, output, vector(work.floors))
        if bound < figures[output * stride]:
            figures[output * stride] = bound
