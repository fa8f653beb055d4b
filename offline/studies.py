"""What the studies of build options share: one line of a table for each build."""

import runpy
import time
import warnings
from pathlib import Path

import numpy as np

import rbeim

HEADINGS = "Problem", "Build", "Size", "Points", "Cells", "Full solves", "Evaluations", "Seconds"


def gallery(name):
    source = Path(__file__).resolve().parents[1] / "problems" / f"{name}.py"
    return runpy.run_path(str(source))["problem"]


def heading():
    names = [*HEADINGS, "Query, µs", "True error"]
    print("| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def study(name, problem, builds, tol=1e-4, checks=100):
    """`builds` maps labels to keywords. The true error is the largest at the same fresh rows."""
    rows = problem.parameters.sample(checks, seed=7)
    solutions = [problem.solve(row) for row in rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)
        rbeim.build(problem, 0.5).solve(rows[0])  # compiles the kernels, or loads them
    for label, options in builds.items():
        model = rbeim.build(problem, tol, **options)
        start = time.perf_counter()
        answers = [model.solve(row) for row in rows]
        query = 1e6 * (time.perf_counter() - start) / len(rows)
        pairs = zip(answers, solutions, strict=True)
        error = np.max([problem.norm(a.field() - u) / problem.norm(u) for a, u in pairs])
        report = model.report
        counts = model.size, model.eim_size, model.cells, report.truth_solves, report.evaluations
        figures = f"{report.timings['total']:.1f}", f"{query:.0f}", f"{error:.1e}"
        print(
            "| " + " | ".join([name, label, *(f"{n:,}" for n in counts), *figures]) + " |",
            flush=True,
        )
