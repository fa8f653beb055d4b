"""The equi-directional cross approximation of a tensor with three axes."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rbeim.approx.common import checks, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.stopping import Stopping, first_largest
from rbeim.errors import InputError, RbeimWarning

_TRIALS = 48
_GROWTH = 10.0

Planes = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class TripleCross(Result):
    """tensor[i, j, k] ≈ Σ_q xy[q, i, j] xz[q, i, k] yz[q, j, k], exactly on the planes of `pivots`.

    `errors[q]` is the largest absolute entry of the remainder after q terms.

    xy, xz, yz: the three planes of each term.
    stop_reason: why the method ended, such as "tolerance", "limit" or "unstable".
    """

    xy: np.ndarray
    xz: np.ndarray
    yz: np.ndarray
    pivots: np.ndarray
    errors: np.ndarray
    stop_reason: str

    _kind: ClassVar = "trivariate cross approximation"
    _layout: ClassVar = {
        "xy": "numbers r x y",
        "xz": "numbers r x z",
        "yz": "numbers r y z",
        "pivots": "indices r axes",
        "errors": "reals e",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        return self.pivots.shape == (len(self.errors) - 1, 3)

    def full(self) -> np.ndarray:
        """The approximation at every index."""
        return np.einsum("qij,qik,qjk->ijk", self.xy, self.xz, self.yz)


def trivariate_aca(
    tensor: Any, *, rank: int | None = None, tol: float | None = None, seed: int | None = 0
) -> TripleCross:
    """Take r(x,y,c) r(x,b,z) r(a,y,z) r(a,b,c) / (r(x,b,c) r(a,y,c) r(a,b,z)) from the remainder r.

    The term has poles at the zeros of the three lines through the pivot (a, b, c). So each step
    tries the largest entry and other large ones, and takes the pivot that leaves the least. If
    every one is unsafe, the stop reason is "unstable" and the best result so far is returned.
    `tol` is relative to the largest entry.
    """
    stopping, generator = Stopping.of(rank, tol), checks.generator(seed)
    remainder = checks.finite(checks.numbers(tensor, "tensor"), "tensor")
    if remainder.ndim != 3 or not remainder.size:
        raise InputError(
            f"tensor must have three axes and entries, not the shape {remainder.shape}"
        )
    errors = [float(norms.largest(remainder))]
    terms: list[Planes] = []
    pivots: list[tuple[Any, ...]] = []
    while not (reason := stopping.reason(len(terms), errors[-1], errors[0])):
        trials = [
            np.unravel_index(i, remainder.shape) for i in _trials(remainder, errors[0], generator)
        ]
        noise = stopping.floor / 10 * errors[0]
        outcomes = np.array([_left(remainder, _term(remainder, t, noise)) for t in trials])
        if outcomes.min() > _GROWTH * min(errors):
            reason, best = "unstable", int(np.argmin(errors))
            terms, pivots, errors = terms[:best], pivots[:best], errors[: best + 1]
            warnings.warn(
                f"no stable pivot is left after {best} terms, at the relative error "
                f"{errors[-1] / errors[0]:.2g}; multivariate_aca has no such poles",
                RbeimWarning,
                stacklevel=2,
            )
            break
        a, b, c = pivot = trials[first_largest(-outcomes, errors[0])]
        term = _term(remainder, pivot, noise)
        assert term is not None
        remainder = remainder - _product(term)
        remainder[a] = remainder[:, b] = remainder[:, :, c] = 0.0
        terms.append(term)
        pivots.append(pivot)
        errors.append(float(norms.largest(remainder)))
    x, y, z = remainder.shape
    xy, xz, yz = (
        np.reshape([term[k] for term in terms], (len(terms), *shape))
        for k, shape in enumerate([(x, y), (x, z), (y, z)])
    )
    places = np.array(pivots, dtype=np.int64).reshape(-1, 3)
    return TripleCross(xy, xz, yz, places, np.array(errors), reason)


def _trials(remainder: np.ndarray, scale: float, generator: np.random.Generator) -> list[int]:
    moduli = np.abs(remainder).ravel()
    large = np.flatnonzero(moduli > moduli.max() / 29)
    others = generator.choice(large, min(_TRIALS, len(large)), replace=False)
    return [first_largest(moduli, scale), *others]


def _term(remainder: np.ndarray, pivot: tuple[Any, ...], noise: float) -> Planes | None:
    """The three factors, with 0/0. None if a line vanishes where its planes do not."""
    a, b, c = pivot
    xy, xz, yz = remainder[:, :, c], remainder[:, b, :], remainder[a, :, :]
    inverses = []
    for line, first, second in ((xy[:, b], xy, xz), (xy[a], xy.T, yz), (xz[a], xz.T, yz.T)):
        zero = np.abs(line) <= noise
        if max(norms.largest(first[zero]), norms.largest(second[zero])) > 10 * noise:
            return None
        inverses.append(np.where(zero, 0.0, 1 / np.where(zero, 1.0, line)))
    return (
        xy * inverses[0][:, None],
        xz * inverses[2],
        yz * (inverses[1] * remainder[pivot])[:, None],
    )


def _product(term: Planes) -> np.ndarray:
    return term[0][:, :, None] * term[1][:, None, :] * term[2]


def _left(remainder: np.ndarray, term: Planes | None) -> float:
    return np.inf if term is None else float(norms.largest(remainder - _product(term)))
