"""What a build did, kept with its model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """Errors and figures are relative if `relative` is true, and in the problem's norm.

    converged, stop_reason: whether `tol` held on fresh parameters, and why the build ended.
    goal: what `tol` holds for. With "outputs", errors and figures here are scaled so that the
        largest at each parameter is the figure of an output, over its largest size.
    history: the largest error figure over the training set at sizes 0, 1, ..., size.
    validation_error: the largest error figure, or true error, on the final fresh parameters.
    checked_errors, checked_figures: pairs of a true error and the figure given for it.
    output_checks: at some full solves, each output's value, the model's value and its error figure,
        as (rows, 3, outputs); in time, at the last step. If `output_checks_fresh` is false, the
        rows are snapshots, which the basis holds.
    timings: the seconds of each stage, and apart from them those of the "compilation" of kernels.
    truth_solves, evaluations: the full solves done, and the reduced solves of the sweeps.
    sensitivity, important, thawed: after screening, each column's total index from the largest
        down; the columns that matter at `tol`; and the others that training had to vary too.
    terms: for each term, its label, its number of affine parts and the kind of its rest; and
        under "quadratic" the number of its exact parts of degree two, if it has any.
        "parameters" names those that its coefficient and its form read.
    snapshot_rows, training_rows: the parameters solved for, and a sample of those trained on.
    interpolation_points: where the solve reads coefficients, as (points, dimension).
    cell_quality: under `deform`, the least mean ratio of any cell over the box; 1 is regular.
    multipliers: the fields that make the problem a saddle point, as a pressure does.
    no_proof: why a wave, or any problem under `certify`, has no proven bound; empty if it has.
    method, training, interpolation, seed: the options of `build`, as it settled them.
    norm, coercivity: the names of the norm, and of the bound on the stability constant.
    dofs: the size of the full model.
    source: the problem's name in the gallery, if `rbeim build` took it from there.
    """

    converged: bool
    stop_reason: str
    history: np.ndarray = field(repr=False)
    validation_error: float
    truth_solves: int
    evaluations: int
    timings: dict[str, float]
    tol: float
    relative: bool
    method: str
    training: str
    interpolation: str
    seed: int
    dofs: int
    norm: str
    coercivity: str
    sensitivity: dict[str, float] | None
    important: list[str] | None
    thawed: list[str] | None
    terms: list[dict[str, Any]] = field(repr=False)
    checked_errors: np.ndarray = field(repr=False)
    checked_figures: np.ndarray = field(repr=False)
    snapshot_rows: np.ndarray = field(repr=False)
    training_rows: np.ndarray = field(repr=False)
    interpolation_points: np.ndarray = field(repr=False)
    cell_quality: float | None = None
    multipliers: list[str] = field(default_factory=list)
    no_proof: str = ""
    goal: str = "field"
    output_checks: np.ndarray = field(default_factory=lambda: np.empty((0, 3, 0)), repr=False)
    output_checks_fresh: bool = False
    source: str = field(default="", repr=False)  # the gallery name, if built from one
