"""Sobol's variances by sampling, for a function that a sparse grid does not resolve."""

from collections.abc import Callable

import numpy as np

from rbeim.approx.common.sampled import spread
from rbeim.approx.variance.sparse_grid import SparseGrid

Function = Callable[[np.ndarray], np.ndarray]


def sampled_variances(
    function: Function, grid: SparseGrid, budget: int, generator: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The variance, the variances alone and shared, and twice the standard error of an index.

    The grid's polynomial, whose variances are known, is a control variate wherever it helps.
    Half of the budget goes to all columns, and the rest to those that are then least certain.
    """
    dimension = grid.dimension
    mean, variance, alone, shared = grid.moments()
    known = np.concatenate([[variance], alone, shared])
    pairs = spread(budget // 3, 2 * dimension, generator)
    plain = polynomial = np.empty((len(known), 0))
    columns, count = np.arange(dimension), budget // 2 // (dimension + 2)
    for _ in range(2):
        chosen, pairs = pairs[:count], pairs[count:]
        plain = np.hstack([plain, _samples(function, chosen, columns, None)])
        polynomial = np.hstack([polynomial, _samples(grid, chosen, columns, mean)])
        controlled = plain - polynomial + known[:, None]
        helps = np.nanvar(controlled, axis=1) < np.nanvar(plain, axis=1) / 2
        helps &= np.nanmean(controlled, axis=1) > 0
        samples = np.where(helps[:, None], controlled, plain)
        means = np.nanmean(samples, axis=1)
        if means[0] <= 0:  # the samples missed what the grid's trial points saw
            return 0.0, alone, shared, 1.0
        scatter = samples[1:] - np.outer(means[1:] / means[0], samples[0])
        counts = np.isfinite(scatter).sum(axis=1)
        errors = np.nanstd(scatter, axis=1, ddof=1) / np.sqrt(counts) / means[0]
        doubts = errors.reshape(2, -1).max(axis=0)
        budget -= count * (len(columns) + 2)
        columns = np.flatnonzero(doubts >= doubts.max() / 20)
        count = budget // (len(columns) + 2)
    return means[0], means[1 : dimension + 1], means[dimension + 1 :], 2 * errors.max()


def _samples(
    function: Function, pairs: np.ndarray, columns: np.ndarray, mean: np.ndarray | None
) -> np.ndarray:
    """Rows whose means are the variance, the p variances alone, and the p shared ones.

    With μ' as μ but for column i taken from ν, they are (f(ν) − mean)·(f(μ') − f(μ)), Saltelli's
    estimator, and ½‖f(μ') − f(μ)‖², Jansen's. The rows of the other columns are NaN.
    """
    first, second = np.hsplit(pairs, 2)
    base, other = function(first), function(second)
    mean = (base + other).mean(axis=0) / 2 if mean is None else mean
    alone, shared = np.full((2, *first.T.shape), np.nan)
    for column in columns:
        change = function(np.where(np.arange(len(alone)) == column, second, first)) - base
        alone[column] = ((other - mean) * change).sum(axis=1)
        shared[column] = (change**2).sum(axis=1) / 2
    variance = ((base - mean) ** 2 + (other - mean) ** 2).sum(axis=1) / 2
    return np.vstack([variance, alone, shared])
