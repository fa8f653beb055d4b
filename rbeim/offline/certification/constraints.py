"""The successive constraint method: a coercivity bound from those at anchor parameters."""

from typing import Any

import numpy as np

from rbeim.compiled import kernel
from rbeim.linalg import spectra
from rbeim.linalg.factor import Solver
from rbeim.offline.certification.bounds import NO_BOUND, stability
from rbeim.offline.certification.symmetric_parts import Operator
from rbeim.offline.greedy import fresh_figures, greedy
from rbeim.offline.parameter_space import training
from rbeim.online.kernels.data.layout import Method, Stability
from rbeim.online.kernels.errors.stability import constrained_bound

_MAX_ANCHORS = 256
_GAP = 0.5  # the share by which SCM's lower bound may fall short of its upper bound


@kernel
def linear_program(
    factors: Any, anchors: Any, values: Any, limits: Any, theta: Any, scratch: Any
) -> float:
    return constrained_bound(factors, anchors, values, limits, theta, scratch)


class _Constraints:
    """The successive constraint method, as a surrogate whose figure is 1 − lower/upper bound."""

    def __init__(self, operator: Operator, product: Any, factor: Solver) -> None:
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
        lower = np.array([linear_program(*arrays, theta, scratch) for theta in thetas])
        upper = (thetas @ np.transpose(self.quotients)).min(axis=1)
        return np.where(upper > 0, 1 - lower / np.where(upper > 0, upper, 1), np.inf)

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        # With many terms each anchor helps little, so a bound that is fair will do.
        poor, fair = (_MAX_ANCHORS, 16) if len(self.terms) <= 8 else (_MAX_ANCHORS // 4, 1)
        if len(self.anchors) >= (poor if figures[0] > 0.9 else fair):
            return "limit"
        self.definite = self._anchor(self.operator.theta(rows[:1])[0])
        return None if self.definite else "indefinite"


def successive_constraints(operator: Operator, product: Any, factor: Solver) -> Stability:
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
