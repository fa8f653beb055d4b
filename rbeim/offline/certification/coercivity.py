"""Prepare a proven lower bound on the coercivity constant: the user's, min-θ, or SCM."""

from typing import Any

import numpy as np

from rbeim.compiled import kernel
from rbeim.errors import ProblemError
from rbeim.fem.norms import InnerProduct, is_skew
from rbeim.fem.system import Piece, Role, System, at, matrix_sum
from rbeim.linalg import spectra
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.solvers import Factor, is_round_off, is_symmetric, positive_factor, symmetric_part
from rbeim.offline.greedy import fresh_figures, greedy
from rbeim.offline.parameter_space import training
from rbeim.online.kernels.data.layout import Method, Stability
from rbeim.online.kernels.stability import constrained_bound
from rbeim.parameters import Box

NAMES = {
    Method.NONE: "none",
    Method.GIVEN: "the given coercivity",
    Method.MIN_THETA: "min-theta",
    Method.CONSTRAINTS: "successive constraints",
}

_MAX_ANCHORS = 256
_GAP = 0.5  # the share by which SCM's lower bound may fall short of its upper bound


@kernel
def _constrained_bound(
    factors: Any, anchors: Any, values: Any, limits: Any, theta: Any, scratch: Any
) -> float:
    return constrained_bound(factors, anchors, values, limits, theta, scratch)


def stability(
    method: Method, factors: Any = (), anchors: Any = (), values: Any = (), limits: Any = None
) -> Stability:
    count = len(factors)
    return Stability(
        int(method),
        np.array(factors, dtype=np.int64),
        np.array(anchors, dtype=float).reshape(len(values), count),
        np.array(values, dtype=float),
        np.zeros((2, count)) if limits is None else np.ascontiguousarray(limits),
    )


NO_BOUND = stability(Method.NONE)


def evaluate(bound: Stability, theta: np.ndarray) -> float:
    """What a min-θ or successive-constraint bound gives for the affine factors θ."""
    if bound.method == Method.MIN_THETA:
        return float((theta[bound.factors] / bound.anchors[0]).min() * bound.values[0])
    scratch = np.empty((len(bound.factors) + 5, len(bound.factors)))
    arrays = bound.factors, bound.anchors, bound.values, bound.limits
    return float(_constrained_bound(*arrays, np.ascontiguousarray(theta), scratch))


def timed_box(system: System, box: Box) -> Box:
    """The box of points: the parameters, and then the time."""
    end = system.evolution.end if system.evolution else 0.0
    return Box(np.append(box.low, 0.0), np.append(box.high, end), np.append(box.logarithmic, False))


class _Operator:
    """The symmetric parts, on the free dofs, of the pieces of one role."""

    def __init__(self, system: System, pieces: list[Piece], generator: np.random.Generator) -> None:
        self.system, self.generator = system, generator
        self.factors = np.array([piece.factor for piece in pieces], dtype=np.int64)
        self.signs = np.array([piece.sign for piece in pieces])
        self.pieces = pieces
        self.box = timed_box(system, system.space.box)
        self.centre = at(system.space.reference, self.box.high[-1])
        self.reference = self.theta(self.centre[None])[0]
        self.points = training.mixture(self.box, 512, generator)
        self.samples = self.theta(self.points)

    def theta(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.system.theta(point)[self.factors] for point in points])

    def term(self, index: int) -> Any:
        return symmetric_part(self.system.restrict(self.pieces[index].value))

    def matrix(self, theta: np.ndarray) -> Any:
        parts = [weight * piece.value for weight, piece in zip(theta, self.pieces, strict=True)]
        return symmetric_part(self.system.restrict(matrix_sum(parts, self.system.size)))


