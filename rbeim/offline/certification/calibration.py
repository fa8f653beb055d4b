"""Fit the factors by which an estimate covers the true errors that the build has seen."""

import numpy as np

LEAST_SAFETY = 2.0
# The gains of a saddle point are those of its smoothest modes, which any basis holds. So they
# overstate its error by about the inverse inf-sup constant, and its safety may make up for that.
SADDLE_SAFETY, _SADDLE_COVER = 0.04, 3.0
COVER = 2.0  # an estimate is at least this many times each true error that was seen
MARGIN_SHARE = 0.25  # of `tol`, or of the largest figure, that a margin may take
_NOISE = 1e-12  # under this relative error, a full solve's own is as large as the one measured


def _are_telling(errors: np.ndarray, raw: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return np.isfinite(errors) & (errors > _NOISE * norms) & (raw > 0) & np.isfinite(raw)


def least_safety(errors: np.ndarray, raw: np.ndarray, norms: np.ndarray, lowest: float) -> float:
    """LEAST_SAFETY; or down to `lowest`, if that covers all these errors with room to spare."""
    if not (telling := _are_telling(errors, raw, norms)).any():
        return LEAST_SAFETY
    needed = _SADDLE_COVER * (errors[telling] / raw[telling]).max()
    return float(np.clip(needed, lowest, LEAST_SAFETY))


def calibrate(
    errors: np.ndarray,
    raw: np.ndarray,
    norms: np.ndarray,
    largest: float,
    tol: float,
    lowest: float = LEAST_SAFETY,
) -> tuple[float, float]:
    """The safety and the margin with which safety·raw + margin·norm covers every error.

    A margin stands for what the fine interpolation itself misses, which does not follow the raw
    figure. Of the pairs that serve, this is the one that adds least to the `largest` raw figure.
    """
    if not (telling := _are_telling(errors, raw, norms)).any():
        return LEAST_SAFETY, 0.0
    lowest = least_safety(errors, raw, norms, lowest)
    wanted, raw, norms = COVER * errors[telling], raw[telling], norms[telling]
    safeties = np.geomspace(lowest, max(lowest, (wanted / raw).max()), 32)
    with np.errstate(divide="ignore", invalid="ignore"):
        short = np.maximum(wanted * (1 - 1e-12) - safeties[:, None] * raw, 0.0)
        margins = np.where(short > 0, short / norms, 0.0).max(axis=1)
        # The typical error is always kept, for where the raw figure dips by chance.
        least = np.nan_to_num(np.median(wanted / norms), posinf=0.0) / 1.5
    allowed = MARGIN_SHARE * np.maximum(tol, safeties * largest) / max(norms.max(), 1e-300)
    cost = np.where(margins <= allowed, safeties * largest + margins * norms.max(), np.inf)
    best = int(np.argmin(cost)) if np.isfinite(cost).any() else -1
    return float(safeties[best]), float(min(max(margins[best], least), allowed[best]))
