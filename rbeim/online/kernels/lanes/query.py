"""Answer a batch's rows side by side, wherever they all do the same sums."""

import math

import numpy as np

from rbeim.compiled import inner
from rbeim.compiled.quads import QUAD, WIDE, put, wide
from rbeim.online.kernels.coefficients import prepare
from rbeim.online.kernels.data.layout import ESTIMATE, HEAD, Slot, Status
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    address,
    cube,
    from_column,
    integers,
    matrix,
    matrix_at,
    vector,
)
from rbeim.online.kernels.dense import LANES, STREAMS, add_panel, all_finite, assign, clear
from rbeim.online.kernels.errors.duals import measure_duals
from rbeim.online.kernels.errors.figures import leave_unestimated, steady_figures
from rbeim.online.kernels.errors.gains import estimate_gains, proven_gains
from rbeim.online.kernels.errors.residual import mix
from rbeim.online.kernels.errors.resonance import NEAR, nearness
from rbeim.online.kernels.lanes.complex_systems import solve_complex
from rbeim.online.kernels.lanes.definite_systems import definite_room, solve_definite
from rbeim.online.kernels.lanes.plain import finish_plainly, prepare_plainly
from rbeim.online.kernels.lanes.sums import (
    ESTIMATED,
    LEFT,
    PROVEN,
    add_image,
    fetch,
    fill,
    gather_lanes,
    keep,
    square_whole,
    squares_by_field,
    subtract_truncated,
    subtract_whole,
    whole_room,
)
from rbeim.online.kernels.results import record
from rbeim.online.kernels.solver import factor_block, solve_factored

Array = np.ndarray


