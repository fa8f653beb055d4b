import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from skfem.models.poisson import mass

import rbeim


@pytest.fixture(scope="session")
def sensor_program():
    return runpy.run_path(str(Path(__file__).parents[3] / "online" / "sensors.py"))


@pytest.fixture(scope="session")
def block(sensor_program):
    """A model, and full solutions at parameters that it never saw."""
    problem = sensor_program["thermal_block"](12)
    problem.probe("centre", (0.5, 0.5))
    model, gram = rbeim.build(problem, 1e-6), mass.assemble(problem.basis)
    return SimpleNamespace(
        problem=problem,
        model=model,
        gram=gram,
        observer=rbeim.build_observer(model, size=8, count=20),
        fields=np.array([problem.solve(row) for row in problem.parameters.sample(40, seed=5)]),
        norms=lambda rows: np.sqrt(np.sum(rows.T * (gram @ rows.T), axis=0)),
    )
