"""Fit a Chebyshev series in the parameters to a cell's reduced solutions, as Newton's first start.

Reduced solves are cheap, so the series may have hundreds of terms. Where the solution is smooth in
a few parameters, it is then so close that the first step of Newton's method is also the last.
"""

import math
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import MOST_DEGREE, Cell, Slot
from rbeim.parameters import Box

_FEWEST_TERMS, _MOST_TERMS = 16, 512
_TERMS_PER_UNKNOWN = 8  # more would cost as much as the steps of Newton's method that they save
_ROWS_PER_TERM, _FRESH_ROWS = 3, 64  # those that are fitted, and those that only check the fit
_AIM = 3e-10  # a start this close passes for converged after one step
_USEFUL = 1e-3  # a series that misses any row by more may span a jump, and is dropped
_GAIN = 0.5  # twice the terms must bring the error under this share
_VANISHED = 1e-10  # a field this small beside the whole solution is taken for round-off


def _total_degrees(dimension: int, most: int) -> np.ndarray:
    """As (terms, dimension), all up to the highest total degree that gives at most so many."""
    total = max(d for d in range(MOST_DEGREE + 1) if math.comb(dimension + d, d) <= most)
    picks = combinations_with_replacement(range(dimension + 1), total)
    return np.array([[pick.count(i) for i in range(dimension)] for pick in picks], dtype=np.int64)


def _polynomials(points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """As (points, terms), for points in [−1, 1]."""
    found = np.ones((len(points), len(degrees)))
    for x, own in zip(points.T, degrees.T, strict=True):
        found *= chebvander(x, own.max())[:, own]
    return found


def _worst_error(fitted: np.ndarray, values: np.ndarray, fields: np.ndarray) -> float:
    """The largest relative error of any field at any row."""
    members = fields[:, None] == np.unique(fields)
    errors, norms = np.sqrt((fitted - values) ** 2 @ members), np.sqrt(values**2 @ members)
    seen = norms.max(axis=0) > _VANISHED * norms.max()
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(errors / norms, nan=np.inf)[:, seen].max()) if seen.any() else 1


def _needed(
    polynomials: np.ndarray, series: np.ndarray, values: np.ndarray, fields: np.ndarray, goal: float
) -> np.ndarray:
    """The largest terms, as few as keep the error within the goal."""
    order = np.argsort(-np.linalg.norm(series, axis=1), kind="stable")
    low, high = 0, len(order)
    while high - low > 1:
        kept = order[: (low + high) // 2]
        is_enough = _worst_error(polynomials[:, kept] @ series[kept], values, fields) <= goal
        low, high = (low, len(kept)) if is_enough else (len(kept), high)
    return order[:high]


def with_series(engine: Engine, box: Box, generator: np.random.Generator) -> Cell:
    """The one cell of a steady nonlinear model on a box, with a series if one comes close enough.

    The terms double while that pays. The rows are drawn from the Chebyshev measure, under which
    the polynomials are orthogonal, so that the normal equations are well conditioned.
    """
    (cell,), frame, dimension = engine.reduced.cells, engine.reduced.frame, box.dimension
    if not (dimension and cell.size and (box.high > box.low).all()):
        return cell
    most = min(_MOST_TERMS, max(_TERMS_PER_UNKNOWN * cell.size, _FEWEST_TERMS))
    points, values = np.empty((0, dimension)), np.empty((0, cell.size))
    best, least, count = None, np.inf, 0
    for budget in most >> np.arange((most // _FEWEST_TERMS).bit_length())[::-1]:
        degrees = _total_degrees(dimension, budget)
        if len(degrees) <= max(count, dimension + 1):
            continue
        count, fitted = len(degrees), _ROWS_PER_TERM * len(degrees)
        more = np.cos(np.pi * generator.random((fitted + _FRESH_ROWS - len(points), dimension)))
        results = engine.many(box.from_unit((1 + more) / 2), 0)
        if results[:, Slot.STATUS].any():
            return cell
        points = np.vstack([points, more])
        values = np.vstack([values, engine.section(results, 2)[:, 0]])
        polynomials = _polynomials(points, degrees)
        design = polynomials[:fitted]
        try:
            series = linalg.cho_solve(
                linalg.cho_factor(design.T @ design), design.T @ values[:fitted]
            )
        except linalg.LinAlgError:
            break
        error = _worst_error(polynomials @ series, values, cell.basis_fields)
        if not error < _GAIN * least:
            break
        best, least = (degrees, series), error
        if error <= _AIM:
            break
    if best is None:
        return cell
    (degrees, series), fields = best, cell.basis_fields
    polynomials = _polynomials(points, degrees)
    if (error := _worst_error(polynomials @ series, values, fields)) > _USEFUL:
        return cell
    kept = _needed(polynomials, series, values, fields, max(_AIM, min(2 * error, _USEFUL)))
    whole = Box(frame.low, frame.high, frame.logarithmic.astype(bool))
    ends = whole.to_unit(np.array([box.low, box.high]))
    return replace(cell, series=series[kept], series_degrees=degrees[kept], series_ends=ends)
