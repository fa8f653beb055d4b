"""The least-squares map from the readings of the living sensors to the modes."""

from dataclasses import dataclass

import numpy as np

from rbeim.online.sensing.contents import ObserverContents

# Dead sensors may raise the amplification of noise by this factor before modes are given up.
_GROWTH = 10.0


@dataclass(frozen=True, eq=False)
class Recovery:
    """`inverse` is (modes, sensors), with zeros for dead sensors and for modes given up.

    `figures` holds the amplification and the noise-free error, of the field and then of each
    output, as (2, 1 + outputs).
    """

    inverse: np.ndarray
    figures: np.ndarray


def _recovery(contents: ObserverContents, inverse: np.ndarray) -> Recovery:
    found = inverse @ contents.sample_readings
    gaps = np.linalg.norm(found - contents.sample_coefficients, axis=0)
    misses = np.abs(contents.mode_outputs @ found - contents.sample_outputs)
    amplifications = np.linalg.norm(contents.mode_outputs @ inverse, axis=1)
    figures = [
        [np.linalg.norm(inverse), *amplifications],
        [np.hypot(gaps, contents.sample_distances).max(), *misses.max(axis=1)],
    ]
    return Recovery(inverse, np.array(figures))


def recover(contents: ObserverContents, alive: np.ndarray, usual: float) -> Recovery | None:
    """None if the living sensors see nothing. `usual` is the amplification with all alive.

    If they do not hold all modes steady, the number of leading modes is the one that does best on
    the samples.
    """
    count, size = contents.mode_readings.shape
    readings = contents.mode_readings[alive]
    space, triangle = np.linalg.qr(readings)
    # A pivot this small would pass the limit alone. The first mode is kept as long as it shows.
    pivots, limit = np.abs(triangle.diagonal()), _GROWTH * usual
    steady = pivots > 1 / limit
    steady[:1] |= pivots[:1] > 1e-8 * np.linalg.norm(contents.mode_readings[:, 0])
    most = int(np.cumprod(steady).sum())
    if not most:
        return None
    # The inverse of a triangle's leading block is the leading block of its inverse.
    solver = np.linalg.inv(triangle[:most, :most])
    amplifications = np.sqrt(np.cumsum(np.sum(solver**2, axis=0)))
    most = max(1, int((amplifications <= limit).sum()))

    def leading(modes: int) -> Recovery:
        inverse = np.zeros((size, count))
        inverse[:modes, alive] = solver[:modes, :modes] @ space[:, :modes].T
        return _recovery(contents, inverse)

    choices = [size] if most == size else range(1, most + 1)
    return min(map(leading, choices), key=lambda each: each.figures[1, 0])
