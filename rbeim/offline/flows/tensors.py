"""Project the terms of degree two onto a basis, exactly."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rbeim import interrupts, memory
from rbeim.fem.flows.trilinear import Trilinear
from rbeim.fem.system import System

_RUN_NUMBERS = 2**19  # of the products of two trial vectors at a run of points
_BAND = (
    12  # trial vectors at a time, each with those up to the band's end, as the rest is symmetric
)


@dataclass(frozen=True, eq=False)
class Tensors:
    """The second derivatives of each term in the trial vectors `columns`, which are all that any
    term reads. `tested` is (terms, columns, columns, basis), and `residual` has the rows last."""

    factors: np.ndarray
    columns: np.ndarray
    tested: np.ndarray
    residual: np.ndarray

    def members(self, width: int, size: int, rows: int) -> dict[str, np.ndarray]:
        """Those of a `Cell` with the first `width` trial vectors, `size` tests and `rows` rows."""
        count, read = len(self.factors), int(np.searchsorted(self.columns, width))
        i, j = np.tril_indices(read)
        pairs = np.zeros((count, len(i), rows))
        if count:
            pairs[:] = self.residual[:, i, j, :rows] * np.where(i == j, 0.5, 1.0)[:, None]
        tested = self.tested[:, :read, :read, :size]
        return {
            "tensors": np.ascontiguousarray(tested).reshape(count, read, read * size),
            "residual_tensors": pairs,
            "tensor_factors": self.factors,
            "tensor_columns": self.columns[:read],
        }


def _touching(form: Trilinear, jets: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The rows over all dofs in which some of these jets is not zero."""
    functions = np.abs(form.jets.values[:, :, jets]).max(axis=(1, 2)) > 0
    return np.flatnonzero(vectors[:, np.unique(form.jets.dofs.T[functions])].any(axis=1))


def _projected(form: Trilinear, trial: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """As (terms, trial, trial, tests), for rows over all dofs."""
    values, dofs, width = form.jets.values, form.jets.dofs.T, len(trial)
    cells, points, jets, _ = values.shape
    found = np.zeros((len(form.factors), width, width, len(tests)))
    bands = [*range(0, width, _BAND), width]
    step = 1 + _RUN_NUMBERS // (points * len(form.tests) * max(width, jets) * _BAND)
    trial, tests = np.ascontiguousarray(trial.T), np.ascontiguousarray(tests.T)
    coefficients = np.broadcast_to(
        form.coefficients, (*form.coefficients.shape[:2], cells * points)
    )
    for start in range(0, cells if width and tests.size else 0, step):
        interrupts.check()
        run, at = slice(start, start + step), slice(start * points, (start + step) * points)
        states = (values[run] @ trial[dofs[run]][:, None]).reshape(-1, jets, width)
        tested = values[run][:, :, form.tests] @ tests[dofs[run]][:, None]
        tested = (
            tested.reshape(len(states), len(form.tests), -1) * form.jets.measure[at, None, None]
        )
        for total, weights in zip(found, coefficients[:, :, at], strict=True):
            if len(live := np.flatnonzero(weights.any(axis=0))):
                own, tests_here = states[live], tested[live].reshape(-1, tests.shape[1])
                slopes = form.slopes(weights[:, live, None], own).swapaxes(2, 3)
                for first, end in pairwise(bands):
                    fluxes = slopes[:, :, first:end] @ own[:, None, :, :end]
                    sums = fluxes.reshape(len(tests_here), -1).T @ tests_here
                    total[first:end, :end] += sums.reshape(end - first, end, -1)
    i, j = np.triu_indices(width, 1)
    found[:, i, j] = found[:, j, i]
    return found


def reduced_tensors(
    system: System, trial: np.ndarray, tests: np.ndarray, sketch: np.ndarray
) -> Tensors:
    """`trial` has rows over all dofs, and the `tests` and the `sketch` over the free ones."""
    forms = system.trilinears
    factors = np.unique([factor for form in forms for factor in form.factors]).astype(np.int64)
    read = [_touching(form, np.unique(form.slots[:, 1:]), trial) for form in forms]
    columns = np.unique(np.concatenate([factors[:0], *read]))
    shape = len(factors), len(columns), len(columns), len(tests) + len(sketch)
    what = f"the reduced tensors of {len(columns)} basis functions"
    memory.require(3 * memory.NUMBER_BYTES * int(np.prod(shape)), what)
    whole, rows = np.zeros(shape), np.zeros((shape[3] if forms else 0, system.size))
    for form, own in zip(forms, read, strict=True):
        rows[:, system.free] = np.vstack([tests, sketch])
        seen, places = _touching(form, form.tests, rows), np.searchsorted(columns, own)
        terms = np.searchsorted(factors, form.factors)
        for term, part in zip(terms, _projected(form, trial[own], rows[seen]), strict=True):
            whole[term][np.ix_(places, places, seen)] += part
    return Tensors(factors, columns, whole[..., : len(tests)], whole[..., len(tests) :])
