"""Interpolation points for a basis that is given: DEIM and Q-DEIM."""

from typing import Any, Literal

import numpy as np
from scipy import linalg

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.stopping import EPSILON, ROUND_OFF, first_largest
from rbeim.approx.interpolation.empirical import normalised
from rbeim.approx.interpolation.interpolant import Interpolant

# A computed basis brings more round-off than its size shows: a POD mode has that of the first.
_INHERITED = 1e4


def deim(basis: Any, *, method: Literal["greedy", "qr"] = "greedy") -> Interpolant:
    """One point for each independent column, with the basis recombined as `eim` gives it.

    "greedy" puts point q where column q differs most from its interpolant by the columns before
    it, so the first points serve the first columns. "qr" takes the pivots of a QR factorisation
    of the transposed orthonormal basis. `samples` lists the columns used. The stop reason is
    "rank" if a dependent column was left out.
    """
    given, missing = mask.matrix(basis, "basis")
    checks.option(method, "method", ["greedy", "qr"])
    result = _eliminate(given, None)
    if method == "qr":
        result = _eliminate(given, pivot_rows(norms.orthonormalise(result.basis)[0]))
    return result._lacking(missing)


def pivot_rows(matrix: np.ndarray, start: Any = (), count: float = np.inf) -> list[int]:
    """Rows that are in turn farthest from the span of those before: the pivots of QR of Aᵀ.

    LAPACK's routine takes no rows to start from, and lets round-off break ties.
    """
    remainder = matrix / (norms.largest(matrix) or 1.0)
    rows: list[int] = []
    spanned = 0
    while len(rows) < len(start) or (spanned < matrix.shape[1] and len(rows) < count):
        lengths = np.linalg.norm(remainder, axis=1)
        lengths[rows] = -1.0
        row = (
            int(start[len(rows)]) if len(rows) < len(start) else first_largest(lengths, _INHERITED)
        )
        if lengths[row] > ROUND_OFF:
            direction = remainder[row] / lengths[row]
            remainder -= np.outer(remainder @ direction.conj(), direction)
            spanned += 1
        elif len(rows) >= len(start):
            break
        rows.append(row)
    return rows


def _eliminate(given: np.ndarray, fixed: list[int] | None) -> Interpolant:
    """Gaussian elimination: the columns in order, or the rows `fixed` in order."""
    remainder = np.array(given, order="F")
    count = given.shape[1]
    sizes = left = norms.largest(remainder, axis=0)
    scales = np.where(sizes > 0, sizes, 1.0)
    update = linalg.get_blas_funcs("geru" if np.iscomplexobj(given) else "ger", [remainder])
    recipes = np.eye(count, dtype=given.dtype)  # each remainder from the columns, scaled to 1
    functions, rows, points, samples = [], [], [], []
    errors = [float(sizes.max(initial=0.0))]
    for step in range(count if fixed is None else len(fixed)):
        cancelled = np.abs(recipes[:, step]).sum()  # the size of the terms, and so of round-off
        if fixed is not None:
            point = fixed[step]
            sample = first_largest(np.abs(remainder[point]) / scales, 1.0)
            function = remainder[:, sample] / remainder[point, sample]
            function[point] = 1.0
        elif left[step] > sizes[step] * max(ROUND_OFF, 4 * EPSILON * cancelled):
            scale = _INHERITED * left[step] + min(cancelled * sizes[step], 1e8 * left[step])
            sample, point = step, first_largest(np.abs(remainder[:, step]), scale)
            function = normalised(remainder[:, sample], point)
        else:
            continue
        row = remainder[point].copy()
        recipes -= np.outer(recipes[:, sample], row / scales / (row / scales)[sample])
        remainder = update(-1.0, function, row, a=remainder, overwrite_a=True)
        remainder[point] = remainder[:, sample] = 0.0
        left = norms.largest(remainder, axis=0)
        functions.append(function)
        rows.append(row)
        points.append(point)
        samples.append(sample)
        errors.append(float(left.max()))
    return Interpolant(
        basis=np.array(functions, given.dtype).reshape(len(points), len(given)).T,
        points=np.array(points, dtype=np.int64),
        samples=np.array(samples, dtype=np.int64),
        errors=np.array(errors),
        expansion=np.triu(np.array(rows, given.dtype).reshape(len(points), count)[:, samples]),
        stop_reason="limit" if len(points) == count else "rank",
    )
