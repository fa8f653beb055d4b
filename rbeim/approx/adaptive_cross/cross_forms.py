"""Cross approximation by functionals, and the two-sided form with nested index sets."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import linalg

from rbeim.approx.adaptive_cross.cross import Cross, aca
from rbeim.approx.adaptive_cross.entries import Entries
from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.results import Result, within
from rbeim.approx.common.stopping import Stopping, first_largest
from rbeim.errors import InputError


def functional_aca(
    matrix: Any, left: Any, right: Any, *, rank: int | None = None, tol: float | None = None
) -> Cross:
    """Take (Rψ)(φᵀR) / φᵀRψ from the remainder R, for the φ and ψ with the largest |φᵀRψ|.

    φ is a row of `left` and ψ one of `right`; `rows` and `columns` index those dictionaries. The
    remainder vanishes under every functional taken. `tol` is relative to the largest entry. The
    stop reason is "functionals" if no pair sees what remains.
    """
    stopping, (remainder, missing) = Stopping.of(rank, tol), mask.matrix(matrix, "matrix")
    left, right = norms.sparse_matrix(left, "left"), norms.sparse_matrix(right, "right")
    if (left.shape[1], right.shape[1]) != remainder.shape:
        raise InputError(
            f"left and right act on vectors of length {left.shape[1]} and {right.shape[1]}, but "
            f"the matrix has the shape {remainder.shape}"
        )
    reach = abs(left) @ np.abs(remainder) @ abs(right).T
    u, v = [], []
    rows: list[int] = []
    columns: list[int] = []
    error = scale = float(norms.largest(remainder))
    while not (reason := stopping.reason(len(rows), error, scale)):
        across = left @ remainder
        readings = across @ right.T
        moduli = np.where(np.abs(readings) > stopping.floor / 10 * reach, np.abs(readings), 0.0)
        moduli[rows, :] = moduli[:, columns] = 0.0
        if not moduli.any():
            reason = "functionals"
            break
        row, column = divmod(first_largest(moduli.ravel(), reach.max()), moduli.shape[1])
        u.append(remainder @ right[[column]].toarray()[0] / readings[row, column])
        v.append(across[row].copy())
        rows.append(row)
        columns.append(column)
        remainder = remainder - np.outer(u[-1], v[-1])
        error = float(norms.largest(remainder))
    return Cross(
        u=mask.filled(np.reshape(u, (len(u), remainder.shape[0])).T, missing),
        v=np.reshape(v, (len(v), remainder.shape[1])).T,
        rows=np.array(rows, dtype=np.int64),
        columns=np.array(columns, dtype=np.int64),
        error=error,
        evaluations=remainder.size,
        stop_reason=reason,
    )


@dataclass(frozen=True, eq=False)
class ClusterBasis(Result):
    """For rows, A[indices, far] ≈ basis @ A[pivots, far]; for columns, the same of Aᵀ.

    A parent's `basis` is the block diagonal of its children's, times `transfer`.

    indices, pivots: those of the cluster, and the ones among them that were chosen.
    side: whether they count "rows" or "columns".
    stop_reason: why the method ended, such as "tolerance", "rank" or "limit".
    """

    indices: np.ndarray
    pivots: np.ndarray
    basis: np.ndarray
    transfer: np.ndarray
    side: str
    stop_reason: str

    _kind: ClassVar = "cluster basis"
    _layout: ClassVar = {
        "indices": "indices m",
        "pivots": "indices r",
        "basis": "numbers m r",
        "transfer": "numbers c r",
        "side": "text",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        inside = bool(np.isin(self.pivots, self.indices).all())
        return inside and within(self.indices, np.inf) and self.side in ("rows", "columns")


def cluster_basis(
    matrix: Any,
    cluster: Any,
    far: Any,
    *,
    side: Literal["rows", "columns"] = "rows",
    shape: tuple[int, int] | None = None,
    rank: int | None = None,
    tol: float | None = None,
    seed: int | None = 0,
) -> ClusterBasis:
    """One side of the two-sided form A[t, s] ≈ U_t A[τ_t, σ_s] V_sᵀ.

    U_t = A[t, σ_t] A[τ_t, σ_t]⁻¹. `cluster` holds the indices t on that `side`, and `far` all those
    on the other side that the basis is to serve. `cluster` may instead list the bases of its
    parts, whose `far` must include this one. The pivots τ_t are then chosen among theirs.
    """
    entries = Entries(matrix, shape)
    by_rows = checks.option(side, "side", ["rows", "columns"]) == "rows"
    own, other = entries.shape if by_rows else entries.shape[::-1]
    far = checks.indices(far, other, "far")
    is_list = isinstance(cluster, list | tuple)
    children = [part for part in cluster if isinstance(part, ClusterBasis)] if is_list else []
    if children and (len(children) < len(cluster) or any(c.side != side for c in children)):
        raise InputError(f"the parts of a cluster must all be bases of the side {side!r}")
    members = np.concatenate([child.indices for child in children]) if children else cluster
    indices = checks.indices(members, own, "cluster")
    if not len(indices) or not len(far):
        raise InputError("cluster and far must each hold at least one index")
    candidates = np.concatenate([child.pivots for child in children]) if children else indices

    def block(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return entries(candidates[j], far[i]).T if by_rows else entries(far[i], candidates[j])

    # With the cluster as the columns, each pivot is the largest over it, which keeps U_t small.
    source = block if len(candidates) else np.empty((len(far), 0))
    size = (len(far), len(candidates)) if len(candidates) else None
    cross = aca(source, shape=size, rank=rank, tol=tol, seed=seed)
    transfer = linalg.solve_triangular(cross.v[cross.columns].T, cross.v.T).T
    basis = transfer
    if children:
        pieces = np.split(transfer, np.cumsum([len(child.pivots) for child in children])[:-1])
        basis = np.vstack([c.basis @ piece for c, piece in zip(children, pieces, strict=True)])
    limited = any(child.stop_reason == "limit" for child in children)
    reason = "limit" if limited else cross.stop_reason
    return ClusterBasis(indices, candidates[cross.columns], basis, transfer, side, reason)
