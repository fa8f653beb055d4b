"""POD, EIM, gEIM, ACA and gappy POD on 1/|x − μ|: error against rank, time, and entries read.

python offline/compare_methods.py --plot docs/images/compare-methods.png
"""

import argparse
import time
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from rbeim import approx


def square(low, high, count):
    return np.array(list(product(np.linspace(low, high, count), repeat=2)))


X, TRAINING = square(0, 1, 51), square(-1, -0.01, 40)
RANKS = range(4, 49, 4)


class Family:
    """The training matrix by entries, with a count of those that are computed."""

    shape = (len(X), len(TRAINING))

    def __init__(self):
        self.read = 0

    def __call__(self, rows=slice(None), columns=slice(None)):
        block = 1 / cdist(X[rows], TRAINING[columns])
        self.read += block.size
        return block


# Each method gives its approximation of new snapshots, and how many readings of each it takes.
def pod(family, rank):
    basis = approx.pod(family(), rank=rank).basis
    return lambda new: basis @ (basis.T @ new), len(X)


def eim(family, rank):
    found = approx.eim(family(), rank=rank)
    return lambda new: found.interpolate(new[found.points]), rank


def geim(family, rank):
    sensors = approx.gaussian_functionals(X, square(0, 1, 26), 0.02)
    found = approx.geim(family(), sensors, rank=rank)
    return lambda new: found.interpolate(found.functionals @ new), rank


def aca(family, rank):
    cross = approx.aca(family, shape=family.shape, rank=rank)
    return lambda new: cross.u @ np.linalg.solve(cross.u[cross.rows], new[cross.rows]), rank


def gappy(family, rank):
    basis = approx.pod(family(), rank=rank).basis
    fit = approx.gappy(basis, approx.place_sensors(basis, 2 * rank, criterion="error"))
    return lambda new: fit.reconstruct(new[fit.points]), 2 * rank


METHODS = {"POD": pod, "EIM": eim, "gEIM": geim, "Partial ACA": aca, "Gappy POD": gappy}


def run(method, rank, unseen):
    """The largest relative error, the seconds, the entries read, and the readings."""
    family, start = Family(), time.perf_counter()
    approximate, readings = method(family, rank)
    seconds = time.perf_counter() - start
    errors = np.linalg.norm(unseen - approximate(unseen), axis=0) / np.linalg.norm(unseen, axis=0)
    return errors.max(), seconds, family.read, readings


def plot(results, path):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    by_rank, by_entries = figure.subplots(1, 2, sharey=True)
    for (name, table), marker in zip(results.items(), "osD^v", strict=True):
        style = {"marker": marker, "markersize": 4, "linewidth": 1, "label": name}
        by_rank.semilogy(RANKS, table[:, 0], **style)
        by_entries.loglog(table[:, 2], table[:, 0], **style)
    by_rank.set(xlabel="Rank", ylabel="Largest relative error at unseen μ")
    by_entries.set(xlabel="Entries of the training matrix read")
    by_entries.text(
        0.94, 0.5, "the other four\nread them all", ha="right", transform=by_entries.transAxes
    )
    by_rank.legend()
    for axes in (by_rank, by_entries):
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="write the plot to this file")
    path = parser.parse_args().plot
    unseen = 1 / cdist(X, np.random.default_rng(0).uniform(-1, -0.01, (500, 2)))
    results = {
        name: np.array([run(method, rank, unseen) for rank in RANKS])
        for name, method in METHODS.items()
    }
    print("| Method | Error, rank 16 | Rank 32 | Rank 48 | Build | Entries read | Readings |")
    print("|---|---|---|---|---|---|---|")
    for name, table in results.items():
        errors = " | ".join(f"{table[RANKS.index(rank), 0]:.1e}" for rank in (16, 32, 48))
        _, seconds, read, readings = table[-1]
        print(f"| {name} | {errors} | {seconds:.2f} s | {read:,.0f} | {readings:.0f} |")
    if path:
        plot(results, path)


if __name__ == "__main__":
    main()
