"""Adaptive cross approximation of a matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from rbeim.approx.adaptive_cross.entries import Entries, Sample
from rbeim.approx.adaptive_cross.leja import leja_rows
from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.results import Result, within
from rbeim.approx.common.stopping import EPSILON, Stopping, first_largest
from rbeim.approx.common.svd import Spectrum, thin_svd
from rbeim.approx.interpolation.empirical import eim, normalised
from rbeim.errors import InputError


@dataclass(frozen=True, eq=False)
class Cross(Result):
    """matrix ≈ u vᵀ, with no conjugate, from the crosses at `rows` and `columns`.

    `error` is absolute: the largest entry of the remainder after global pivoting, and an estimate
    of its Frobenius norm after partial pivoting. `evaluations` counts the entries read.

    u, v: the two factors, with a column for each cross.
    stop_reason: why the method ended, such as "tolerance", "rank" or "limit".
    """

    u: np.ndarray
    v: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    error: float
    evaluations: int
    stop_reason: str

    _kind: ClassVar = "cross approximation"
    _layout: ClassVar = {
        "u": "fields m r",
        "v": "numbers n r",
        "rows": "indices q",
        "columns": "indices q",
        "error": "real",
        "evaluations": "whole",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        return within(self.rows, np.inf) and within(self.columns, np.inf)

    def recompress(self, *, rank: int | None = None, tol: float | None = None) -> "Cross":
        """The truncated SVD of u vᵀ, to `tol` in the Frobenius norm. The new v is orthonormal.

        What is cut off is added to `error`. The result no longer interpolates on the crosses.
        """
        stopping = Stopping.of(rank, tol)
        u, missing = mask.matrix(self.u, "u")
        (left, first), (right, second) = np.linalg.qr(u), np.linalg.qr(self.v)
        rotation, values, back = thin_svd(first @ second.T)
        spectrum = Spectrum(left, rotation, values)
        size, reason = spectrum.cut(stopping)
        met = self.stop_reason in ("tolerance", "rank")
        return replace(
            self,
            u=mask.filled(spectrum.modes(size) * values[:size], missing),
            v=right @ back[:size].T,
            error=self.error + float(spectrum.errors()[size]),
            stop_reason=reason if met else self.stop_reason,
        )


def aca(
    matrix: Any,
    *,
    shape: tuple[int, int] | None = None,
    rank: int | None = None,
    tol: float | None = None,
    pivoting: Literal["partial", "global"] = "partial",
    row_choice: Literal["cyclic", "random", "leja"] = "cyclic",
    coordinates: Any = None,
    seed: int | None = 0,
) -> Cross:
    """Take crosses R[:, j] R[i, :] / R[i, j] from the remainder R, which starts as the matrix.

    With `shape`, `matrix(i, j)` gives the block at two index arrays. "global" pivoting reads the
    whole matrix and takes its largest entry, to which `tol` is relative. "partial" reads a row
    and a column a step, and `tol` is in the Frobenius norm. Its next row is "cyclic" (where the
    last column is largest), "random", or "leja" for the rows' `coordinates`. It stops only when
    sampled entries agree, and otherwise goes on from the worst of them.
    """
    missing = np.empty(0, dtype=int)
    if not callable(matrix):
        matrix, missing = mask.matrix(matrix, "matrix")
    stopping, entries, generator = (
        Stopping.of(rank, tol),
        Entries(matrix, shape),
        checks.generator(seed),
    )
    checks.option(pivoting, "pivoting", ["partial", "global"])
    checks.option(row_choice, "row_choice", ["cyclic", "random", "leja"])
    if (row_choice == "leja") != (coordinates is not None):
        raise InputError('row_choice="leja" and coordinates go together: give both or neither')
    if pivoting == "global" and row_choice != "cyclic":
        raise InputError('row_choice applies only to pivoting="partial"')
    if pivoting == "global" or not entries.shape[1]:
        array = entries() if entries.array is None else entries.array
        found = eim(array, rank=rank, tol=tol)  # the two methods are the same
        v, error = found.coefficients(array[found.points]).T, float(found.errors[-1])
        u = mask.filled(found.basis, missing)
        return Cross(u, v, found.points, found.samples, error, array.size, found.stop_reason)
    order: Iterator[int] = iter(())
    if row_choice == "random":
        order = iter(generator.permutation(entries.shape[0]))
    if row_choice == "leja":
        places = checks.coordinates(coordinates, "coordinates")
        if len(places) != entries.shape[0]:
            raise InputError(f"coordinates has {len(places)} points for {entries.shape[0]} rows")
        order = leja_rows(places)
    cross = _partial(entries, stopping, order, Sample(entries, generator))
    return replace(cross, u=mask.filled(cross.u, missing))


class _Crosses:
    """The factors so far, and the Frobenius norm of their product."""

    def __init__(self, entries: Entries, largest: float) -> None:
        self.entries, self.largest, self.norm = entries, largest, 0.0
        self._u, self._v = (np.empty((16, size)) for size in entries.shape)
        self.rows: list[int] = []
        self.columns: list[int] = []

    @property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._u[: len(self.rows)].T, self._v[: len(self.rows)].T

    def through(self, row: int) -> tuple[int, np.ndarray, np.ndarray] | None:
        """The column and the two factors of the cross in a row, unless that row is round-off."""
        u, v = self.factors
        given = self.entries([row])[0]
        self.largest = max(self.largest, float(norms.largest(given)))
        across = given - v @ u[row]
        across[self.columns] = 0.0
        column = first_largest(np.abs(across), self.largest)
        if row in self.rows or abs(across[column]) <= 32 * EPSILON * self.largest:
            return None
        down = self.entries(None, [column])[:, 0] - u @ v[column]
        down[self.rows] = 0.0
        down = down.astype(np.result_type(down, across))
        down[row] = across[column]
        return column, down, normalised(across, column)

    def append(self, row: int, column: int, down: np.ndarray, across: np.ndarray) -> None:
        u, v = self.factors
        size = norms.length(down) * norms.length(across)
        unit = max(self.norm, size)  # keeps the squares in range
        overlap = (down.conj() / unit) @ u / unit @ (across.conj() @ v)
        square = (self.norm / unit) ** 2 + 2 * overlap.real + (size / unit) ** 2
        self.norm = unit * max(square, 0.0) ** 0.5
        if len(self.rows) == len(self._u):
            self._u, self._v = (
                np.vstack([part, np.empty_like(part)]) for part in (self._u, self._v)
            )
        if np.iscomplexobj(down) and not np.iscomplexobj(self._u):
            self._u, self._v = self._u.astype(complex), self._v.astype(complex)
        self._u[len(self.rows)], self._v[len(self.rows)] = down, across
        self.rows.append(row)
        self.columns.append(column)


def _partial(entries: Entries, stopping: Stopping, order: Iterator[int], sample: Sample) -> Cross:
    crosses = _Crosses(entries, sample.largest)
    row = int(next(order, sample.worst_row()))
    while True:
        cross, size = crosses.through(row), len(crosses.rows)
        step = norms.length(cross[1]) * norms.length(cross[2]) if cross else 0.0
        error = max(step, 2 * sample.error())  # twice, as it is only a sample
        reason = stopping.reason(size, error, crosses.norm)
        if not reason and stopping.reason(size, step, crosses.norm):  # this row hides the error
            cross = crosses.through(row := sample.worst_row())
        if reason or not cross:
            found, row = sample.search(*crosses.factors, crosses.rows, crosses.columns)
            reason = stopping.reason(size, error := max(error, found), crosses.norm)
            if reason or not (cross := crosses.through(row)):
                break
        crosses.append(row, *cross)
        sample.subtract(*cross[1:])
        moduli = np.abs(cross[1])
        moduli[crosses.rows] = -1.0
        fresh = (int(i) for i in order if i not in crosses.rows)
        row = next(fresh, first_largest(moduli, crosses.largest))
    u, v = crosses.factors
    rows, columns = (np.array(part, dtype=np.int64) for part in (crosses.rows, crosses.columns))
    pivots = u[rows, np.arange(len(rows))]
    reason = reason or "rank"  # even the worst row is round-off
    return Cross(u / pivots, v * pivots, rows, columns, float(error), entries.count, reason)
