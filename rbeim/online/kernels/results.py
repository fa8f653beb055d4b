"""Write a solution into a result, and read it back. `layout.Slot` gives the order."""

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.online.kernels.data.layout import HEAD, Slot
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import vector
from rbeim.online.kernels.dense import assign
from rbeim.online.kernels.outputs import (
    write_outputs,
)

Array = np.ndarray


@inner_short
def sections(frame: Record, result: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """The outputs, their errors, the unknowns and the knowns of a result with `count` states."""
    outputs = count * frame.compliant[1]
    unknowns = HEAD + 2 * outputs
    known = unknowns + count * frame.size
    return (
        result[HEAD : HEAD + outputs],
        result[HEAD + outputs : unknowns],
        result[unknowns:known],
        result[known : known + count * frame.known],
    )


@inner
def fail(result: Array, status: int, residual: float) -> None:
    for i in range(Slot.CELL + 1, len(result)):
        result[i] = np.nan
    result[Slot.STATUS], result[Slot.FLOOR] = status, residual
    result[Slot.CERTIFIED] = 0.0


@inner_short
def record_state(
    frame: Record, cell: Record, work: Record, result: Array, at: int, count: int
) -> None:
    """Write z as state `at` of `count`."""
    _, _, unknowns, known = sections(frame, result, count)
    z = vector(work.z)
    assign(unknowns[at * frame.size :], 1.0, z[cell.known :])
    for i in range(cell.size, frame.size):
        unknowns[at * frame.size + i] = 0.0
    for i in range(frame.known):
        known[at * frame.known + i] = z[i] if i < cell.known else 0.0


@inner
def record(frame: Record, cell: Record, work: Record, result: Array, at: int, count: int) -> bool:
    """Write z and the outputs as state `at` of `count`, with errors of NaN. True if finite."""
    outputs, errors, _, _ = sections(frame, result, count)
    record_state(frame, cell, work, result, at, count)
    for output in range(frame.compliant[1]):
        errors[output * count + at] = np.nan
    return write_outputs(frame, cell, work, outputs[at:], count)


@inner
def restore(frame: Record, cell: Record, work: Record, result: Array, at: int, count: int) -> None:
    """Read z back from a result."""
    _, _, unknowns, known = sections(frame, result, count)
    z = vector(work.z)
    assign(z, 1.0, known[at * frame.known :][: cell.known])
    assign(z[cell.known :], 1.0, unknowns[at * frame.size :][: cell.size])
