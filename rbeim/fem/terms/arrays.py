"""Check a matrix or a vector that stands in place of a form."""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import ProblemError


def is_array(given: object) -> bool:
    return sparse.issparse(given) or isinstance(given, np.ndarray | list | tuple)


def checked_array(given: Any, size: int, label: str, *, matrix: bool, vector: bool) -> Any:
    """A copy, as a sparse matrix or a flat vector over all dofs: whichever of them is allowed."""
    try:
        array: Any = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiubc":
        raise ProblemError(f"{label} must hold numbers, in rows of one length")
    kind = complex if array.dtype.kind == "c" else float
    if matrix and array.shape == (size, size):
        array = sparse.csr_array(array, dtype=kind, copy=True)
        array.sum_duplicates()
        array.eliminate_zeros()
    elif vector and array.shape in ((size,), (size, 1), (1, size)):
        array = np.array(array.toarray() if sparse.issparse(array) else array, kind).ravel()
    else:
        wanted = [f"a {size} x {size} matrix"] * matrix + [f"a vector of length {size}"] * vector
        several = ". Add each of its vectors as a term" if vector and size in array.shape else ""
        raise ProblemError(
            f"{label} has the shape {array.shape}, but must be {' or '.join(wanted)}, over all "
            f"dofs with the fixed ones among them{several}"
        )
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise ProblemError(f"{label} has entries that are not finite")
    return array
