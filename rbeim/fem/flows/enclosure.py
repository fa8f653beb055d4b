"""Tell whether a solve or a build has failed because its flow is enclosed in a part of the ranges.

A gauge is chosen for all parameters and times at once. So a flow whose outlet shuts in a part of
the ranges has none, and its matrix is singular in that part. Where a drain shuts, a full solve
takes a gauge for the occasion, but a reduced one cannot.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.flows.gauges import OPEN_OR_ENCLOSED, Gauge
from rbeim.fem.groups import Role
from rbeim.fem.solving.nonlinear import nonlinear_part
from rbeim.fem.system import System, at

_AT_REST = 1e-12  # about the size of the state at which nonlinear terms are derived
_SHUT = 1e-10  # the stiffness of a constant that nothing fixes, beside that of its dofs one by one
_OPEN_ROWS = 32  # at which an outlet is looked for, beside the reference and two corners


def tangent_at_rest(system: System, point: np.ndarray) -> sparse.csr_array:
    """Over all dofs, near rest. In time it holds the mass over the end time."""
    u = _AT_REST * np.random.default_rng(0).uniform(1, 2, system.size)
    with np.errstate(all="ignore"):
        matrix = system.assemble(Role.STIFFNESS, point) + nonlinear_part(system, point, u, True)[1]
    if system.evolution:
        matrix = matrix + system.assemble(Role.MASS, point) / system.evolution.end
    matrix = sparse.csr_array(matrix)
    matrix.data = np.nan_to_num(matrix.data, nan=1.0, posinf=1.0, neginf=-1.0)
    return matrix


def _is_shut(system: System, matrix: Any, dofs: np.ndarray) -> bool:
    """Whether the constant on some free dofs has no stiffness, once the other dofs are eliminated
    through their diagonal. That also holds behind an outlet whose resistance is huge."""
    block, own = system.restrict(matrix), np.isin(system.free, dofs)
    rows, columns, diagonal = block[own], block[:, own].T, np.abs(block.diagonal())
    compliances = ~own / np.where(diagonal > 0, diagonal, np.inf)
    sums = rows.sum(axis=0), columns.sum(axis=0)
    together = np.abs(sums[0] * sums[1]) @ compliances + abs(sums[0][own].sum())
    apart = abs(rows.multiply(columns)).sum(axis=0) @ compliances + diagonal[own].sum()
    return bool(together < _SHUT * apart)


def _shut_bodies(system: System, point: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The name and the dofs of each multiplier's body that is shut there and has no gauge."""
    matrix = tangent_at_rest(system, point)
    diagonal, gauges = matrix.diagonal(), system.gauges_at(point, matrix).members
    names = [
        field.name
        for number, field in enumerate(system.fields)
        if number in system.multipliers or not diagonal[field.dofs].any()
    ]
    return [
        (body.name, body.dofs[0])
        for body in system.motions.bodies_of(names)
        if np.isin(body.dofs[0], system.free).all()
        and not any(each.dofs[0] in body.dofs[0] for each in gauges)
        and _is_shut(system, matrix, body.dofs[0])
    ]


def _times(system: System) -> np.ndarray:
    """Those at which the matrix may differ."""
    times = system.evolution.times[1:] if system.evolution else np.zeros(1)
    return times if Role.STIFFNESS in system.timed else times[:1]


def shut_drain(system: System, gauge: Gauge, row: np.ndarray) -> str | None:
    """The message for an occasional gauge, if a place is found at which it holds.

    That is looked for at a row at every time, with each of its entries at either end of its range
    or at zero, and in a sample of the box.
    """
    times, box, generator = _times(system), system.space.box, np.random.default_rng(0)
    ends = box.low, box.high, np.clip(0.0, box.low, box.high)
    moved = [np.where(np.eye(len(row), dtype=bool), end, row) for end in ends]
    rows = np.vstack([*moved, *ends, box.inside(_OPEN_ROWS, generator)])
    points = [at(row, time) for time in times]
    for point in (*points, *map(at, rows, generator.choice(times, len(rows)))):
        if _is_shut(system, tangent_at_rest(system, point), gauge.dofs):
            return (
                f"the flow is enclosed at {system.describe(point)}, where the drain or the penalty "
                f"that fixes the constant in {gauge.name!r} vanishes, so the reduced system is "
                "singular there. Keep that term away from zero, or leave it out for a model of the "
                "enclosed flow"
            )
    return None


def partly_enclosed(system: System, row: np.ndarray) -> str | None:
    """The message for a flow that is enclosed at a row, at some time, but not throughout."""
    if len(system.fields) < 2 or system.solver is not None or system.halves is not None:
        return None
    times, box, generator = _times(system), system.space.box, np.random.default_rng(0)
    rows = np.vstack([system.space.reference, box.low, box.high, box.inside(_OPEN_ROWS, generator)])
    for time in times:
        for name, dofs in _shut_bodies(system, at(row, time)):
            for other in map(at, rows, generator.choice(times, len(rows))):
                if not _is_shut(system, tangent_at_rest(system, other), dofs):
                    return (
                        f"the flow is enclosed {f'at t={time:.8g}' if len(times) > 1 else 'here'}, "
                        f"so that {name!r} is free by a constant, but an outlet or a penalty fixes "
                        f"that constant at {system.describe(other)}. {OPEN_OR_ENCLOSED}"
                    )
    return None
