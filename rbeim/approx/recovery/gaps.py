"""Gappy POD: a whole vector from some of its entries, by least squares in a basis."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.results import Result, within
from rbeim.approx.common.stopping import ROUND_OFF
from rbeim.approx.common.svd import thin_svd, triangular_factor
from rbeim.errors import InputError


@dataclass(frozen=True, eq=False)
class GappyProjection(Result):
    """`inverse` maps the values at `points` to coefficients in `basis`.

    `condition_number` is that of the gappy mass matrix HᴴMH, taken over the points.

    stop_reason: "rank" if the columns of the basis are dependent.
    """

    basis: np.ndarray
    points: np.ndarray
    inverse: np.ndarray
    condition_number: float
    stop_reason: str

    _kind: ClassVar = "gappy projection"
    _layout: ClassVar = {
        "basis": "fields m r",
        "points": "indices l",
        "inverse": "numbers r l",
        "condition_number": "real",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        return within(self.points, len(self.basis))

    def coefficients(self, values: Any) -> np.ndarray:
        """For values in the order of `points`: one vector, or several as columns."""
        return self.inverse @ checks.vectors(values, len(self.points), "values", "point")

    def reconstruct(self, values: Any) -> np.ndarray:
        """The combination of the basis that is nearest to the values at the points."""
        return self.basis @ self.coefficients(values)


def gappy(basis: Any, points: Any, *, inner_product: Any = None) -> GappyProjection:
    """The map from the values v at `points` to the Hc that makes rᴴMr least, r = v − H[points] c.

    M is the block at the points of `inner_product`: weights or a mass matrix over all rows. The
    points must determine every combination of the basis. If the columns are themselves dependent,
    the coefficients are one choice of many and the stop reason is "rank".
    """
    basis, missing = mask.matrix(basis, "basis")
    points = checks.indices(points, len(basis), "points")
    mask.refuse_among(points, missing, "points")
    product = norms.inner_product(inner_product, len(basis))
    if product is not None:
        product = product[points] if product.ndim == 1 else product[points][:, points]
        product = product.toarray() if sparse.issparse(product) else product
    root, coupling = norms.balance(product)
    sizes = norms.column_norms(basis)
    scaled = basis / np.where(sizes > 0, sizes, 1.0)  # the units of a column say nothing of rank
    _, whole, directions = thin_svd(triangular_factor(scaled))
    directions = directions[whole > ROUND_OFF].conj().T
    rank = directions.shape[1]
    seen = int((thin_svd(scaled[points] @ directions)[1] > ROUND_OFF / 10).sum())
    if seen < rank:
        raise InputError(
            f"the {len(points)} points determine only {seen} of the {rank} independent columns of "
            "the basis: add points, for instance with place_sensors, or use fewer columns"
        )
    space, triangle = norms.orthonormalise(norms.weigh(root, scaled[points] @ directions), coupling)
    dual = norms.weigh(root, norms.weigh(coupling, space)).conj().T
    inverse = directions @ np.linalg.solve(triangle, dual) / np.where(sizes > 0, sizes, 1)[:, None]
    values = thin_svd(triangle @ directions.conj().T * sizes)[1]
    with np.errstate(divide="ignore", over="ignore"):
        condition = float((values[0] / values[-1]) ** 2) if rank else 1.0
    reason = "limit" if rank == basis.shape[1] else "rank"
    return GappyProjection(mask.filled(basis.copy(), missing), points, inverse, condition, reason)
