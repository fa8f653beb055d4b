"""The result of EIM, DEIM and gEIM."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.columns import BLOCK_BYTES, block_width
from rbeim.approx.common.results import Result, within
from rbeim.errors import InputError


@dataclass(frozen=True, eq=False)
class Interpolant(Result):
    """The operator J v = H B⁻¹ σ(v), for the basis H, the readings σ and B = σ(H).

    σ(v) is v[points], or `functionals @ v` for the chosen rows of a dictionary. B is unit lower
    triangular, so the first k columns and points are the interpolant of rank k, and `errors[k]`
    is its largest absolute error over the snapshots. The snapshots at `samples` equal
    `basis @ expansion`, with `expansion` upper triangular. `p` and `inner_product` give the norm.

    points: the chosen rows of the snapshots, or of the dictionary.
    stop_reason: why the method ended, such as "tolerance", "rank" or "limit".
    """

    basis: np.ndarray
    points: np.ndarray
    samples: np.ndarray
    errors: np.ndarray
    expansion: np.ndarray
    stop_reason: str
    p: float = np.inf
    inner_product: Any = None
    functionals: Any = None

    _kind: ClassVar = "interpolant"
    _layout: ClassVar = {
        "basis": "fields m r",
        "points": "indices r",
        "samples": "indices r",
        "errors": "reals e",
        "expansion": "numbers r r",
        "stop_reason": "text",
        "p": "real",
        "inner_product": "matrix",
        "functionals": "matrix",
    }

    def _is_sound(self) -> bool:
        rows, rank = self.basis.shape
        return bool(
            len(self.errors) == rank + 1
            and self.p >= 1
            and within(self.samples, np.inf)
            and within(self.points, rows if self.functionals is None else np.inf)
            and (self.functionals is None or self.functionals.shape == (rank, rows))
            and (self.inner_product is None or set(self.inner_product.shape) == {rows})
            and self.expansion.diagonal().all()
            and np.allclose(self._matrix().diagonal(), 1)
        )

    def _matrix(self) -> np.ndarray:
        return (
            self.basis[self.points] if self.functionals is None else self.functionals @ self.basis
        )

    def coefficients(self, values: Any) -> np.ndarray:
        """B⁻¹ values, for readings in the order of `points`: one vector, or several as columns."""
        values = checks.vectors(values, len(self.points), "values", "point")
        return linalg.solve_triangular(self._matrix(), values, lower=True, unit_diagonal=True)

    def interpolate(self, values: Any) -> np.ndarray:
        """The combination of the basis that has these readings."""
        return self.basis @ self.coefficients(values)

    def basis_at(self, values: Any) -> np.ndarray:
        """The basis at new places, from values[i, q] = f(new xᵢ, parameter of `samples[q]`).

        It solves h_q = (f_q − Σ_{j<q} s_jq h_j) / s_qq, where s is `expansion`.
        """
        values = checks.numbers(values, "values")
        if values.ndim != 2 or values.shape[1] != len(self.samples):
            raise InputError(
                f"values must have one column for each sample: the shape (n, {len(self.samples)}), "
                f"not {values.shape}"
            )
        missing = mask.missing_rows(values)
        values = checks.finite(mask.filled(values, missing, 0.0), "values")
        return mask.filled(linalg.solve_triangular(self.expansion, values.T, trans="T").T, missing)

    def lebesgue_constant(self, p: float | None = None) -> float:
        """The operator norm Λ of J, so that ‖v − Jv‖ ≤ (1 + Λ) × the best error in the basis.

        By default the norm is the maximum for points, and that of the build for functionals.
        Λ is exact for p = 1, 2 and inf, and Riesz and Thorin's upper bound between them.
        """
        rows, rank = self.basis.shape
        by_points = self.functionals is None
        p = checks.exponent((np.inf if by_points else self.p) if p is None else p)
        if not rank:
            return 0.0
        lagrange = self.interpolate(np.eye(rank))
        chosen = (np.ones(rank), (np.arange(rank), self.points))
        readings = sparse.csr_array(chosen, (rank, rows)) if by_points else self.functionals
        product = self.inner_product
        if len(missing := mask.missing_rows(self.basis)):
            kept = np.delete(np.arange(rows), missing)
            lagrange, readings = lagrange[kept], readings[:, kept]
            if product is not None:
                product = product[kept] if product.ndim == 1 else product[kept][:, kept]
        if p == np.inf:
            return _sum_norms(lagrange, readings, None)[1]
        two = _hilbert_norm(lagrange, readings, product)
        if p == 2:
            return two
        if np.ndim(product) == 2:
            raise InputError(f"an inner product that is a matrix defines no norm with p = {p:g}")
        one, top = _sum_norms(lagrange, readings, product)
        if p < 2:
            return float(one ** (2 / p - 1) * two ** (2 - 2 / p))
        return float(two ** (2 / p) * top ** (1 - 2 / p))

    def _lacking(self, missing: np.ndarray) -> "Interpolant":
        return replace(self, basis=mask.filled(self.basis, missing))


def _sum_norms(lagrange: np.ndarray, readings: Any, weights: Any) -> tuple[float, float]:
    """The weighted L¹ norm and the maximum norm of `lagrange @ readings`, a block at a time."""
    weights = np.ones(len(lagrange)) if weights is None else weights
    readings = sparse.csc_array(readings)
    support = np.flatnonzero(np.diff(readings.indptr))
    one, sums = 0.0, np.zeros(len(lagrange))
    width = block_width(len(lagrange), BLOCK_BYTES)
    for start in range(0, len(support), width):
        columns = support[start : start + width]
        block = np.abs(lagrange @ readings[:, columns].toarray())
        one = max(one, float((weights @ block / weights[columns]).max()))
        sums += block.sum(axis=1)
    return one, float(sums.max())


def _hilbert_norm(lagrange: np.ndarray, readings: Any, product: Any) -> float:
    """‖LF‖ = ‖R_L R_Fᴴ‖₂, with the triangular factors of L and of the representers M⁻¹Fᴴ."""
    root, coupling = norms.balance(product)
    representers = sparse.csr_array(readings).toarray().conj().T
    representers = norms.weigh(None if root is None else 1 / root, representers)
    if coupling is not None:
        dtype = np.result_type(coupling.dtype, representers.dtype)
        try:
            representers = splu(sparse.csc_array(coupling, dtype=dtype)).solve(representers)
        except RuntimeError:
            raise norms.not_positive() from None
    left = norms.orthonormalise(norms.weigh(root, lagrange), coupling)[1]
    right = norms.orthonormalise(representers, coupling)[1]
    return float(np.linalg.norm(left @ right.conj().T, 2))
