"""Sobol indices by `anova`, beside SciPy's sampling, on functions whose indices are known exactly.

python offline/study_anova.py
"""

import time

import numpy as np
from scipy import stats

from rbeim import Range, approx

SEEDS = range(5)


def ishigami():
    """The function on the unit cube, its first-order indices and its total ones."""

    def function(rows):
        x, y, z = (2 * np.pi * rows - np.pi).T
        return np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2

    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    joint = 0.01 * np.pi**8 * 8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]])
    return function, exact / (first + second + joint)


def product_of(shape, weights):
    """∏ (1 + wᵢ shape(xᵢ)), for a shape with the mean 0 and the variance 1/3."""
    parts = weights**2 / 3
    whole = np.prod(1 + parts)
    exact = np.array([parts, parts * whole / (1 + parts)]) / (whole - 1)
    return lambda rows: np.prod(1 + weights * shape(rows), axis=1), exact


PROBLEMS = {
    "Ishigami, 3 parameters": ishigami(),
    "Smooth product, 100 parameters": product_of(lambda x: 2 * x - 1, np.arange(1, 101.0) ** -2),
    "Product with kinks, 8 parameters": product_of(
        lambda x: np.abs(4 * x - 2) - 1, 1 / np.array([1, 2, 5.5, 10, 100, 100, 100, 100])
    ),
}


def by_anova(function, size, seed):
    found = approx.anova(function, {"x": Range(0, 1, size=size)}, seed=seed)
    return found, found.evaluations


def by_sampling(function, size, seed, budget):
    """With the least power of two of samples that uses at least the budget."""
    count = 2 ** int(np.ceil(np.log2(budget / (size + 2))))
    found = stats.sobol_indices(
        func=lambda columns: function(columns.T), n=count, dists=[stats.uniform()] * size, rng=seed
    )
    return found, count * (size + 2)


def report(name, label, method, *extra):
    """Print the worst over the seeds, and give the evaluations."""
    function, exact = PROBLEMS[name]
    start = time.perf_counter()
    runs = [method(function, exact.shape[1], seed, *extra) for seed in SEEDS]
    seconds = (time.perf_counter() - start) / len(SEEDS)
    indices = [[r.first_order, r.total if method is by_anova else r.total_order] for r, _ in runs]
    error, used = np.abs(np.array(indices) - exact).max(), max(count for _, count in runs)
    print(f"| {name} | {label} | {used} | {seconds:.2f} s | {error:.1e} |")
    return used


def main():
    print("| Function | Method | Values of f | Time | Error |\n|---|---|---|---|---|")
    for name in PROBLEMS:
        used = report(name, "`anova`", by_anova)
        for budget in (used, 16 * used):
            report(name, "SciPy", by_sampling, budget)


if __name__ == "__main__":
    main()
