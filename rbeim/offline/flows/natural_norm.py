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
from rbeim.offline.certification.round_off import ROUNDING
from rbeim.offline.flows.schur import Schur


@dataclass(frozen=True, eq=False)
class LowModes:
    """The multiplier's modes that are far shorter in the Schur norm than in its own.

    Each has a small basis for its dual problem: `vectors` is (slots, modes, dofs), and `sizes`
    bounds it entry by entry. `members` are those of a `Cell` that do not depend on its basis.
    """

    vectors: np.ndarray
    sizes: np.ndarray
    members: dict[str, Any]

    def tested(self, parts: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
        """Parts of a residual against the vectors, and their magnitudes against the sizes, as
        (terms, 2, slots, modes)."""
        shape, dofs = (len(parts), *self.vectors.shape[:2]), self.vectors.shape[2]
        values = inner_products(parts, self.vectors.reshape(-1, dofs)).reshape(shape)
        return np.stack([values, (magnitudes @ self.sizes.reshape(-1, dofs).T).reshape(shape)], 1)

    def of_cell(
        self, columns: list[np.ndarray], factors: list[np.ndarray], entries: float
    ) -> dict[str, Any]:
        """From what the loads and then each entry of z add to the residual, as `tested` gives it,
        and the `factors` of their terms. The full system is uncertain by the share `entries`."""
        terms = np.concatenate([columns[0], *(-each for each in columns[1:])])
        places = np.repeat(np.arange(len(columns)), list(map(len, columns)))
        used = terms[:, 1].any(axis=(1, 2))
        rounding = entries + ROUNDING * (used.sum() + len(columns) + len(self.vectors) + 4)
        return self.members | {
            "mode_terms": terms[used, 0],
            "mode_noise": rounding * np.abs(terms[used, 1]),
            "mode_term_factors": np.concatenate(factors)[used],
            "mode_term_columns": places[used],
        }


@dataclass(frozen=True, eq=False)
class NaturalNorm:
    """For the multiplier `field`, whose equations are `scale` times those of `schur`.

    It is at most `excess` times the dual norm. Under a gauge, the net flux is spread by the
    `weights` and left out. With a `level_weight` it is an entry of its own instead. Its
    `low_modes`, if it has any, are bounded one by one.
    """

    field: int
    schur: Schur
    scale: float
    excess: float
    weights: np.ndarray | None
    level_weight: float
    low_modes: LowModes | None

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
