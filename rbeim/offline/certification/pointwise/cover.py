"""Cover the points by a tree of clusters, so that the cost of a query does not follow the mesh.

Any cover gives a valid bound. The cluster with the poorest bound is bisected, until all are close
to the pointwise minimum at sampled parameters.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from rbeim.offline.certification.pointwise.clusters import (
    Clusters,
    joined,
    pointwise_minimum,
    zonotopes,
)
from rbeim.offline.certification.pointwise.tensors import NotPointwiseError
from rbeim.offline.certification.pointwise.whitening import Cloud, sampled

# The share of the pointwise minimum that is asked for where the distinct points are few, and else.
_FEW_POINTS, _SHARP, _FAIR = 128, 0.99, 0.7
# Once bisection has added each number of multiplications, the share beside that number will do.
_CONCESSIONS = ((2_000, _FAIR), (4_000, 0.5), (20_000, 0.3), (100_000, 0.1), (400_000, -np.inf))
_PROBED_ENTRIES = 2048  # of a term's tensors, at the points that stand for the pointwise minimum
# A bisected cluster is kept if it can stand for so many others at this share of the samples.
_DESCENDANTS, _OFTEN = 4, 0.4
_DEPENDENT = 1e-8  # the least weight of a combination of factors, as of sin² + cos² − 1
_TINY = 1e-100  # makes 0 a fair share of 0


@dataclass(eq=False)
class _Node:
    """A cluster, and the points that its two children have or would have."""

    cloud: Cloud
    cluster: Clusters
    halves: tuple[np.ndarray, ...]
    children: list["_Node"] = field(default_factory=list)

    def leaves(self) -> Iterator["_Node"]:
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()


class Cover:
    """Raises NotPointwiseError once it meets a point whose tensor is not positive at a sample.

    For each row of `thetas`, `minima` holds the least ratio seen at a principal point, and at any.
    """

    def __init__(self, clouds: list[Cloud], thetas: np.ndarray) -> None:
        self.thetas, self.minima = thetas, np.full((2, len(thetas)), np.inf)
        self._few = sum(len(cloud.tensors) - 1 for cloud in clouds) < _FEW_POINTS
        self._goal, self._work = _SHARP if self._few else _FAIR, 0
        self._probes: dict[Cloud, list[np.ndarray]] = {cloud: [] for cloud in clouds}
        for cloud in clouds:
            most = max(_PROBED_ENTRIES // cloud.tensors[0, 0].size // len(clouds), 2)
            self._probe(cloud, sampled(len(cloud.tensors), _FEW_POINTS if self._few else most))
        self._metrics = {cloud: self._metric(cloud) for cloud in clouds}
        self._roots = [self._node(cloud, np.arange(len(cloud.tensors))) for cloud in clouds]
        self._refine()

    def add(self, thetas: np.ndarray) -> None:
        """Refine for more samples."""
        first, self.thetas = len(self.thetas), np.vstack([self.thetas, thetas])
        self.minima = np.hstack([self.minima, np.full((2, len(thetas)), np.inf)])
        for cloud, points in self._probes.items():
            self._lower_minima(cloud, np.concatenate(points), first)
        self._refine()

    def clusters(self) -> Clusters:
        listed = [entry for root in self._roots for entry in self._listed(root)]
        return joined([cluster for cluster, _ in listed], [number for _, number in listed])

    def _listed(self, node: _Node) -> list[tuple[Clusters, int]]:
        """The clusters to keep, each with the number of those after it that it stands for."""
        below = [entry for child in node.children for entry in self._listed(child)]
        if below and (
            self._few or len(below) < _DESCENDANTS or (self._shares(node) >= 1).mean() < _OFTEN
        ):
            return below
        return [(node.cluster, len(below)), *below]

    def _probe(self, cloud: Cloud, points: np.ndarray) -> None:
        self._probes[cloud].append(points)
        self._lower_minima(cloud, points, 0)

    def _lower_minima(self, cloud: Cloud, points: np.ndarray, first: int) -> None:
        seen = self.minima[0 if cloud.principal else 1 :, first:]
        np.minimum(seen, pointwise_minimum(cloud, points, self.thetas[first:]), out=seen)
        if not ((self.minima[0] > 0).all() and (self.minima[1] >= 0).all()):
            raise NotPointwiseError

    def _shares(self, node: _Node) -> np.ndarray:
        """The node's bound over the pointwise minimum, at each sample."""
        kind = 0 if node.cloud.principal else 1
        bounds = node.cluster.ratios(self.thetas)[:, kind]
        return np.asarray((bounds + _TINY) / (self.minima[kind] + _TINY))

    def _metric(self, cloud: Cloud) -> np.ndarray:
        """T such that |Tm| measures Σ θ_q m_q over the samples, beside the pointwise minimum."""
        minima = self.minima[0 if cloud.principal else 1, :, None]
        rows = self.thetas[:, cloud.terms] / np.where(minima > 0, minima, np.inf)
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes == 0] = 1.0
        squares, vectors = np.linalg.eigh((rows / sizes).T @ (rows / sizes))
        return np.asarray(np.sqrt(np.maximum(squares, _DEPENDENT))[:, None] * vectors.T * sizes)

    def _node(self, cloud: Cloud, members: np.ndarray) -> _Node:
        """With the fewest generators that reach the goal, or else with the best bound."""
        position, choices = zonotopes(cloud, members, self._metrics[cloud])
        self._probe(cloud, members[[position.argmin(), position.argmax()]])
        upper = position > (position.min() + position.max()) / 2
        if upper.all() or not upper.any():
            upper = np.arange(len(members)) >= len(members) / 2
        halves, shares = (members[~upper], members[upper]) if len(members) > 1 else (), {}
        for cluster in choices:
            node = _Node(cloud, cluster, halves)
            shares[node] = self._shares(node).min()
            if shares[node] >= self._goal:
                break
        return max(shares, key=shares.__getitem__)

    def _refine(self) -> None:
        waiting: list[tuple[float, int, _Node]] = []
        new, age = [leaf for root in self._roots for leaf in root.leaves()], count()
        while True:
            for node in new:
                if node.halves:
                    heapq.heappush(waiting, (self._shares(node).min(), next(age), node))
            conceded = [share for work, share in _CONCESSIONS if self._work >= work]
            self._goal = min([self._goal, *conceded])
            if not waiting or waiting[0][0] >= self._goal:
                return
            node = heapq.heappop(waiting)[2]
            node.children = new = [self._node(node.cloud, half) for half in node.halves]
            node.halves = ()
            self._work += sum(child.cluster.work for child in new) - node.cluster.work
