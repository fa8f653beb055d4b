"""Watch a thermal block through noisy sensors, without knowing its conductivities.

python online/sensors.py [--cells 48] [--noise 0.01]

The readings come from full finite element solves, which stand for the real plate.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


@dataclass(frozen=True)
class Row:
    """Errors are root mean squares in the L2 norm, relative to that of the fields."""

    sensors: int
    dead: int
    noise_free: float
    noisy: float
    predicted_from_noise: float


def thermal_block(cells):
    mesh = MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"k": rbeim.Range(0.1, 1, size=4)})
    for i in range(4):
        problem.lhs(laplace, lambda x, mu, i=i: mu.k[i] * ((x[0] > 0.5) + 2 * (x[1] > 0.5) == i))
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.output("mean", unit_load)
    return problem


def study(cells=48, noise=0.01, size=14, plates=100):
    """`noise` is the standard deviation, as a share of the largest value of each field."""
    problem = thermal_block(cells)
    model = rbeim.build(problem, tol=1e-5)
    fields = np.array([problem.solve(row) for row in problem.parameters.sample(plates, seed=1)])
    gram, generator = mass.assemble(problem.basis), np.random.default_rng(2)
    deviations = noise * np.abs(fields).max(axis=1)

    def length(vectors):
        return np.sqrt(np.sum(vectors.T * (gram @ vectors.T)))

    rows = []
    for count, dead in ((size, 0), (2 * size, 0), (3 * size, 0), (3 * size, 2)):
        with tempfile.TemporaryDirectory() as folder:
            # Offline, once. The program beside the sensors needs only the file.
            rbeim.build_observer(model, size=size, count=count).save(Path(folder, "observer.h5"))
            observer = rbeim.load_observer(Path(folder, "observer.h5"))
            exact = observer.measure(fields)
            for readings in exact:
                readings[generator.choice(count, dead, replace=False)] = np.nan
            errors = deviations[:, None] * generator.standard_normal(exact.shape)
            clean, noisy = observer.observe(exact), observer.observe(exact + errors)
            figures = [length(each.field() - fields) for each in (clean, noisy)]
        figures.append(np.linalg.norm(deviations * noisy.amplification))
        rows.append(Row(count, dead, *(figures / length(fields))))
    return rows


def study_with_prior(cells=48, noise=0.003, plates=200):
    """For each number of sensors, all with the standard deviation `noise`: the field's relative
    error without and with `noise=`, how often the mean is within two of its standard deviations,
    and the median relative error of the conductivities."""
    problem = thermal_block(cells)
    model, rows = rbeim.build(problem, tol=1e-5), problem.parameters.sample(plates, seed=1)
    fields = np.array([problem.solve(row) for row in rows])
    gram, generator = mass.assemble(problem.basis), np.random.default_rng(2)

    def observed(observer):
        exact = observer.measure(fields)
        seen = observer.observe(exact + noise * generator.standard_normal(exact.shape))
        squares = [np.sum(each.T * (gram @ each.T)) for each in (seen.field() - fields, fields)]
        return seen, np.sqrt(squares[0] / squares[1])

    for count in (8, 14, 42):
        _, blind = observed(rbeim.build_observer(model, size=min(count, 14), count=count))
        seen, informed = observed(rbeim.build_observer(model, count=count, noise=noise))
        misses = seen.outputs["mean"] - fields @ unit_load.assemble(problem.basis)
        covered = np.mean(np.abs(misses) < 2 * seen.output_errors["mean"])
        yield count, blind, informed, covered, np.median(np.abs(seen.parameters["k"] / rows - 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=48, help="mesh cells along a side")
    parser.add_argument("--noise", type=float, default=0.01, help="as a share of the peak")
    options = parser.parse_args()
    print("sensors  dead  noise-free  with noise  predicted from noise")
    for row in study(**vars(options)):
        print(
            f"{row.sensors:7}  {row.dead:4}  {row.noise_free:10.3%}  {row.noisy:10.2%}  "
            f"{row.predicted_from_noise:20.2%}"
        )
    print("\nsensors  least squares  with noise=  mean within 2 sd  error of k")
    for count, blind, informed, covered, error in study_with_prior(options.cells):
        print(f"{count:7}  {blind:13.2%}  {informed:11.2%}  {covered:16.1%}  {error:10.1%}")


if __name__ == "__main__":
    main()
