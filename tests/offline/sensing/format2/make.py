"""Made observer.h5 and answers.json. Once released, they are never rewritten."""

import json
from pathlib import Path

import numpy as np
from skfem import Basis, ElementLineP1, MeshLine
from skfem.models.poisson import laplace, unit_load

import rbeim

READINGS = [[301.0, 302.1, 302.9], [303.2, np.nan, 308.0]]


def answers(observer):
    seen = observer.observe(READINGS)
    found = {"points": observer.points, "field": seen.field(), "error": seen.error}
    for member in (
        "outputs",
        "output_errors",
        "parameters",
        "parameter_errors",
        "parameter_spreads",
    ):
        found |= {f"{member} {name}": value for name, value in getattr(seen, member).items()}
    return {name: value.tolist() for name, value in found.items()}


if __name__ == "__main__":
    ranges = {"k": rbeim.Range(0.2, 5, scale="log"), "f": (1, 10), "wall": (295, 305)}
    problem = rbeim.Problem(Basis(MeshLine().refined(3), ElementLineP1()), ranges)
    problem.lhs(laplace, lambda x, mu: 1 + (mu.k - 1) * (x[0] < 0.5))
    problem.rhs(unit_load, lambda mu: mu.f)
    problem.dirichlet(lambda x: x[0] == 0, lambda mu: mu.wall)
    problem.output("weighted", unit_load, lambda mu: mu.k)
    model = rbeim.build(problem, 1e-8)
    made = rbeim.build_observer(model, points=[0.125, 0.5, 1.0], noise=[0.05, 0.1, 0.2])
    made.save(Path(__file__).with_name("observer.h5"))
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in answers(made).items()]
    Path(__file__).with_name("answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
