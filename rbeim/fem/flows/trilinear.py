"""A term that is quadratic in the solution, such as convection, kept exactly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbeim.fem.integrand import Integrand
from rbeim.fem.terms.jets import CellJets


@dataclass(frozen=True, eq=False)
class Trilinear:
    """N(u) = Σ_q θ[factors[q]] · Σ dx · Σ_e coefficients[q, e] · v_a · u_b · u_c, on the left.

    Row e of `slots` is (a, b, c), which index the `jets` of the test function v and of u. The last
    axis of `coefficients` has the points, or length 1. `diffusive` marks the slots whose a and c
    are the same derivative of one field, as in a conductivity that is linear in u.
    """

    factors: np.ndarray
    slots: np.ndarray
    coefficients: np.ndarray
    diffusive: np.ndarray
    jets: CellJets
    label: str

    @cached_property
    def tests(self) -> np.ndarray:
        """The jets of the test function that some slot has."""
        return np.unique(self.slots[:, 0])

    def _at(self, theta: np.ndarray) -> np.ndarray:
        return np.tensordot(theta[self.factors], self.coefficients, 1)

    def slopes(self, coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
        """∂(flux against each of the `tests`)/∂(each jet of u), as (points, tests, jets, ...).

        `states` is (points, jets, ...), and `coefficients` is (slots, points, ...) or broadcasts.
        """
        slopes = np.zeros((len(states), len(self.tests), *states.shape[1:]))
        rows = np.searchsorted(self.tests, self.slots[:, 0])
        for row, (_, b, c), weight in zip(rows, self.slots, coefficients, strict=True):
            slopes[:, row, b] += weight * states[:, c]
            slopes[:, row, c] += weight * states[:, b]
        return slopes

    def force(self, theta: np.ndarray, u: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
        """N(u) and, if asked, its Jacobian."""
        states, coefficients = self.jets.of(u), self._at(theta)
        flux = np.zeros(states.shape)
        for (a, b, c), weight in zip(self.slots, coefficients, strict=True):
            flux[:, a] += weight * states[:, b] * states[:, c]
        value = self.jets.tested(flux[:, :, None])[:, 0]
        if not derive:
            return value, 0
        slopes = self.slopes(coefficients, states)
        return value, self.jets.matrix(self.jets.blocks(slopes, self.tests))

    def tested_with(self, term: int, w: np.ndarray) -> Any:
        """The symmetric Q with uᵀQu = wᵀN(u), for one affine term without its factor."""
        tests = self.jets.of(w)
        tensor = np.zeros((*tests.shape, tests.shape[1]))
        for (a, b, c), weight in zip(self.slots, self.coefficients[term], strict=True):
            tensor[:, b, c] += weight * tests[:, a]
        matrix = self.jets.matrix(self.jets.blocks(tensor))
        return (matrix + matrix.T) / 2

    def diffusion(self, theta: np.ndarray, u: np.ndarray) -> Integrand:
        """The `diffusive` slots as a bilinear form, with their other jet frozen at u."""
        states = self.jets.of(u)
        tensor = np.zeros((*states.shape, states.shape[1]))
        kept = self.diffusive
        for (a, b, c), weight in zip(self.slots[kept], self._at(theta)[kept], strict=True):
            tensor[:, a, c] += weight * states[:, b]
        return self.jets.integrand(self.jets.blocks(tensor))
