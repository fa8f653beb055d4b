"""Cut a parameter box into patches on which a coefficient is proven to be analytic."""

from dataclasses import dataclass

import numpy as np

from rbeim import interrupts
from rbeim.offline.certification.enclosures import chebyshev, strips
from rbeim.offline.certification.enclosures.formula import Formula, Rounded
from rbeim.offline.waves.anchors import NoProofError
from rbeim.parameters import Box
from rbeim.tape import Op

Array = np.ndarray

MOST_PARAMETERS = 3
_RADII = np.array([1.5, 1.8, 2.2, 2.7, 3.3, 4, 5, 7, 10, 15, 25, 50, 200, 1e3, 1e5])  # of ellipses
# A patch is halved while this relative accuracy takes more than these degrees, which go by the
# number of parameters.
_ACCURACY, _DEGREES = 1e-10, (0, 40, 28, 22)
_MOST_HALVINGS = 24  # of one range
_MOST_NODES, _MOST_OPERATIONS = 2**20, 2**17  # on all patches, and on strips in the search for them
_SCOUTS, _NEW_SCOUTS = 64, 4  # points on which ellipses are tried, before all points prove one
_RUN = 2**13  # points at a time
_PIECES = 64  # into which the box is cut evenly, for closer bounds on the values

_NO_ENCLOSURE = {
    Op.EXTERNAL: "calls an external function",
    Op.INTERPOLATE: "is not smooth in the parameters, since it reads a table",
    Op.REMAINDER: "is not smooth in the parameters, since it takes a remainder",
}
_SWITCHES = {Op.ABSOLUTE, Op.MINIMUM, Op.MAXIMUM, Op.LESS, Op.LESS_EQUAL, Op.EQUAL, *strips.STEPS}


