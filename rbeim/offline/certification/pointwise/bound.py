"""Choose the reference tensor, and turn the least ratio against it into a coercivity bound."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rbeim.fem.system import matrix_sum
from rbeim.linalg import spectra
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.symmetry import is_same, symmetric_part
from rbeim.offline.certification.bounds import merit, stability
from rbeim.offline.certification.pointwise.clusters import Clusters
from rbeim.offline.certification.pointwise.cover import Cover
from rbeim.offline.certification.pointwise.tensors import NotPointwiseError, Tensors, gather
from rbeim.offline.certification.pointwise.whitening import Cloud, sampled, whitened
from rbeim.offline.certification.symmetric_parts import Operator
from rbeim.offline.parameter_space import training
from rbeim.online.kernels.data.layout import Method, Stability
from rbeim.online.kernels.errors.pointwise import ratio_bound

_CORNERS = 256  # of the box; and as many that are the worst for some point
# In each round, fresh rows where the bound is under half its least value so far join the samples.
# A search for more starts from the lowest fresh rows.
_ROUNDS, _FRESH_ROWS, _STARTS, _CLIMBS = 16, 1024, 32, 4
_GENERIC_ROWS = 6  # a mean of so many tensors has no double eigenvalue by accident
_FITTED_ROWS = 4096  # of the inner product's matrix
_FADING = 0.5  # lower-order terms whose ratio falls under this share of the principal one fade
# A bound is poor if lower-order terms hold it this many times under the true constant. A scalar
# gets more room, since a coarse mesh does not see its dips.
_FAR, _VERY_FAR = 10, 100


@dataclass(frozen=True, eq=False)
class Pointwise:
    """`values` are as `Stability` has them. `thetas` are the samples, with their two `ratios`."""

    clusters: Clusters
    values: np.ndarray
    thetas: np.ndarray
    ratios: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        return np.array([ratio_bound(first, second, self.values) for first, second in self.ratios])

    def stability(self, operator: Operator) -> Stability:
        return replace(
            stability(Method.POINTWISE, values=self.values),
            clusters=self.clusters.table,
            cluster_factors=operator.factors[self.clusters.terms],
            cluster_tensors=self.clusters.tensors,
        )

    def is_sharp(self, operator: Operator, product: sparse.sparray) -> bool:
        """A factorisation tests the sample where lower-order terms, or a scalar, hold it lowest.

        A tensor's weak direction is not tested: the true constant nears it as the mesh is refined.
        """
        bounds, (principal, order) = self.bounds, self.clusters.table.T[:2]
        tests = [(self.ratios[:, 0], _FAR)] if principal.any() else []
        if (order[principal == 1] == 1).all():
            tests.append((np.ones(len(bounds)), _VERY_FAR))
        for scale, factor in tests:
            row = (bounds / scale).argmin()
            high, theta = factor * bounds[row], self.thetas[row]
            suspect = high < self.values[0] * scale[row]
            if suspect and spectra.is_above(operator.matrix(theta), product, high):
                return False
        return True


def _worst_corners(operator: Operator, clouds: list[Cloud]) -> np.ndarray:
    """For some points, the corner of the box where a linear fit of their tensor's trace is least.

    With many parameters, random corners are all far milder than these.
    """
    box, corners = operator.box, []
    unit = box.to_unit(operator.points)
    slopes = np.linalg.lstsq(np.column_stack([unit, np.ones(len(unit))]), operator.samples)[0][:-1]
    for cloud in clouds:
        points = sampled(len(cloud.tensors), 1 + _CORNERS // len(clouds))
        corners.append(np.einsum("pqii->pq", cloud.tensors[points]) @ slopes.T[cloud.terms] < 0)
    return box.from_unit(1.0 * np.unique(np.vstack(corners), axis=0))


def _shortfalls(clusters: Clusters, thetas: np.ndarray) -> np.ndarray:
    """Minus the least ratio, so negative where all is well. A lower-order term may vanish."""
    principal, lower = clusters.ratios(thetas).T
    counts = (lower < 0) | np.isinf(principal)
    return np.asarray(-np.minimum(principal, np.where(counts, lower, np.inf)))


def _covered(operator: Operator, clouds: list[Cloud]) -> tuple[Clusters, np.ndarray]:
    """Clusters whose ratios are positive at fresh parameters, and all the θ that were tried."""
    box, generator = operator.box, operator.generator
    corners = np.vstack([box.corners(_CORNERS, generator), _worst_corners(operator, clouds)])
    thetas = np.vstack([operator.reference, operator.samples, operator.theta(corners)])
    cover = Cover(clouds, thetas)
    for left in reversed(range(_ROUNDS)):
        clusters = cover.clusters()
        if (lowest := _shortfalls(clusters, cover.thetas).max()) >= 0:
            break

        def figures(rows: np.ndarray, clusters: Clusters = clusters) -> np.ndarray:
            return _shortfalls(clusters, operator.theta(rows))

        rows = training.mixture(box, _FRESH_ROWS, generator)
        values = figures(rows)
        starts = rows[np.argsort(-values)[:_STARTS]]
        peaks, heights = training.climb(figures, box, starts, _CLIMBS, generator)
        failing = np.vstack([rows[values > lowest / 2], peaks[heights > lowest / 2]])
        if not len(failing) or (not left and heights.max() < 0):
            return clusters, np.vstack([cover.thetas, operator.theta(peaks)])
        cover.add(operator.theta(np.vstack([failing, starts])))
    raise NotPointwiseError


def _is_product(matrix: sparse.sparray, product: sparse.sparray) -> bool:
    return is_same(matrix, product, 4 * EPSILON)


def _least(matrix: sparse.sparray, product: sparse.sparray) -> float:
    if _is_product(matrix, product):
        return 1.0
    found = spectra.least(matrix, product)
    return 0.0 if found is None else found[0]


def _matrix(reference: np.ndarray, operator: Operator, tensors: Tensors) -> sparse.sparray:
    """Ā, the matrix of the reference tensor."""
    parts = [-reference[term] * remainder for term, remainder in tensors.remainders]
    return matrix_sum([operator.matrix(reference), *parts], len(operator.system.free))


def _allowing_for(
    remainders: list[tuple[int, sparse.sparray]], clouds: list[Cloud], matrix: sparse.sparray
) -> list[Cloud]:
    """If Ā ≥ c · (the absolute row sums of a remainder), it lowers every ratio by at most |θ|/c."""
    slack, terms = [], [term for term, _ in remainders]
    for _, remainder in remainders:
        sums = sparse.diags_array(abs(remainder).sum(axis=1), format="csr")
        if (found := spectra.least(matrix, sums)) is None:
            raise NotPointwiseError
        slack.append(1 / found[0])
    return [
        Cloud(
            cloud.principal,
            np.append(cloud.terms, terms),
            np.pad(cloud.tensors, [(0, 0), (0, len(terms)), (0, 0), (0, 0)]),
            np.append(cloud.slack, slack),
        )
        for cloud in clouds
    ]


def _against(
    reference: np.ndarray, operator: Operator, tensors: Tensors, product: sparse.sparray
) -> Pointwise:
    """The bound for the reference tensor Σ reference_q K_q."""
    drawn = operator.theta(operator.box.random(2 * _GENERIC_ROWS, operator.generator))
    generic = drawn.reshape(2, _GENERIC_ROWS, -1).mean(axis=1)
    samples, system = np.vstack([generic, operator.samples]), operator.system
    clouds = [cloud for patch in tensors.patches if (cloud := whitened(patch, reference, samples))]
    if not clouds:
        raise NotPointwiseError
    if tensors.remainders:
        clouds = _allowing_for(tensors.remainders, clouds, _matrix(reference, operator, tensors))
    clusters, thetas = _covered(operator, clouds)
    ratios, values = clusters.ratios(thetas), np.zeros(2)
    values[0] = _least(_matrix(reference, operator, tensors), product)
    if np.isfinite(ratios).all() and (ratios[:, 1] < _FADING * ratios[:, 0]).any():
        parts = [reference[term] * integral.matrix() for term, integral in tensors.principal]
        values[1] = _least(symmetric_part(system.restrict(matrix_sum(parts, system.size))), product)
    found = Pointwise(clusters, values, thetas, ratios)
    if not found.bounds.min() > 0:
        raise NotPointwiseError
    return found


def _references(operator: Operator, product: sparse.sparray) -> Iterator[np.ndarray]:
    """Rows θ̄, which need not belong to any parameter: that of the reference parameter, the one
    whose matrix is nearest to the inner product, and the mean over the box."""
    yield operator.reference
    rows = sampled(product.shape[0], _FITTED_ROWS)
    scales = 1 / np.sqrt(product.diagonal())
    vector = scales * operator.generator.standard_normal(len(scales))
    images = [(scales * (operator.term(i) @ vector))[rows] for i in range(len(operator.factors))]
    sizes = np.linalg.norm(images, axis=1)
    sizes[sizes == 0] = 1.0
    yield (
        np.linalg.lstsq(np.transpose(images) / sizes, (scales * (product @ vector))[rows])[0]
        / sizes
    )
    yield operator.samples.mean(axis=0)


def pointwise_bound(operator: Operator, product: sparse.sparray) -> Pointwise | None:
    """The best bound over the references, or None if none is positive throughout the box.

    No reference does better than the inner product itself, unless a term of lower order fades.
    """
    try:
        tensors = gather(operator.system, operator.pieces)
    except NotPointwiseError:
        return None
    found = []
    for reference in _references(operator, product):
        with suppress(NotPointwiseError):
            found.append(_against(reference, operator, tensors, product))
            if not found[-1].values[1] and _is_product(operator.matrix(reference), product):
                break
    shared = len(operator.samples) + 1  # the samples that all have been tried at
    return max(found, key=lambda each: merit(each.bounds[:shared]), default=None)
