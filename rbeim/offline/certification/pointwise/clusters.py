"""Clusters of points, in the arrays that the kernel reads.

A cluster is a zonotope of tuples (M_q): a centre, plus generators along its principal directions
with weights in [−1, 1], plus a remainder of bounded norm.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rbeim.compiled import kernel
from rbeim.linalg.compensated import EPSILON
from rbeim.offline.certification.pointwise.whitening import RUN_ENTRIES, Cloud, norms, sampled
from rbeim.online.kernels.data.layout import cluster_table
from rbeim.online.kernels.data.scratch import pencil_length
from rbeim.online.kernels.errors.pointwise import least_ratios

_GENERATORS = (0, 1, 2, 4, 8, 16, 32)  # the numbers that are tried
_AXIS_POINTS = 256  # from which the principal directions are taken
_OVERHEAD = 20  # of visiting a cluster, in multiplications


@dataclass(frozen=True, eq=False)
class Clusters:
    """The three arrays that `Stability` describes, with indices of terms for its factors."""

    table: np.ndarray
    terms: np.ndarray
    tensors: np.ndarray

    @property
    def work(self) -> int:
        """About the number of multiplications that it takes to visit them all."""
        order, terms, generators = self.table.T[1:4]
        products = np.where(order > 1, 2 * order**3, 0)
        return int((_OVERHEAD + (1 + generators) * (terms * order**2 + products)).sum())

    def ratios(self, thetas: np.ndarray) -> np.ndarray:
        """For each row of θ, the least bound of a principal cluster and of any other."""
        found, scratch = np.empty((len(thetas), 2)), np.empty(pencil_length(self.table))
        _ratios(self.table, self.terms, self.tensors, np.ascontiguousarray(thetas), scratch, found)
        return found


@kernel
def _ratios(
    table: np.ndarray,
    terms: np.ndarray,
    tensors: np.ndarray,
    thetas: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(len(thetas)):
        out[row, 0], out[row, 1] = least_ratios(table, terms, tensors, thetas[row], scratch)


def _packed(cloud: Cloud, matrices: np.ndarray, remainder: np.ndarray | float) -> Clusters:
    """`matrices` is (clusters, terms, the centre and then the generators, order, order)."""
    number, terms, layers, order, _ = matrices.shape
    # This covers the rounding in the zonotope, in the kernel's sums, and in its small products.
    sizes = norms(matrices).sum(axis=2) + remainder
    rounding = 4 * (order**2 + terms + layers) * EPSILON * sizes
    slack = cloud.slack + remainder + rounding
    rows = np.concatenate([slack[..., None], matrices.reshape(number, terms, -1)], axis=2)
    shapes = np.tile([cloud.principal, order, terms, layers - 1, 0], (number, 1))
    return Clusters(cluster_table(shapes), np.tile(cloud.terms, number), rows.ravel())


def joined(parts: list[Clusters], descendants: list[int]) -> Clusters:
    """Single clusters in a row. Each holds the points of so many of those that follow it."""
    shapes = np.column_stack([np.vstack([part.table[:, :4] for part in parts]), descendants])
    terms, tensors = [part.terms for part in parts], [part.tensors for part in parts]
    return Clusters(cluster_table(shapes), np.concatenate(terms), np.concatenate(tensors))


def pointwise_minimum(cloud: Cloud, points: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """The least ratio over some points, for each row of θ."""
    return np.asarray(_packed(cloud, cloud.tensors[points, :, None], 0.0).ratios(thetas).min(1))


def _box(ends: tuple[tuple[np.ndarray, np.ndarray], ...]) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the half widths of the box round some boxes, each as (low, high)."""
    low, high = np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))
    return (low + high) / 2, (high - low) / 2


def zonotopes(
    cloud: Cloud, members: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, Iterator[Clusters]]:
    """The members' coordinates along their first principal direction, and ever finer zonotopes
    that hold them. Lengths are taken after the `metric`, (terms, terms), has acted."""
    some = cloud.tensors[members[sampled(len(members), _AXIS_POINTS)]]
    mean, shape = some.mean(axis=0), (len(metric), cloud.tensors[0, 0].size)
    some = metric @ (some - mean).reshape(-1, *shape)
    axes = np.linalg.svd(some.reshape(len(some), -1), full_matrices=False)[2]
    axes = axes[: _GENERATORS[-1]].reshape(-1, *shape)
    duals = (metric.T @ axes).reshape(-1, *mean.shape)
    axes = np.linalg.solve(metric, axes).reshape(duals.shape)
    axes = (axes + axes.swapaxes(2, 3)) / 2
    runs = np.array_split(members, 1 + len(members) * mean.size // RUN_ENTRIES)

    def split(run: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates along the first axes, and what those leave."""
        tensors = cloud.tensors[run] - mean
        coordinates = np.tensordot(tensors, duals[:kept], ((1, 2, 3), (1, 2, 3)))
        return coordinates, tensors - np.tensordot(coordinates, axes[:kept], 1)

    def zonotope(kept: int) -> Clusters:
        ends = [[(part.min(axis=0), part.max(axis=0)) for part in split(run, kept)] for run in runs]
        (shifts, reaches), (middle, radii) = map(_box, zip(*ends, strict=True))
        centre = mean + middle + np.tensordot(shifts, axes[:kept], 1)
        matrices = np.concatenate([centre[None], reaches[:, None, None, None] * axes[:kept]])
        return _packed(cloud, matrices.swapaxes(0, 1)[None], norms(radii))

    position = np.concatenate([split(run, 1)[0][:, 0] for run in runs])
    return position, map(zonotope, dict.fromkeys(min(each, len(axes)) for each in _GENERATORS))
