"""The reference Schur complement S = B X⁻¹ Bᵀ + C of a saddle point, and the proofs about it.

S is dense, so it is applied by solves, and each inequality in it is proven by the inertia of a
sparse matrix that has it as a Schur complement. docs/flows.md gives the mathematics.
"""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rbeim.linalg import spectra
from rbeim.linalg.factor import Factor
from rbeim.linalg.inertia import negative_eigenvalues
from rbeim.linalg.krylov import arnoldi
from rbeim.linalg.orthogonal import OrthonormalRows

_SHARES = 0.99, 0.9, 0.7, 0.3, 0.05  # of an estimated eigenvalue, that a proof is tried for
_KRYLOV_STEPS = 8
_NULL = 1e-12  # an eigenvalue of the inverse under this share of the largest is only round-off


def _operator(size: int, apply: Any) -> LinearOperator:
    return LinearOperator((size, size), matvec=apply, matmat=apply, dtype=float)


@dataclass(frozen=True, eq=False)
class Schur:
    """`primal` is X, `constraint` is B and `penalty` is C, on the free dofs of their fields.

    If S `floats`, the constant is its null vector. It then acts on the multipliers whose first
    entry is zero, and the other matrices lack that row too.
    """

    primal: Any
    constraint: Any
    penalty: Any
    floats: bool

    def __reduce__(self) -> tuple[Any, ...]:  # a factor cannot be pickled
        return Schur, (self.primal, self.constraint, self.penalty, self.floats)

    @property
    def _kept(self) -> slice:
        return slice(int(self.floats), None)

    @cached_property
    def _blocks(self) -> tuple[Any, Any]:
        return self.constraint[self._kept], self.penalty[self._kept, self._kept]

    @cached_property
    def _primal_factor(self) -> Factor:
        return Factor(self.primal, pivoting=False)

    @cached_property
    def _factor(self) -> Factor:
        constraint, penalty = self._blocks
        return Factor(sparse.block_array([[self.primal, constraint.T], [constraint, -penalty]]))

    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (w, q) of least wᵀXw + qᵀCq with Bw − Cq = load, for each column. That least value
        is loadᵀ S⁻¹ load, and q = −S⁻¹ load."""
        count = self.primal.shape[0]
        whole = np.zeros((count + self._blocks[0].shape[0], *loads.shape[1:]))
        whole[count:] = loads[self._kept]
        found, q = self._factor.solve(whole), np.zeros(loads.shape)
        q[self._kept] = found[count:]
        return found[:count], q

    def _padded(self, q: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros_like(q[: int(self.floats)]), q])

    def _supremizers(self, constraint: Any, q: np.ndarray) -> np.ndarray:
        return self._primal_factor.solve(constraint.T @ q)

    def apply(self, q: np.ndarray) -> np.ndarray:
        """S q, over all the multiplier's dofs."""
        return np.asarray(
            self.constraint @ self._supremizers(self.constraint, q) + self.penalty @ q
        )

    def _largest(self, apply: Any) -> tuple[float, np.ndarray]:
        """An estimate of the largest eigenvalue of a symmetric operator against S."""
        size = self._blocks[0].shape[0]
        own = _operator(size, lambda q: self.apply(self._padded(q))[self._kept])
        inverse = SimpleNamespace(solve=lambda load: -self.solve(self._padded(load))[1][self._kept])
        return spectra.largest(_operator(size, apply), own, inverse)

    def inf_sup(self, norm: Any) -> float | None:
        """A proven β with qᵀSq ≥ β² qᵀYq for the `norm` Y; if S floats, for q orthogonal to 1."""
        constant = norm.sum(axis=1)

        def of_quotient(q: np.ndarray) -> np.ndarray:
            whole = self._padded(q)
            level = np.multiply.outer(constant, constant @ whole) / constant.sum()
            return np.asarray(norm @ whole - self.floats * level)[self._kept]

        no_loads = np.zeros((0, len(constant)))
        return self.inf_sup_beside(norm, no_loads, 1 / self._largest(of_quotient)[0])

    def inf_sup_beside(self, norm: Any, loads: np.ndarray, estimate: float) -> float | None:
        """As `inf_sup`, with qᵀSq + β²|Lq|² on the left, from an `estimate` of β².

        The rows L are the `loads`. If S floats, they must not see the constant.
        """
        for bound in (share * estimate for share in _SHARES if estimate > 0):
            border = sparse.csr_array(np.sqrt(bound) * loads)
            blocks = [
                [self.primal, self.constraint.T, None],
                [self.constraint, bound * norm - self.penalty, border.T],
                [None, border, sparse.eye_array(len(loads))],
            ]
            if negative_eigenvalues(sparse.block_array(blocks)) == norm.shape[0] - self.floats:
                return float(np.sqrt(bound))
        return None

    def lowest(self, norm: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of up to `count` least eigenvalues of S against the `norm`, and their vectors
        as rows of norm 1. If S floats, they are orthogonal to the constant."""
        constant, space = norm.sum(axis=1), OrthonormalRows(norm)

        def centred(q: np.ndarray) -> np.ndarray:
            return np.asarray(q - self.floats * (constant @ q) / constant.sum())

        def inverse(q: np.ndarray) -> np.ndarray:
            return centred(-self.solve(norm @ centred(q))[1])

        start = centred(np.random.default_rng(0).standard_normal((len(constant), count))).T
        images = arnoldi(inverse, space, start, _KRYLOV_STEPS)
        values, vectors = np.linalg.eigh(images @ (norm @ space.rows.T))
        chosen = np.flatnonzero(values > _NULL * values.max(initial=0.0))[::-1][:count]
        return 1 / values[chosen], centred(space.rows.T @ vectors[:, chosen]).T

    def alignment(self, other: Any, weight: float) -> tuple[float, np.ndarray] | None:
        """A proven φ > 0 with qᵀ(other · X⁻¹Bᵀ + weight · C)q ≥ φ qᵀSq, and a q that comes near."""
        (constraint, penalty), other = self._blocks, other[self._kept]

        def negated(q: np.ndarray) -> np.ndarray:
            crossed = other @ self._supremizers(constraint, q)
            crossed += constraint @ self._supremizers(other, q)
            return np.asarray(-crossed / 2 - weight * (penalty @ q))

        estimate, vector = self._largest(negated)
        for bound in (-share * estimate for share in _SHARES if estimate < 0):
            # The product of two matrices is a difference of two squares, of about the same size.
            rest, scaled = other - bound * constraint, -estimate * constraint
            plus, minus = ((rest + sign * scaled) / np.sqrt(-4 * estimate) for sign in (1, -1))
            blocks = [
                [self.primal, None, plus.T],
                [None, -self.primal, minus.T],
                [plus, minus, (bound - weight) * penalty],
            ]
            if negative_eigenvalues(sparse.block_array(blocks)) == sum(constraint.shape):
                return bound, self._padded(vector)
        return None

    def quotients(self, terms: list[Any], q: np.ndarray) -> np.ndarray:
        """qᵀ B_k X⁻¹Bᵀ q for each of the `terms` B_k, and last qᵀCq, all over qᵀSq.

        The quotient of a single term sees the constant, so q must be the one orthogonal to it.
        """
        w, energy = self._supremizers(self.constraint, q), q @ (self.penalty @ q)
        parts = np.array([*(q @ (term @ w) for term in terms), energy])
        return np.asarray(parts / (w @ (self.primal @ w) + energy))
