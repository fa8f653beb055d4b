"""Two pencils for the successive constraint method, which a saddle point needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.linalg import spectra
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.symmetry import is_same
from rbeim.offline.certification.constraints import Energy
from rbeim.offline.flows.schur import Schur

_CEILING_SHARES = 1.02, 1.2, 2.0, 10.0  # of an estimate, that a proof is tried for


class Ceiling(Energy):
    """The pencil of minus the operator, whose least eigenvalue is minus the largest."""

    def least(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        matrix = self.operator.matrix(theta)
        if is_same(matrix, self.product, 4 * EPSILON):
            return -1.0, -self.quotients(np.ones(matrix.shape[0]))
        estimate, vector = spectra.largest(matrix, self.product, self.factor)
        for bound in (share * estimate for share in _CEILING_SHARES if estimate > 0):
            if spectra.is_above(-matrix, self.product, -bound):
                return -bound, -self.quotients(vector)
        return None

    def limits(self) -> np.ndarray:
        return -super().limits()[::-1]


@dataclass(frozen=True, eq=False)
class Alignment:
    """The pencil of B(μ) X⁻¹B̄ᵀ + C̄ against the reference Schur complement. C̄ is the last term."""

    schur: Schur
    terms: list[Any]
    norms: np.ndarray  # of each term, from the Schur complement's norm to the dual primal one
    constant: np.ndarray  # Y·1 for the multiplier's norm Y

    def least(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        parts = [weight * term for weight, term in zip(theta, self.terms, strict=False)]
        if (found := self.schur.alignment(sum(parts[1:], parts[0]), theta[-1])) is None:
            return None
        q = found[1] - self.schur.floats * (self.constant @ found[1]) / self.constant.sum()
        return found[0], self.schur.quotients(self.terms, q)

    def limits(self) -> np.ndarray:
        top = float(self.schur.penalty.nnz > 0)
        return np.array([[*-self.norms, 0.0], [*self.norms, top]])
