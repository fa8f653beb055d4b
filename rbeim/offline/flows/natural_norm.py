"""The norm in which a certified saddle point measures the residual of its constraint.

It is that of S⁻¹ for the reference Schur complement S: the least primal field that has this
divergence. The dual of the multiplier's own norm would overstate the error by the inverse inf-sup
constant, which grows with the length of a channel.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.linalg.compensated import CompensatedSum, inner_products
from rbeim.offline.flows.schur import Schur


@dataclass(frozen=True, eq=False)
class NaturalNorm:
    """For the multiplier `field`, whose equations are `scale` times those of `schur`.

    It is at most `excess` times the dual norm. Under a gauge, the net flux is spread by the
    `weights` and left out. With a `level_weight` it is an entry of its own instead.
    """

    field: int
    schur: Schur
    scale: float
    excess: float
    weights: np.ndarray | None
    level_weight: float

    @cached_property
    def product(self) -> Any:
        """That of the representers: rows (w, q, weighted net flux)."""
        blocks = self.schur.primal, self.schur.penalty, sparse.eye_array(1)
        return sparse.block_diag(blocks, format="csr")

    def representers(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows over the multiplier's free dofs: rows that are at least as long in the
        `product`, and what those leave of each residual, which counts by its size."""
        schur, size = self.schur, residuals.shape[1]
        loads = residuals / self.scale
        net = inner_products(loads, np.ones((1, size)))[:, 0]
        if self.weights is not None:
            loads = loads - np.outer(net, self.weights)
        found = [np.zeros((len(loads), count)) for count in (schur.primal.shape[0], size)]
        defects = loads.copy()
        for _ in range(2):  # a factor with row exchanges needs one refinement
            for total, change in zip(found, schur.solve(defects.T), strict=True):
                total += change.T
            for defect, load, w, q in zip(defects, loads, *found, strict=True):
                left = CompensatedSum(size).add(1, load).add_product(-1, schur.constraint, w)
                defect[:] = left.add_product(1, schur.penalty, q).value
        found[1][:, schur.penalty.diagonal() == 0] = 0.0
        rounding = np.finfo(float).eps * (np.abs(loads) + np.abs(residuals / self.scale))
        rows = np.column_stack([*found, self.level_weight * net])
        return rows, abs(self.scale) * (np.abs(defects) + rounding)
