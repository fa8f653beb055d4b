"""The `noise` keyword: which standard deviation belongs to which sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rbeim.approx.common import checks
from rbeim.errors import InputError

FAINT = 0.03  # a signal of this share of the noise tells 0.1% of its own variance, and is ignored


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations. They belong to the candidates, or if `portable` to instruments that
    are yet to be placed. A single one holds for all."""

    values: np.ndarray
    portable: bool = False


def read_noise(noise: ArrayLike) -> np.ndarray:
    """One positive number, or a vector of them."""
    values = checks.numbers(noise, "noise")
    if values.ndim > 1 or not values.size or np.asarray(noise).dtype.kind in "bc":
        raise InputError(f"noise must be one real number, or one a sensor, not {noise!r:.80}")
    for bad in values[~((values > 0) & (values < np.inf))][:1]:
        raise InputError(
            f"noise is a standard deviation and must be finite and above 0, not {bad:g}; "
            "for exact readings leave it out, or give their rounding"
        )
    return values.copy()


def assigned_noise(
    values: np.ndarray, given: np.ndarray | None, components: int, count: int | None
) -> tuple[Noise, int | None]:
    """The noise, and the number of sensors if that is now known.

    `given` marks those of the user's points that are allowed, or is None without points. Each
    site has as many candidates as `components`.
    """
    if not values.ndim:
        return Noise(values), count
    if given is not None and len(values) in (len(given), len(given) * components):
        by_site = np.broadcast_to(values.reshape(len(given), -1), (len(given), components))[given]
        return Noise(by_site.ravel()), count or by_site.size
    if count == len(values) or (count is None and given is None):
        return Noise(values, portable=True), len(values)
    choices = [] if given is None else [f"each of the {len(given)} points"]
    choices += [] if count is None else [f"each of the {count} sensors"]
    raise InputError(
        f"noise has {len(values)} values, but needs one, or one for {' or for '.join(choices)}"
    )
