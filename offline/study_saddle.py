"""Two ways to keep a reduced Stokes system stable: supremizers, and least squares.

python offline/study_saddle.py

Both take the same POD modes of the gallery's Stokes channel, n for each field. Galerkin's method
adds a supremizer for each pressure mode. Least squares minimises the dual norm of the residual.
The table has the largest relative errors at fresh parameters, and the multiplications of one
assembly and solve for the problem's Q affine terms.
"""

import runpy
from pathlib import Path

import numpy as np

import rbeim
from rbeim.fem.groups import Role
from rbeim.fem.system import at

make = runpy.run_path(str(Path(__file__).parents[1] / "problems" / "stokes_channel.py"))
problem = make["stokes_channel"](8)
system, product = problem._assembled().system, problem._assembled().product
free, gram, terms = system.free, product.restricted, len(system.of(Role.STIFFNESS))
masks = [product.labels[free] == field for field in range(2)]


def homogeneous(row):
    """The matrix, the load and the solution less its lifting, on the free dofs; and its norms."""
    u, matrix = problem.solve(row), system.assemble(Role.STIFFNESS, at(row))
    lifting = product.lifted(u[None])[0]
    load = -(matrix @ lifting)[free]
    return system.restrict(matrix), load, (u - lifting)[free], product.field_norms(u)


def galerkin(matrix, load, basis):
    return basis @ np.linalg.solve(basis.T @ (matrix @ basis), basis.T @ load)


def least_squares(matrix, load, basis, weights):
    images = matrix @ basis
    tests = weights[:, None] * product.factor.solve(images)
    return basis @ np.linalg.solve(tests.T @ images, tests.T @ load)


def worst(solve, basis):
    errors = [(solve(matrix, load, basis) - u, norms) for matrix, load, u, norms in fresh]
    sizes = [[np.sqrt((e * mask) @ gram @ (e * mask)) for mask in masks] / n for e, n in errors]
    return " | ".join(f"{each:.1e}" for each in np.max(sizes, axis=0))


snapshots = np.transpose([homogeneous(row)[2] for row in problem.parameters.sample(100, seed=1)])
fresh = [homogeneous(row) for row in problem.parameters.sample(40, seed=2)]
modes = [
    rbeim.approx.pod(snapshots * mask[:, None], rank=20, inner_product=gram).basis for mask in masks
]
reference = homogeneous(problem.parameters.reference)[0]
supremizers = product.factor.solve(reference @ modes[1])
# The two residuals have different units, so that of continuity is weighted by the viscosity.
weights = np.where(masks[1], problem.parameters.reference[0], 1.0)

print("| n | Method | Velocity | Pressure | Multiplications |\n|---|---|---|---|---|")
for n in (5, 10, 20):
    plain = np.hstack([each[:, :n] for each in modes])
    rich = np.hstack([plain, supremizers[:, :n]])
    costs = (
        terms * (3 * n) ** 2 + 9 * n**3,
        terms * (terms + 1) // 2 * (2 * n) ** 2 + 4 * n**3 // 3,
    )
    print(f"| {n} | Supremizers | {worst(galerkin, rich)} | {costs[0]:,} |")
    errors = worst(lambda *given: least_squares(*given, weights), plain)
    print(f"| {n} | Least squares | {errors} | {costs[1]:,} |")
