"""Local spaces for a ridge that is narrow in one direction, in a learned and in the plain distance.

Beside them stand the nearest snapshots of a fixed random set, and one POD basis for the whole box.

python offline/study_local_spaces.py
"""

import time
from itertools import product

import numpy as np

from rbeim import Range, approx

X = np.array(list(product(np.linspace(0, 1, 31), repeat=2)))
PARAMETERS = {"mu": Range(0.2, 0.8, size=2)}
RANK, TOL = 10, 1e-3


def ridge(rows):
    return np.exp(-((rows[:, :1] - X[:, 0]) ** 2) / 0.01 - (rows[:, 1:] - X[:, 1]) ** 2 / 0.5)


def error(basis_at, rows):
    """The largest projection error, relative to the largest vector."""
    vectors, worst = ridge(rows), 0.0
    for row, vector in zip(rows, vectors, strict=True):
        basis = basis_at(row)
        worst = max(worst, np.linalg.norm(vector - basis @ (basis.T @ vector)))
    return worst / np.linalg.norm(vectors, axis=1).max()


# Each method gives the basis as a function of the row, the vectors kept, and the values of f used.
def greedy(distance):
    found = approx.local_spaces(ridge, PARAMETERS, rank=RANK, tol=TOL, distance=distance)
    return found.basis, len(found.rows), found.evaluations


def nearest_of(rows):
    vectors = ridge(rows)

    def basis_at(row):
        return np.linalg.qr(vectors[np.argsort(np.linalg.norm(rows - row, axis=1))[:RANK]].T)[0]

    return basis_at, len(rows), len(rows)


def global_pod(rows):
    basis = approx.pod(ridge(rows).T, tol=TOL / 10).basis
    return lambda _: basis, basis.shape[1], len(rows)


def main():
    generator = np.random.default_rng(1)
    unseen = generator.uniform(0.2, 0.8, (1000, 2))
    sets = [generator.uniform(0.2, 0.8, (50 * 2**k, 2)) for k in range(8)]
    approx.local_spaces(ridge, PARAMETERS, rank=RANK, tol=1)  # imports, off the clock
    print("| Method | Basis size | Vectors kept | Values of f | Time | Error |")
    print("|---|---|---|---|---|---|")
    for name, method, attempts in (
        ("`local_spaces`, learned distance", greedy, ["learned"]),
        ("`local_spaces`, Euclidean distance", greedy, ["euclidean"]),
        ("Nearest of a random set", nearest_of, sets),
        ("One POD of a random set", global_pod, sets),
    ):
        for attempt in attempts:  # only the first set that is large enough is timed
            start = time.perf_counter()
            basis_at, kept, used = method(attempt)
            seconds = time.perf_counter() - start
            if (worst := error(basis_at, unseen)) <= TOL:
                break
        size = basis_at(unseen[0]).shape[1]
        print(f"| {name} | {size} | {kept} | {used} | {seconds:.2f} s | {worst:.1e} |")


if __name__ == "__main__":
    main()
