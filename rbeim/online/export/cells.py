"""A model's arrays as tables for the C, and the sizes of its scratch."""

import math

import numpy as np

from rbeim.online.contents import Contents
from rbeim.online.engine import Reduced
from rbeim.online.export.tables import Record, Table, record_of
from rbeim.online.kernels.data.compact import is_varying
from rbeim.online.kernels.data.layout import Cell, Frame
from rbeim.online.kernels.data.orders import tensor_pairs, triangles
from rbeim.online.kernels.data.scratch import ORDERS, SCRATCH, is_summed, plan
from rbeim.online.kernels.dense import padded
from rbeim.online.stepper import transfers

_BAND = 16  # rows of a residual whose sums stay in registers together


def systems(reduced: Reduced) -> list[Cell]:
    """The cells, and then the dual problems of each in turn."""
    return [*reduced.cells, *(dual.cell for duals in reduced.duals for dual in duals)]


def _cell_record(frame: Frame, cell: Cell, **links: int) -> Record:
    """With the large tables in the order in which the C reads them, and without what it skips.

    `triangles` has each column of each term from its diagonal block down. `c/residual.c` and
    `c/tensors.c` say how theirs are stored.
    """
    packed = triangles(cell)
    starts = range(0, cell.lengths.max(initial=0), _BAND)
    firsts = np.array([np.argmax(cell.lengths > start) for start in starts], dtype=int)

    def banded(terms: np.ndarray) -> np.ndarray:
        filled = terms * (np.arange(terms.shape[2]) < cell.lengths[:, None, None])
        bands = (filled[w:, :, at : at + _BAND] for w, at in zip(firsts, starts, strict=True))
        return np.concatenate([np.zeros(0), *bands], axis=None)

    return record_of(
        cell,
        varying=is_varying(frame, cell),
        is_summed=is_summed(frame, cell),
        highest_degree=int(cell.series_degrees.max(initial=0)),
        triangles=packed,
        tensors=tensor_pairs(cell),
        triangle_entries=packed.shape[1],
        residual_stiffness=banded(cell.residual_stiffness),
        residual_mass=banded(cell.residual_mass),
        band=_BAND,
        bands=len(firsts),
        band_columns=firsts,
        **links,
    )


def layout_tables(contents: Contents) -> list[Table]:
    """The frame, the stability bounds and the `systems`. A cell says where its duals stand."""
    frame, reduced = contents.reduced.frame, contents.reduced
    counts = [len(each) for each in reduced.duals] or [0] * len(reduced.cells)
    cells = [
        _cell_record(
            frame, cell, duals=counts[i], first_dual=len(counts) + sum(counts[:i]), output=0
        )
        for i, cell in enumerate(reduced.cells)
    ] + [
        _cell_record(frame, dual.cell, duals=0, first_dual=0, output=dual.output)
        for duals in reduced.duals
        for dual in duals
    ]
    bounds = [record_of(each) for each in reduced.stabilities]
    return [
        Table("Frame", "frame", record_of(frame, newton=frame.newton, orders=ORDERS)),
        Table("Stability", "stabilities", bounds, r"\bstabilit(?:y|ies)->"),
        Table("Cell", "cells", cells, r"CELL->|cells\[[^]]+\]\."),
    ]


def scratch_lengths(contents: Contents) -> dict[str, int]:
    """The length of each work array, in the system that needs it longest."""
    frame, cells = contents.reduced.frame, systems(contents.reduced)
    duals = max(map(len, contents.reduced.duals), default=0)
    plans = [plan(frame, contents.reduced.stabilities, cell, duals)[0][:, 1:] for cell in cells]
    lengths = np.max([each.prod(axis=1) for each in plans], axis=0).tolist()
    components = int(frame.components.max(initial=1))
    size, factors = padded(max(cell.size for cell in cells)), 2 if frame.steps else 1
    return dict(zip(SCRATCH, lengths, strict=True)) | {
        "factor": factors * (2 * size + 1) * size,
        "pivots": factors * (size + 1),
        "room": size,
        "mode": max(cell.known + cell.size for cell in cells),
        "products": max(math.prod(cell.residual_stiffness.shape[:2]) for cell in cells),
        "values": components,  # a tape runs at one point at a time, in variables of its own
        "adjoints": components * max(cell.states.shape[1] for cell in cells),
        "argument_sizes": int(np.diff(frame.tapes)[:, 0].max()),
    }


def basis_table(contents: Contents) -> Table:
    """All cells' vectors over the dofs, and the row at which each cell's begin."""
    vectors = np.vstack([each.read() for each in contents.bases])
    firsts = np.cumsum([0, *(each.shape[0] for each in contents.bases)])
    return Table("Basis", "basis", Record({"vectors": vectors, "first_vectors": firsts}))


def transfer_table(contents: Contents) -> Table:
    """For each pair of cells: the fit of a state, and then each field's loss as a square matrix."""
    count, blocks = len(contents.bases), []
    for old, new in np.ndindex(count, count):
        pairs = transfers(contents, old, new) if old != new else []
        losses = [np.pad(loss, [(0, loss.shape[1] - len(loss)), (0, 0)]) for _, loss in pairs]
        blocks.append(np.vstack([sum(fit for fit, _ in pairs), *losses]) if pairs else np.zeros(0))
    starts = np.cumsum([0, *(block.size for block in blocks)])
    matrices = np.concatenate([block.ravel() for block in blocks])
    return Table("Transfers", "transfers", Record({"matrices": matrices, "starts": starts}))
