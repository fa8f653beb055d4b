"""What the kernels know of a cell beyond its file: shorter copies of the arrays that they stream,
and which ways through a query it needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbeim.compiled.quads import QUAD, WIDE
from rbeim.online.kernels.data.layout import Array, Cell, Dual, Frame, indices, reals
from rbeim.online.kernels.data.orders import (
    in_bands,
    in_blocks,
    in_panels,
    in_singles,
    in_strips,
    padded_to,
    tensor_pairs,
    triangles,
)
from rbeim.tape.opcodes import Op

STRIP_BAND, RESIDUAL_BAND = 4 * WIDE, 2 * WIDE  # columns
# Multiplications. A query of so many takes some microseconds, for which it may keep the GIL, and a
# truncated residual would not make it quicker.
_SMALL_WORK = 80_000


@dataclass(frozen=True, eq=False)
class Compact:
    """A row of `terms` is a term of the stiffness. If `packed`, it holds just its `triangles`,
    and a batch reads it `in_panels`.

    A cell that `is_small` also has its terms in `strips`, and the terms of its residual in one
    matrix. Those, and the vectors of a truncated residual, are stored `in_bands`. `states_by_point`
    are the cell's `states` with the points along the last axis.

    `pairs` are the `tensor_pairs` in just the `tested` equations, and `residual_pairs` those of the
    residual in its `measured` rows: the others are all zero. Both are stored `in_blocks`.
    """

    varying: int  # whether a factor of the stiffness reads the solution
    plain: int  # whether `plain.figures` has all that its outputs and bounds need
    packed: int  # whether the model is steady, linear and symmetric
    shared: int  # whether its dual problems have the vectors of its own truncated residual
    terms: Array = reals("stiffness entries")
    panels: Array = reals("panels")
    strips: Array = reals("strips")
    strip_bands: Array = indices("strip_bands 2")
    residual_terms: Array = reals("residual_terms")
    residual_bands: Array = indices("residual_bands 2")
    right_singles: Array = reals("right_singles")
    right_bands: Array = indices("right_bands 2")
    left_singles: Array = reals("left_singles")
    left_bands: Array = indices("left_bands 2")
    states_by_point: Array = reals("states width point_quads")
    pairs: Array = reals("tensors tested_strips blocks")
    tested: Array = indices("tested")
    residual_pairs: Array = reals("tensors measured_strips blocks")
    measured: Array = indices("measured")


def is_varying(frame: Frame, cell: Cell) -> bool:
    """Whether a factor of the stiffness reads the solution."""
    factors = np.append(cell.stiffness_factors, cell.residual_stiffness_factors)
    readings, end = factors - len(frame.factors), cell.groups[: frame.nonlinear, 2].max(initial=0)
    return bool(((readings >= 0) & (readings < end)).any())


def _is_plain(frame: Frame, cell: Cell, duals: int) -> bool:
    """One field with a coercivity bound, affine terms, linear outputs and a whole residual.

    Lanes would hand an external function many rows at once, and one that reads the parameters
    alone may take only a single number.
    """
    extras = cell.groups, cell.quadratic_factors, cell.noise_grams, cell.remainder_factors
    others = cell.mixing, cell.cross_norms, cell.known_checks, frame.wave_norms
    has_extras = duals or any(each.size for each in (*extras, *others))
    is_unusual = frame.blockwise or frame.resonant or frame.unproven or frame.newton
    calls_out = not frame.steps and Op.EXTERNAL in frame.code[:, 0]
    return bool(frame.exact and frame.fields == 1 and not (has_extras or is_unusual or calls_out))


def is_small(frame: Frame, cell: Cell, duals: int) -> bool:
    """Whether `plain.query` answers it."""
    work = cell.residual_work + cell.stiffness.size + cell.size**3 // 6
    is_definite = frame.symmetric and not frame.steps and _is_plain(frame, cell, duals)
    return bool(is_definite and cell.size and work <= _SMALL_WORK)


def _small_members(cell: Cell, is_needed: bool) -> tuple[Array, Array, Array, Array]:
    if not is_needed:
        return *in_bands(np.zeros((0, 0)), 1), *in_bands(np.zeros((0, 0)), 1)
    width, terms, rows = cell.residual_stiffness.shape
    residual = np.vstack([cell.residual_load, cell.residual_stiffness.reshape(width * terms, rows)])
    return *in_bands(in_strips(cell), STRIP_BAND), *in_bands(residual, RESIDUAL_BAND, QUAD)


def _shares_vectors(cell: Cell, dual: Cell) -> bool:
    names = "mixing", "residual_stiffness_factors", "rank_terms", "left_vectors"
    pairs = [(getattr(cell, name), getattr(dual, name)) for name in names]
    pairs.append((cell.right_vectors[cell.known :], dual.right_vectors))
    return bool(cell.mixing.size) and all(np.array_equal(*pair) for pair in pairs)


def compact(frame: Frame, cell: Cell, duals: Sequence[Dual]) -> Compact:
    """For a cell with those dual problems."""
    is_packed = bool(frame.symmetric and not (frame.steps or frame.newton))
    return Compact(
        is_varying(frame, cell),
        _is_plain(frame, cell, len(duals)),
        is_packed,
        all(_shares_vectors(cell, dual.cell) for dual in duals),
        padded_to(triangles(cell), QUAD) if is_packed else cell.stiffness,
        in_panels(cell) if is_packed and not frame.saddle.size else np.zeros(0),
        *_small_members(cell, is_small(frame, cell, len(duals))),
        *in_singles(cell.right_vectors),
        *in_singles(cell.left_vectors),
        padded_to(np.moveaxis(cell.states, 0, -1), WIDE),
        *in_blocks(tensor_pairs(cell), len(cell.tensor_columns), 0.5),
        *in_blocks(cell.residual_tensors, len(cell.tensor_columns), 1.0),
    )