class _Constraints:
    """The successive constraint method, as a surrogate whose figure is 1 − lower/upper bound."""

    def __init__(self, operator: _Operator, product: Any, factor: Factor) -> None:
        self.operator, self.product = operator, product
        self.terms = [operator.term(index) for index in range(len(operator.factors))]
        self.anchors: list[np.ndarray] = []
        self.values: list[float] = []
        self.quotients: list[np.ndarray] = []
        self.definite = self._anchor(operator.reference)
        if self.definite:
            pairs = zip(self.terms, operator.signs, strict=True)
            self.limits = np.array([spectra.limits(*pair, product, factor) for pair in pairs]).T

    def _anchor(self, theta: np.ndarray) -> bool:
        if (found := spectra.least(self.operator.matrix(theta), self.product)) is None:
            return False
        value, vector = found
        energies = np.array([vector @ (term @ vector) for term in self.terms])
        self.anchors.append(theta)
        self.values.append(value)
        self.quotients.append(energies / (vector @ (self.product @ vector)))
        return True

    def bound(self) -> Stability:
        factors = self.operator.factors
        return stability(Method.CONSTRAINTS, factors, self.anchors, self.values, self.limits)

    def figures(self, rows: np.ndarray) -> np.ndarray:
        thetas, bound = self.operator.theta(rows), self.bound()
        count = thetas.shape[1]
        arrays = np.arange(count), bound.anchors, bound.values, bound.limits
        scratch = np.empty((count + 5, count))
        lower = np.array([_constrained_bound(*arrays, theta, scratch) for theta in thetas])
        upper = (thetas @ np.transpose(self.quotients)).min(axis=1)
        return np.where(upper > 0, 1 - lower / np.where(upper > 0, upper, 1), np.inf)

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        # With many terms each anchor helps little, so a bound that is fair will do.
        poor, fair = (_MAX_ANCHORS, 16) if len(self.terms) <= 8 else (_MAX_ANCHORS // 4, 1)
        if len(self.anchors) >= (poor if figures[0] > 0.9 else fair):
            return "limit"
        self.definite = self._anchor(self.operator.theta(rows[:1])[0])
        return None if self.definite else "indefinite"


def _successive_constraints(operator: _Operator, product: Any, factor: Factor) -> Stability:
    method = _Constraints(operator, product, factor)
    if not method.definite:
        return NO_BOUND

    def failing(gap: float = _GAP) -> np.ndarray:
        rows, figures = fresh_figures(method, operator.box, 1024, operator.generator, 4)
        return rows[figures > gap]

    rows = training.start(operator.points, operator.box, 128, operator.generator)
    stopped = greedy(method, rows, _GAP, failing)
    usable = method.definite and not (stopped and len(failing(0.9999)))
    return method.bound() if usable else NO_BOUND


def _is_sharp(operator: _Operator, factor: Factor | None) -> bool:
    """Min-θ follows the weakest factor, which is wasteful if the others can do without its term."""
    weak = np.flatnonzero((operator.samples / operator.reference).min(axis=0) < 0.05)
    if not len(weak) or len(operator.factors) > 16:
        return True
    whole = operator.matrix(operator.reference)
    factor = factor or positive_factor(whole, semidefinite=True)
    return factor is not None and all(
        spectra.largest(operator.reference[index] * operator.term(index), whole, factor)[0] > 0.8
        for index in weak.tolist()
    )


def given_bound(system: System, product: InnerProduct, generator: np.random.Generator) -> Stability:
    """The user's bound is taken on trust, but not against the evidence of a few parameters.

    Residuals are measured without the product's coupling between fields, which scales the bound.
    """
    if not (pieces := _energy_pieces(system)):
        return NO_BOUND
    operator = _Operator(system, pieces, generator)
    assert system.coercivity is not None
    points = np.vstack([operator.centre, operator.points])
    bounds = np.array([system.theta(point)[system.coercivity] for point in points])
    if bounds.min() <= 0:
        where = system.describe(points[bounds.argmin()])
        raise ProblemError(f"the coercivity bound is not positive at {where}")
    thetas = np.vstack([operator.reference, operator.samples])
    # The boldest claims are where a factor is least beside the bound.
    suspects = dict.fromkeys([0, *np.argmin(thetas * operator.signs / bounds[:, None], axis=0)])
    for index in list(suspects)[: 8 if len(system.free) < 10_000 else 2]:
        matrix = operator.matrix(thetas[index])
        if not spectra.is_above(matrix, product.restricted, (1 - 1e-6) * bounds[index]):
            raise ProblemError(
                f"the coercivity bound {bounds[index]:.6g} is wrong at "
                f"{system.describe(points[index])}: in the {product.kind} inner product the "
                "constant is smaller. Leave it out, and the build finds a bound itself"
            )
    if product.decoupled is product:
        return stability(Method.GIVEN, [system.coercivity])
    found = spectra.least(product.restricted, product.decoupled.restricted)
    return (
        NO_BOUND
        if found is None
        else stability(Method.GIVEN, [system.coercivity], [1.0], found[:1])
    )


def _energy_pieces(system: System) -> list[Piece]:
    """The pieces of the stiffness that add to the energy of the free dofs."""
    inside = np.zeros(system.size)
    inside[system.free] = 1.0
    return [
        piece
        for piece in system.of(Role.STIFFNESS)
        if inside @ (abs(piece.value) @ inside) > 0 and not is_skew(system, piece)
    ]


def stiffness_bound(
    system: System, product: InnerProduct, generator: np.random.Generator
) -> Stability:
    """A bound on the system's free dofs, which may be those of one field."""
    if not (pieces := _energy_pieces(system)):
        return NO_BOUND
    operator, fallback = _Operator(system, pieces, generator), NO_BOUND
    signed = np.vstack([operator.reference, operator.samples]) * operator.signs
    if (signed > 0).all():
        reference, matrix = operator.reference, operator.matrix(operator.reference)
        energy = is_round_off(matrix - product.restricted, matrix, 4 * EPSILON)
        found = (1.0,) if energy else spectra.least(matrix, product.restricted)
        del matrix
        if found is None:
            return NO_BOUND
        fallback = stability(Method.MIN_THETA, operator.factors, reference, found[:1])
        if _is_sharp(operator, product.factor if energy else None):
            return fallback
    bound = _successive_constraints(operator, product.restricted, product.factor)
    return fallback if bound is NO_BOUND else bound


def mass_bound(system: System, generator: np.random.Generator) -> Stability:
    """The bound in time needs only that the mass is symmetric and semidefinite."""
    pieces = system.of(Role.MASS)
    if not pieces or not all(is_symmetric(piece.value) for piece in pieces):
        return NO_BOUND
    operator = _Operator(system, pieces, generator)
    if operator.signs.all() and (operator.samples * operator.signs >= 0).all():
        return stability(Method.MIN_THETA, operator.factors, operator.signs, [1.0])
    product = operator.matrix(operator.reference)
    factor = positive_factor(product)
    return NO_BOUND if factor is None else _successive_constraints(operator, product, factor)
