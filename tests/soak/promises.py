"""Build a random problem, and hold the model against its plain solves."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg
from soak.plain import EPSILON

import rbeim

# A plain solve rounds each entry several times, in assembly and in elimination.
ROUNDINGS = 16
SAME = 1e-9  # two solves of one problem agree to this, beyond their round-off
UNDERFLOW = 1e-150  # Newton's method ends here on its way to a solution of zero
# A build may give up only where `tol` is under this many times the floor found here.
OVER_FLOOR = 100


@dataclass
class Outcome:
    """`bound` is the largest true error over a certified bound, and `estimate` over an estimate.

    `over_tol` is the largest true error over `tol`, and `floor` the floor over `tol`.
    """

    converged: bool
    reason: str
    size: int
    bound: float = 0.0
    estimate: float = 0.0
    over_tol: float = 0.0
    floor: float = 0.0
    faults: list = field(default_factory=list)


def rows_of(space, generator, inside=4):
    """Both extreme corners, each end of each range by itself, and rows on either scale."""
    low, high = space.box.low, space.box.high
    unit = generator.random((2 * len(low) + inside, len(low)))
    positive = low > 0
    ratio = np.divide(high, low, out=np.ones(len(low)), where=positive)
    geometric = positive & (generator.random(unit.shape) < 0.5)
    rows = np.clip(np.where(geometric, low * ratio**unit, low + unit * (high - low)), low, high)
    for column in range(len(low)):
        rows[2 * column : 2 * column + 2, column] = low[column], high[column]
    return np.vstack([low, high, rows])


def floor_of(case, row):
    """The relative error bound that one rounding of each entry gives, by dense linear algebra."""
    problem, mu = case.problem, case.named(row)
    plain = case.plain.at(mu)
    u, noise = plain.solve(mu)
    product, matrix = problem._assembled()._product, plain.matrix("stiffness", mu, plain.end)
    states = np.abs(np.atleast_2d(u)).max(axis=0)
    sizes = abs(matrix) @ states + np.abs(plain.vector("load", mu, plain.end))
    if plain.steps:
        sizes += abs(plain.matrix("mass", mu, 0.0)) @ states * 2 * plain.steps / plain.end
    floors = []
    for index in range(product.fields):
        free = plain.free[product.labels[plain.free] == index]
        gram, block = (each[free][:, free].toarray() for each in (product.matrix, matrix))
        roots = np.sqrt(gram.diagonal())
        gram, block = (each / roots / roots[:, None] for each in (gram, block))
        alpha = np.abs(linalg.eigvals(block, gram)).min()
        if plain.dtype is float:
            alpha = np.abs(linalg.eigvalsh(block + block.T, 2 * gram)).min()
        alpha = np.inf if index in problem._assembled().system.multipliers else alpha
        residual = EPSILON * np.linalg.norm(sizes[free] / roots) / np.sqrt(linalg.eigvalsh(gram)[0])
        error = max(residual / alpha * np.sqrt(plain.end or 1), problem.norm(noise, index))
        floors.append(error / (problem.norm(u, index) or np.inf))
    return max(floors)


def _check_row(case, model, row, outcome):
    problem, tol, mu = case.problem, case.options["tol"], case.named(row)
    moved = case.plain.at(mu)
    (plain, noise), full, answer = moved.solve(mu), problem.solve(row), model.solve(row)
    field = answer.field()
    figures = answer.field_errors.values()

    def fault(text):
        outcome.faults.append(f"{text} at {row.tolist()}")

    for index, figure in enumerate(figures):
        size, slack = problem.norm(plain, index), ROUNDINGS * problem.norm(noise, index)
        if (gap := problem.norm(full - plain, index)) > SAME * size + slack:
            fault(f"problem.solve is off by {gap / size:.2g}")
        error, error_by_plain = (problem.norm(u - field, index) for u in (full, plain))
        if answer.certified and error > 0:
            outcome.bound = max(outcome.bound, error / figure, (error_by_plain - slack) / figure)
        elif error > SAME * size + slack:
            outcome.estimate = max(outcome.estimate, error / figure)
        if size > slack:
            outcome.over_tol = max(outcome.over_tol, (error_by_plain - slack) / size / tol)
    exact, expected = problem.evaluate(row, full), moved.outputs(mu, full)
    # A rough field of the same size shows the terms of an output before they cancel.
    rough = full * np.random.default_rng(0).uniform(0, 2, full.shape)
    scales = moved.outputs(mu, np.abs(rough))
    for name, values in expected.items():
        round_off = 1e3 * EPSILON * np.abs(scales[name]).max() + UNDERFLOW
        if np.abs(exact[name] - values).max() > SAME * np.abs(values).max() + round_off:
            fault(f"problem.evaluate is off in {name!r}")
        figure = answer.output_errors[name]
        misses = [np.abs(answer.outputs[name] - each) for each in (exact[name], values)]
        if answer.certified and np.any(np.maximum(misses[0], misses[1] - round_off) > figure):
            fault(f"the certified bound of {name!r} is under its error")
        elif np.any(misses[0] > 10 * figure + 100 * round_off):
            fault(f"the estimate of {name!r} is ten times under its error")


def check(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)
        model = rbeim.build(case.problem, **case.options)
    report = model.report
    outcome = Outcome(report.converged, report.stop_reason, model.size)
    rows = rows_of(model.parameters, np.random.default_rng(2026))
    for row in rows:
        _check_row(case, model, row, outcome)
    if outcome.bound > 1:
        outcome.faults.append(f"a certified bound is {outcome.bound:.3g} times under its error")
    if outcome.estimate > 10:
        outcome.faults.append(f"an estimate is {outcome.estimate:.3g} times under its error")
    if report.converged and outcome.over_tol > 2:
        outcome.faults.append(f"converged, but {outcome.over_tol:.3g} times over tol")
    if not report.converged:
        many = rows_of(model.parameters, np.random.default_rng(0), 2000)
        many = np.vstack([many, model.parameters.box.corners(64, np.random.default_rng(0))])
        worst = many[np.argsort(-model.solve_many(many).relative_error)[:3]]
        outcome.floor = max(floor_of(case, row) for row in worst) / report.tol
        if "round-off" not in report.stop_reason or outcome.floor < 1 / OVER_FLOOR:
            outcome.faults.append(
                f"gave up at {1 / outcome.floor:.3g} times its floor: {report.stop_reason}"
            )
    return outcome
