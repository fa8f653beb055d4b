"""The matrix of an affine wave problem as Σ c_j(μ) B_j, with real B_j that are mostly semidefinite.

A rotation needs the damping to be seen in the stiffness's or the mass's own coefficient. So parts
that are multiples of each other are one, and a part of the damping may give a share to another.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.groups import Role
from rbeim.fem.system import System, matrix_sum
from rbeim.fem.waves.parts import signed_parts
from rbeim.linalg import spectra
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.factor import Factor
from rbeim.linalg.symmetry import is_same, is_symmetric, symmetric_part

_SAME = 1e-13  # two matrices that differ by this share of their diagonal are multiples
_SHARES = 0.9, 0.5, 0.1  # of the most that the diagonals allow one part to give to another


@dataclass(frozen=True, eq=False)
class Part:
    """`terms` · θ times a real `matrix` over the free dofs."""

    matrix: sparse.csr_array
    terms: np.ndarray
    is_semidefinite: bool


def _ratios(part: Part, other: Part) -> np.ndarray:
    """Of their diagonals, where the other's is not zero."""
    below = other.matrix.diagonal()
    return np.asarray(part.matrix.diagonal()[below > 0] / below[below > 0])


def _merged(parts: list[Part]) -> list[Part]:
    found: list[Part] = []
    for part in parts:
        for index, other in enumerate(found):
            if part.is_semidefinite and other.is_semidefinite:
                ratio = float(np.median(_ratios(part, other)))
                if ratio > 0 and is_same(part.matrix, ratio * other.matrix, _SAME):
                    found[index] = replace(other, terms=other.terms + ratio * part.terms)
                    break
        else:
            found.append(part)
    return found


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Of a `system`, whose inner product over its complex or real free dofs is `product`.

    The parts' `terms` go with the pieces of the system's stiffness.
    """

    system: System
    product: sparse.csr_array
    factor: Factor
    parts: list[Part]

    @classmethod
    def of(cls, system: System, product: sparse.csr_array) -> "Decomposition":
        halves, parts = system.halves or system, []
        factors = np.array([piece.factor for piece in system.of(Role.STIFFNESS)])
        for piece in halves.of(Role.STIFFNESS):
            terms = piece.phase * (factors == piece.factor).astype(complex)
            for each in signed_parts(piece):
                matrix = halves.restrict(each.value)
                if each.sign and matrix.diagonal().any():
                    own = symmetric_part(matrix)
                    parts.append(Part(each.sign * own, each.sign * terms, True))
                    matrix = matrix[:0] if is_symmetric(matrix) else matrix - own
                if matrix.count_nonzero():
                    parts.append(Part(matrix, terms, False))
        return cls(system, product, Factor(product, pivoting=False), _merged(parts))

    @property
    def terms(self) -> np.ndarray:
        return np.array([part.terms for part in self.parts])

    @property
    def semidefinite(self) -> np.ndarray:
        return np.array([part.is_semidefinite for part in self.parts])

    @cached_property
    def is_symmetric(self) -> bool:
        return all(part.is_semidefinite or is_symmetric(part.matrix) for part in self.parts)

    @cached_property
    def norms(self) -> np.ndarray:
        """Proven bounds on the norms of the parts that are not semidefinite, and 0 for the rest."""
        return np.array([0.0 if e.is_semidefinite else self._norm(e.matrix) for e in self.parts])

    def _norm(self, matrix: sparse.csr_array) -> float:
        product, factor = self.product, self.factor
        if not is_symmetric(matrix):
            matrix = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
            product = sparse.block_diag([product, product], format="csr")
            factor = Factor(product, pivoting=False)
        return float(np.abs(spectra.limits(symmetric_part(matrix), 0, product, factor)).max())

    def thetas(self, rows: np.ndarray) -> np.ndarray:
        """The factors of the stiffness's pieces at some parameter rows, as (rows, pieces)."""
        points = np.column_stack([rows, np.zeros(len(rows))])
        return self.system.thetas(points, self.system.of(Role.STIFFNESS))

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """c at some parameter rows, as (rows, parts)."""
        return np.asarray(self.thetas(rows) @ self.terms.T)

    def combined(self, weights: np.ndarray) -> Any:
        """Σ weights_j B_j."""
        pairs = zip(weights, self.parts, strict=True)
        return matrix_sum([w * part.matrix for w, part in pairs if w], self.product.shape[0])

    def shared(self, giver: int, taker: int) -> "Decomposition | None":
        """With γ times the taker's matrix moved out of the giver's, if the rest is semidefinite."""
        one, other = self.parts[giver], self.parts[taker]
        most = _ratios(one, other).min()
        for share in _SHARES if most > 0 else ():
            rest = sparse.csr_array(one.matrix - share * most * other.matrix)
            if spectra.is_semidefinite(rest):
                parts = list(self.parts)
                parts[giver] = replace(one, matrix=rest)
                parts[taker] = replace(other, terms=other.terms + share * most * one.terms)
                return replace(self, parts=parts)
        return None

    def misfits(self) -> list[Any]:
        """For each piece of the stiffness, a bound on each entry of what the proofs do not see:
        what the parts leave of it, and the round-off in the tests of their signs."""
        halves, found = self.system.halves or self.system, []
        for index, piece in enumerate(self.system.of(Role.STIFFNESS)):
            own = [each for each in halves.of(Role.STIFFNESS) if each.factor == piece.factor]
            whole = halves.restrict(matrix_sum([e.phase * e.value for e in own], halves.size))
            terms = self.terms[:, index]
            pairs = zip(np.abs(terms), self.parts, strict=True)
            sizes = matrix_sum([w * abs(e.matrix) for w, e in pairs if w], whole.shape[0])
            allowance = spectra.SPECTRA + len(self.parts) * EPSILON
            found.append(abs(whole - self.combined(terms)) + allowance * sizes)
        return found
