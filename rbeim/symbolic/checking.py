"""What the checks of coefficients and of forms share: where to look, and what a mismatch is."""

from collections.abc import Sequence

import numpy as np

from rbeim.errors import ProblemError, RbeimError
from rbeim.symbolic.expression import STEPS, Node, is_continuous, walk
from rbeim.symbolic.points import Points
from rbeim.tape import Op

_CHECKED_VALUES = 2**21  # points × rows, if that leaves at least three rows
_TIE = 16 * np.finfo(float).eps
# The sizes of the made-up solutions, row by row: from small strains to temperatures in kelvin.
STATE_SIZES = (0.1, 1.0, 300.0, 10.0)

MISMATCH = (
    "a mismatch. It must depend on its arguments alone, point by point, with no random numbers, "
    "state or type tests; count conditions with sum(...), or else use rbeim.external"
)


def checked_rows(points: int, rows: np.ndarray, varies: bool) -> np.ndarray:
    """The parameter rows to check so many points at; the first two are the ends of the ranges."""
    return rows[: int(np.clip(_CHECKED_VALUES // points, 3, 24)) if varies else 1]


def steps_in(roots: Sequence[Node]) -> list[Node]:
    """The conditions and other jumps that the place and the parameters decide."""
    return [each for each in walk(roots) if each.op in STEPS and each.uses <= {"x", "mu", "t"}]


def mismatches(
    found: np.ndarray,
    expected: np.ndarray,
    roots: Sequence[Node],
    points: Points,
    chosen: np.ndarray,
    row: np.ndarray,
    *,
    forgiving: bool = True,
) -> np.ndarray:
    """The columns, one for each `chosen` point, where a trace and its function differ.

    A point where a made-up solution gives no finite value does not count. If `forgiving`, nor does
    one where a comparison of computed values ties to round-off, since NumPy's elementary functions
    and the tape's may differ in the last digit.
    """
    with np.errstate(all="ignore"):
        gap, size = np.abs(found - expected), np.abs(expected)
        close = gap <= 1e-9 * size
        if close.all() and np.isfinite(size).all():
            return np.empty(0, dtype=int)
        finite = np.isfinite(found), np.isfinite(expected)
        close |= gap <= 1e-12 * size.max(initial=0, where=finite[1])
    made_up = any("u" in root.uses for root in roots)
    close = np.where(finite[0] & finite[1], close, made_up or finite[0] == finite[1])
    wrong = np.flatnonzero(~close.all(axis=0))
    for step in steps_in(roots) if forgiving else ():
        computed = any(each.operands and is_continuous(each) for each in step.operands)
        if len(wrong) and step.op != Op.SIGN and computed:
            sides = points.values(step.operands, chosen[wrong], row)
            edge = sides[1] if len(sides) == 2 else np.rint(2 * sides[0]) / 2
            wrong = wrong[~(np.abs(sides[0] - edge) <= _TIE * np.abs(edge))]
    return wrong


def cause_of(error: BaseException) -> str:
    """Why a function could not be traced, and what to write."""
    if isinstance(error.__cause__, ProblemError):  # NumPy wraps what __float__ raises
        error = error.__cause__
    if isinstance(error, RbeimError):
        return str(error)
    return (
        f"it cannot be traced ({type(error).__name__}: {error}). Write it with NumPy "
        'functions and np.where, or wrap it: rbeim.external("name", f)'
    )