@dataclass(frozen=True, eq=False)
class Patch:
    """At every point, the formula is analytic in parameter i and at most `moduli[i]`, within the
    ellipse of `radii[i]`, while the other parameters stay in the `box`. `rounding` bounds the error
    of evaluating it there, also where the parameters are rounded nodes."""

    box: Box
    radii: Array
    moduli: Array
    rounding: float


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The `patches` of a formula. `low` and `high` bound its values at each point, exact or
    rounded, in the order of a weight. `product_roundings` are those of `split_amplitude`."""

    formula: Formula
    patches: list[Patch]
    low: Array
    high: Array
    product_roundings: int

    @property
    def sizes(self) -> Array:
        return np.maximum(-self.low, self.high)


def runs(count: int, length: int = _RUN) -> list[Array]:
    return np.array_split(np.arange(count), -(-count // length))


def _intervals(box: Box) -> list[Rounded]:
    errors = chebyshev.NODE_ERROR * np.maximum(-box.low, box.high)
    return [
        (strips.Strip(np.asarray(low), np.asarray(high), np.zeros(())), np.asarray(error))
        for low, high, error in zip(box.low, box.high, errors, strict=True)
    ]


def _ranges(formula: Formula, box: Box) -> Array:
    """The lower bounds, the upper bounds and the rounding errors, each in the order of a weight."""
    parts = [np.array(formula.ranges(_intervals(box), run)) for run in runs(formula.count)]
    return np.concatenate(parts, axis=2).swapaxes(1, 2).reshape(3, -1)


def _moduli(formula: Formula, box: Box, radii: Array, points: Array) -> Array:
    """For `radii` as (parameters, trials), the bounds as (parameters, trials, points)."""
    parameters = []
    for index, (real, _) in enumerate(_intervals(box)):
        ellipse = chebyshev.around(box.low[index], box.high[index], radii[..., None])
        is_own = (np.arange(box.dimension) == index)[:, None, None]
        parameters.append(strips.chosen(is_own, ellipse, real))
    return np.asarray(formula.moduli(parameters, points).max(axis=0))


class _Bisection:
    """Ellipses are chosen on a few `scouts`, and any point that belies them becomes one."""

    def __init__(self, formula: Formula, box: Box, generator: np.random.Generator) -> None:
        self.formula, self.limit, self.operations = formula, _DEGREES[box.dimension], 0
        self.scouts = generator.permutation(formula.count)[:_SCOUTS]
        rows = np.vstack([box.corners(8, generator), box.random(8, generator)])
        values = [formula.values(list(row), np.arange(formula.count)) for row in rows]
        scale = max(np.abs(each[np.isfinite(each)]).max(initial=0.0) for each in values)
        self.error = _ACCURACY * (scale or 1.0)

    def trial(self, box: Box) -> tuple[Array, Array]:
        """For each parameter the best radius, and the degree that it needs."""
        self.operations += len(self.formula.varying)
        radii = np.tile(_RADII, (box.dimension, 1))
        moduli = _moduli(self.formula, box, radii, self.scouts).max(axis=2)
        degrees = chebyshev.degrees_for(self.error, radii, moduli)
        return _RADII[degrees.argmin(axis=1)], degrees.min(axis=1)

    def settled(self, box: Box) -> tuple[Array, Array, Array]:
        """The radii, moduli and degrees. If no degree is over the limit, all points prove them."""
        while True:
            radii, degrees = self.trial(box)
            if (degrees > self.limit).any():
                return radii, np.full(box.dimension, np.inf), degrees
            parts = [
                _moduli(self.formula, box, radii[:, None], e) for e in runs(self.formula.count)
            ]
            moduli = np.concatenate(parts, axis=2)[:, 0]
            degrees = chebyshev.degrees_for(self.error, radii, moduli.max(axis=1))
            worst = np.argsort(-moduli[degrees > self.limit], axis=1)[:, :_NEW_SCOUTS]
            if not len(new := np.setdiff1d(worst, self.scouts)):
                return radii, moduli.max(axis=1), degrees
            self.scouts = np.append(self.scouts, new)


def _require_served(formula: Formula, names: list[str]) -> None:
    for op in formula.operations & _NO_ENCLOSURE.keys():
        raise NoProofError(_NO_ENCLOSURE[op])
    if len(names) > MOST_PARAMETERS:
        raise NoProofError(
            f"varies with {len(names)} parameters ({', '.join(names)}), "
            f"and a proof takes at most {MOST_PARAMETERS}"
        )


def _not_smooth(formula: Formula, box: Box, names: list[str]) -> NoProofError:
    where = ", ".join(f"{name}={low:.6g}" for name, low in zip(names, box.low, strict=True))
    cause = "a jump or a kink" if formula.operations & _SWITCHES else "a singularity or an overflow"
    return NoProofError(f"cannot be shown to be smooth near {where}, as at {cause}")


def enclose(formula: Formula, box: Box, names: list[str], product_roundings: int = 0) -> Enclosure:
    """`box` and `names` are those of the formula's columns.

    The message of a NoProofError is a clause whose subject is the coefficient.
    """
    _require_served(formula, names)
    bisection, patches, nodes = _Bisection(formula, box, np.random.default_rng(0)), [], 0.0
    waiting, low, high = [(box, np.zeros(box.dimension))], np.array(np.inf), np.array(-np.inf)
    while waiting:
        interrupts.check()
        if nodes > _MOST_NODES or bisection.operations > _MOST_OPERATIONS:
            raise NoProofError(
                "varies too fast, or cancels too much, to be enclosed over the ranges; narrow them"
            )
        part, halvings = waiting.pop()
        radii, moduli, degrees = bisection.settled(part)
        if (degrees > bisection.limit).any():
            column = int(np.lexsort([halvings, -degrees])[0])
            if halvings[column] == _MOST_HALVINGS:
                raise _not_smooth(formula, part, names)
            # The worse half goes first, so that a singularity is met soon.
            halves = sorted(part.halves(column), key=lambda each: bisection.trial(each)[1].max())
            waiting += [(e, halvings + (np.arange(box.dimension) == column)) for e in halves]
            continue
        if not np.isfinite(ranges := _ranges(formula, part)).all():
            raise _not_smooth(formula, part, names)
        low, high = np.minimum(low, ranges[0]), np.maximum(high, ranges[1])
        patches.append(Patch(part, radii, moduli, float(ranges[2].max())))
        nodes += np.prod(np.maximum(degrees, 1) + 1)
    return Enclosure(formula, patches, low, high, product_roundings)


def close_bounds(enclosure: Enclosure) -> tuple[Array, Array]:
    """Its `low` and `high`, from smaller boxes, on which intervals overstate less."""
    boxes, turn = [patch.box for patch in enclosure.patches], 0
    while 2 * len(boxes) <= _PIECES:
        boxes = [half for box in boxes for half in box.halves(turn % box.dimension)]
        turn += 1
    if not turn:
        return enclosure.low, enclosure.high
    low, high = np.array(np.inf), np.array(-np.inf)
    for box in boxes:
        ranges = _ranges(enclosure.formula, box)
        low, high = np.minimum(low, ranges[0]), np.maximum(high, ranges[1])
    return np.fmax(low, enclosure.low), np.fmin(high, enclosure.high)


@dataclass(frozen=True, eq=False)
class Enclosures:
    """For each group of a system, the enclosure of its profile, and its amplitude's entry of θ.

    Groups with the same profile share one. `unity` is the entry of θ that is 1, and `parameters`
    are entries that hold the parameters which the profiles of the mass read.
    """

    profiles: tuple[Enclosure, ...]
    amplitudes: tuple[int, ...]
    unity: int
    parameters: tuple[int, ...]
