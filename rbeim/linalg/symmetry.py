"""Whether sparse matrices agree, or are symmetric, to round-off and in any units."""

from typing import Any

import numpy as np
from scipy import sparse

_ROUND_OFF = 1e-14  # that assembly leaves in an entry


def is_round_off(difference: Any, matrix: Any, tolerance: float, fields: np.ndarray) -> bool:
    """Entry by entry beside the matrix's own rows and columns, which a penalty cannot swamp.

    Only the entries between the same two `fields` count, since others have other units.
    """
    if not difference.nnz:
        return True
    sizes, entries = (abs(matrix) + abs(matrix.T)).tocoo(), difference.tocoo()
    largest = np.zeros((len(fields), fields.max() + 1))
    np.maximum.at(largest, (sizes.row, fields[sizes.col]), sizes.data)
    rows, columns = entries.row, entries.col
    scales = np.sqrt(largest[rows, fields[columns]] * largest[columns, fields[rows]])
    return bool((np.abs(entries.data) <= tolerance * scales).all())


def is_same(matrix: Any, other: Any, tolerance: float) -> bool:
    """Entry by entry, beside the entry itself or the diagonal: that is, in any units."""
    entries, scales = (matrix - other).tocoo(), row_scales(matrix)
    if not entries.nnz:
        return True
    sizes = np.abs(sparse.csr_array(matrix)[entries.row, entries.col])
    sizes = np.maximum(sizes, scales[entries.row] * scales[entries.col])
    return bool((np.abs(entries.data) <= tolerance * sizes).all())


def is_symmetric(matrix: Any) -> bool:
    return is_same(matrix, matrix.T, _ROUND_OFF)


def symmetric_part(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2


def row_scales(matrix: Any) -> np.ndarray:
    """The root of each row's diagonal entry, or of its largest one where the diagonal is zero."""
    sizes = np.abs(matrix.diagonal())
    if not sizes.all():
        sizes = np.where(sizes > 0, sizes, abs(matrix).max(axis=1).toarray().ravel())
    return np.sqrt(np.where(sizes > 0, sizes, 1.0))
