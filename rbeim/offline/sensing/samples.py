"""A model's fields over its whole box, as coordinates in one orthonormal basis for all cells."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim import approx
from rbeim.errors import RbeimWarning, SolveError
from rbeim.offline.parameter_space.training import mixture
from rbeim.online.kernels.data.layout import Slot
from rbeim.online.model import Model
from rbeim.tape import Op
from rbeim.tape.operands import operands

_STATES_OF_A_TRAJECTORY = 8


@dataclass(frozen=True, eq=False)
class Span:
    """`basis` is (dofs, rank). `cells` holds each cell's own vectors in it, as (width, rank)."""

    basis: np.ndarray
    cells: list[np.ndarray]


def common_span(model: Model, product: Any) -> Span:
    bases = [each.read() for each in model._contents.bases]
    columns = np.vstack(bases).T
    lengths = np.sqrt(np.sum(columns * (product @ columns), axis=0))
    basis = columns[:, lengths > 0] / lengths[lengths > 0]
    if basis.size:
        basis = approx.pod(basis, inner_product=product, method="exact").basis
    dual = product @ basis
    return Span(basis, [each @ dual for each in bases])


def _steps(steps: int, generator: np.random.Generator) -> np.ndarray:
    """Some of a trajectory's states. Half are early ones, where a transient changes fastest."""
    if steps < _STATES_OF_A_TRAJECTORY:
        return np.arange(steps + 1)
    half = _STATES_OF_A_TRAJECTORY // 2
    early = ((steps + 2.0) ** generator.random(half)).astype(int) - 1
    return np.concatenate([early, generator.integers(steps + 1, size=half)])


def sample(
    model: Model, span: Span, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates and the outputs of about `count` states, one a column."""
    engine, steps = model._engine, model._contents.reduced.frame.steps
    rows = mixture(model.parameters.box, count // len(_steps(steps, generator)), generator)
    chunk = max(1, 2**23 // engine.width)
    coordinates, outputs = [], []
    for start in range(0, len(rows), chunk):
        results = engine.many(rows[start : start + chunk], 0)
        for result in results[results[:, Slot.STATUS] == 0]:
            cell, chosen = int(result[Slot.CELL]), _steps(steps, generator)
            coordinates.append(engine.state(result, cell)[chosen] @ span.cells[cell])
            outputs.append(engine.section(result, 0)[:, chosen])
    if not coordinates:
        raise SolveError("the model could not be solved at any parameter of its box")
    if failed := len(rows) - len(coordinates):
        message = f"the model failed at {failed} of {len(rows)} parameters; the observer omits them"
        warnings.warn(message, RbeimWarning, stacklevel=3)
    return np.vstack(coordinates).T, np.hstack(outputs)


def fixed_outputs(model: Model) -> np.ndarray:
    """Which outputs are one functional of the field, whatever the parameters and the time."""
    reduced = model._contents.reduced
    frame = reduced.frame
    varies: list[bool] = []
    for op, a, b, c in frame.code[slice(*frame.tapes[0, :2])].tolist():
        varies.append(op == Op.PARAMETER or any(varies[each] for each in operands(op, a, b, c)))
    # A factor past the affine ones is the reading of an interpolated weight, which varies too.
    constant = np.flatnonzero(~np.array(varies)[frame.factors])
    fixed = np.ones(len(model.outputs), bool)
    for cell in reduced.cells:
        fixed[cell.output_targets[~np.isin(cell.output_factors, constant)]] = False
    return fixed
