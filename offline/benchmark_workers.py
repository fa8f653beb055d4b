"""One worker beside two, on a build that is bound by its snapshots.

python offline/benchmark_workers.py
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


@dataclass(frozen=True)
class Figures:
    """Seconds are those of the whole `build` call, with the start and the end of its workers."""

    dofs: int
    solves: int
    workers: int
    alone_seconds: float
    together_seconds: float

    @property
    def speedup(self):
        return self.alone_seconds / self.together_seconds


def warming_plate(cells):
    """One half's conductivity drifts in time, so that every step needs a new factorisation."""
    mesh = MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    mesh = mesh.with_subdomains({"left": lambda x: x[0] < 0.5})
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"k": (0.5, 5), "drift": (0, 2)})
    problem.mass(mass)
    problem.lhs(laplace)
    problem.lhs(laplace, lambda mu, t: mu.k + mu.drift * t, subdomain="left")
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.evolve(0.2, 16)
    return problem


def measure(cells=128, snapshots=48, workers=2, repeats=1):
    """The least times of some builds. Raises unless both give the same answers to the last bit."""
    options = {"tol": 1e-3, "method": "pod", "training": snapshots}
    rbeim.build(warming_plate(4), **options)  # compiles the kernels, or loads them
    problem = warming_plate(cells)
    seconds, models = {1: np.inf, workers: np.inf}, {}
    for count in [1, workers] * repeats:
        start = time.perf_counter()
        models[count] = rbeim.build(problem, **options, workers=count)
        seconds[count] = min(seconds[count], time.perf_counter() - start)
    row = problem.parameters.sample(1, seed=1)[0]
    alone, together = models[1].report, models[workers].report
    same = np.array_equal(models[1].solve(row).field(), models[workers].solve(row).field())
    if not same or alone.truth_solves != together.truth_solves:
        raise RuntimeError(f"1 and {workers} workers gave different models")
    return Figures(alone.dofs, alone.truth_solves, workers, seconds[1], seconds[workers])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"cells": 128, "snapshots": 48, "workers": 2, "repeats": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    found = measure(**vars(parser.parse_args()))
    print(
        f"{found.solves} full solves of {found.dofs} dofs: {found.alone_seconds:.1f} s with one "
        f"worker, {found.together_seconds:.1f} s with {found.workers}: {found.speedup:.2f} x"
    )


if __name__ == "__main__":
    main()
