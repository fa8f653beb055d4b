"""Small problems, and ways to watch their builds from outside."""

import hashlib
import os
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import spsolve
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.online.contents import to_tree
from rbeim.storage import Bulk

POD = {"tol": 1e-3, "method": "pod"}
HP = {"tol": 1e-2, "hp": 7}


def square(cells=8):
    return MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def blocks(mesh=None, *, source=1.0, wall=0.0, high=10, **options):
    ranges = {"k": rbeim.Range(0.1, high, size=2, scale="log")}
    problem = rbeim.Problem(Basis(mesh or square(), ElementTriP1()), ranges, **options)
    problem.lhs(
        laplace, lambda x, mu: np.where(x[0] < 0.5, mu.k[0], np.where(x[1] < 0.5, mu.k[1], 1))
    )
    problem.rhs(unit_load, source)
    problem.dirichlet(value=wall)
    return problem


def reaction(law=np.expm1):
    problem = rbeim.Problem(Basis(square(), ElementTriP1()), {"a": (0.1, 2), "b": (1, 20)})
    problem.lhs(laplace)
    problem.lhs(unit_load, lambda u, mu: mu.a * law(u))
    problem.rhs(unit_load, lambda mu: mu.b)
    problem.dirichlet()
    return problem


def unsteady():
    problem = blocks(source=lambda t: 1 + t)
    problem.mass(mass)
    problem.evolve(0.5, 6)
    return problem


def logging_solver(log, pause=0.0):
    """Writes a line with its process and its system as each solve starts."""
    log = str(log)

    def solver(matrix, vector):
        with open(log, "a") as file:
            file.write(f"{os.getpid()} {hashlib.sha256(matrix.data.tobytes()).hexdigest()}\n")
        time.sleep(pause)
        return spsolve(matrix, vector)

    return solver


def logged(log):
    """The processes and the systems of the solves so far."""
    words = Path(log).read_text().split() if Path(log).exists() else []
    return [int(word) for word in words[::2]], words[1::2]


def _leaves(tree, path=""):
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{path}{name}/")
            continue
        value = value.read() if isinstance(value, Bulk) else value
        yield (
            path + name,
            (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value,
        )


def differences(first, second):
    """The parts of two models' files that differ in any bit, but for timings and solve counts."""
    trees = [to_tree(model._contents) for model in (first, second)]
    for tree in trees:
        tree["report"]["summary"][0].update(timings=None, truth_solves=None)
    left, right = (dict(_leaves(tree)) for tree in trees)
    return [name for name in left | right if repr(left.get(name)) != repr(right.get(name))]


def largest_error(model, problem):
    """Relative, against full solves at parameters that no build has seen."""
    solutions = [(row, problem.solve(row)) for row in problem.parameters.sample(10, seed=77)]
    return max(problem.norm(u - model.solve(row).field()) / problem.norm(u) for row, u in solutions)


def environment():
    """For a process that imports this module."""
    folders = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
