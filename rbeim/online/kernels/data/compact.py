"""What the kernels know of a cell beyond its file: shorter copies of the arrays that they stream,
and which ways through a query it needs."""

import math
from dataclasses import dataclass

import numpy as np

from rbeim.compiled.quads import QUAD, WIDE
from rbeim.online.kernels.data.layout import Array, Cell, Frame, indices, reals
from rbeim.online.kernels.dense import SINGLES
from rbeim.tape.opcodes import Op


@dataclass(frozen=True, eq=False)
class Compact:
    """A row of `terms` is a term of the stiffness. If `packed`, it holds just its `triangles`.

    The vectors of a truncated residual are stored `in_bands`. `states_by_point` are the cell's
    `states` with the points along the last axis.

    `pairs` are the `tensor_pairs` in just the `tested` equations, and `residual_pairs` those of the
    residual in its `measured` rows: the others are all zero. Both are stored `in_blocks`.
    """

    varying: int  # whether a factor of the stiffness reads the solution
    plain: int  # whether `lanes.plain` has all that its outputs and bounds need
    packed: int  # whether the model is steady, linear and symmetric
    terms: Array = reals("stiffness entries")
    right_singles: Array = reals("right_singles")
    right_bands: Array = indices("right_bands 2")
    left_singles: Array = reals("left_singles")
    left_bands: Array = indices("left_bands 2")
    states_by_point: Array = reals("states width point_quads")
    pairs: Array = reals("tensors tested_strips blocks")
    tested: Array = indices("tested")
    residual_pairs: Array = reals("tensors measured_strips blocks")
    measured: Array = indices("measured")


def triangles(cell: Cell) -> Array:
    """Of each term of the stiffness, the columns from their diagonal quad down, end to end."""
    columns, rows = np.indices(cell.stiffness.shape[1:])
    return cell.stiffness[:, rows >= (columns - cell.known) // QUAD * QUAD]


def tensor_pairs(cell: Cell) -> Array:
    """Of each term of degree two, the rows for the entries j ≤ i of z that it reads."""
    read = len(cell.tensor_columns)
    return cell.tensors.reshape(len(cell.tensors), read, read, cell.size)[
        :, np.tri(read, dtype=bool)
    ]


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


def _padded(rows: Array, multiple: int) -> Array:
    length = rows.shape[-1]
    found = np.zeros((*rows.shape[:-1], length + -length % multiple))
    found[..., :length] = rows
    return found


def in_bands(matrix: Array) -> tuple[Array, Array]:
    """In single precision, two numbers to an entry, and in the order in which a product reads them.

    Each band of columns keeps one run of rows, outside which it is zero. Also gives each run's
    first row and its length.
    """
    matrix, blocks, runs = _padded(matrix, SINGLES), [np.zeros((0, SINGLES))], []
    for start in range(0, matrix.shape[1], SINGLES):
        rows = np.flatnonzero(matrix[:, start : start + SINGLES].any(axis=1))
        first, end = (rows[0], rows[-1] + 1) if len(rows) else (0, 0)
        blocks.append(matrix[first:end, start : start + SINGLES])
        runs.append((first, end - first))
    entries = np.vstack(blocks).astype(np.float32).ravel().view(np.float64)
    return entries, np.array(runs, dtype=np.int64).reshape(-1, 2)


def in_blocks(pairs: Array, read: int, diagonal: float) -> tuple[Array, Array]:
    """Tensors without the columns that are zero, as (terms, strips, entries); and the others.

    A strip is a wide vector of columns. It holds the pairs j ≤ i in blocks of 2 × 2, row by row,
    with zeros above the diagonal and in a row that fills the last block. `diagonal` scales j = i.
    """
    kept, (i, j) = np.flatnonzero(pairs.any(axis=(0, 1))), np.tril_indices(read)
    rows = _padded(pairs[..., kept] * np.where(i == j, diagonal, 1.0)[:, None], WIDE)
    strips, blocks = rows.shape[2] // WIDE, math.comb((read + 1) // 2 + 1, 2)
    places = 4 * (i // 2 * (i // 2 + 1) // 2 + j // 2) + 2 * (i % 2) + j % 2
    found = np.zeros((len(pairs), strips, 4 * blocks, WIDE))
    found[:, :, places] = rows.reshape(len(pairs), len(i), strips, WIDE).swapaxes(1, 2)
    return found.reshape(len(pairs), strips, 4 * blocks * WIDE), kept


def compact(frame: Frame, cell: Cell, duals: int) -> Compact:
    """For a cell with that many dual problems."""
    is_packed = bool(frame.symmetric and not (frame.steps or frame.newton))
    return Compact(
        is_varying(frame, cell),
        _is_plain(frame, cell, duals),
        is_packed,
        _padded(triangles(cell), QUAD) if is_packed else cell.stiffness,
        *in_bands(cell.right_vectors),
        *in_bands(cell.left_vectors),
        _padded(np.moveaxis(cell.states, 0, -1), WIDE),
        *in_blocks(tensor_pairs(cell), len(cell.tensor_columns), 0.5),
        *in_blocks(cell.residual_tensors, len(cell.tensor_columns), 1.0),
    )
