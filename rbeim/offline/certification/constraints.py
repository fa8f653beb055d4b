"""The successive constraint method: a coercivity bound from those at anchor parameters."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from rbeim.compiled import kernel
from rbeim.linalg import spectra
from rbeim.linalg.factor import Solver, positive_factor
from rbeim.offline.certification.bounds import NO_BOUND, stability
from rbeim.offline.certification.symmetric_parts import Operator
from rbeim.offline.greedy import fresh_figures, greedy
from rbeim.offline.parameter_space import training
from rbeim.online.kernels.data.layout import Method, Stability
from rbeim.online.kernels.errors.stability import constrained_bound

_SHARP_ANCHORS, _MAX_ANCHORS = 16, 256
_FEW_TERMS, _MANY_TERMS = 8, 16  # with more terms, each anchor helps less
_SHARP, _FAIR = 0.5, 0.9  # the share by which the lower bound may fall short of the upper bound
_CANCELLING = 100  # terms cancel if their sizes sum to so many times the constant


@kernel
def linear_program(
    factors: Any, anchors: Any, values: Any, limits: Any, theta: Any, scratch: Any
) -> float:
    return constrained_bound(factors, anchors, values, limits, theta, scratch)


class Pencil(Protocol):
    """Symmetric terms Σ θ_q A_q against a positive definite matrix."""

    def least(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        """A proven lower bound on the spectrum, and each term's Rayleigh quotient at a vector near
        its end. None if there is no bound of the sign that is wanted."""

    def limits(self) -> np.ndarray:
        """Proven bounds on each term's spectrum, as (2, terms)."""


class Energy:
    """The pencil of an operator's symmetric parts against an inner product."""

    def __init__(self, operator: Operator, product: Any, factor: Solver) -> None:
        self.operator, self.product, self.factor = operator, product, factor
        self.terms = [operator.term(index) for index in range(len(operator.factors))]

    def quotients(self, vector: np.ndarray) -> np.ndarray:
        energies = np.array([vector @ (term @ vector) for term in self.terms])
        return np.asarray(energies / (vector @ (self.product @ vector)))

    def least(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        found = spectra.least(self.operator.matrix(theta), self.product)
        return found and (found[0], self.quotients(found[1]))

    def limits(self) -> np.ndarray:
        pairs = zip(self.terms, self.operator.signs, strict=True)
        return np.array([spectra.limits(*pair, self.product, self.factor) for pair in pairs]).T


class _Constraints:
    """The successive constraint method, as a surrogate whose figure is 1 − lower/upper bound.

    For a spectrum that is negative it is 1 − upper/lower bound.
    """

    def __init__(self, operator: Operator, pencil: Pencil) -> None:
        self.operator, self.pencil = operator, pencil
        self.most = 0  # anchors
        self.anchors: list[np.ndarray] = []
        self.values: list[float] = []
        self.quotients: list[np.ndarray] = []
        self.definite = self._anchor(operator.reference)
        if self.definite:
            self.limits = pencil.limits()

    def _anchor(self, theta: np.ndarray) -> bool:
        if (found := self.pencil.least(theta)) is None:
            return False
        self.anchors.append(theta)
        self.values.append(found[0])
        self.quotients.append(found[1])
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
        if self.values[0] < 0:
            return np.asarray(1 - upper / lower)
        return np.where(upper > 0, 1 - lower / np.where(upper > 0, upper, 1), np.inf)

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        if len(self.anchors) >= self.most:
            return "limit"
        self.definite = self._anchor(self.operator.theta(rows[:1])[0])
        return None if self.definite else "indefinite"


def _fitted(method: _Constraints, sharp: float = _SHARP) -> Stability:
    """A few anchors aim at a sharp bound, and the rest at a fair one."""
    operator, terms = method.operator, len(method.operator.factors)
    if not method.definite:
        return NO_BOUND

    def failing(gap: float) -> np.ndarray:
        rows, figures = fresh_figures(method, operator.box, 1024, operator.generator, 4)
        return rows[figures > gap]

    rows = training.start(operator.points, operator.box, 128, operator.generator)
    method.most = _SHARP_ANCHORS if terms <= _FEW_TERMS else 1
    stopped = greedy(method, rows, sharp, lambda: failing(sharp))
    if stopped and method.definite:
        method.most = _MAX_ANCHORS if terms <= _MANY_TERMS else _MAX_ANCHORS // 4
        stopped = greedy(method, rows, _FAIR, lambda: failing(_FAIR))
    usable = method.definite and not (stopped and len(failing(0.9999)))
    return method.bound() if usable else NO_BOUND


def constraints_of(operator: Operator, pencil: Pencil, sharp: float) -> Stability:
    """For any pencil. The first anchors aim to fall short by no more than the share `sharp`."""
    return _fitted(_Constraints(operator, pencil), sharp)


def successive_constraints(operator: Operator, product: Any, factor: Solver) -> Stability:
    """In the inner product X; or else in a norm G ≥ cX, which gives c times its own bound.

    That is for terms that are far larger in X than their sum is, as those of a slender solid whose
    shape changes. G is the sum of the semidefinite terms, each at the mean size of its factor.
    """
    method = _Constraints(operator, Energy(operator, product, factor))
    if method.definite and not operator.signs.all():
        sizes = np.abs(operator.reference) @ np.abs(method.limits).max(axis=0)
        if sizes > _CANCELLING * method.values[0]:
            norm = operator.matrix(operator.signs * np.abs(operator.samples).mean(axis=0))
            if (found := spectra.least(norm, product)) and (own := positive_factor(norm)):
                if (
                    bound := _fitted(_Constraints(operator, Energy(operator, norm, own)))
                ) is NO_BOUND:
                    return NO_BOUND
                scale = found[0]
                return replace(bound, values=scale * bound.values, limits=scale * bound.limits)
    return _fitted(method)
