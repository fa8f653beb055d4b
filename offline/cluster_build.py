"""An hp build on a Dask cluster, with a cache to resume from. Needs the `cluster` extra.

python offline/cluster_build.py                   # starts two workers on this machine
python offline/cluster_build.py tcp://HOST:8786   # uses a running scheduler
"""

import argparse
from pathlib import Path

import numpy as np
from distributed import Client
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim


def moving_source(cells):
    mesh = MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"c": rbeim.Range(0.3, 0.7, size=2)})
    problem.lhs(laplace)
    problem.rhs(unit_load, lambda x, mu: np.exp(-np.sum((x - mu.c) ** 2) / 0.05))
    problem.dirichlet()
    problem.output("mean", unit_load)
    return problem


def connect(address):
    if address:
        return Client(address)
    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scheduler", nargs="?", help="the address of a Dask scheduler")
    parser.add_argument("--cells", type=int, default=48, help="mesh cells along a side")
    parser.add_argument("--folder", type=Path, default=Path(), help="for the model and the cache")
    given = parser.parse_args(arguments)
    problem, cache = moving_source(given.cells), given.folder / "cluster_cache"
    with connect(given.scheduler) as client:
        model = rbeim.build(problem, tol=1e-3, hp=16, executor=client, cache=cache)
    model.save(given.folder / "cluster_model.h5")
    print(model)
    print(f"{model.report.truth_solves} full solves in {model.report.timings['total']:.1f} s")


if __name__ == "__main__":  # Dask's own local workers need this guard
    main()
