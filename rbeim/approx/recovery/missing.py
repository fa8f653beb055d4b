"""The repair of snapshots whose missing values are NaN."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.stopping import Stopping
from rbeim.approx.orthogonal import pod
from rbeim.approx.recovery.gaps import gappy
from rbeim.errors import InputError, RbeimWarning

_SETTLED = 1e-6


@dataclass(frozen=True, eq=False)
class Repair(Result):
    """`snapshots` has the known values as given, and the others from `basis`.

    `misfit` is the relative Frobenius error of the fit at the known values.

    stop_reason: why the method ended, such as "tolerance", "limit" or "budget".
    """

    snapshots: np.ndarray
    basis: np.ndarray
    misfit: float
    stop_reason: str

    _kind: ClassVar = "set of repaired snapshots"
    _layout: ClassVar = {
        "snapshots": "fields m n",
        "basis": "fields m r",
        "misfit": "real",
        "stop_reason": "text",
    }


def repair(
    snapshots: Any,
    *,
    basis: Any = None,
    rank: int | None = None,
    tol: float | None = None,
    max_iterations: int = 500,
) -> Repair:
    """Fill each NaN by gappy POD, in a given `basis` or in one learned from the known values.

    To learn it, modes are added one at a time up to `rank`, or until the misfit meets `tol`. Each
    time, coefficients and modes are fitted in turn by least squares until the fit settles. A row
    that no snapshot has stays NaN, unless a given basis has it.
    """
    data = checks.numbers(snapshots, "snapshots")
    checks.matrix_shape(data.shape, "snapshots")
    known, missing = ~np.isnan(data), mask.missing_rows(data)
    data = checks.finite(np.where(known, data, 0.0), "snapshots")
    if (basis is None) == (rank is None and tol is None):
        raise InputError("repair needs either a basis, or a rank or tol by which to learn one")
    if basis is None:
        iterations = checks.whole(max_iterations, "max_iterations", 1)
        rows = np.delete(np.arange(len(data)), missing)
        modes, part, reason = _learn(
            data[rows], known[rows], rows, Stopping.of(rank, tol), iterations
        )
        basis, fit = np.zeros((len(data), modes.shape[1]), modes.dtype), np.zeros_like(data)
        basis[rows], fit[rows] = modes, part
    else:
        (basis, missing), reason = mask.matrix(basis, "basis"), "limit"
        if len(basis) != len(data):
            raise InputError(f"the basis has {len(basis)} rows, but the snapshots have {len(data)}")
        for row in missing[known[missing].any(axis=1)][:1]:
            raise InputError(f"the basis lacks row {row}, where the snapshots have values")
        fit = _project(data, known, basis)
    if reason == "budget":
        message = f"the fit had not settled after max_iterations={max_iterations}"
        warnings.warn(f"{message}: raise it, or lower the rank", RbeimWarning, stacklevel=2)
    misfit = norms.length((data - fit)[known]) / (norms.length(data) or 1.0)
    mended = mask.filled(np.where(known, data, fit), missing)
    return Repair(mended, mask.filled(basis.copy(), missing), misfit, reason)


def _project(data: np.ndarray, known: np.ndarray, basis: np.ndarray) -> np.ndarray:
    fit = np.empty(data.shape, np.result_type(data, basis))
    patterns: dict[bytes, list[int]] = {}
    for column, points in enumerate(known.T):
        patterns.setdefault(points.tobytes(), []).append(column)
    for columns in patterns.values():
        points = known[:, columns[0]]
        try:
            fit[:, columns] = gappy(basis, points).reconstruct(data[:, columns][points])
        except InputError as error:
            raise InputError(f"column {columns[0]} has too many gaps: {error}") from None
    return fit


def _learn(
    data: np.ndarray, known: np.ndarray, rows: np.ndarray, stopping: Stopping, iterations: int
) -> tuple[np.ndarray, np.ndarray, str]:
    scale = norms.length(data) or 1.0
    data, weights = data / scale, known.astype(float)
    basis, fit = np.empty((len(data), 0)), np.zeros_like(data)
    misfit = start = norms.length(data)
    settled = True
    _check_known(known, rows, 1)
    while not (reason := stopping.reason(basis.shape[1], misfit, start)):
        _check_known(known, rows, basis.shape[1] + 1)
        basis = np.hstack([basis, pod(weights * (data - fit), rank=1, method="randomized").basis])
        for _ in range(iterations):
            right = np.linalg.qr(_fit_rows(data.T, weights.T, np.linalg.qr(basis)[0]))[0]
            basis = _fit_rows(data, weights, right)
            before, fit = fit, basis @ right.T
            misfit = norms.length(weights * (data - fit))
            if settled := norms.length(fit - before) <= max(
                _SETTLED * misfit, stopping.floor / 100
            ):
                break
    return pod(basis).basis, fit * scale, reason if settled else "budget"


def _check_known(known: np.ndarray, rows: np.ndarray, rank: int) -> None:
    """Refuse a rank at which the known values would leave a gap open to any value."""
    for name, lines, numbers in (("row", known, rows), ("column", known.T, range(known.shape[1]))):
        counts = lines.sum(axis=1)
        for line in np.flatnonzero((counts < rank) & (counts < lines.shape[1]))[:1]:
            raise InputError(
                f"{name} {numbers[line]} has {counts[line]} known values, "
                f"too few to fit {rank} mode(s)"
            )
    if not known.all() and known.sum() < rank * (sum(known.shape) - rank):
        raise InputError(f"the {known.sum()} known values are too few to fit {rank} mode(s)")
    if rank == 1 and known.size and not _is_connected(known):
        raise InputError("the known values fall into groups that share no row and no column")


def _is_connected(known: np.ndarray) -> bool:
    rows, reached = np.arange(len(known)) == 0, 0
    while rows.sum() > reached:
        reached = rows.sum()
        rows = rows | known[:, known[rows].any(axis=0)].any(axis=1)
    return bool(rows.all())


def _fit_rows(data: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """For each row a, the c that fits a ≈ basis @ c best at the known entries."""
    rank = basis.shape[1]
    grams = np.stack([weights @ (column.conj()[:, None] * basis) for column in basis.T], axis=1)
    grams += 1e-15 * np.eye(rank)  # a mode may vanish on all the known entries of a row
    return np.linalg.solve(grams, (data @ basis.conj())[..., None])[..., 0]
