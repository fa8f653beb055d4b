"""Hold a model's fields and outputs against full solves at fresh parameters."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbeim.errors import InputError, ProblemError
from rbeim.fem.problem import Problem
from rbeim.online.answer import Answer
from rbeim.online.kernels.data.layout import ESTIMATE, Figure, Slot, Status
from rbeim.online.model import Model
from rbeim.online.text import Rows
from rbeim.parameters import Box

_ROUND_OFF = 1e-12  # of a full solve, and of a sum over its dofs, relative to their size
_NUDGE = 1e-7  # of u, in a difference quotient
_SHORTFALL = 3  # an estimate is no bound: only an error this many times larger is a fault
_TIMED_QUERIES = 20


@dataclass(frozen=True, eq=False)
class OutputComparison:
    """One output, as (rows, steps): its full value, the model's value, error and figure, and the
    part of the error that round-off can explain."""

    values: np.ndarray
    reduced: np.ndarray
    errors: np.ndarray
    figures: np.ndarray
    round_off: np.ndarray

    def allowed(self, certified: np.ndarray) -> np.ndarray:
        """The largest error that keeps the promise: a bound itself, or a multiple of an estimate.

        An estimate may dip at one step or row. So it counts as its largest value in time, and
        as no smaller a share of the output than it is at the median row.
        """
        sizes = (np.abs(self.values) + self.round_off).max(axis=1)
        estimates = self.figures.max(axis=1)
        share = np.median(estimates[sizes > 0] / sizes[sizes > 0]) if sizes.any() else 0.0
        lenient = _SHORTFALL * np.maximum(estimates, share * sizes)
        return np.where(certified[:, None], self.figures, lenient[:, None]) + self.round_off


@dataclass(frozen=True, eq=False)
class Comparison:
    """One entry per parameter row; errors, figures, norms and `vanishing` have one per field too.

    Errors and figures are absolute, and the times are medians.

    `vanishing` marks a field that the model finds to be zero but for round-off. `outputs`
    holds those that both sides have, and `unmodelled` names those that only the problem has.
    `resonant` counts the rows that were left out, since they lie on a resonance without damping.
    """

    rows: np.ndarray
    errors: np.ndarray
    figures: np.ndarray
    norms: np.ndarray
    certified: np.ndarray
    vanishing: np.ndarray
    outputs: dict[str, OutputComparison]
    unmodelled: list[str]
    full_seconds: float
    query_seconds: float
    resonant: int = 0


def _rows(box: Box, count: int, generator: np.random.Generator) -> np.ndarray:
    """Random rows, after pairs of opposite corners: each pair holds both ends of every range.

    The corners are up to a third of the rows, or two. The first pair is all low and all high.
    """
    pairs = min(max(count // 6, 1), count // 2)
    ends = generator.integers(0, 2, (pairs, box.dimension))
    ends[:1] = 0
    corners = box.from_unit(np.unique(np.vstack([ends, 1 - ends]), axis=0).astype(float))
    return np.vstack([corners, box.random(count - len(corners), generator)])


def _output_records(
    problem: Problem, row: np.ndarray, u: np.ndarray, answer: Answer
) -> dict[str, tuple[np.ndarray, ...]]:
    """For each output that both have, the members of `OutputComparison`, each as (steps,).

    An output may be a small difference of large terms. Their size shows in its slope towards a
    state as large as u with random signs, in which nothing cancels by design.
    """
    values = problem.evaluate(row, u)
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(
        np.ascontiguousarray(u).view(float).shape
    ).view(u.dtype)
    for field in problem._definition.fields:
        nudge[..., field.dofs] *= np.abs(u[..., field.dofs]).max()
    try:
        nudged = problem.evaluate(row, u + nudge)
    except ProblemError:  # u lies on the edge of a function's domain, as 0 does for a root
        nudged = values
    records: dict[str, tuple[np.ndarray, ...]] = {}
    for name in values.keys() & answer.outputs.keys():
        value = np.atleast_1d(values[name])
        round_off = _ROUND_OFF * (np.abs(value) + np.abs(nudged[name] - value).max() / _NUDGE)
        reduced, figure = np.atleast_1d(answer.outputs[name], answer.output_errors[name])
        records[name] = value, reduced, np.abs(value - reduced), figure, round_off
    return records


def compare(
    model: Model, problem: Problem, count: int, seed: int, progress: Callable[[str], None]
) -> Comparison:
    """Solve both at `count` rows, which hold both ends of every range if there are two or more."""
    if dict(problem.parameters) != dict(model.parameters):
        raise InputError("the model was not built from this problem: its parameters differ")
    if model.report.dofs != problem._definition.size:
        raise InputError("the model was not built from this problem: its dofs differ")
    rows = _rows(model.parameters.box, count, np.random.default_rng(seed))
    if model._contents.reduced.frame.resonant:
        rows = rows[model._engine.many(rows, ESTIMATE)[:, Slot.STATUS] != Status.RESONANT]
        if not len(rows):
            raise InputError("every sample lies on a resonance without damping: take more of them")
    table, by_field, records = [], [], []
    # A model of format 1 has one figure for all its fields.
    fields = list(model.fields) if len(model.fields) > 1 else [None]
    for index, row in enumerate(rows):
        progress(f"full solve {index + 1} of {len(rows)}")
        # By name, since the problem may declare its parameters in another order.
        mu = problem.parameters.row(model.parameters.named(row))
        start = time.perf_counter()
        u = problem.solve(mu)
        full = time.perf_counter() - start
        answer = model.solve(row)
        start = time.perf_counter()
        for _ in range(_TIMED_QUERIES):
            model.solve(row)
        query = (time.perf_counter() - start) / _TIMED_QUERIES
        if (field := answer.field()).shape != u.shape:
            raise InputError("the model was not built from this problem: its time steps differ")
        if field.dtype != u.dtype:
            raise InputError("the model was not built from this problem: only one is complex")
        true = [[problem.norm(v, name) for name in fields] for v in (u - field, u)]
        figures = [answer._by_field(each) for each in (Figure.ERROR, Figure.RELATIVE)]
        by_field.append([*true, *figures])
        table.append((answer.certified, full, query))
        records.append(_output_records(problem, mu, u, answer))
    errors, norms, absolute, relative = np.array(by_field).swapaxes(0, 1)
    certified, full_times, query_times = np.array(table).T
    return Comparison(
        rows=rows,
        errors=errors,
        figures=absolute,
        norms=norms,
        certified=certified == 1,
        vanishing=relative == 0,
        outputs={
            name: OutputComparison(
                *map(np.array, zip(*(each[name] for each in records), strict=True))
            )
            for name in model.outputs
            if name in records[0]
        },
        unmodelled=[name for name in problem.evaluate(mu, u) if name not in model.outputs],
        full_seconds=float(np.median(full_times)),
        query_seconds=float(np.median(query_times)),
        resonant=count - len(rows),
    )


def with_output_checks(model: Model, found: Comparison) -> Model:
    """The model with this comparison in its report, in place of the one that the build made."""
    if missing := [name for name in model.outputs if name not in found.outputs]:
        raise InputError(
            f"the model was not built from this problem, which lacks its output {missing[0]!r}"
        )
    columns = [
        [each.values[:, -1], each.reduced[:, -1], (each.figures + each.round_off)[:, -1]]
        for each in found.outputs.values()
    ]
    checks = np.reshape(columns, (-1, 3, len(found.rows))).T
    report = replace(model.report, output_checks=checks, output_checks_fresh=True)
    return Model(replace(model._contents, report=report), model._engine.externals.functions)


def _field_verdict(model: Model, found: Comparison) -> tuple[Rows, list[str]]:
    report = model.report
    covered = found.errors <= found.figures + _ROUND_OFF * found.norms
    scaled = found.errors / np.where(report.relative & (found.norms > 0), found.norms, 1.0)
    scaled[report.relative & found.vanishing & covered] = 0.0  # round-off over round-off
    telling = found.errors > 0
    effectivity = np.median(found.figures[telling] / found.errors[telling]) if telling.any() else 1
    kind = "certified bound" if found.certified.all() else "estimate"
    rows = [
        ("fresh parameters", str(len(scaled))),
        (f"largest {'relative' if report.relative else 'absolute'} error", f"{scaled.max():.3g}"),
        ("tolerance", f"{report.tol:g}"),
        (kind, f"above the true error at {covered.all(axis=1).sum()} of {len(covered)}"),
        ("median effectivity", f"{effectivity:.3g}"),
    ]
    if found.resonant:
        rows.insert(1, ("left out", f"{found.resonant} on a resonance without damping"))
    if (found.certified & ~covered.all(axis=1)).any():
        return rows, [
            "a certified bound is under the true error, so the problem has changed since the build"
        ]
    if (scaled.max(axis=1) > np.where(found.certified, 1, 2) * report.tol).any():
        fault = f"the true error reaches {scaled.max():.3g}, for a tolerance of {report.tol:g}"
        question = "; has the problem changed since the build?" if report.converged else ""
        return rows, [fault + question]
    return rows, []


def _output_verdict(model: Model, found: Comparison) -> tuple[Rows, list[str]]:
    rows, faults = [], []
    if missing := [name for name in model.outputs if name not in found.outputs]:
        faults.append(f"the problem lacks the model's output {', '.join(map(repr, missing))}")
    if extra := found.unmodelled:
        faults.append(f"the model lacks the problem's output {', '.join(map(repr, extra))}")
    for name, output in found.outputs.items():
        covered = (output.errors <= output.figures + output.round_off).all(axis=1)
        within = f"within its figure at {covered.sum()} of {len(covered)}"
        rows.append((f"output {name}", f"largest error {output.errors.max():.3g}; {within}"))
        excess = output.errors - output.allowed(found.certified)
        row, step = np.unravel_index(np.argmax(excess), excess.shape)
        if not excess[row, step] <= 0:
            where = model.parameters.describe(found.rows[row])
            where += "" if model.times is None else f", t={model.times[step]:g}"
            kind = "a certified bound" if found.certified[row] else "an estimate"
            faults.append(
                f"output {name!r} is off by {output.errors[row, step]:.3g} at {where}, for {kind} "
                f"of {output.figures[row, step]:.3g}; has it changed since the build?"
            )
    return rows, faults


def verdict(model: Model, found: Comparison) -> tuple[Rows, str | None]:
    """Lines to show, and the promises that are broken, if any are."""
    field_rows, field_faults = _field_verdict(model, found)
    output_rows, output_faults = _output_verdict(model, found)
    timings = [
        ("full solve", f"{1e3 * found.full_seconds:.3g} ms"),
        ("query", f"{1e6 * found.query_seconds:.3g} us"),
        ("speed-up", f"{found.full_seconds / found.query_seconds:.0f} x"),
    ]
    # A wrong field makes its outputs wrong, so it alone is the cause to name.
    return field_rows + output_rows + timings, "\n".join(field_faults or output_faults) or None
