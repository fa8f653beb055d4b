"""Damped Newton, with continuation to fall back on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rbeim.errors import SolveError
from rbeim.linalg.solvers import SingularError, Solve

# Gives the residual at the unknowns and, when asked, its Jacobian.
Equation = Callable[[np.ndarray, bool], tuple[np.ndarray, Any]]
Chooser = Callable[[Any], Solve]

_STEPS = 60
_TOLERANCE = 1e-11


def _size(residual: np.ndarray) -> float:
    return float(np.nan_to_num(np.linalg.norm(residual), nan=np.inf, posinf=np.inf))


def _damped(equation: Equation, u: np.ndarray, choose: Chooser, steps: int) -> np.ndarray | None:
    for _ in range(steps):
        residual, jacobian = equation(u, True)
        size = _size(residual)
        if size == 0:
            return u
        if not np.isfinite(size) or not np.isfinite(jacobian.data).all():
            return None
        try:
            step = choose(jacobian)(-residual)
        except SingularError:
            return None
        change = np.abs(step).max() / max(np.abs(u).max(), 1e-300)
        # A short step alone proves nothing where the Jacobian is huge.
        rounded = size <= 1e-9 * _size(abs(jacobian) @ np.abs(u))
        length = 1.0
        while _size(equation(u + length * step, False)[0]) > (1 - 1e-4 * length) * size:
            if change <= 1e-8 and rounded:  # the residual is down to round-off
                return u + step
            length /= 2
            if length < 1e-9:
                return None
        u = u + length * step
        if change <= _TOLERANCE and rounded:
            return u
    return None


def _continued(
    family: Callable[..., tuple[np.ndarray, Any]], u: np.ndarray, choose: Chooser
) -> np.ndarray | None:
    """Follow family(s) = 0 from s = 0, where u solves it, to s = 1."""
    reached, stride = 0.0, 0.25
    for _ in range(80):
        target = min(1.0, reached + stride)
        found = _damped(partial(family, target), u, choose, 15)
        if found is not None and target == 1:
            return found
        if found is not None:
            u, reached, stride = found, target, 2 * stride
        elif (stride := (target - reached) / 4) < 1e-5:
            break
    return None


def solve(equation: Equation, start: np.ndarray, gram: Any, choose: Chooser) -> np.ndarray:
    """A root of the equation. `gram` is a positive definite matrix to regularise with."""
    with np.errstate(all="ignore"):
        if not np.isfinite(_size(equation(start, False)[0])):
            start = start + 1.0  # a coefficient such as 1/u has no value at a start of zeros
        if (found := _damped(equation, start, choose, _STEPS)) is not None:
            return found
        first, slope = equation(start, True)
        if not np.isfinite(_size(first)):
            raise SolveError("a nonlinear coefficient is not finite at the initial guess")
        weight = np.nan_to_num(abs(slope).sum() / abs(gram).sum(), nan=0, posinf=0) or 1.0

        def load_steps(s: float, u: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
            residual, jacobian = equation(u, derive)
            return residual - (1 - s) * first, jacobian

        def regularised(s: float, u: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
            """Starts from a linear problem, and so copes with a singular first Jacobian."""
            residual, jacobian = equation(u, derive)
            pull = (1 - s) ** 4 * weight * gram
            return s * residual + pull @ (u - start), s * jacobian + pull if derive else None

        for family in (load_steps, regularised):
            if (found := _continued(family, start, choose)) is not None:
                return found
    raise SolveError(
        "Newton's method did not converge, with damping or with continuation "
        f"(first residual {_size(first):.3g}); the problem may have no solution there"
    )
