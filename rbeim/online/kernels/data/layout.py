"""The arrays of a reduced model. The file, the checks and the kernels all follow these classes.

θ holds the affine factors and then the readings of every interpolated group. The state z holds
the known coefficients (liftings, then initial states) and then the reduced unknowns. Each member
names its axes; an `*_factors` array says which entry of θ multiplies each slice beside it, and a
`*_fields` array which field each entry of an axis belongs to.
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
    POINTWISE = 4


class Orientation(IntEnum):
    """The sign of a Jacobian's determinant."""

    ANY = 0
    POSITIVE = 1
    NEGATIVE = 2


class Cluster(IntEnum):
    """The columns of a row that describes a cluster of quadrature points."""

    PRINCIPAL = 0  # 1 if its tensors act on derivatives alone, and in cells
    ORDER = 1  # n, for tensors of n × n
    TERMS = 2
    GENERATORS = 3
    DESCENDANTS = 4  # the number of rows after it that cover the same points more closely
    FIRST_TERM = 5
    FIRST_ENTRY = 6


def cluster_table(shapes: Array) -> Array:
    """Rows of `Cluster`, from all their columns but the last two."""
    _, order, terms, generators, _ = shapes.T
    lengths = np.column_stack([terms, terms * (1 + (1 + generators) * order**2)])
    return np.hstack([shapes, lengths.cumsum(axis=0) - lengths]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Stability:
    """`values` bound the least eigenvalue from below at the `anchors`, which are values of θ.

    The Rayleigh quotient of each term lies within its column of `limits`. A given bound is its one
    factor, times the value if there is one.

    A pointwise bound has the `values` of the reference operator and of its principal part. The last
    two arrays run through the terms of each `Cluster` in turn: a term has its entry of θ, and in
    `cluster_tensors` the norm of its remainder, its n × n centre and its n × n generators.
    """

    method: int
    factors: Array = indices("terms")
    anchors: Array = reals("anchors terms")
    values: Array = reals("anchors")
    limits: Array = reals("2 terms")
    clusters: Array = indices("clusters 7")
    cluster_factors: Array = indices("cluster_terms")
    cluster_tensors: Array = reals("cluster_entries")


@dataclass(frozen=True, eq=False)
class Frame:
    """What all cells share.

    A row of `tapes` is the run of `code` and the run of `constants` of one tape. Tape 0 leaves the
    affine factors in the registers `factors`. Tape g + 1 ends in the weight of group g, which has
    several `components` if it is a law under an empirical quadrature.
    """

    nonlinear: int  # the number of leading groups that make the equation nonlinear
    quadratic: int  # whether terms of degree two make it so, which are exact tensors
    stateful: int  # those, and the groups of outputs that follow them and read the solution too
    blockwise: int  # whether each field has a coercivity bound of its own, not one for all
    symmetric: int  # whether every matrix that is factorised is
    exact: int  # whether the residual rows and their remainders bound the whole dual norm
    steps: int  # 0 for a steady problem
    step: float
    implicitness: float
    timed: int  # whether any coefficient reads t
    timed_stiffness: int
    inf_sup: float  # of a certified saddle point, at the reference parameter
    level_weight: float  # on the net flux in its residual, where only a penalty fixes the constant
    parts: int  # the real numbers in a dof and in a coefficient: 2 in a complex model, and else 1
    resonant: int  # whether the matrix may be singular within the ranges, as without damping
    unproven: int  # whether the user's stability constant is known to be too large
    two_sided: int  # whether the `anchors` are real symmetric matrices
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
    imaginary: Array = indices("outputs")  # 1 for the imaginary part of the output before it
    constrained: Array = indices("fields")  # 1 for a field of a saddle point that is no multiplier
    components: Array = indices("groups")
    peaks: Array = indices("groups")  # 1 if the group's first entry of θ is its largest reading

    # Σ |θ| · couplings[f, g] bounds the norm of the stiffness's block (f, g) as far as the
    # coercivity bounds do not: its round-off, and if blockwise all that is off the diagonal.
    couplings: Array = reals("couplings fields fields")
    coupling_factors: Array = indices("couplings")

    # A certified saddle point: its primal field and its multiplier, whose residual is measured
    # against the reference Schur complement S. In the multiplier's norm, S ≥ `inf_sup`².
    # Each term of the penalty block has a sign, and in row 1 of `penalties` its weight in S.
    # The mean that fixes a multiplier's constant is Σ θ · mean_rows, in orthonormal rows of the
    # dual norm of which the first lies along that constant.
    saddle: Array = indices("saddle")
    penalties: Array = reals("2 penalties")
    penalty_factors: Array = indices("penalties")
    mean_rows: Array = reals("mean_rows means")
    mean_factors: Array = indices("means")

    # An inf-sup bound writes the matrix as Σ c_j B_j, with c = `wave_terms` · θ[coupling_factors]
    # in a real and an imaginary row. Each B_j is semidefinite, or else has its `wave_norms`.
    # The rows of `rotations` and the `Anchor.WEIGHT`s are w for which Σ B_j / w_j ≥ X, over the
    # w_j > 0. `gaps` are each anchor's `Gap`s against that sum.
    wave_terms: Array = reals("2 wave_parts wave_factors")
    wave_norms: Array = reals("wave_parts")
    rotations: Array = reals("rotations wave_parts")
    anchors: Array = reals("wave_anchors 5 wave_parts")
    gaps: Array = reals("wave_anchors 4")

    @property
    def fields(self) -> int:
        return int(self.couplings.shape[1])

    @property
    def newton(self) -> bool:
        """Whether a solve takes Newton's method."""
        return bool(self.nonlinear or self.quadratic)


class Anchor(IntEnum):
    """The rows of an anchor: its own c, its weights, and the f for which Σ f_j c_j fits a multiple
    of it to any other c."""

    REAL = 0
    IMAGINARY = 1
    WEIGHT = 2
    FIT_REAL = 3
    FIT_IMAGINARY = 4


class Gap(IntEnum):
    """An anchor has no singular value under ABOVE. If it is two-sided, it has no eigenvalue from
    −BELOW to ABOVE, and has one on each side that is no farther from zero than the REACH."""

    ABOVE = 0
    BELOW = 1
    REACH_ABOVE = 2
    REACH_BELOW = 3


def no_inf_sup() -> dict[str, Any]:
    """The members of a `Frame` without such a bound."""
    return {
        "unproven": 0,
        "two_sided": 0,
        "wave_terms": np.zeros((2, 0, 0)),
        "wave_norms": np.zeros(0),
        "rotations": np.zeros((0, 0)),
        "anchors": np.zeros((0, len(Anchor), 0)),
        "gaps": np.zeros((0, len(Gap))),
    }


class Brezzi(IntEnum):
    """The bounds of a saddle point that follow those of its fields. The multiplier's own is that
    of its inf-sup constant, beside the reference."""

    CEILING = 0  # minus the largest eigenvalue of the primal block's symmetric part
    SKEW = 1  # minus the norm of its skew part


@dataclass(frozen=True, eq=False)
class Cell:
    """The reduced system on one cell of the partition.

    A row of `groups` is (first reading, end of those the solve needs, end of all). Reading j sums
    `weights` × values over the points from `readings[j]` to `readings[j + 1]`. A group with c
    components has its readings in runs of c, which share one point.
    """

    rounding: float  # bounds the relative error of a sum over z
    orientation: int  # an `Orientation` that all snapshots have, and that queries keep
    mode_share: float  # a multiplier's inf-sup constant, over that without its low modes
    safeties: Array = reals("fields")  # an error figure that is an estimate is scaled by this,
    margins: Array = reals("fields")  # and then raised by this share of the field's norm
    groups: Array = indices("groups 3")
    readings: Array = indices("reading_ends")
    weights: Array = reals("points")
    data: Array = reals("data points")
    states: Array = reals("stateful_points states width")

    # The system, tested with the basis.
    stiffness: Array = reals("stiffness width size")
    stiffness_factors: Array = indices("stiffness")
    mass: Array = reals("mass width size")
    mass_factors: Array = indices("mass")
    load: Array = reals("load size")
    load_factors: Array = indices("load")
    basis_fields: Array = indices("size")

    # Terms of degree two, on the left: ½ θ Σ_ij y_i y_j tensors[i, j], tested with the basis, where
    # y = z[tensor_columns]. For the residual they are Σ_{j≤i} y_i y_j times one row for each pair.
    tensors: Array = reals("tensors read tensor_entries")
    residual_tensors: Array = reals("tensors pairs rows")
    tensor_factors: Array = indices("tensors")
    tensor_columns: Array = indices("read")

    # The system, tested with the rows that measure the residual. Column w fills lengths[w] rows.
    residual_stiffness: Array = reals("width residual_stiffness whole_rows")
    residual_stiffness_factors: Array = indices("residual_stiffness")
    residual_mass: Array = reals("width residual_mass rows")
    residual_mass_factors: Array = indices("residual_mass")
    residual_load: Array = reals("residual_load rows")
    residual_load_factors: Array = indices("residual_load")
    lengths: Array = indices("width")
    row_fields: Array = indices("rows")

    # A truncated residual has no rows in `residual_stiffness`. With η = θ · `mixing` and the
    # amplitudes a = z · `right_vectors`, its stiffness is Σ_j η[rank_terms[j]] a_j left_vectors[j],
    # where vector j fills rank_lengths[j] rows. In field f that misses at most
    # |dropped_terms[f] ∘ η| · |dropped_columns[f] ∘ z|. The vectors are exact in single precision.
    mixing: Array = reals("residual_stiffness mixtures")
    right_vectors: Array = reals("width ranks")
    left_vectors: Array = reals("ranks rows")
    rank_terms: Array = indices("ranks")
    rank_lengths: Array = indices("ranks")
    dropped_terms: Array = reals("fields mixtures")
    dropped_columns: Array = reals("fields width")

    # Round-off adds at most Σ |θ| · noise · |z| to the dual norm of each field's residual, and
    # `rounding` · sizes · |z| to its error. `stiffness_peaks` is each reduced term's largest entry.
    # For the mass, |z| is that of two steps over dt, and `rate_noise` goes with |dz/dt|.
    # Near its floor, a model moves most of that noise to Σ |θ| · √(zᵀ noise_grams z), which sees
    # cancellation in z. It has one matrix for each field and each of the first terms.
    stiffness_noise: Array = reals("fields residual_stiffness width")
    mass_noise: Array = reals("fields residual_mass width")
    rate_noise: Array = reals("fields residual_mass width")
    load_noise: Array = reals("fields residual_load")
    sizes: Array = reals("fields width")
    noise_grams: Array = reals("noise_grams width width")
    stiffness_peaks: Array = reals("stiffness")

    # What a proven interpolation leaves out adds at most Σ |θ| · (loads + |rows z|) to that norm.
    remainder_loads: Array = reals("remainders fields")
    remainder_rows: Array = reals("remainders fields remainder_rows width")
    remainder_factors: Array = indices("remainders")

    # Each low mode of a multiplier has a dual solution c, in a basis of a few slots. Its residual's
    # squared norm in a field is at most (c, 1)ᵀ Σ θθ G (c, 1), and `mode_grams` has each G's upper
    # triangle. Tested with that basis, the primal residual is Σ θ y `mode_terms` for entries y of
    # (1, z). Round-off adds at most Σ |θ y| `mode_noise`.
    mode_grams: Array = reals("mode_pairs mode_entries low_modes")
    mode_pair_fields: Array = indices("mode_pairs")
    mode_left_factors: Array = indices("mode_pairs")
    mode_right_factors: Array = indices("mode_pairs")
    mode_terms: Array = reals("mode_terms mode_slots low_modes")
    mode_noise: Array = reals("mode_terms mode_slots low_modes")
    mode_term_factors: Array = indices("mode_terms")
    mode_term_columns: Array = indices("mode_terms")

    # Under an empirical quadrature the residual's rows are the basis itself, and `tail` is 1 for
    # the last modes of each field. Round-off within the laws causes errors of about `law_noise`.
    tail: Array = indices("tail")
    law_noise: Array = reals("fields")

    # The liftings' norm in a field is |lift_norms z|. The interpolation error of the known vectors
    # is about |known_checks z|. Where the norm couples fields, zᵀ cross_norms z adds to its square.
    known_factors: Array = indices("known")
    lift_norms: Array = reals("fields lifts lifts")
    known_checks: Array = reals("checks known")
    check_fields: Array = indices("checks")
    cross_norms: Array = reals("crossed crossed")

    # A term of an output is θ · (constant + outputs · z), with dz/dt for z where `output_rates` is
    # 1. The `*_checks` are its change under a coarser interpolation. `output_norms` are its dual
    # norms, and `output_sizes` its value at each vector of z before anything cancels.
    outputs: Array = reals("output_terms width")
    output_constants: Array = reals("output_terms")
    output_rates: Array = indices("output_terms")
    output_checks: Array = reals("output_terms width")
    constant_checks: Array = reals("output_terms")
    output_norms: Array = reals("output_terms fields")
    output_sizes: Array = reals("output_terms width")
    output_factors: Array = indices("output_terms")
    output_targets: Array = indices("output_terms")

    # Estimates of outputs: the factor on the error that passes through a weight that reads the
    # solution, and the share of Σ |terms| that the finest interpolation may miss.
    output_safeties: Array = reals("outputs")
    output_margins: Array = reals("outputs")

    # Quadratic terms θ · zᵀQz of outputs. The slope of such an output in the full space is
    # Σ θ · linear_slopes + Σ θ · quadratic_slopes z, in orthonormal rows of which each field has an
    # equal run. What those rows miss is at most Σ |θ| · output_norms + Σ |θ| · quadratic_noise |z|.
    # `quadratic_norms` are those of Q's blocks, and the sizes s have |v_i|ᵀ|Q||v_j| ≤ s_i s_j.
    quadratics: Array = reals("quadratics width width")
    linear_slopes: Array = reals("output_terms slope_rows")
    quadratic_slopes: Array = reals("quadratics slope_rows width")
    quadratic_noise: Array = reals("quadratics fields width")
    quadratic_norms: Array = reals("quadratics fields fields")
    quadratic_sizes: Array = reals("quadratics width")
    quadratic_factors: Array = indices("quadratics")
    quadratic_targets: Array = indices("quadratics")

    # Where Newton's method starts: near a snapshot, or from the projected initial state. With d
    # the way from a start in the unit box, `start_fits` multiply each d_i, and then d_i·d_j, j ≤ i.
    start_points: Array = reals("starts parameters")
    start_values: Array = reals("starts size")
    start_fits: Array = reals("starts monomials size")
    projections: Array = reals("known size")

    # Before those it tries Σ_k series[k] · Π_i T(x_i), with the Chebyshev polynomials T of
    # `series_degrees[k]`. Each x_i runs from −1 to 1 between the `series_ends`, in the unit box.
    series: Array = reals("series size")
    series_degrees: Array = indices("series series_parameters")
    series_ends: Array = reals("2 series_parameters")

    @property
    def size(self) -> int:
        return int(self.load.shape[1])

    @property
    def known(self) -> int:
        return len(self.known_factors)

    @property
    def lifts(self) -> int:
        return int(self.lift_norms.shape[1])

    @property
    def residual_work(self) -> int:
        """The multiplications that the stiffness adds to a residual."""
        whole = self.lengths.sum() * len(self.residual_stiffness_factors)
        return int(whole + self.right_vectors.size + self.rank_lengths.sum())


@dataclass(frozen=True, eq=False)
class Dual:
    """The dual problem Aᵀψ = l of one linear output, on the basis of the cell that it belongs to.

    Its `cell` has the output's terms as its loads, and the rows of the dual residual. It has no
    known vectors, and no matrices: the primal ones serve, transposed.
    """

    output: int
    cell: Cell


def no_remainders(fields: int, width: int) -> dict[str, Any]:
    """The members of a `Cell` without a proven interpolation."""
    return {
        "remainder_loads": np.zeros((0, fields)),
        "remainder_rows": np.zeros((0, fields, 0, width)),
        "remainder_factors": np.zeros(0, dtype=np.int64),
    }


def no_low_modes() -> dict[str, Any]:
    """The members of a `Cell` without any."""
    lists = "pair_fields", "left_factors", "right_factors", "term_factors", "term_columns"
    return {
        "mode_share": 1.0,
        **dict.fromkeys(("mode_grams", "mode_terms", "mode_noise"), np.zeros((0, 0, 0))),
        **{f"mode_{name}": np.zeros(0, dtype=np.int64) for name in lists},
    }


MOST_DEGREE = 63  # of a series, in one parameter


def no_series(size: int) -> dict[str, Any]:
    """The members of a `Cell` without one."""
    degrees = np.zeros((0, 0), dtype=np.int64)
    return {
        "series": np.zeros((0, size)),
        "series_degrees": degrees,
        "series_ends": np.zeros((2, 0)),
    }


def no_truncation(fields: int, width: int, terms: int, rows: int) -> dict[str, Any]:
    """The members of a `Cell` whose residual is whole."""
    return {
        "mixing": np.zeros((terms, 0)),
        "right_vectors": np.zeros((width, 0)),
        "left_vectors": np.zeros((0, rows)),
        "rank_terms": np.zeros(0, dtype=np.int64),
        "rank_lengths": np.zeros(0, dtype=np.int64),
        "dropped_terms": np.zeros((fields, 0)),
        "dropped_columns": np.zeros((fields, width)),
    }


class Slot(IntEnum):
    """The head of a result. Outputs, their errors, unknowns and knowns follow, each by step.

    With several fields, the result ends with the `Figure`s of each.
    """

    STATUS = 0
    CELL = 1
    ERROR = 2
    RELATIVE = 3
    CERTIFIED = 4
    FLOOR = 5  # the share of the error that is round-off, or the residual of a failed solve


HEAD = len(Slot)


class Figure(IntEnum):
    """What a result tells of one field."""

    ERROR = 0
    RELATIVE = 1
    FLOOR = 2


FIGURES = len(Figure)


class Status(IntEnum):
    SOLVED = 0
    OUT_OF_RANGE = 1
    NOT_FINITE = 2
    SINGULAR = 3
    DIVERGED = 4
    FOLDED = 5  # of the mesh, outside the ranges; no kernel gives it
    RESONANT = 6


ESTIMATE, EXTRAPOLATE = 1, 2  # the bits of a kernel's options
# Those of a build, for waves. With the first, Slot.FLOOR has the norm of the inverse of the reduced
# matrix in place of any figure. With d times the second, just the rows within 10⁻ᵈ of a resonance
# are RESONANT.
INVERSE_NORM, DECADE = 4, 8


class Total(IntEnum):
    """Running values over the steps, each a (fields, fields) matrix that starts as zero.

    G is the matrix of gains from each field's residual to each field's error. The mass's factors at
    the last call follow these matrices.
    """

    RESIDUAL = 0  # Σ dt G[f, g] ‖r_g‖²
    ROUND_OFF = 1  # the same for the round-off alone
    GAIN = 2  # the largest G[f, g]
    KNOWN = 3  # in column 0: Σ dt (interpolation error of the known vectors)²
    NORM = 4  # in column 0: Σ dt ‖u_f‖²
    CROSS_NORM = 5  # in the first entry: what the norm's coupling adds to the sum of those
    UNPROVEN = 6  # in the first entry: 1 once a step has had no proof


TOTALS = len(Total)
