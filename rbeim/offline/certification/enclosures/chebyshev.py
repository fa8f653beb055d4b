"""Interpolation at the points cos(kπ/n), and its error for a function that is analytic nearby."""

import math

import numpy as np

from rbeim.linalg.compensated import EPSILON
from rbeim.offline.certification.enclosures.strips import FUNCTIONS, Strip, widened

Array = np.ndarray

NODE_ERROR = 16 * EPSILON  # of a rounded node, beside the larger end of its interval
MOST_DEGREE = 64  # in one parameter
# Covers the rounding in the sum of up to 65³ coefficients, and in any other sum of positive terms.
SUMS = 1 + 1e-5


def nodes(low: float, high: float, degree: int) -> Array:
    unit = np.cos(np.pi * np.arange(degree + 1) / degree)
    return np.clip((low + high) / 2 + (high - low) / 2 * unit, low, high)


def around(low: float, high: float, radius: Array) -> Strip:
    """A strip that holds the Bernstein ellipse of an interval, whose half axes sum to `radius`."""
    half = (high - low) / 2 * (1 + FUNCTIONS)
    beyond = half * (radius - 1) ** 2 / (2 * radius)
    return widened(low - beyond, high + beyond, half * (radius - 1 / radius) / 2)


def lebesgue(degree: int) -> float:
    """A bound on the norm of the interpolation."""
    return 1 + 2 / math.pi * math.log(degree + 1)


def degrees_for(error: float, radii: Array, moduli: Array) -> Array:
    """The n at which 4Mρ⁻ⁿ / (ρ − 1) is `error`, for the `radii` ρ and the `moduli` M."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(np.log(4 * moduli / (radii - 1) / error) / np.log(radii))


def truncation(degrees: list[int], radii: Array, moduli: Array) -> float:
    """A bound on the error of interpolating in one parameter after another."""
    total, norm = 0.0, 1.0
    for degree, radius, modulus in zip(degrees, radii, moduli, strict=True):
        total += norm * 4 * modulus * radius**-degree / (radius - 1)
        norm *= lebesgue(degree)
    return total


def _transform(degree: int) -> Array:
    """The matrix that takes a row of values at the nodes to its Chebyshev coefficients."""
    steps, halved = np.arange(degree + 1), np.ones(degree + 1)
    halved[[0, -1]] = 0.5
    angles = np.pi * (np.outer(steps, steps) % (2 * degree)) / degree
    return np.asarray(2 / degree * np.outer(halved, halved) * np.cos(angles))


class Grid:
    """All combinations of the nodes of some intervals, with the last parameter running fastest.

    Each of the `axes` has one parameter's nodes, and broadcasts with the others.
    """

    def __init__(self, low: Array, high: Array, degrees: list[int]) -> None:
        self.axes = list(np.ix_(*map(nodes, low, high, degrees)))
        self.shape = tuple(degree + 1 for degree in degrees)
        self.lebesgue = math.prod(map(lebesgue, degrees))
        self._transforms = list(map(_transform, degrees))

    def node(self, index: int) -> Array:
        return np.array([np.broadcast_to(each, self.shape).flat[index] for each in self.axes])

    def largest(self, values: Array) -> Array:
        """For each row of values, a bound on its interpolant: the sum of its |coefficients|."""
        count, later = len(values), 1
        for matrix in reversed(self._transforms):
            if later == 1:
                values = values.reshape(-1, len(matrix)) @ matrix
            else:
                values = matrix.T @ values.reshape(-1, len(matrix), later)
            later *= len(matrix)
        return np.asarray(SUMS * np.abs(values).reshape(count, -1).sum(axis=1))
