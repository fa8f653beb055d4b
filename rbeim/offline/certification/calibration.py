"""Fit the factors by which an estimate covers the true errors that the build has seen."""

from dataclasses import replace

import numpy as np

from rbeim.fem.system import Role, at
from rbeim.offline.bases.reducer import LEAST_SAFETY, Reducer
from rbeim.offline.parameter_space.training import mixture
from rbeim.online.kernels.data.layout import Slot

COVER = 2.0  # an estimate is at least this many times each true error that was seen
_NOISE = 1e-12  # under this relative error, a full solve's own is as large as the one measured
_OUTPUT_SAMPLES = 256
_OUTPUT_COVER = 4.0  # more, since these errors scatter more than those of a field


def calibrate(
    errors: np.ndarray, raw: np.ndarray, norms: np.ndarray, largest: float, tol: float
) -> tuple[float, float]:
    """The safety and the margin with which safety·raw + margin·norm covers every error.

    A margin stands for what the fine interpolation itself misses, which does not follow the raw
    figure. Of the pairs that serve, this is the one that adds least to the `largest` raw figure.
    """
    telling = np.isfinite(errors) & (errors > _NOISE * norms) & (raw > 0) & np.isfinite(raw)
    if not telling.any():
        return LEAST_SAFETY, 0.0
    wanted, raw, norms = COVER * errors[telling], raw[telling], norms[telling]
    safeties = np.geomspace(LEAST_SAFETY, max(LEAST_SAFETY, (wanted / raw).max()), 32)
    with np.errstate(divide="ignore", invalid="ignore"):
        short = np.maximum(wanted * (1 - 1e-12) - safeties[:, None] * raw, 0.0)
        margins = np.where(short > 0, short / norms, 0.0).max(axis=1)
        # The typical error is always kept, for where the raw figure dips by chance.
        least = np.nan_to_num(np.median(wanted / norms), posinf=0.0) / 1.5
    allowed = np.maximum(tol, safeties * largest) / (4 * max(norms.max(), 1e-300))
    cost = np.where(margins <= allowed, safeties * largest + margins * norms.max(), np.inf)
    best = int(np.argmin(cost)) if np.isfinite(cost).any() else -1
    return float(safeties[best]), float(min(max(margins[best], least), allowed[best]))


def output_margins(reducer: Reducer, generator: np.random.Generator) -> np.ndarray:
    """For each output, the share of Σ |terms| that covers what its finest interpolation misses.

    The change between two interpolations passes through zero, and so cannot stand for that alone.
    No full solve is needed: the exact weights are applied to reduced solutions.
    """
    system, engine = reducer.fom.system, reducer.engine
    margins = np.zeros(len(system.outputs))
    if not any(group.role is Role.OUTPUT for group in system.groups):
        return margins
    # With a margin of 1, an output's figure grows by Σ |terms|.
    raised = reducer.fom.engine(replace(reducer.cell, output_margins=margins + 1))
    rows = mixture(reducer.box, _OUTPUT_SAMPLES, generator)
    for row in rows:
        result = reducer.results(row[None])[0]
        if result[Slot.STATUS]:
            continue
        step = int(generator.integers(reducer.fom.frame.steps + 1))
        u = engine.state(result, 0)[step] @ reducer.vectors
        point = at(row, step * reducer.fom.frame.step)
        exact = [system.assemble(Role.OUTPUT, point, index) @ u for index in range(len(margins))]
        figures = engine.section(reducer.results(row[None], raised)[0], 1) - engine.section(
            result, 1
        )
        misses, terms = np.abs(exact - engine.section(result, 0)[:, step]), figures[:, step]
        margins = np.maximum(margins, misses / np.where(terms > 0, terms, np.inf))
    return _OUTPUT_COVER * margins
