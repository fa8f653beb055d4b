"""A cell's arrays in the orders in which the kernels read them."""

import math

import numpy as np

from rbeim.compiled.quads import QUAD, WIDE
from rbeim.online.kernels.data.layout import Array, Cell
from rbeim.online.kernels.dense import SINGLES, padded
from rbeim.online.kernels.plain.definite import place, strips_length


def padded_to(rows: Array, multiple: int) -> Array:
    """With zeros, along the last axis."""
    length = rows.shape[-1]
    found = np.zeros((*rows.shape[:-1], length + -length % multiple))
    found[..., :length] = rows
    return found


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


def in_strips(cell: Cell) -> Array:
    """A row for each term of the stiffness, laid out as `plain.definite` says."""
    rows, columns = np.nonzero(np.arange(cell.size)[:, None] & -WIDE <= np.arange(cell.size))
    found = np.zeros((len(cell.stiffness), strips_length(cell.size)))
    places = place(padded(cell.size), rows, columns)
    found[:, places] = cell.stiffness[:, cell.known + columns, rows]
    return found


def in_bands(matrix: Array, width: int, multiple: int = 1) -> tuple[Array, Array]:
    """Its entries in the order in which a product reads them: in bands of `width` columns.

    Each band keeps one run of rows, outside which it is zero. Also gives each run's first row and
    its length, which is padded to a `multiple`.
    """
    matrix, blocks, runs = padded_to(matrix, width), [np.zeros(0)], []
    for start in range(0, matrix.shape[1], width):
        rows = np.flatnonzero(matrix[:, start : start + width].any(axis=1))
        first, end = (rows[0], rows[-1] + 1) if len(rows) else (0, 0)
        blocks.append(padded_to(matrix[first:end, start : start + width].ravel(), multiple * width))
        runs.append((first, len(blocks[-1]) // width))
    return np.concatenate(blocks), np.array(runs, dtype=np.int64).reshape(-1, 2)


def in_singles(matrix: Array) -> tuple[Array, Array]:
    """In bands and in single precision, two numbers to an entry."""
    entries, runs = in_bands(matrix, SINGLES)
    return entries.astype(np.float32).view(np.float64), runs


def tensor_pairs(cell: Cell) -> Array:
    """Of each term of degree two, the rows for the entries j ≤ i of z that it reads."""
    read = len(cell.tensor_columns)
    return cell.tensors.reshape(len(cell.tensors), read, read, cell.size)[
        :, np.tri(read, dtype=bool)
    ]


def in_blocks(pairs: Array, read: int, diagonal: float) -> tuple[Array, Array]:
    """Tensors without the columns that are zero, as (terms, strips, entries); and the others.

    A strip is a wide vector of columns. It holds the pairs j ≤ i in blocks of 2 × 2, row by row,
    with zeros above the diagonal and in a row that fills the last block. `diagonal` scales j = i.
    """
    kept, (i, j) = np.flatnonzero(pairs.any(axis=(0, 1))), np.tril_indices(read)
    rows = padded_to(pairs[..., kept] * np.where(i == j, diagonal, 1.0)[:, None], WIDE)
    strips, blocks = rows.shape[2] // WIDE, math.comb((read + 1) // 2 + 1, 2)
    places = 4 * (i // 2 * (i // 2 + 1) // 2 + j // 2) + 2 * (i % 2) + j % 2
    found = np.zeros((len(pairs), strips, 4 * blocks, WIDE))
    found[:, :, places] = rows.reshape(len(pairs), len(i), strips, WIDE).swapaxes(1, 2)
    return found.reshape(len(pairs), strips, 4 * blocks * WIDE), kept
