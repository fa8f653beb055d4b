"""The arrays of a reduced model. The file, the checks and the kernels all follow these classes.

θ holds the affine factors and then the readings of every interpolated group. The state z holds
the known coefficients (liftings, then initial states) and then the reduced unknowns. Each member
names its axes; an `*_factors` array says which entry of θ multiplies each slice beside it.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

Array = np.ndarray


def reals(axes: str) -> Any:
    return field(metadata={"dtype": np.float64, "axes": axes.split()})


def indices(axes: str) -> Any:
    return field(metadata={"dtype": np.int64, "axes": axes.split()})


class Method(IntEnum):
    """How a lower bound on a symmetric part is found."""

    NONE = 0
    GIVEN = 1
    MIN_THETA = 2
    CONSTRAINTS = 3


@dataclass(frozen=True, eq=False)
class Stability:
    """`values` bound the least eigenvalue from below at the `anchors`, which are values of θ.

    The Rayleigh quotient of each term lies within its column of `limits`.
    """

    method: int
    factors: Array = indices("terms")
    anchors: Array = reals("anchors terms")
    values: Array = reals("anchors")
    limits: Array = reals("2 terms")


@dataclass(frozen=True, eq=False)
class Frame:
    """What all cells share.

    A row of `tapes` is the run of `code` and the run of `constants` of one tape. Tape 0 leaves the
    affine factors in the registers `factors`. Tape g + 1 ends in the weight of group g.
    """

    nonlinear: int  # the number of leading groups that read the solution
    symmetric: int  # whether every matrix that is factorised is
    exact: int  # whether the residual rows give the whole dual norm, and nothing is interpolated
    steps: int  # 0 for a steady problem
    step: float
    implicitness: float
    timed: int  # whether any coefficient reads t
    timed_stiffness: int
    low: Array = reals("parameters")
    high: Array = reals("parameters")
    logarithmic: Array = indices("parameters")
    nodes: Array = indices("nodes 3")
    thresholds: Array = reals("nodes")
    code: Array = indices("instructions 4")
    constants: Array = reals("constants")
    tapes: Array = indices("tapes 4")
    factors: Array = indices("factors")
    compliant: Array = indices("outputs")


@dataclass(frozen=True, eq=False)
class Cell:
    """The reduced system on one cell of the partition.

    A row of `groups` is (first reading, end of those the solve needs, end of all). Reading j sums
    `weights` × values over the points from `readings[j]` to `readings[j + 1]`.
    """

    safety: float  # an error figure that is an estimate is scaled by this,
    margin: float  # and then raised by this share of the solution's norm
    groups: Array = indices("groups 3")
    readings: Array = indices("reading_ends")
    weights: Array = reals("points")
    data: Array = reals("data points")
    states: Array = reals("nonlinear_points states width")

    # The system, tested with the basis.
    stiffness: Array = reals("stiffness width size")
    stiffness_factors: Array = indices("stiffness")
    mass: Array = reals("mass width size")
    mass_factors: Array = indices("mass")
    load: Array = reals("load size")
    load_factors: Array = indices("load")

    # The system, tested with the rows that measure the residual. Column w fills lengths[w] rows.
    residual_stiffness: Array = reals("width residual_stiffness rows")
    residual_stiffness_factors: Array = indices("residual_stiffness")
    residual_mass: Array = reals("width residual_mass rows")
    residual_mass_factors: Array = indices("residual_mass")
    residual_load: Array = reals("residual_load rows")
    residual_load_factors: Array = indices("residual_load")
    lengths: Array = indices("width")

    # Round-off in the residual: noise × |θ|, times sizes × |z| for a matrix.
    stiffness_noise: Array = reals("residual_stiffness")
    mass_noise: Array = reals("residual_mass")
    load_noise: Array = reals("residual_load")
    sizes: Array = reals("width")

    # A known vector's norm is |lift_norms z|, and its interpolation error about |known_checks z|.
    known_factors: Array = indices("known")
    lift_norms: Array = reals("lifts lifts")
    known_checks: Array = reals("checks known")

    # Terms of outputs. `output_checks` is the change under a coarser interpolation.
    outputs: Array = reals("output_terms width")
    output_checks: Array = reals("output_terms width")
    output_norms: Array = reals("output_terms")
    output_factors: Array = indices("output_terms")
    output_targets: Array = indices("output_terms")

    # Where Newton's method starts: near a snapshot, or from the projected initial state.
    start_points: Array = reals("starts parameters")
    start_values: Array = reals("starts size")
    projections: Array = reals("known size")

    @property
    def size(self) -> int:
        return int(self.load.shape[1])

    @property
    def known(self) -> int:
        return len(self.known_factors)


class Slot(IntEnum):
    """The head of a result. Outputs, their errors, unknowns and knowns follow, each by step."""

    STATUS = 0
    CELL = 1
    ERROR = 2
    RELATIVE = 3
    CERTIFIED = 4
    FLOOR = 5  # the share of the error that is round-off, or the residual of a failed solve


HEAD = len(Slot)


class Status(IntEnum):
    SOLVED = 0
    OUT_OF_RANGE = 1
    NOT_FINITE = 2
    SINGULAR = 3
    DIVERGED = 4


ESTIMATE, EXTRAPOLATE = 1, 2  # the bits of a kernel's options


class Total(IntEnum):
    """Running sums over the steps. All zero at the start."""

    RESIDUAL = 0  # Σ dt ‖r‖²/α
    ROUND_OFF = 1  # the same for the round-off alone
    KNOWN = 2  # Σ dt (interpolation error of the known vectors)²
    NORM = 3
    WEAKEST = 4  # the largest 1/α
    UNPROVEN = 5
    CAPACITY = 6  # and on: the mass's factors at the last call


TOTALS = int(Total.CAPACITY)
