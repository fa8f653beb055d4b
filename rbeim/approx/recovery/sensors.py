"""Where to put sensors, so that gappy POD recovers the field."""

import warnings
from typing import Any, Literal

import numpy as np

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.stopping import ROUND_OFF, first_largest
from rbeim.approx.common.svd import thin_svd
from rbeim.approx.interpolation.discrete import deim, pivot_rows
from rbeim.errors import InputError, RbeimWarning


def place_sensors(
    basis: Any,
    count: int,
    *,
    criterion: Literal["condition", "error"],
    allowed: Any = None,
    start: Any = None,
    snapshots: Any = None,
) -> np.ndarray:
    """`count` distinct rows of `basis`, chosen one at a time, from the indices or mask `allowed`.

    "condition" takes QR pivots until the basis is determined, then the site that gives
    H[sites]ᴴH[sites] the least condition number. "error" takes the DEIM points, then the site of
    the largest pointwise error: that of the reconstructed `snapshots`, or without them that which
    noise in the readings causes. `start` holds sensors that come first, such as EIM's points.
    """
    basis, missing = mask.matrix(basis, "basis")
    count = checks.whole(count, "count")
    checks.option(criterion, "criterion", ["condition", "error"])
    rows = len(basis)
    start = checks.indices([] if start is None else start, rows, "start")
    allowed = np.arange(rows) if allowed is None else checks.indices(allowed, rows, "allowed")
    if snapshots is not None:
        if criterion != "error":
            raise InputError('snapshots are used only by criterion="error"')
        snapshots = checks.numbers(snapshots, "snapshots")
        if snapshots.shape[:1] == (rows,):
            missing = np.union1d(missing, mask.missing_rows(snapshots))
            snapshots = mask.filled(snapshots, missing, 0.0)
        snapshots = checks.vectors(snapshots, rows, "snapshots", "row of the basis")
    mask.refuse_among(start, missing, "start")
    sites = np.setdiff1d(np.union1d(allowed, start), missing)
    if count > len(sites):
        raise InputError(f"{count} sensors do not fit on the {len(sites)} allowed sites")
    if count < len(start):
        raise InputError(f"count is {count}, but start already holds {len(start)} sensors")
    if snapshots is not None:
        snapshots = snapshots.reshape(rows, -1)[sites]
    if not count:
        return start
    greedy = deim(basis[sites])
    if len(greedy.samples) < basis.shape[1]:
        warnings.warn(
            f"only {len(greedy.samples)} of the {basis.shape[1]} columns of the basis are "
            "independent on the allowed sites; the sensors are placed for those",
            RbeimWarning,
            stacklevel=2,
        )
    modes = basis[np.ix_(sites, greedy.samples)]
    modes /= norms.largest(modes) or 1.0
    space = norms.orthonormalise(greedy.basis)[0]
    if criterion == "error" and not len(start):
        chosen = greedy.points[:count].tolist()
    else:
        chosen = pivot_rows(space, np.searchsorted(sites, start), count)
    while len(chosen) < count:
        if criterion == "condition":
            scores, scale = _inverse_conditions(modes, chosen), 0.0
        else:
            scores, scale = _errors(space, chosen, snapshots)
        scores[chosen] = -1.0
        chosen.append(first_largest(scores, max(scale, 1e3 * scores.max())))
    return sites[chosen]


def _inverse_conditions(modes: np.ndarray, chosen: list[int]) -> np.ndarray:
    """1/κ of the mass matrix after adding each site.

    The extreme eigenvalues of diag(d) + zzᴴ are roots of 1 + Σ |zₖ|²/(dₖ − λ). Bisection finds them
    for all sites at once, where an eigensolver would cost a cube of the rank for each.
    """
    if modes.shape[1] < 2:  # every site ties, so take the strongest signal
        return np.linalg.norm(modes, axis=1)
    _, values, directions = thin_svd(modes[chosen])
    levels, weights = values**2, np.abs(modes @ directions.conj().T) ** 2

    def root(level: float, reach: np.ndarray) -> np.ndarray:
        shift, step = np.zeros(len(modes)), reach
        for _ in range(50):
            step = step / 2
            with np.errstate(divide="ignore", invalid="ignore"):
                secular = 1 + (weights / (levels - level - (shift + step)[:, None])).sum(axis=1)
            shift = np.where(secular < 0, shift + step, shift)
        return level + shift

    least = root(levels[-1], np.minimum(weights[:, -1], levels[-2] - levels[-1]))
    return least / root(levels[0], weights.sum(axis=1))


def _errors(space: np.ndarray, chosen: list[int], snapshots: Any) -> tuple[np.ndarray, float]:
    """The error of the reconstruction at each site, and the size of what it is left over from."""
    spread = space @ np.linalg.pinv(space[chosen])
    if snapshots is not None:
        errors = norms.largest(snapshots - spread @ snapshots[chosen], axis=1)
        scale = float(norms.largest(snapshots))
        if np.delete(errors, chosen).max() > ROUND_OFF * scale:
            return errors, scale
    return np.linalg.norm(spread, axis=1), 1.0
