"""Two ways to interpolate a pulled-back tensor T = P / J, at the same accuracy in T.

python offline/study_shapes.py

rbeim interpolates all of T at once, so each point brings one term. The other way interpolates 1/J
alone and keeps P exact, so each point brings one term for each function of μ that P is made of.
"""

import runpy
from pathlib import Path

import numpy as np
from skfem import Basis

from rbeim import approx
from rbeim.fem.groups import TensorGroup

ACCURACY, TRAINING, FRESH = 1e-5, 200, 50


def samples(problem):
    """T as (points, entries, rows), 1/J as (points, 1, rows), and the points' measure."""
    system, basis = problem._assembled().system, problem.basis
    (group,) = (each for each in system.groups if isinstance(each, TensorGroup))
    rows, entries = problem.parameters.sample(TRAINING + FRESH, seed=1), len(group.entries.results)
    tensors = np.transpose([system.weight(group, np.append(row, 0)) for row in rows])
    tensors = tensors.reshape(-1, entries, len(rows))
    moved = (
        Basis(mesh, mesh.elem(), quadrature=basis.quadrature) for mesh in map(problem.mesh_at, rows)
    )
    inverses = np.transpose([(basis.dx / each.dx).ravel() for each in moved])
    return tensors, inverses[:: len(inverses) // len(tensors), None], group.measure[::entries]


def norms(values, measure):
    return np.sqrt(np.einsum("p,per,per->r", np.abs(measure), values, values))


def points_needed(values, tensors, measure):
    """For an EIM of `values`, which are T or a factor of it, to give T at the fresh rows."""
    columns = (values / norms(values, measure)).reshape(-1, values.shape[2])
    weights = np.repeat(np.abs(measure), values.shape[1])
    found = approx.eim(columns[:, :TRAINING], weights=weights, p=2, tol=ACCURACY / 30)
    values, tensors = values[..., TRAINING:], tensors[..., TRAINING:]
    rest, exact = (
        values.reshape(-1, FRESH).copy(),
        1.0 if values.shape == tensors.shape else tensors / values,
    )
    for count, (point, function) in enumerate(zip(found.points, found.basis.T, strict=True), 1):
        rest -= np.outer(function, rest[point] / function[point])
        errors = norms(exact * rest.reshape(values.shape), measure) / norms(tensors, measure)
        if errors.max() <= ACCURACY:
            return count
    raise RuntimeError("the training rows are too few")


def products_in(numerators, measure):
    """The fewest functions of μ that give P to the accuracy; for a polynomial, its monomials."""
    columns = np.sqrt(np.abs(measure))[:, None, None] * numerators / norms(numerators, measure)
    _, values, shares = np.linalg.svd(columns.reshape(-1, columns.shape[2]), full_matrices=False)
    tails = np.cumsum((values[:, None] * shares)[::-1] ** 2, axis=0).max(axis=1)
    return int((tails > ACCURACY**2).sum())


print(
    "| Problem | Whole tensor: points and terms | 1/J: points | Functions of μ in P | 1/J: terms |"
)
print("|---|---|---|---|---|")
for name, cells in (("holed_plate", 6), ("bent_bar", 2), ("cylinder", 4)):
    make = runpy.run_path(str(Path(__file__).parents[1] / "problems" / f"{name}.py"))[name]
    tensors, inverses, measure = samples(make(cells))
    whole, alone = (points_needed(each, tensors, measure) for each in (tensors, inverses))
    products = products_in(tensors / inverses, measure)
    print(f"| `{name}` | {whole} | {alone} | {products} | {alone * products} |")
