"""Fit a polynomial around each stored solution, so that Newton starts close to its root."""

import numpy as np

_NEIGHBOURS = 2.5  # for each coefficient of a fit
_LARGEST_SHARE = 0.2  # of all the starts, that are the neighbours of one
_MISFIT = 0.1  # a fit that misses by this share of the changes spans a steep front, and is dropped


def start_fits(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The member of a `Cell`: of degree two where the starts are dense enough, or else of less."""
    count, dimension = points.shape
    sizes = 0, dimension, dimension * (dimension + 3) // 2
    size = max(each for each in sizes if _NEIGHBOURS * each <= _LARGEST_SHARE * count)
    fits, (i, j) = np.zeros((count, size, values.shape[1])), np.tril_indices(dimension)
    for start in range(count if size else 0):
        distances = np.linalg.norm(points - points[start], axis=1)
        near = np.argsort(distances, kind="stable")[1 : 2 + int(_NEIGHBOURS * size)]
        ways, changes = points[near] - points[start], values[near] - values[start]
        monomials = np.hstack([ways, ways[:, i] * ways[:, j]])[:, :size]
        fit = np.linalg.lstsq(monomials, changes, rcond=1e-4)[0]
        if np.linalg.norm(monomials @ fit - changes) <= _MISFIT * np.linalg.norm(changes):
            fits[start] = fit
    return fits
