"""Take the units out of a matrix, since the choice of pivots goes by the sizes of its entries."""

from typing import Any

import numpy as np
from scipy import sparse

_STEPS = 8


def balanced(matrix: Any) -> tuple[sparse.csr_array, np.ndarray]:
    """DAD in the pattern of A, and the diagonal of D, by Ruiz's method.

    Each row and its column then have a largest entry near 1. Powers of 2 round nothing.
    """
    found, scales = sparse.csr_array(matrix, copy=True), np.ones(matrix.shape[0])
    found.sum_duplicates()
    rows = np.repeat(np.arange(len(scales)), np.diff(found.indptr))
    for _ in range(_STEPS):
        sizes = np.zeros(len(scales))
        for places in (rows, found.indices):
            np.maximum.at(sizes, places, np.abs(found.data))
        step = 2.0 ** -np.rint(np.log2(np.where(sizes > 0, sizes, 1)) / 2)
        found.data, scales = found.data * step[rows] * step[found.indices], scales * step
    return found, scales
