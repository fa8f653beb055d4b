"""The scratch arrays of one query. They lie in one buffer per call, so threads share nothing."""

import math
from collections.abc import Sequence

import numpy as np

from rbeim.compiled.quads import QUAD
from rbeim.online.kernels.data.compact import STRIP_BAND, is_small
from rbeim.online.kernels.data.layout import TOTALS, Cell, Cluster, Frame, Stability
from rbeim.online.kernels.dense import LANES, SINGLES, STREAMS, padded
from rbeim.online.kernels.plain.definite import room_length, strips_length
from rbeim.tape.evaluator import SCRATCH_ROWS

ORDERS = 8  # of the extrapolation that starts a nonlinear time step
_UNSUMMED = 2  # tensors, which the few passes of a steady query read sooner than they are summed

SCRATCH = {
    "point": "point",  # the parameters and the time
    "unit": "point",  # the parameters, scaled to the unit box
    "waypoint": "point",  # those on the path from a stored solution
    "chebyshev": "series_parameters degrees",  # the polynomials of each parameter,
    "series_weights": "series",  # and their products
    "theta": "theta",
    "gathered": "terms",  # the entries of θ that one sum needs
    "z": "width",
    "previous": "width",  # z at the last time step
    "rate": "width",  # (z − previous) / dt
    "differences": "orders padded",  # backward ones in time, of the first order and up,
    "change": "padded",  # and the next of them
    "magnitudes": "width",  # |z|
    "output_slope": "width",  # of one output, in z
    "full_slope": "slope_rows",  # and in the full space
    "load": "size",
    "history": "size",  # what the last time step adds to the load
    "defect": "size",
    "step": "size",
    "base": "size",  # where a line search started
    "anchor": "size",  # where Newton's method started,
    "predicted": "size",  # and its first iterate
    "product": "size",
    "pivots": "bordered",
    "factor": "two bordered padded",
    "spare_pivots": "timed_bordered",  # of a second factor, for the estimate of a step
    "spare_factor": "two timed_bordered padded",
    "strips": "small_matrix",  # the matrix of a small query,
    "panels": "panels",  # room for its elimination,
    "weights": "weights",  # and those of its residual's terms
    "operator": "width size",
    "inertia": "width size",  # mass / dt
    "jacobian": "width size",
    "explicit": "timed_width size",  # the share of the stiffness that acts on the last step
    "images": "stiffness size",
    "read": "read",  # the entries of z that the terms of degree two read,
    "tensor_slopes": "read strips",  # and those terms' slopes in each
    "tensor_value": "reached",  # in the equations or the residual's rows that they reach
    "tensor": "summed strips",  # the sum of those terms, if that pays
    "residual": "rows",
    "mixtures": "mixtures",  # of θ, and
    "amplitudes": "ranks",  # of z, in a truncated residual
    "residual_now": "rows",
    "residual_before": "rows",
    "residual_operator": "timed_width rows",
    "residual_inertia": "timed_width rows",
    "affine_registers": "affine_code one",
    "registers": "group_code strip",
    "adjoints": "group_code strip",
    "state": "states stateful_points",
    "slopes": "stateful_readings width",  # in z, of each reading that reads the solution
    "leaders": "groups",  # the largest reading of each group that is a peak
    "simplex": "simplex variables",
    "pencil": "pencil",  # the matrices of one cluster of a pointwise bound
    "wave": "two wave_parts",  # the coefficients c of an inf-sup bound
    "gains": "fields fields",  # from each field's residual to each field's error
    "own_gains": "fields fields",  # those without the couplings,
    "feedback": "fields fields",  # and what the couplings multiply them by
    "mode_room": "mode_room",  # for the low modes of a multiplier
    "residual_norms": "fields",
    "noise": "fields",  # what round-off may add to those
    "state_noise": "fields width",  # what each entry of |z| adds to it,
    "previous_noise": "fields width",  # each of the last step's,
    "rate_noise": "fields width",  # and each of their rate
    "errors": "fields",
    "floors": "fields",  # their share that is round-off
    "norms": "fields",
    "step_norms": "fields",  # of a Newton step
    "reaches": "fields",  # what those are measured against
    "duals": "duals dual_norms",  # each field's dual residual, the dual solution, and the defect
    "lane_theta": "theta step_lanes",  # time steps that wait for their bounds,
    "lane_states": "three width step_lanes",  # with z, the last z, and their rate
    "lane_loads": "residual_loads step_lanes",
    "lane_figures": "six step_lanes",
    "totals": "totals",  # running sums over the time steps
}
_OVERRUN = ("residual", "amplitudes", "z")  # by sums that go in whole bands, or in whole quads
LINE = 64  # bytes, in a line of the cache


