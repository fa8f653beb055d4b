"""ACA and EIM of a function f(x, y), with results that hold between the sampled points."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import linalg

from rbeim.approx.adaptive_cross.cross import aca
from rbeim.approx.common import checks, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.sampled import covering
from rbeim.approx.common.stopping import Stopping, first_largest
from rbeim.approx.interpolation.empirical import eim
from rbeim.errors import InputError, RbeimWarning
from rbeim.parameters import Box, Space

Bivariate = Callable[[np.ndarray, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class Skeleton(Result):
    """f(x, y) ≈ f(x, Y) f(X, Y)⁻¹ f(X, y), for the points X in `x` and Y in `y`.

    f(X, Y) is `lower @ upper`. `error` is absolute, and `evaluations` counts the values of f.

    stop_reason: why the method ended, such as "tolerance", "rank" or "limit".
    """

    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    error: float
    evaluations: int
    stop_reason: str

    _kind: ClassVar = "skeleton of a function"
    _layout: ClassVar = {
        "x": "reals r a",
        "y": "reals r b",
        "lower": "numbers r r",
        "upper": "numbers r r",
        "error": "real",
        "evaluations": "whole",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        return bool(self.lower.diagonal().all() and self.upper.diagonal().all())

    def factors(self, f: Bivariate, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """The h and g with f(x, y) ≈ h gᵀ at any points. They take r values of f for each point."""
        x, y = checks.coordinates(x, "x"), checks.coordinates(y, "y")
        for name, given, own in (("x", x, self.x), ("y", y, self.y)):
            if given.shape[1] != own.shape[1]:
                raise InputError(
                    f"{name} must have the shape (n, {own.shape[1]}), not {given.shape}"
                )
        if not len(self.x):
            return np.empty((len(x), 0)), np.empty((len(y), 0))
        h = linalg.solve_triangular(self.upper, _values(f, x, self.y).T, trans="T")
        return h.T, linalg.solve_triangular(self.lower, _values(f, self.x, y), lower=True).T


def _values(f: Bivariate, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    checks.function(f, "f")
    values = checks.numbers(f(x.copy(), y.copy()), "the result of f")
    if values.shape != (len(x), len(y)):
        raise InputError(
            f"f(x, y) must give a row for each x and a column for each y: the shape "
            f"{(len(x), len(y))}, not {values.shape}"
        )
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise checks.not_finite("f", values[i, j], f"x = {x[i]}, y = {y[j]}")
    return values.copy()


def function_aca(
    f: Bivariate,
    x: Any,
    y: Any,
    *,
    rank: int | None = None,
    tol: float | None = None,
    pivoting: Literal["partial", "global"] = "partial",
    row_choice: Literal["cyclic", "random", "leja"] = "cyclic",
    seed: int | None = 0,
) -> Skeleton:
    """`aca` of f on the points `x` and `y`, one a row. f maps (m, a) and (n, b) to (m, n)."""
    x, y = checks.coordinates(x, "x"), checks.coordinates(y, "y")
    cross = aca(
        lambda i, j: _values(f, x[i], y[j]),
        shape=(len(x), len(y)),
        rank=rank,
        tol=tol,
        pivoting=pivoting,
        row_choice=row_choice,
        coordinates=x if row_choice == "leja" else None,
        seed=seed,
    )
    lower, upper = np.tril(cross.u[cross.rows]), np.triu(cross.v[cross.columns].T)
    x, y = x[cross.rows], y[cross.columns]
    return Skeleton(x, y, lower, upper, cross.error, cross.evaluations, cross.stop_reason)


def function_eim(
    f: Bivariate,
    domain: Any,
    y: Any,
    *,
    rank: int | None = None,
    tol: float | None = None,
    max_points: int = 20_000,
    seed: int | None = 0,
) -> Skeleton:
    """EIM in the maximum norm over a whole box of x, given as a Range or (low, high) for each axis.

    The set of x points starts small. After each EIM, fresh points are drawn over the box and near
    the interpolation points, and those with a larger error join it. That ends when a draw adds
    none, or with the stop reason "budget" once `max_points` have been tried.
    """
    stopping, generator = Stopping.of(rank, tol), checks.generator(seed)
    y, box = checks.coordinates(y, "y"), _box(domain)
    max_points = checks.whole(max_points, "max_points", 256)
    x = covering(box, 64, generator)
    values, tried = _values(f, x, y), len(x)
    while True:
        found = eim(values, rank=rank, tol=tol)
        centres = np.vstack([x[found.points], x[first_largest(norms.largest(values, axis=1))]])
        fresh = _candidates(box, centres, generator)[: max_points - tried]
        truth, tried = _values(f, fresh, y), tried + len(fresh)
        guess = found.basis_at(truth[:, found.samples]) @ found.coefficients(values[found.points])
        errors = norms.largest(truth - guess, axis=1)
        goal = (
            max(stopping.tol, 10 * stopping.floor * (stopping.tol < stopping.floor))
            * found.errors[0]
        )
        level = max(goal, 1.1 * found.errors[-1]) if found.stop_reason != "tolerance" else goal
        failed, reason = errors > level, found.stop_reason
        if not failed.any():
            break
        if tried >= max_points:
            reason = "budget"
            warnings.warn(
                f"the set of x points had not settled after max_points={max_points}: the error "
                f"at fresh points is {errors.max():.2g}",
                RbeimWarning,
                stacklevel=2,
            )
            break
        keep = errors > level / 2  # near misses would fail the next time
        x, values = np.vstack([x, fresh[keep]]), np.vstack([values, truth[keep]])
    error = float(max(errors.max(), found.errors[-1]))
    lower, x = found.basis[found.points], x[found.points]
    return Skeleton(x, y[found.samples], lower, found.expansion, error, tried * len(y), reason)


def _box(domain: Any) -> Box:
    if (
        not isinstance(domain, list | tuple | np.ndarray)
        or not np.iterable(domain)
        or not len(domain)
    ):
        raise InputError(f"domain must list a (low, high) for each axis, not {domain!r:.80}")
    return Space({f"x{axis}": side for axis, side in enumerate(domain)}).box


def _candidates(box: Box, centres: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Points over the box, and at many distances from the centres, where the features are."""
    near = np.repeat(box.to_unit(centres), 8, axis=0)
    reach = 10 ** generator.uniform(-3.5, -0.5, (len(near), 1))
    near = box.from_unit(near + reach * generator.standard_normal(near.shape))
    return generator.permutation(np.vstack([covering(box, max(256, len(near)), generator), near]))
