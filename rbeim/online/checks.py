"""Check every shape, opcode, index and tree link of a model, since the kernels check none."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from rbeim.compiled.quads import QUAD
from rbeim.online.engine import Reduced
from rbeim.online.kernels.data.layout import (
    MOST_DEGREE,
    Brezzi,
    Cell,
    Cluster,
    Dual,
    Frame,
    Method,
    Stability,
    cluster_table,
)
from rbeim.online.kernels.data.scratch import plan
from rbeim.parameters import Partition, Space
from rbeim.tape import Tape

MAX_AXIS = 2**24  # the length of any axis, and the number of time steps
MAX_NUMBERS = 2**30  # in the scratch of one query, and in its result


def _require(condition: Any, fault: str) -> None:
    if not np.all(condition):
        raise ValueError(fault)


def _axes(source: Any, **known: int) -> dict[str, int]:
    """The length of each named axis, once all members agree with the layout and each other."""
    lengths = dict(known)
    for member in fields(source):
        name, value = member.name, getattr(source, member.name)
        if not member.metadata:
            _require(type(value) is member.type and 0 <= value < np.inf, f"{name} is {value!r}")
            continue
        dtype, axes = member.metadata["dtype"], member.metadata["axes"]
        fits = isinstance(value, np.ndarray) and value.dtype == dtype and value.ndim == len(axes)
        _require(fits, f"{name} is not an array of {dtype.__name__} with {len(axes)} axes")
        for axis, length in zip(axes, value.shape, strict=True):
            expected = int(axis) if axis.isdigit() else lengths.setdefault(axis, length)
            _require(length == expected, f"{name} has the wrong shape {value.shape}")
            _require(length <= MAX_AXIS, f"{name} passes the limit on size")
        _require(np.isfinite(value), f"{name} is not finite")
    return lengths


def _within(values: np.ndarray, limit: int, name: str) -> None:
    _require((values >= 0) & (values < limit), f"{name} has an index out of range")


def _tapes(frame: Frame) -> list[Tape]:
    _require(len(frame.tapes) > frame.stateful >= frame.nonlinear, "tapes are missing")
    _within(frame.tapes[:, :2], len(frame.code) + 1, "tapes")
    _within(frame.tapes[:, 2:], len(frame.constants) + 1, "tapes")
    _require(frame.tapes[:, 1::2] >= frame.tapes[:, ::2], "a tape ends before it starts")
    lengths = frame.tapes[1:, 1] - frame.tapes[1:, 0]
    _require((frame.components > 0) & (frame.components <= lengths), "a tape lacks a component")
    _require(frame.components[frame.nonlinear :] == 1, "only a law has several components")
    _within(frame.peaks, 2, "peaks")
    return [
        Tape(
            frame.code[start:end],
            frame.constants[first:last],
            np.array([end - start - 1]) if index else frame.factors,
        )
        for index, (start, end, first, last) in enumerate(frame.tapes)
    ]


def _check_stability(stability: Stability, factors: int) -> None:
    axes, method = _axes(stability), Method(stability.method)
    _within(stability.factors, factors, "a stability bound")
    if method in (Method.GIVEN, Method.MIN_THETA):
        _require(axes["terms"] > 0, "a stability bound has no terms")
    if method is Method.MIN_THETA:
        _require(axes["anchors"] == 1, "min-theta needs one anchor")
    if method is Method.POINTWISE:
        _require(axes["anchors"] == 2 and axes["clusters"], "a pointwise bound is incomplete")
    _within(stability.cluster_factors, factors, "a stability bound")
    _check_clusters(stability.clusters, axes["cluster_terms"], axes["cluster_entries"])


def _check_clusters(clusters: np.ndarray, factors: int, entries: int) -> None:
    _within(clusters, MAX_AXIS, "clusters")
    shapes = clusters[:, : Cluster.FIRST_TERM]
    principal, order, terms, generators, descendants = shapes.T.astype(float)  # cannot overflow
    _require((principal <= 1) & (order > 0) & (terms > 0), "a cluster is malformed")
    _within(np.arange(len(clusters)) + descendants, len(clusters), "clusters")
    lengths = terms.sum(), terms @ (1 + (1 + generators) * order**2)
    fits = lengths == (factors, entries) and np.array_equal(clusters, cluster_table(shapes))
    _require(fits, "the clusters and their tensors differ in size")


def _check_cell(cell: Cell, frame: Frame, tapes: list[Tape], functions: int) -> None:
    axes = _axes(
        cell,
        parameters=len(frame.low),
        groups=len(tapes) - 1,
        fields=frame.fields,
        outputs=len(frame.compliant),
    )
    _require(axes["width"] == axes["size"] + axes["known"], "the width does not add up")
    _require(axes["lifts"] <= axes["known"], "there are more liftings than known vectors")
    readings, groups = cell.readings, cell.groups
    _require(len(readings) and readings[0] == 0, "the readings do not start at 0")
    _within(readings, axes["points"] + 1, "readings")
    _require(np.diff(readings) >= 0, "a reading ends before it starts")
    _within(groups, len(readings), "groups")
    _require(np.diff(groups, axis=1) >= 0, "a group ends before it starts")
    ends = np.append(0, groups[:, 2])
    _require(np.array_equal(ends, [*groups[:, 0], len(readings) - 1]), "the groups leave a gap")
    _require(np.diff(groups, axis=1) % frame.components[:, None] == 0, "a component is missing")
    for (first, _, end), count in zip(groups, frame.components, strict=True):
        points = np.diff(readings[first : end + 1 : count])
        _require(points > 0, "a reading has no points")
        _require(count == 1 or (points == 1).all(), "a reading of a law has several points")
    degrees = [math.comb(len(frame.low) + degree, degree) - 1 for degree in range(3)]
    _require(axes["monomials"] in degrees, "start_fits has the wrong shape")
    expected = len(frame.low) if axes["series"] else 0
    _require(axes["series_parameters"] == expected, "series_degrees has the wrong shape")
    _within(cell.series_degrees, MOST_DEGREE + 1, "series_degrees")
    _require(cell.series_ends[0] < cell.series_ends[1], "the series ends before it starts")
    _require(not axes["tail"] or axes["tail"] == axes["size"] == axes["rows"], "tail does not fit")
    _require(axes["stateful_points"] == readings[ends[frame.stateful]], "states are missing")
    for member in fields(cell):
        if member.name.endswith("_factors"):
            _within(getattr(cell, member.name), len(frame.factors) + len(readings) - 1, member.name)
        if member.name.endswith("_fields"):
            _within(getattr(cell, member.name), frame.fields, member.name)
        if member.name.endswith("_targets"):
            _within(getattr(cell, member.name), len(frame.compliant), member.name)
    _require(axes["crossed"] in (0, axes["width"]), "cross_norms has the wrong shape")
    most = frame.fields * axes["residual_stiffness"]
    _require(axes["noise_grams"] <= most, "noise_grams has the wrong shape")
    _require(axes["slope_rows"] % frame.fields == 0, "linear_slopes has the wrong shape")
    _within(cell.output_rates, 2 if frame.steps else 1, "output_rates")
    _within(cell.tensor_columns, axes["width"], "tensor_columns")
    shapes = axes["read"] * axes["size"], math.comb(axes["read"] + 1, 2)
    _require(shapes == (axes["tensor_entries"], axes["pairs"]), "a tensor has the wrong shape")
    _require(axes["read"] <= axes["width"], "tensor_columns has the wrong shape")
    _require(frame.quadratic or not (axes["tensors"] or axes["read"]), "tensors are out of place")
    whole = 0 if axes["mixtures"] else axes["rows"]
    _require(axes["whole_rows"] == whole, "residual_stiffness has the wrong shape")
    _require(not (axes["mixtures"] and frame.steps), "a residual in time is truncated")
    _within(cell.lengths, whole + 1, "lengths")
    for name in ("right_vectors", "left_vectors"):
        with np.errstate(over="ignore"):
            is_held = (getattr(cell, name).astype(np.float32) == getattr(cell, name)).all()
        _require(is_held, f"{name} does not fit single precision")
    _within(cell.rank_lengths, axes["rows"] + 1, "rank_lengths")
    _within(cell.rank_terms, axes["mixtures"], "rank_terms")
    if axes["low_modes"]:
        is_affine = len(frame.saddle) and len(tapes) == 1 and not frame.level_weight
        _require(is_affine, "low modes are out of place")
        entries = math.comb(axes["mode_slots"] + 2, 2)
        fits = axes["mode_entries"] == entries and axes["low_modes"] <= QUAD
        _require(fits, "mode_grams has the wrong shape")
        _within(cell.mode_term_columns, axes["width"] + 1, "mode_term_columns")
    for group, tape in enumerate(tapes[1:]):
        states = axes["states"] if group < frame.stateful else 0
        tape.check(len(frame.low) + 1, axes["data"], states, functions)


def _check_dual(dual: Dual, cell: Cell, frame: Frame) -> None:
    is_affine = frame.exact and len(frame.tapes) == 1 and not frame.timed_stiffness
    _require(is_affine and not len(dual.cell.tail), "a dual problem is out of place")
    _require((dual.cell.size, dual.cell.known) == (cell.size, 0), "a dual problem does not fit")
    is_known = type(dual.output) is int and 0 <= dual.output < len(frame.compliant)
    _require(is_known, "a dual problem has no output")


def _check_waves(frame: Frame, cells: tuple[Cell, ...], outputs: int) -> None:
    _require(frame.parts in (1, 2) and frame.resonant <= 1, "parts is malformed")
    is_plain = not (frame.steps or frame.newton)
    _require(is_plain or (frame.parts == 1 and not frame.resonant), "a wave must be linear")
    _within(frame.imaginary, frame.parts, "imaginary")
    _require(frame.imaginary * np.append(1, frame.imaginary[:-1]) == 0, "a real part is missing")
    _require(outputs == (frame.imaginary == 0).sum(), "the outputs have the wrong shape")
    _require(frame.wave_terms.shape[2] <= len(frame.coupling_factors), "wave_terms is too wide")
    _require([cell.size % frame.parts == 0 for cell in cells], "a basis lacks an imaginary part")


def check(reduced: Reduced, space: Space, outputs: int, functions: int) -> None:
    """Raise ValueError with the first fault."""
    frame = reduced.frame
    _axes(frame, parameters=space.dimension, groups=len(frame.tapes) - 1)
    _check_waves(frame, reduced.cells, outputs)
    outputs = len(frame.compliant)
    box = space.box
    same = (
        (frame.low == box.low) & (frame.high == box.high) & (frame.logarithmic == box.logarithmic)
    )
    _require(same, "the bounds differ from the parameters' ranges")
    _require(frame.steps <= MAX_AXIS, "the number of steps passes the limit on size")
    _require(not frame.steps or (frame.step > 0 and frame.implicitness > 0), "a time step is 0")
    partition = Partition(frame.nodes, frame.thresholds)
    _require(partition.is_sound(space.dimension), "the partition is not a tree")
    _require(partition.cells == len(reduced.cells), "the partition and the cells differ in number")
    tapes = _tapes(frame)
    tapes[0].check(space.dimension + 1, 0, 0, functions)
    _require(not (frame.exact and frame.stateful), "a nonlinear weight claims to be exact")
    _require(frame.fields > 0, "there is no field")
    _require(not (frame.exact and frame.quadratic), "a nonlinear model claims to be exact")
    for name in ("coupling_factors", "penalty_factors", "mean_factors"):
        _within(getattr(frame, name), len(frame.factors), name)
    _within(frame.saddle, frame.fields, "saddle")
    is_saddle = len(frame.saddle) == len(set(frame.saddle)) == 2 and frame.blockwise
    _require(not len(frame.saddle) or (is_saddle and frame.inf_sup), "saddle is malformed")
    count = 2 + (frame.fields if frame.blockwise else 0) + (len(Brezzi) if is_saddle else 0)
    _require(len(reduced.stabilities) == count, "the stability bounds do not fit the fields")
    for stability in reduced.stabilities:
        _check_stability(stability, len(frame.factors))
    _require(len(reduced.duals) in (0, len(reduced.cells)), "a cell lacks its dual problems")
    for index, cell in enumerate(reduced.cells):
        _check_cell(cell, frame, tapes, functions)
        duals = reduced.duals[index] if reduced.duals else ()
        _require(len(duals) <= outputs, "there are more dual problems than outputs")
        for dual in duals:
            _check_cell(dual.cell, frame, tapes, functions)
            _check_dual(dual, cell, frame)
        result = (frame.steps + 1) * (2 * outputs + cell.size + cell.known)
        parts = cell, *(dual.cell for dual in duals)
        scratch = sum(plan(frame, reduced.stabilities, each, len(duals))[1] for each in parts)
        _require(max(result, scratch) <= MAX_NUMBERS, "a query would pass the limit on size")