@inner
def lane_rows(frame: Record, cell: Record, work: Record) -> int:
    """The rows of scratch that `lane_query` needs. Those of the solve serve the residual too."""
    kept = work.theta[1] + work.gathered[1] + work.z[1] + cell.size + frame.fields**2 + 2
    kept += len(vector(work.duals))
    solve = max(definite_room(cell.size), QUAD * (work.z[1] * cell.size + QUAD)) // LANES + 1
    if frame.parts == 2:
        solve = max(solve, (cell.size // 2 + 1) ** 2 + 1)
    residual = (
        frame.fields
        + work.residual[1]
        + max(work.mixtures[1] + work.amplitudes[1], whole_room(cell))
    )
    plain = max(work.point[1] + work.affine_registers[1], 1 + HEAD + 2 * frame.compliant[1])
    return kept + max(solve, residual, 1 + work.weights[1], plain if cell.plain else 0)


@inner
def _assemble_four(cell: Record, terms: Array, lane: int, out: Array) -> None:
    """The operators of four lanes, one in each row of `out`, from one pass over the terms."""
    stiffness = matrix(cell.terms)
    for row in range(QUAD):
        clear(out[row, : stiffness.shape[1]])
    for first in range(0, len(stiffness), STREAMS):
        factors, depth = from_column(terms[first:], lane), min(STREAMS, len(stiffness) - first)
        add_panel(out, factors, stiffness[first:], depth, np.int64(0), stiffness.shape[1])


@inner
def _solve_each(
    frame: Record, cell: Record, work: Record, options: int, count: int, parts: tuple[Array, ...]
) -> None:
    """For matrices that may need row exchanges, or whose factor an error figure needs."""
    theta, terms, z, load, gains, kinds, room = parts
    operators = matrix_at(address(room), QUAD, work.z[1] * cell.size + QUAD)
    own = work.operator[0]
    for lane in range(count):
        if lane % QUAD == 0:
            _assemble_four(cell, terms, lane, operators)
        work.operator[0] = address(operators[lane % QUAD])
        fetch(theta, lane, vector(work.theta))
        fetch(z, lane, vector(work.z)[: cell.known])
        if not factor_block(frame, cell, work, work.operator):
            kinds[0, lane] = LEFT
            continue
        solve_factored(frame, cell, work, 1.0)
        keep(z, lane, vector(work.z))
        keep(load, lane, vector(work.load))
        if frame.resonant and not nearness(frame, cell, work) >= NEAR:
            kinds[0, lane] = LEFT
        if options & ESTIMATE and kinds[0, lane] == ESTIMATED:
            estimate_gains(frame, cell, work)
            keep(gains, lane, vector(work.gains))
        if work.duals[1] and kinds[0, lane] == PROVEN:
            measure_duals(frame, cell, work, 0)
            keep(gains[frame.fields**2 :], lane, vector(work.duals))
    work.operator[0] = own


@inner
def _solve_all(frame: Record, cell: Record, ones: Array, parts: tuple[Array, ...]) -> None:
    """For symmetric positive definite or complex matrices. A lane that is neither gets NaN."""
    theta, terms, z, load, _, _, room = parts
    x, stiffness = z[cell.known :], cube(cell.stiffness)
    fill(load, 0.0)
    gather_lanes(terms, theta, cell.load_factors, ones, 1.0)
    add_image(load, matrix(cell.load), terms, cell.size)
    for i in range(0, load.size, WIDE):
        put(x, i, wide(load, i))
    for column in range(cell.known):
        gather_lanes(terms, theta, cell.stiffness_factors, z[column], -1.0)
        start = address(stiffness) + 8 * column * cell.size
        add_image(x, matrix_at(start, len(stiffness), len(z) * cell.size), terms, cell.size)
    gather_lanes(terms, theta, cell.stiffness_factors, ones, 1.0)
    if frame.parts == 2:
        solve_complex(cell, terms, room, x)
    else:
        solve_definite(cell, terms, room, x)


@inner
def _measure(frame: Record, cell: Record, ones: Array, parts: tuple[Array, ...]) -> None:
    """Put the squared norm of each field's residual in the first rows of the room."""
    theta, terms, z, _, _, _, room = parts
    if cell.strips[1] and not cell.row_fields[1] % QUAD:  # as in all but files of format 1
        return square_whole(cell, theta, z, room)
    residual = room[frame.fields : frame.fields + cell.row_fields[1]]
    fill(residual, 0.0)
    gather_lanes(terms, theta, cell.residual_load_factors, ones, 1.0)
    add_image(residual, matrix(cell.residual_load), terms, len(residual))
    if cell.mixing[2]:
        gather_lanes(terms, theta, cell.residual_stiffness_factors, ones, 1.0)
        subtract_truncated(cell, residual, terms, z, room[frame.fields + len(residual) :])
    else:
        subtract_whole(cell, residual, theta, z, room[frame.fields + len(residual) :])
    return squares_by_field(residual, integers(cell.row_fields), room[: frame.fields])


@inner
def _prepare_each(
    frame: Record,
    cell: Record,
    work: Record,
    rows: Array,
    chosen: Array,
    estimates: int,
    at_once: bool,
    parts: tuple[Array, ...],
) -> None:
    """θ, the known part of z and any proven gains, lane by lane."""
    theta, _, z, _, gains, kinds, _ = parts
    for lane in range(LANES):
        if lane < len(chosen):  # spare lanes repeat the last row
            row = rows[chosen[lane]]
            kinds[0, lane] = LEFT
            if prepare(frame, cell, work, row, 0.0, estimates | frame.resonant):
                if estimates and proven_gains(frame, work, row):
                    kinds[0, lane] = PROVEN
                    keep(gains, lane, vector(work.gains))
                elif not (estimates and at_once):
                    kinds[0, lane] = ESTIMATED
        keep(theta, lane, vector(work.theta))
        keep(z, lane, vector(work.z)[: cell.known])


@inner
def _finish_each(
    frame: Record,
    cell: Record,
    work: Record,
    rows: Array,
    chosen: Array,
    estimates: int,
    results: Array,
    parts: tuple[Array, ...],
) -> None:
    """The outputs and the error figures, lane by lane."""
    theta, _, z, load, gains, kinds, room = parts
    for lane in range(len(chosen)):
        result = results[chosen[lane]]
        if frame.stateful:  # the weights of some outputs are read only now
            assign(vector(work.point), 1.0, rows[chosen[lane]])
        fetch(theta, lane, vector(work.theta))
        fetch(z, lane, vector(work.z))
        result[Slot.STATUS] = Status.SINGULAR.value
        if not (kinds[0, lane] and all_finite(vector(work.z))):
            continue
        if not record(frame, cell, work, result, 0, 1):
            continue
        result[Slot.STATUS] = Status.SOLVED.value
        if not estimates:
            leave_unestimated(frame, result)
            continue
        fetch(load, lane, vector(work.load))
        fetch(gains, lane, vector(work.gains))
        fetch(gains[frame.fields**2 :], lane, vector(work.duals))
        for field in range(frame.fields):
            put(vector(work.residual_norms), field, math.sqrt(room[field, lane]))
        if work.mixtures[1]:
            mix(cell, work)
        steady_figures(frame, cell, work, result, kinds[0, lane] == PROVEN)


@inner
def lane_query(
    frame: Record,
    cell: Record,
    work: Record,
    rows: Array,
    chosen: Array,
    options: int,
    results: Array,
    scratch: Array,
) -> None:
    """Answer up to LANES `chosen` rows. Any that needs the single query is left as SINGULAR."""
    theta, rest = scratch[: work.theta[1]], scratch[work.theta[1] :]
    terms, rest = rest[: work.gathered[1]], rest[work.gathered[1] :]
    z, rest = rest[: work.z[1]], rest[work.z[1] :]
    load, rest = rest[: cell.size], rest[cell.size :]
    count = frame.fields**2 + len(vector(work.duals))  # the norms of the duals follow the gains
    gains, rest = rest[:count], rest[count:]
    kinds, ones, room = rest[:1], rest[1], rest[2:]
    parts, estimates = (theta, terms, z, load, gains, kinds, room), options & ESTIMATE
    at_once = frame.parts == 2 or (frame.symmetric != 0 and not frame.saddle[1])
    needs_factor = estimates != 0 and (not frame.exact or work.duals[1] > 0)
    at_once = at_once and not (frame.resonant or needs_factor)
    fill(rest[1:2], 1.0)
    fill(z, 0.0)
    if cell.plain:
        prepare_plainly(frame, cell, work, rows, chosen, estimates, parts)
    else:
        _prepare_each(frame, cell, work, rows, chosen, estimates, at_once, parts)
    if at_once:
        _solve_all(frame, cell, ones, parts)
    else:
        gather_lanes(terms, theta, cell.stiffness_factors, ones, 1.0)
        _solve_each(frame, cell, work, options, len(chosen), parts)
    if estimates:
        _measure(frame, cell, ones, parts)
    if cell.plain:
        finish_plainly(frame, cell, chosen, estimates, results, parts)
    else:
        _finish_each(frame, cell, work, rows, chosen, estimates, results, parts)
