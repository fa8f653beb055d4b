"""Polynomial interpolation on a sparse grid of Leja points, which grows where it is needed."""

from itertools import compress

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from rbeim.approx.common.columns import block_width

_MAX_DEGREE = 64

# A term lists its columns in order, each as often as its degree: (0, 0, 3) is like x₀²x₃.
Term = tuple[int, ...]


def _leja_points(anchors: np.ndarray) -> np.ndarray:
    """A sequence in (−1, 1) from each anchor. The weight suits the mean-square norm."""
    grid = np.cos(np.linspace(0, np.pi, 2001))[1:-1]
    heights = np.tile((1 - grid**2) ** 0.25, (len(anchors), 1))
    points = [anchors]
    for _ in range(_MAX_DEGREE):
        heights *= np.abs(grid - points[-1][:, None])
        points.append(grid[heights.argmax(axis=1)])
    return np.array(points)


def _lowered(term: Term, column: int) -> Term:
    place = term.index(column)
    return term[:place] + term[place + 1 :]


class SparseGrid:
    """A sum of products of Newton polynomials on the unit cube, with one point for each term.

    The first point is off the centre, and differently so in each column. At the centre a product
    such as x₀x₁ vanishes along both axes, and neither column would ever be refined.
    """

    def __init__(self, dimension: int, generator: np.random.Generator) -> None:
        self.dimension = dimension
        anchors = generator.uniform(0.1, 0.3, dimension) * generator.choice([-1, 1], dimension)
        self.nodes = _leja_points(anchors)
        self.scales = np.ones((_MAX_DEGREE + 1, dimension))
        gauss, weights = legendre.leggauss(_MAX_DEGREE + 1)
        orthonormal = legendre.legvander(gauss, _MAX_DEGREE) * np.sqrt(
            2 * np.arange(len(gauss)) + 1
        )
        newton = self._newton(np.tile(gauss[:, None], dimension), _MAX_DEGREE)
        in_legendre = newton @ (orthonormal * weights[:, None] / 2)
        self.scales = np.linalg.norm(in_legendre, axis=2)
        self.in_legendre = (
            in_legendre / self.scales[..., None]
        )  # by degree, column, Legendre degree
        self.terms: dict[Term, int] = {}
        self.surpluses = np.empty((0, 0))
        self.slots = np.empty((0, 0), np.int64)  # each term's factors, as rows of the Newton table
        self.sizes: dict[Term, float] = {}
        self.raised: dict[Term, set[int]] = {}  # the columns in which a term has a successor
        self.candidates: dict[Term, tuple[float, int]] = {(): (0.0, 0)}  # forecast, columns coupled
        self.tally = np.zeros((2, dimension + 1))  # squared sizes found and forecast, by coupling

    def _newton(self, points: np.ndarray, degree: int) -> np.ndarray:
        """The polynomials of unit norm, by degree, column and point in (−1, 1)."""
        table = np.ones((degree + 1, self.dimension, len(points)))
        for k in range(degree):
            table[k + 1] = table[k] * (points - self.nodes[k]).T
        return table / self.scales[: degree + 1, :, None]

    def _slots(self, terms: list[Term]) -> np.ndarray:
        factors = [[term.count(c) * self.dimension + c for c in set(term)] for term in terms]
        width = max(self.slots.shape[1], *map(len, factors))
        return np.array([row + [0] * (width - len(row)) for row in factors], dtype=np.int64)

    def _table(self, points: np.ndarray, slots: np.ndarray) -> np.ndarray:
        degree = int(slots.max(initial=0)) // self.dimension
        return self._newton(points, degree).reshape(-1, len(points))

    def _sum(self, points: np.ndarray, *, on_grid: bool = False) -> np.ndarray:
        parts = []
        height = block_width(len(self.slots) + 8 * self.dimension, 2**23)
        for start in range(0, len(points), height):
            table = self._table(points[start : start + height], self.slots)
            design = np.ones((len(self.slots), table.shape[1]))
            for factor in self.slots.T:
                design *= table[factor]
            # At a point of the grid, only the terms below its own are not zero.
            parts.append((sparse.csr_array(design.T) if on_grid else design.T) @ self.surpluses)
        return np.vstack(parts)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return self._sum(2 * unit - 1)

    def _points(self, terms: list[Term]) -> np.ndarray:
        degrees = [np.bincount(np.array(term, int), minlength=self.dimension) for term in terms]
        return self.nodes[np.array(degrees), np.arange(self.dimension)]

    def points(self, terms: list[Term]) -> np.ndarray:
        return (self._points(terms) + 1) / 2

    def propose(self, limit: int) -> list[Term]:
        """The most promising terms whose predecessors are all in the grid.

        Forecasts are corrected by how well those for as many coupled columns have held, so that
        an additive function does not pay for every pair.
        """
        terms = list(self.candidates)
        if not terms or not limit:
            return []
        if len(self.terms) <= 2 * self.dimension:  # each column is probed to degree 2
            return [term for term in terms if len(term) <= 2 and len(set(term)) < 2][:limit]
        forecasts, couplings = np.array(list(self.candidates.values())).T
        found, expected = self.tally[:, couplings.astype(int)]
        trust = np.sqrt(np.divide(found, expected, out=np.ones(len(terms)), where=expected > 0))
        scores = forecasts * np.clip(trust, 1e-3, 1.0)
        best = np.argsort(-scores, kind="stable")[: min(limit, 4 + len(self.terms) // 8)]
        return list(compress((terms[i] for i in best), scores[best] >= scores[best[0]] / 30))

    def add(self, terms: list[Term], values: np.ndarray) -> None:
        points, slots = self._points(terms), self._slots(terms)
        own = self._table(points, slots)[slots, np.arange(len(terms))[:, None]].prod(axis=1)
        surpluses = values
        if self.terms:
            surpluses = (values - self._sum(points, on_grid=True)) / own[:, None]
        self.surpluses = np.vstack([self.surpluses.reshape(-1, values.shape[1]), surpluses])
        widened = np.pad(self.slots, ((0, 0), (0, slots.shape[1] - self.slots.shape[1])))
        self.slots = np.vstack([widened, slots])
        for term, size in zip(terms, np.linalg.norm(surpluses, axis=1), strict=True):
            forecast, coupling = self.candidates.pop(term)
            if len(term) > 1:
                self.tally[:, coupling] += size**2, forecast**2
            # A surplus may be small by chance, so a term keeps a share of its forecast.
            self.sizes[term] = max(size, forecast / 10) if term else 0.0
            self.terms[term], self.raised[term] = len(self.terms), set()
            self._offer_successors(term)

    def _offer_successors(self, term: Term) -> None:
        for column in set(term):
            self.raised[_lowered(term, column)].add(column)
        routes = [self.raised[_lowered(term, column)] for column in set(term)]
        for column in sorted(set.intersection(*routes)) if term else range(self.dimension):
            successor = tuple(sorted((*term, column)))
            if successor.count(column) <= _MAX_DEGREE:
                below = [self.sizes[_lowered(successor, c)] for c in set(successor)]
                self.candidates[successor] = min(below), len(below)

    def moments(self) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """The mean, the variance, and the variance that each column has alone and has a part in.

        They are exact sums over the coefficients in orthonormal Legendre polynomials.
        """
        coefficients = self.surpluses.copy()
        members: list[list[Term]] = [[] for _ in range(self.dimension)]
        for term in self.terms:
            for column in set(term):
                members[column].append(term)
        for column, terms in enumerate(members):
            for term in terms:  # in rising degree, so each is passed down before it receives
                row, degree = self.terms[term], term.count(column)
                place, weights = term.index(column), self.in_legendre[degree, column]
                below = [
                    self.terms[term[: place + k] + term[place + degree :]] for k in range(degree)
                ]
                coefficients[below] += np.outer(weights[:degree], coefficients[row])
                coefficients[row] *= weights[degree]
        squares = (coefficients**2).sum(axis=1)
        alone = [sum(squares[self.terms[t]] for t in ts if t[0] == t[-1]) for ts in members]
        shared = [sum(squares[self.terms[t]] for t in ts) for ts in members]
        return coefficients[0], squares[1:].sum(), np.array(alone, float), np.array(shared, float)
