"""The empirical interpolation method, with point values or with any linear functionals."""

from typing import Any

import numpy as np
from scipy import linalg

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.columns import Columns
from rbeim.approx.common.stopping import Stopping, first_largest
from rbeim.approx.interpolation.interpolant import Interpolant
from rbeim.approx.interpolation.residuals import Residuals
from rbeim.errors import InputError


def eim(
    snapshots: Any,
    *,
    rank: int | None = None,
    tol: float | None = None,
    p: float = np.inf,
    weights: Any = None,
) -> Interpolant:
    """Choose a basis and interpolation points together, from the columns of `snapshots`.

    Each step takes the residual r = a − Ja of largest norm, the point x where |r| is largest, and
    the basis function r / r(x). The norm is (Σ wᵢ|rᵢ|^p)^(1/p); its limit at p = inf is max |rᵢ|
    whatever the weights. `tol` is relative to the largest snapshot. An HDF5 dataset or a memory
    map is read in blocks.
    """
    stopping, p, columns = Stopping.of(rank, tol), checks.exponent(p), Columns(snapshots)
    product = norms.quadrature_weights(weights, columns.rows)
    return _greedy(columns, None, product, p, stopping)


def geim(
    snapshots: Any,
    functionals: Any,
    *,
    rank: int | None = None,
    tol: float | None = None,
    p: float = 2,
    inner_product: Any = None,
) -> Interpolant:
    """EIM whose readings σ(v) are rows of `functionals @ v`, for a dense or sparse dictionary.

    Each step takes the largest residual r, the functional with the largest |σ(r)|, and the basis
    function r / σ(r). A residual that no functional sees is passed over, and if only those are
    left the stop reason is "functionals". `inner_product` is weights, or with p = 2 a matrix.
    """
    stopping, p, columns = Stopping.of(rank, tol), checks.exponent(p), Columns(snapshots)
    dictionary = norms.sparse_matrix(functionals, "functionals")
    if dictionary.shape[1] != columns.rows:
        raise InputError(
            f"functionals must have one column for each row of the snapshots: the shape "
            f"(n, {columns.rows}), not {dictionary.shape}"
        )
    product = norms.inner_product(inner_product, columns.rows)
    if np.ndim(product) == 2 and p != 2:
        raise InputError(f"an inner product that is a matrix needs p = 2, not p = {p:g}")
    return _greedy(columns, mask.without_columns(dictionary, columns.missing), product, p, stopping)


def _greedy(
    columns: Columns, dictionary: Any, product: Any, p: float, stopping: Stopping
) -> Interpolant:
    sensors = (
        _Points(columns) if dictionary is None else _Functionals(columns, dictionary, stopping)
    )
    residuals = Residuals(columns, product, p, sensors.dtype)
    everything, visible = np.ones(columns.count, bool), np.ones(columns.count, bool)
    samples: list[int] = []
    errors = [residuals.worst(everything, 0.0)[1]]
    if not errors[0] and np.ndim(product) == 2 and any(block.any() for block in columns.blocks()):
        raise norms.not_positive()
    while not (reason := stopping.reason(len(samples), errors[-1], errors[0])):
        sample, norm = residuals.worst(visible, errors[0])
        if norm <= stopping.floor * errors[0]:
            reason = "rank" if dictionary is None else "functionals"
            break
        visible[sample] = False
        residual = residuals.take(np.array([sample]))[:, 0]
        if step := sensors.choose(residual, residuals.basis, errors[0] / norm):
            function, readings = step
            known = sensors.last(residuals.basis) @ residuals.coefficients
            residuals.extend(function, readings - known)
            samples.append(sample)
            errors.append(residuals.worst(everything, errors[0])[1])
    points = np.array(sensors.points, dtype=np.int64)
    return Interpolant(
        basis=mask.filled(residuals.basis.copy(), columns.missing),
        points=points,
        samples=np.array(samples, dtype=np.int64),
        errors=np.array(errors),
        expansion=np.triu(residuals.coefficients[:, samples]),
        stop_reason=reason,
        p=p,
        inner_product=product,
        functionals=None if dictionary is None else dictionary[points],
    )


def normalised(residual: np.ndarray, point: int) -> np.ndarray:
    """r / r[point] at a largest entry. Entries that tie with it do not pass 1 by round-off."""
    function = residual / residual[point]
    function /= np.maximum(np.abs(function), 1.0)
    function[point] = 1.0
    return function


class _Points:
    """Readings that are entries of a vector."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.dtype = columns, columns.dtype
        self.points: list[int] = []

    def last(self, block: np.ndarray) -> np.ndarray:
        """The latest reading of each column."""
        return block[self.points[-1]]

    def choose(self, residual: np.ndarray, basis: np.ndarray, decay: float) -> Any:
        """Add a reading: give the basis function and that reading of every snapshot, or None.

        The residual is `decay` times smaller than the data, and has the data's round-off.
        """
        residual[self.points] = 0.0
        moduli = np.abs(residual)
        if not moduli.any():
            return None
        point = first_largest(moduli, decay * moduli.max())
        self.points.append(point)
        return normalised(residual, point), self.columns.row(point)


class _Functionals:
    """Readings that are rows of a dictionary, with the members of `_Points`."""

    def __init__(self, columns: Columns, dictionary: Any, stopping: Stopping) -> None:
        self.columns, self.dictionary = columns, dictionary
        self.dtype = np.result_type(columns.dtype, dictionary.dtype)
        self.points: list[int] = []
        peaks = np.zeros(columns.rows)
        for block in columns.blocks():
            np.maximum(peaks, norms.largest(block, axis=1), out=peaks)
        self.reach = abs(dictionary) @ peaks  # no reading of a snapshot is larger
        self.noise = stopping.floor / 10 * self.reach
        self.matrix = np.zeros((0, 0), self.dtype)

    def last(self, block: np.ndarray) -> np.ndarray:
        return _apply(self.dictionary[self.points[-1:]], block)

    def choose(self, residual: np.ndarray, basis: np.ndarray, decay: float) -> Any:
        # A second pass, since round-off in the earlier readings is large beside a small residual.
        stray = (self.dictionary @ residual)[self.points]
        residual = residual - basis @ linalg.solve_triangular(self.matrix, stray, lower=True)
        readings = self.dictionary @ residual
        moduli = np.where(np.abs(readings) > self.noise, np.abs(readings), 0.0)
        moduli[self.points] = 0.0
        if not moduli.any():
            return None
        point = first_largest(moduli, self.reach[moduli.argmax()])
        self.points.append(point)
        row = self.dictionary[[point]]
        self.matrix = np.pad(self.matrix, (0, 1))
        self.matrix[-1] = np.append(_apply(row, basis), 1.0)
        blocks = self.columns.blocks()
        return residual / readings[point], np.concatenate([_apply(row, block) for block in blocks])


def _apply(row: Any, block: np.ndarray) -> np.ndarray:
    """One sparse row times a block, which SciPy would first copy whole into C order."""
    if 8 * row.nnz > len(block):
        return row.toarray()[0] @ block
    return row.data @ block[row.indices]
