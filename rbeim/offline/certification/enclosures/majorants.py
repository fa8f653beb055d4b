"""From a bound on a weight at each point to bounds on its term, whatever the weight's signs.

The term at point p is a small matrix USVᵀ. By Cauchy and Schwarz, any weight with |ρ| ≤ δ has
|Σ ρ_p vᵀ(USVᵀ)u| ≤ √(vᵀLv) √(uᵀRu), where L = Σ δ_p USUᵀ and R = Σ δ_p VSVᵀ.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Integrand
from rbeim.fem.norms import InnerProduct, block
from rbeim.fem.terms.jets import TensorIntegrand
from rbeim.linalg import spectra
from rbeim.linalg.symmetry import symmetric_part

Array = np.ndarray

_SHIFT = 1e-11  # on a diagonal, this outweighs the round-off in the decomposition and in the sums
_GRAM_SHIFT = 1e-6  # and this, that in the root of a Gram matrix


def _moduli(matrices: Array) -> tuple[Array, Array]:
    """USUᵀ and VSVᵀ of each matrix. A row or a column of zeros stays so, whatever its units."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    found = []
    for vectors, axis in ((left, -1), (right.swapaxes(-1, -2), -2)):
        used = np.expand_dims(matrices.any(axis=axis), -1)
        vectors = used * vectors
        shift = _SHIFT * values[..., :1, None] * used * np.eye(used.shape[-2])
        found.append((vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2) + shift)
    return found[0], found[1]


def _with_positive_measure(integrand: TensorIntegrand) -> TensorIntegrand:
    return replace(integrand, jets=replace(integrand.jets, measure=np.abs(integrand.jets.measure)))


def _largest_eigenvalues(matrix: Any, product: InnerProduct) -> Array:
    """Proven bounds for each field's block of a semidefinite matrix, on the free dofs."""
    found = np.zeros(product.fields)
    for field in range(product.fields):
        mask = product.labels == field
        if (part := block(matrix, mask, mask)[product.free][:, product.free]).nnz:
            found[field] = spectra.limits(part, 1, product.restricted, product.factor)[1]
    return found


class Majorant:
    """Of an integrand. Each method takes a bound δ on the weight."""

    def __init__(self, integrand: Integrand) -> None:
        self.integrand = integrand

    @cached_property
    def _sides(self) -> tuple[Integrand, Integrand]:
        """The integrands of L and R. A linear form has the number 1 for u."""
        form = self.integrand
        if isinstance(form, TensorIntegrand):
            left, right = _moduli(form.entries)
            form = _with_positive_measure(form)
            return replace(form, entries=left), replace(form, entries=right)
        local = form.local if form.bilinear else form.local[:, None]
        left, right = (e.transpose(2, 3, 0, 1) for e in _moduli(local.transpose(2, 3, 0, 1)))
        one = Integrand(right, np.zeros((1, form.shape[0]), dtype=np.int64), 1)
        return replace(form, local=left), replace(form, local=right) if form.bilinear else one

    def _side(self, index: int, bound: Array) -> Any:
        matrix = symmetric_part(self._sides[index].assemble(bound))
        return sparse.csr_array(matrix + sparse.diags_array(_SHIFT * abs(matrix).sum(axis=1)))

    @cached_property
    def roundings(self) -> int:
        """The most that an entry passes through while the term is assembled."""
        form = self.integrand
        cells = int(np.bincount(form.dofs.ravel()).max())
        if isinstance(form, TensorIntegrand):
            _, points, jets, _ = form.jets.values.shape
            return int(cells + (points + 1) * jets + len(form.entries) + 2)
        return cells + form.shape[1] + 1

    @cached_property
    def _absolute(self) -> Integrand:
        form = self.integrand.absolute()
        return _with_positive_measure(form) if isinstance(form, TensorIntegrand) else form

    def entries(self, bound: Array) -> Any:
        """A bound on each entry of the term's matrix or vector."""
        return self._absolute.assemble(bound)

    def block_norms(self, bound: Array, product: InnerProduct) -> Array:
        """Bounds on the norms of the blocks of a matrix between fields, on the free dofs."""
        left, right = (_largest_eigenvalues(self._side(each, bound), product) for each in (0, 1))
        return np.sqrt(np.outer(left, right))

    def rows(self, bound: Array, product: InnerProduct, trial: Array) -> Array:
        """For each field, rows F such that the term has at most the dual norm |Fz| at z·trial.

        A linear form has one row with one entry.
        """
        trial = trial if self.integrand.bilinear else np.ones((1, 1))
        gram = trial @ (self._side(1, bound) @ trial.T)
        lengths = np.sqrt(np.abs(gram.diagonal()))
        scales = np.where(lengths > 0, lengths, 1.0)
        values, directions = np.linalg.eigh(gram / scales / scales[:, None])
        root = np.sqrt(np.maximum(values, 0.0) + _GRAM_SHIFT)[:, None] * directions.T * lengths
        return np.multiply.outer(np.sqrt(_largest_eigenvalues(self._side(0, bound), product)), root)
