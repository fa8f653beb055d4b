"""hp-EIM of a moving source, beside one EIM on a fixed random set that meets the same tolerance.

python offline/study_hp_eim.py
"""

import time
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from rbeim import Range, approx

X = np.array(list(product(np.linspace(0, 1, 51), repeat=2)))
PARAMETERS = {"mu": Range(0.2, 0.8, size=2)}
TOL = 1e-4


def source(rows):
    return np.exp(-cdist(rows, X, "sqeuclidean") / 0.02)


def error(found, vectors):
    return np.abs(vectors.T - found.interpolate(vectors.T[found.points])).max(initial=0.0)


def main():
    generator = np.random.default_rng(1)
    unseen = generator.uniform(0.2, 0.8, (1000, 2))
    truth = source(unseen)
    approx.eim(truth.T, rank=1)  # compiles the kernel before the clock starts
    print("| Method | Cells | Points | Values of f | Time | Error |\n|---|---|---|---|---|---|")
    for count in 250 * 2 ** np.arange(7):  # only the first set that is large enough is timed
        start = time.perf_counter()
        whole = approx.eim(source(generator.uniform(0.2, 0.8, (count, 2))).T, tol=TOL / 2)
        seconds = time.perf_counter() - start
        if (worst := error(whole, truth)) <= TOL:
            break
    points = len(whole.points)
    print(f"| One EIM, random set | 1 | {points} | {count} | {seconds:.1f} s | {worst:.1e} |")
    for rank in (200, 70, 35, 25):
        start = time.perf_counter()
        found = approx.hp_eim(source, PARAMETERS, rank=rank, tol=TOL)
        seconds, cells = time.perf_counter() - start, found.locate(unseen)
        worst = max(error(part, truth[cells == k]) for k, part in enumerate(found.interpolants))
        points = max(len(part.points) for part in found.interpolants)
        print(
            f"| `hp_eim`, `rank={rank}` | {len(found.interpolants)} | {points} "
            f"| {found.evaluations} | {seconds:.1f} s | {worst:.1e} |"
        )


if __name__ == "__main__":
    main()
