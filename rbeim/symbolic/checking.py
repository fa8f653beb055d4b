"""What the checks of coefficients and of forms share: where to look, and what a mismatch is."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rbeim.errors import ProblemError, RbeimError
from rbeim.symbolic.expression import STEPS, Node, constant, is_continuous, node, walk
from rbeim.symbolic.outcomes import outcome_rows
from rbeim.symbolic.points import Points
from rbeim.tape import Op

_CHECKED_VALUES = 2**21  # points × rows, if that leaves at least three rows
_TIE = 16 * np.finfo(float).eps
# The functions whose last digit may differ between NumPy and the tape.
_ELEMENTARY = {Op.POWER, Op.ARCTAN2, Op.HYPOT, *(op for op in Op if op >= Op.CBRT)} - set(STEPS)
_NUDGES = 4
# The sizes of the made-up solutions, row by row: from small strains to temperatures in kelvin.
STATE_SIZES = (0.1, 1.0, 300.0, 10.0)

_MISMATCH = (
    "a mismatch. It must depend on its arguments alone, point by point, with no random numbers, "
    "state or type tests; count conditions with sum(...), or else use rbeim.external"
)
_ON_THE_CUT = (
    "it takes a root, a power, a logarithm or an angle on the negative real axis. There NumPy "
    "chooses the side by the sign of a zero imaginary part, which a trace does not keep. Write "
    "z + 0j for the upper side, or np.conj(np.sqrt(np.conj(z) + 0j)) and its like for the lower one"
)


def checked_rows(points: int, rows: np.ndarray, varies: bool) -> np.ndarray:
    """The parameter rows to check so many points at; the first two are the ends of the ranges."""
    return rows[: int(np.clip(_CHECKED_VALUES // points, 3, 24)) if varies else 1]


def rare_rows(roots: Sequence[Node], points: Points) -> list[tuple[np.ndarray, int | None]]:
    """Further rows to check, so that every switch that reads μ or t falls in each of its ways.

    Each comes with a point at which it does, or with None if there is time for all the points.
    """
    found = outcome_rows(roots, points)
    everywhere = len(found) * points.count <= _CHECKED_VALUES
    return [(row, None if everywhere else point) for row, point in found]


def _nudged(roots: Sequence[Node]) -> Iterator[list[Node]]:
    """Copies of the graphs in which each elementary function errs in its last digits."""
    generator = np.random.default_rng(0)
    elementary = [each for each in walk(roots) if each.op in _ELEMENTARY]
    for errors in generator.uniform(-_TIE, _TIE, (_NUDGES // 2, len(elementary))):
        for sign in (1, -1) if elementary else ():
            factors = dict(zip(elementary, 1 + sign * errors, strict=True))
            done: dict[Node, Node] = {}
            for each in walk(roots):
                done[each] = node(
                    each.op, *map(done.__getitem__, each.operands), payload=each.payload
                )
                if each in factors:
                    done[each] = node(Op.MULTIPLY, done[each], constant(factors[each]))
            yield [done[root] for root in roots]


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
    state: Mapping[Any, np.ndarray],
    *,
    forgiving: bool = True,
) -> np.ndarray:
    """The columns, one for each `chosen` point, where a trace and its function differ.

    A point where a made-up solution gives no finite value does not count. If `forgiving`, nor does
    one where a comparison of computed values ties to round-off, since NumPy's elementary functions
    and the tape's may differ in the last digit; nor one where cancellation magnifies that digit.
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
    for nudged in _nudged(roots) if forgiving and len(wrong) else ():
        with np.errstate(all="ignore"):
            noise = np.abs(points.values(nudged, chosen, row, state) - found)
            close |= np.isfinite(noise) & (gap <= (1 + 1e-9) * noise)
        wrong = wrong[~close[:, wrong].all(axis=0)]
    return wrong


def cause_of_mismatch(
    roots: Sequence[Node], points: Points, point: int, row: np.ndarray, state: Mapping[Any, Any]
) -> str:
    """Why a trace differs from its function at one point."""
    for each in walk(roots):
        if each.op in (Op.HYPOT, Op.ARCTAN2):  # of a complex number's two parts
            operands = each.operands[:: 1 if each.op == Op.HYPOT else -1]
            real, imaginary = points.values(operands, np.array([point]), row, state)[:, 0]
            if real < 0 and imaginary == 0:
                return _ON_THE_CUT
    return _MISMATCH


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
