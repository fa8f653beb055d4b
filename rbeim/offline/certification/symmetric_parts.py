"""The symmetric parts of an operator's terms, and their factors over the box."""

from typing import Any

import numpy as np

from rbeim.fem.system import Piece, System, at, matrix_sum
from rbeim.linalg.symmetry import symmetric_part
from rbeim.offline.parameter_space import training
from rbeim.parameters import Box


def timed_box(system: System, box: Box) -> Box:
    """The box of points: the parameters, and then the time."""
    end = system.evolution.end if system.evolution else 0.0
    return Box(np.append(box.low, 0.0), np.append(box.high, end), np.append(box.logarithmic, False))


class Operator:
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
        return self.system.thetas(points, self.pieces)

    def term(self, index: int) -> Any:
        return symmetric_part(self.system.restrict(self.pieces[index].value))

    def matrix(self, theta: np.ndarray) -> Any:
        parts = [weight * piece.value for weight, piece in zip(theta, self.pieces, strict=True)]
        return symmetric_part(self.system.restrict(matrix_sum(parts, self.system.size)))
