"""Iterative refinement, until a solution is as accurate as the error bounds assume.

By Oettli and Prager, x solves a system whose entries differ from those of A and b by a share ω at
most, if and only if |b − Ax| ≤ ω (|A||x| + |b|) in every row.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from rbeim.errors import SolveError
from rbeim.linalg.compensated import EPSILON

Solve = Callable[[np.ndarray], np.ndarray]

# Gives b − Ax, summed in twice the working precision, and |A||x| + |b|.
Residual = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The ω of a refined solution. Rounding the exact solution alone makes it up to EPSILON / 2.
BACKWARD_ERROR = 0.7 * EPSILON

# A user's solver is dear and may count its calls, so one within this ω in norm is not called again.
OWN_BACKWARD_ERROR = 4 * EPSILON

WRONG_SOLVER = "the problem's own solver did not return a solution of the system"

_NEGLIGIBLE = 0.01  # rows that are this much under the mean need not be small beside themselves
_MOST_SOLVES = 16
_STABLE = 1e-10  # the ω of an elimination that refinement can mend


class SingularError(SolveError):
    def __init__(
        self,
        message: str = "the system is singular. Look for a missing Dirichlet condition, a part of "
        "the mesh that no term covers, or a coefficient that vanishes",
    ) -> None:
        super().__init__(message)


def is_stable(matrix: sparse.sparray, x: np.ndarray, load: np.ndarray) -> bool:
    """Whether x solves the system, row by row, as a sound factorisation would."""
    with np.errstate(all="ignore"):
        return bool((np.abs(load - matrix @ x) <= _STABLE * (abs(matrix) @ np.abs(x))).all())


def backward_error(
    residual: np.ndarray, magnitude: np.ndarray, scales: np.ndarray, *, by_row: bool
) -> float:
    """ω for each row by itself, or else in the norm of the rows over their `scales`."""
    residual, magnitude = np.abs(residual) / scales, magnitude / scales
    if not residual.any():
        return 0.0
    if not by_row:
        return float(np.linalg.norm(residual) / np.linalg.norm(magnitude))
    return float((residual / np.maximum(magnitude, _NEGLIGIBLE * magnitude.mean())).max())


def refine(
    solve: Solve, residual: Residual, x: np.ndarray, scales: np.ndarray, *, own: bool = False
) -> np.ndarray:
    """Correct x until its backward error is BACKWARD_ERROR, or for a user's `own` solver
    OWN_BACKWARD_ERROR in norm. `scales` are the roots of the sizes of the matrix's rows."""
    left, before = residual(x)[0], np.inf
    # A solve from zero may pass by chance, and one correction then gains many digits.
    least = 1 if own or x.any() else 2
    for solves in range(1, _MOST_SOLVES + 1):
        x = x + solve(left)
        if not np.isfinite(x).all():
            raise SolveError("the solution is not finite")
        left, magnitude = residual(x)
        error = backward_error(left, magnitude, scales, by_row=not own)
        if solves >= least and error <= (OWN_BACKWARD_ERROR if own else BACKWARD_ERROR):
            return x
        if error >= before:
            break
        before = error
    if backward_error(left, magnitude, scales, by_row=False) <= BACKWARD_ERROR:
        return x
    if own:
        raise SolveError(WRONG_SOLVER)
    raise SingularError("the system is so nearly singular that refinement does not converge")
