"""Hold a model against full solves at fresh parameters."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbeim.errors import InputError
from rbeim.fem.problem import Problem
from rbeim.online.model import Model
from rbeim.online.text import Rows


@dataclass(frozen=True, eq=False)
class Comparison:
    """One entry per parameter. Errors and figures are absolute, and the times are medians."""

    errors: np.ndarray
    figures: np.ndarray
    norms: np.ndarray
    certified: np.ndarray
    full_seconds: float
    query_seconds: float


def compare(
    model: Model, problem: Problem, count: int, seed: int, progress: Callable[[str], None]
) -> Comparison:
    if dict(problem.parameters) != dict(model.parameters) or model.report.dofs != problem.basis.N:
        raise InputError("the model was not built from this problem: its parameters or dofs differ")
    table = []
    for index, row in enumerate(model.parameters.sample(count, seed)):
        progress(f"full solve {index + 1} of {count}")
        start = time.perf_counter()
        u = problem.solve(row)
        full = time.perf_counter() - start
        answer = model.solve(row)
        start = time.perf_counter()
        for _ in range(20):
            model.solve(row)
        query = (time.perf_counter() - start) / 20
        if (field := answer.field()).shape != u.shape:
            raise InputError("the model was not built from this problem: its time steps differ")
        error = problem.norm(u - field)
        table.append((error, answer.error, problem.norm(u), answer.certified, full, query))
    errors, figures, norms, certified, full_times, query_times = np.array(table).T
    seconds = float(np.median(full_times)), float(np.median(query_times))
    return Comparison(errors, figures, norms, certified == 1, *seconds)


def verdict(model: Model, found: Comparison) -> tuple[Rows, str | None]:
    """Lines to show, and the promise that is broken, if one is."""
    report = model.report
    scaled = found.errors / np.where(report.relative & (found.norms > 0), found.norms, 1.0)
    # The full solve has a round-off error of its own.
    covered = found.errors <= found.figures + 1e-12 * found.norms
    telling = found.errors > 0
    effectivity = np.median(found.figures[telling] / found.errors[telling]) if telling.any() else 1
    kind = "certified bound" if found.certified.all() else "estimate"
    rows = [
        ("fresh parameters", str(len(scaled))),
        (f"largest {'relative' if report.relative else 'absolute'} error", f"{scaled.max():.3g}"),
        ("tolerance", f"{report.tol:g}"),
        (kind, f"above the true error at {covered.sum()} of {len(covered)}"),
        ("median effectivity", f"{effectivity:.3g}"),
        ("full solve", f"{1e3 * found.full_seconds:.3g} ms"),
        ("query", f"{1e6 * found.query_seconds:.3g} us"),
        ("speed-up", f"{found.full_seconds / found.query_seconds:.0f} x"),
    ]
    fault = None
    if (found.certified & ~covered).any():
        fault = (
            "a certified bound is under the true error, so the problem has changed since the build"
        )
    elif (scaled > np.where(found.certified, 1, 2) * report.tol).any():
        fault = f"the true error reaches {scaled.max():.3g}, for a tolerance of {report.tol:g}"
        fault += "; has the problem changed since the build?" if report.converged else ""
    return rows, fault
