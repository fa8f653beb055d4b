"""Choose a proven lower bound on coercivity: the user's, min-θ, pointwise or SCM."""

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.groups import Role
from rbeim.fem.norms import InnerProduct, is_skew
from rbeim.fem.system import Piece, System
from rbeim.linalg import spectra
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.factor import Solver, positive_factor
from rbeim.linalg.symmetry import is_same, is_symmetric
from rbeim.offline.certification.bounds import NO_BOUND, merit, stability
from rbeim.offline.certification.constraints import linear_program, successive_constraints
from rbeim.offline.certification.pointwise.bound import pointwise_bound
from rbeim.offline.certification.pointwise.clusters import Clusters
from rbeim.offline.certification.symmetric_parts import Operator
from rbeim.online.kernels.data.layout import Method, Stability
from rbeim.online.kernels.errors.pointwise import ratio_bound

NAMES = {
    Method.NONE: "none",
    Method.GIVEN: "the given coercivity",
    Method.MIN_THETA: "min-theta",
    Method.POINTWISE: "pointwise",
    Method.CONSTRAINTS: "successive constraints",
}


def evaluate(bound: Stability, theta: np.ndarray) -> float:
    """What a bound that the build has found gives for the affine factors θ."""
    if bound.method == Method.MIN_THETA:
        return float((theta[bound.factors] / bound.anchors[0]).min() * bound.values[0])
    if bound.method == Method.POINTWISE:
        clusters = Clusters(bound.clusters, bound.cluster_factors, bound.cluster_tensors)
        return float(ratio_bound(*clusters.ratios(theta[None])[0], bound.values))
    scratch = np.empty((len(bound.factors) + 5, len(bound.factors)))
    arrays = bound.factors, bound.anchors, bound.values, bound.limits
    return float(linear_program(*arrays, np.ascontiguousarray(theta), scratch))


def _is_sharp(operator: Operator, factor: Solver | None) -> bool:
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
    if not (pieces := energy_pieces(system)):
        return NO_BOUND
    operator = Operator(system, pieces, generator)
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


def energy_pieces(system: System) -> list[Piece]:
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
    if not (pieces := energy_pieces(system)):
        return NO_BOUND
    operator, fallback = Operator(system, pieces, generator), NO_BOUND
    signed = np.vstack([operator.reference, operator.samples]) * operator.signs
    if (signed > 0).all():
        reference, matrix = operator.reference, operator.matrix(operator.reference)
        energy = is_same(matrix, product.restricted, 4 * EPSILON)
        found = (1.0,) if energy else spectra.least(matrix, product.restricted)
        del matrix
        if found is None:
            return NO_BOUND
        fallback = stability(Method.MIN_THETA, operator.factors, reference, found[:1])
        if _is_sharp(operator, product.factor if energy else None):
            return fallback
    if (pointwise := pointwise_bound(operator, product.restricted)) is not None:
        fallback = pointwise.stability(operator)
        if pointwise.is_sharp(operator, product.restricted):
            return fallback
    bound = successive_constraints(operator, product.restricted, product.factor)
    if bound is NO_BOUND or pointwise is None:
        return fallback if bound is NO_BOUND else bound
    thetas = [system.theta(point) for point in operator.points]
    return max(
        fallback, bound, key=lambda each: merit(np.array([evaluate(each, t) for t in thetas]))
    )


def mass_bound(system: System, generator: np.random.Generator) -> Stability:
    """The bound in time needs only that the mass is symmetric and semidefinite."""
    pieces = system.of(Role.MASS)
    if not pieces or not all(is_symmetric(piece.value) for piece in pieces):
        return NO_BOUND
    operator = Operator(system, pieces, generator)
    if operator.signs.all() and (operator.samples * operator.signs >= 0).all():
        return stability(Method.MIN_THETA, operator.factors, operator.signs, [1.0])
    product = operator.matrix(operator.reference)
    if (factor := positive_factor(product)) is None:
        return NO_BOUND
    if (pointwise := pointwise_bound(operator, product)) is not None:
        return pointwise.stability(operator)
    return successive_constraints(operator, product, factor)