def _in_lines(count: int) -> int:
    """So many numbers, rounded up to whole lines."""
    return count + -count % (LINE // 8)


RECORD = _in_lines(4 * len(SCRATCH))  # the numbers at the start of a buffer that say where all lies


def pencil_length(clusters: np.ndarray) -> int:
    """Room for the centre and the generators of any cluster, and for three more such matrices."""
    order, generators = clusters[:, Cluster.ORDER], clusters[:, Cluster.GENERATORS]
    return int((order**2 * (generators + 4)).max(initial=0))


def _mode_room(frame: Frame, cell: Cell) -> int:
    """Each field's Gram matrices, the tested residual and its noise, and the dual solve."""
    (terms, slots, modes), entries = cell.mode_terms.shape, cell.mode_grams.shape[1]
    solve = QUAD * (slots + 3) + max(terms, QUAD * entries) if modes else 0
    return padded(modes * (frame.fields * entries + 2 * slots)) + int(solve)


def is_summed(frame: Frame, cell: Cell) -> bool:
    """Whether the tensors are summed once for each θ."""
    return len(cell.tensors) > (1 if frame.steps else _UNSUMMED)


def plan(
    frame: Frame, stabilities: Sequence[Stability], cell: Cell, duals: int = 0
) -> tuple[np.ndarray, int]:
    """A row (offset in bytes, shape) for each array, and the length of the buffer.

    Each array starts a whole number of quads from an aligned place in the buffer.
    """
    code = frame.tapes[:, 1] - frame.tapes[:, 0]
    strips = cell.readings[cell.groups[:, 2]] - cell.readings[cell.groups[:, 0]]
    variables = max(len(each.factors) for each in stabilities)
    width, read = cell.size + cell.known, len(cell.tensor_columns) + len(cell.tensor_columns) % 2
    small = is_small(frame, cell, duals)
    sums = [
        cell.stiffness,
        cell.mass,
        cell.load,
        cell.tensors,
        cell.residual_load_factors,
        cell.residual_mass_factors,
    ]
    lengths = {
        "one": 1,
        "small_matrix": small * (strips_length(cell.size) + STRIP_BAND),
        "panels": small * room_length(cell.size),
        "weights": small
        * (len(cell.residual_load) + width * len(cell.residual_stiffness_factors) + QUAD),
        "mode_room": _mode_room(frame, cell),
        "stiffness": len(cell.stiffness),
        "read": read,
        "summed": read * (read + 2) // 2 if is_summed(frame, cell) else 0,
        "slope_rows": cell.linear_slopes.shape[1],
        "strips": _in_lines(cell.size),
        "series": len(cell.series),
        "series_parameters": cell.series_degrees.shape[1],
        "degrees": cell.series_degrees.max(initial=1) + 1,
        "reached": _in_lines(max(cell.size, len(cell.row_fields))) if len(cell.tensors) else 0,
        "two": 2,
        "three": 3,
        "six": 6,
        "step_lanes": LANES if frame.steps and frame.exact else 0,
        "residual_loads": len(cell.residual_load),
        "orders": ORDERS if frame.steps else 0,
        "wave_parts": len(frame.wave_norms),
        "padded": padded(cell.size),
        "bordered": padded(cell.size) + 1,
        "timed_bordered": padded(cell.size) + 1 if frame.steps else 0,
        "mixtures": cell.mixing.shape[1],
        "ranks": len(cell.rank_terms),
        "totals": TOTALS * frame.fields**2 + len(cell.mass),
        "duals": duals,
        "dual_norms": frame.fields + 2,
        "fields": frame.fields,
        "point": len(frame.low) + 1,
        "theta": len(frame.factors) + len(cell.readings) - 1,
        "terms": max(width, 2 * len(cell.residual_stiffness_factors) + STREAMS, *map(len, sums)),
        "size": cell.size,
        "width": width,
        "timed_width": width if frame.steps else 0,
        "rows": cell.residual_load.shape[1],
        "affine_code": code[0],
        "group_code": code[1:].max(initial=0) + SCRATCH_ROWS,
        "strip": strips.max(initial=1),
        "stateful_points": cell.states.shape[0],
        "stateful_readings": cell.groups[: frame.stateful, 2].max(initial=0),
        "groups": len(cell.groups),
        "states": cell.states.shape[1],
        "variables": variables,
        "simplex": variables + 5,
        "pencil": max(pencil_length(each.clusters) for each in stabilities),
    }
    members, used = [], RECORD
    for name, axes in SCRATCH.items():
        shape = [int(lengths[axis]) for axis in axes.split()]
        members.append([8 * used, *shape, 1, 1][:4])
        used += _in_lines(math.prod(shape)) + (SINGLES if name in _OVERRUN else 0)
    return np.array(
        members, dtype=np.int64
    ), used + 2 * LINE // 8  # to start on a line, and to read past the end
