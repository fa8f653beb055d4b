"""EIM and POD beside pyMOR, on one matrix in one run. Needs the `bench` extra.

python offline/benchmark_toolbox.py
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import h5py
import numpy as np
from scipy.spatial.distance import cdist

from rbeim import approx


@dataclass(frozen=True)
class Row:
    work: str
    pymor_seconds: float
    rbeim_seconds: float
    agreement: str


def square(low, high, count):
    return np.array(list(product(np.linspace(low, high, count), repeat=2)))


def fastest(call, repeats):
    """The least time of some calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def agreed(difference, limit, what):
    if not difference <= limit:
        raise RuntimeError(f"{what} differ by {difference:.1e}, relative")
    return f"{what} agree to {difference:.0e}"


def mismatch(values, reference):
    return float(np.abs(values / reference[: len(values)] - 1).max())


def measure_eim(matrix, vectors, rank, repeats):
    from pymor.algorithms.ei import ei_greedy

    theirs, (_, _, data) = fastest(
        lambda: ei_greedy(vectors, error_norm="sup", max_interpolation_dofs=rank), repeats
    )
    approx.eim(matrix, rank=2)  # compiles the kernel, or loads it from Numba's cache
    timed = {"": fastest(lambda: approx.eim(matrix, rank=rank), repeats)}
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "a.h5"), "w") as file:
        dataset = file.create_dataset("snapshots", data=matrix)
        timed[", rbeim reading an HDF5 file"] = fastest(lambda: approx.eim(dataset, rank=rank), 1)
    work = f"EIM, {len(matrix):,} × {matrix.shape[1]}, rank {rank}, maximum norm"
    # The family is symmetric, so the points may be mirror images; the errors are the same.
    reference = np.array(data["errors"])
    return [
        Row(
            work + how,
            theirs,
            ours,
            agreed(mismatch(found.errors[:rank], reference), 1e-5, "errors"),
        )
        for how, (ours, found) in timed.items()
    ]


def measure_pod(matrix, vectors, rank, repeats):
    from pymor.algorithms.pod import pod

    ours, modes = fastest(lambda: approx.pod(matrix, rank=rank), repeats)
    # pyMOR's own default for rtol would stop short of that many modes.
    default, (_, rough) = fastest(lambda: pod(vectors, modes=rank, rtol=0.0), repeats)
    accurate, (_, fine) = fastest(lambda: pod(vectors, modes=rank, rtol=0.0, method="qr_svd"), 1)
    exact = np.linalg.svd(matrix, compute_uv=False)
    right = agreed(mismatch(modes.singular_values, exact), 1e-6, "rbeim's and LAPACK's values")
    agreed(mismatch(rough[:5], modes.singular_values), 1e-6, "the first singular values")
    work = f"POD of that matrix, {rank} modes"
    return [
        Row(
            work,
            default,
            ours,
            f"{right}; pyMOR's {len(rough)} are up to {mismatch(rough, exact):.0e} off",
        ),
        Row(
            f"{work}, pyMOR by QR and SVD",
            accurate,
            ours,
            agreed(mismatch(fine, modes.singular_values), 1e-6, "singular values"),
        ),
    ]


def measure(*, quick=False, repeats=3):
    """The measured rows, for 1/|x − μ|. It raises if the two sides disagree."""
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    points, parameters, rank = (30, 12, 15) if quick else (100, 40, 50)
    matrix = 1 / cdist(square(0, 1, points), square(-1, -0.01, parameters))
    # pyMOR gets its own layout, with each vector in one piece, outside the timing.
    vectors = NumpyVectorSpace.from_numpy(np.asfortranarray(matrix))
    return measure_eim(matrix, vectors, rank, repeats) + measure_pod(matrix, vectors, rank, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a small matrix")
    parser.add_argument("--repeats", type=int, default=3, help="the least time of these counts")
    rows = measure(**vars(parser.parse_args()))
    print("| Work | pyMOR | rbeim | Ratio | Check |\n|---|---|---|---|---|")
    for row in rows:
        times = f"{row.pymor_seconds:.2f} s | {row.rbeim_seconds:.2f} s"
        ratio = row.pymor_seconds / row.rbeim_seconds
        print(f"| {row.work} | {times} | {ratio:.1f} × | {row.agreement} |")


if __name__ == "__main__":
    main()
