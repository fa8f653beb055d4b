"""What the kernels know of a cell beyond its file: shorter copies of the arrays that they stream,
and which ways through a query it needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbeim.compiled.quads import QUAD, WIDE
from rbeim.online.kernels.data.layout import Array, Cell, Dual, Frame, indices, reals
from rbeim.online.kernels.dense import SINGLES, padded
from rbeim.online.kernels.plain.definite import place, strips_length
from rbeim.tape.opcodes import Op

STRIP_BAND, RESIDUAL_BAND = 4 * WIDE, 2 * WIDE  # columns
# Past this size the general factorisation is as quick. A query of these many multiplications takes
# some microseconds, for which it may keep the GIL.
_SMALL_SIZE, _SMALL_WORK = 48, 40_000


@dataclass(frozen=True, eq=False)
class Compact:
    """A row of `terms` is a term of the stiffness. If `packed`, it holds just its `triangles`.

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


def triangles(cell: Cell) -> Array:
    """Of each term of the stiffness, the columns from their diagonal quad down, end to end."""
    columns, rows = np.indices(cell.stiffness.shape[1:])
    return cell.stiffness[:, rows >= (columns - cell.known) // QUAD * QUAD]


def in_panels(cell: Cell) -> Array:
    """The stiffness in the order in which `lanes.definite_systems` reads it.

    Each panel of four columns has its diagonal block by columns, and then the rows below in pairs.
    Each of those holds one term after the other.
    """
    n, found = padded(cell.size), [np.zeros(0)]
    terms = np.zeros((len(cell.stiffness), n, n))
    terms[:, : cell.size, : cell.size] = cell.stiffness[:, cell.known :]
    for first in range(0, n, QUAD):
        panel = terms[:, first : first + QUAD, first:]  # by columns
        pairs = panel[..., QUAD:].reshape(len(terms), QUAD, (n - first - QUAD) // 2, 2)
        found += [panel[:, *np.triu_indices(QUAD)].ravel(), pairs.transpose(2, 0, 3, 1).ravel()]
    return np.concatenate(found)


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


def is_small(frame: Frame, cell: Cell, duals: int) -> bool:
    """Whether `plain.query` answers it."""
    work = cell.residual_work + cell.stiffness.size
    is_definite = frame.symmetric and not frame.steps and _is_plain(frame, cell, duals)
    return bool(is_definite and 0 < cell.size <= _SMALL_SIZE and work <= _SMALL_WORK)


def _in_strips(cell: Cell) -> Array:
    """A row for each term of the stiffness, laid out as `plain.definite` says."""
    rows, columns = np.nonzero(np.arange(cell.size)[:, None] & -WIDE <= np.arange(cell.size))
    found = np.zeros((len(cell.stiffness), strips_length(cell.size)))
    found[:, place(padded(cell.size), rows, columns)] = cell.stiffness[
        :, cell.known + columns, rows
    ]
    return found


def _small_members(cell: Cell, is_needed: bool) -> tuple[Array, Array, Array, Array]:
    if not is_needed:
        return *in_bands(np.zeros((0, 0)), 1), *in_bands(np.zeros((0, 0)), 1)
    width, terms, rows = cell.residual_stiffness.shape
    residual = np.vstack([cell.residual_load, cell.residual_stiffness.reshape(width * terms, rows)])
    return *in_bands(_in_strips(cell), STRIP_BAND), *in_bands(residual, RESIDUAL_BAND, QUAD)


def _padded(rows: Array, multiple: int) -> Array:
    length = rows.shape[-1]
    found = np.zeros((*rows.shape[:-1], length + -length % multiple))
    found[..., :length] = rows
    return found


def in_bands(matrix: Array, width: int, multiple: int = 1) -> tuple[Array, Array]:
    """Its entries in the order in which a product reads them: in bands of `width` columns.

    Each band keeps one run of rows, outside which it is zero. Also gives each run's first row and
    its length, which is padded to a `multiple`.
    """
    matrix, blocks, runs = _padded(matrix, width), [np.zeros(0)], []
    for start in range(0, matrix.shape[1], width):
        rows = np.flatnonzero(matrix[:, start : start + width].any(axis=1))
        first, end = (rows[0], rows[-1] + 1) if len(rows) else (0, 0)
        blocks.append(_padded(matrix[first:end, start : start + width].ravel(), multiple * width))
        runs.append((first, len(blocks[-1]) // width))
    return np.concatenate(blocks), np.array(runs, dtype=np.int64).reshape(-1, 2)


def _in_singles(matrix: Array) -> tuple[Array, Array]:
    """In bands and in single precision, two numbers to an entry."""
    entries, runs = in_bands(matrix, SINGLES)
    return entries.astype(np.float32).view(np.float64), runs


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
        _padded(triangles(cell), QUAD) if is_packed else cell.stiffness,
        in_panels(cell) if is_packed and not frame.saddle.size else np.zeros(0),
        *_small_members(cell, is_small(frame, cell, len(duals))),
        *_in_singles(cell.right_vectors),
        *_in_singles(cell.left_vectors),
        _padded(np.moveaxis(cell.states, 0, -1), WIDE),
        *in_blocks(tensor_pairs(cell), len(cell.tensor_columns), 0.5),
        *in_blocks(cell.residual_tensors, len(cell.tensor_columns), 1.0),
    )
