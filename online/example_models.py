"""The saved models that the programs here run on. Each is built once, if its file is missing."""

import runpy
from pathlib import Path

import rbeim


def problem_of(name):
    source = Path(__file__).resolve().parents[1] / "problems" / f"{name}.py"
    return runpy.run_path(str(source))["problem"]


def saved(name, tol=1e-4):
    path = Path(f"{name}.h5")
    if not path.exists():
        rbeim.build(problem_of(name), tol).save(path)
    return rbeim.load(path)
