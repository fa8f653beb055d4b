import numpy as np
import pytest
from approx.families import square
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from rbeim import Range, RbeimWarning
from rbeim.approx import hp_eim, local_spaces
from rbeim.errors import ParameterError

X = np.linspace(0, 1, 150)
PLANE = {"weak": (0, 1), "place": (0.2, 0.8)}


def pulse(rows):
    """It moves with the last parameter, and the first one bends it a little."""
    return np.exp(-((X - rows[:, -1:]) ** 2) / (0.003 + 0.0003 * rows[:, :1]))


def worst_error(found, f, rows):
    parts = [found.at(row) for row in rows]
    pairs = zip(parts, f(rows), strict=True)
    return max(np.abs(v - part.interpolate(v[part.points])).max() for part, v in pairs)


def test_a_moving_source_needs_32_cells_of_25_points():
    x = square(0, 1, 51)

    def source(rows):
        return np.exp(-cdist(rows, x, "sqeuclidean") / 0.02)

    found = hp_eim(source, {"mu": Range(0.2, 0.8, size=2)}, rank=25, tol=1e-4)
    assert len(found.interpolants) <= 32
    assert max(len(part.points) for part in found.interpolants) <= 25
    rows = np.vstack([found.parameters.sample(500, 7), square(0.2, 0.8, 9)])
    assert worst_error(found, source, rows) <= 1e-4
    assert found.stop_reason == "tolerance"


def test_cuts_go_along_the_parameter_that_helps_and_samples_are_reused():
    calls = []

    def counted(rows):
        calls.append(len(rows))
        return pulse(rows)

    found = hp_eim(counted, PLANE, rank=10, tol=1e-4, training=200)
    assert set(found.partition.nodes[:, 0]) == {-1, 1}
    assert worst_error(found, pulse, found.parameters.sample(300, 1)) <= 1e-4
    assert found.evaluations == sum(calls)
    assert calls[1] < 120


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scaling_changes_no_cut_and_no_snapshot(scale):
    def both(factor):
        def f(rows):
            return factor * np.exp(-cdist(rows, square(0, 1, 12), "sqeuclidean") / 0.1)

        cells = hp_eim(f, {"mu": Range(0, 1, size=2)}, rank=10, tol=1e-2)
        return cells.partition.nodes, local_spaces(f, PLANE, rank=12, tol=1e-2).rows

    for scaled, plain in zip(both(scale), both(1.0), strict=True):
        assert len(plain) > 3
        assert_allclose(scaled, plain)


def test_a_log_range_is_cut_in_the_logarithm():
    found = hp_eim(
        lambda k: pulse(np.log10(k) / 4), {"k": Range(1, 1e4, scale="log")}, rank=8, tol=1e-3
    )
    assert found.partition.thresholds[0] == pytest.approx(100)
    cells = found.locate(np.geomspace(1, 1e4, 500)[:, None])
    assert set(cells) == set(range(len(found.interpolants)))
    with pytest.raises(ParameterError, match="outside its range"):
        found.at({"k": 0.5})


def test_a_hopeless_family_ends_at_the_limit_on_cells():
    with pytest.warns(RbeimWarning, match="4 of 4 cells miss.*place="):
        found = hp_eim(lambda rows: rows[:, 1:] > X, PLANE, rank=3, tol=1e-3, max_cells=4)
    assert (len(found.interpolants), found.stop_reason) == (4, "cells")


def test_a_family_that_vanishes_on_a_part_of_the_box_or_on_all():
    def half(rows):
        return pulse(rows) * np.maximum(rows[:, 1:] - 0.5, 0)

    found = hp_eim(half, PLANE, rank=10, tol=1e-3)
    assert worst_error(found, half, found.parameters.sample(200, 1)) <= 0.3e-3
    assert len(hp_eim(lambda rows: 0 * pulse(rows), PLANE, rank=2, tol=1e-3).interpolants) == 1
    nothing = local_spaces(lambda rows: 0 * pulse(rows), PLANE, rank=2, tol=1e-3)
    assert nothing.basis([0.5, 0.5]).shape == (150, 0)


def test_local_spaces_meet_the_tolerance_and_learn_the_direction_that_matters():
    learned = local_spaces(pulse, PLANE, rank=6, tol=1e-3)
    plain = local_spaces(pulse, PLANE, rank=6, tol=1e-3, distance="euclidean")
    rows = learned.parameters.sample(300, 3)
    largest = np.linalg.norm(pulse(rows), axis=1).max()
    for row, vector in zip(rows, pulse(rows), strict=True):
        basis = learned.basis(row)
        assert basis.shape[1] <= 6
        assert np.linalg.norm(vector - basis @ (basis.T @ vector)) <= 1e-3 * largest
    assert len(learned.rows) < 0.7 * len(plain.rows)
    assert (learned.metrics[:, 1, 1] > 100 * learned.metrics[:, 0, 0]).all()
    assert_allclose(learned.snapshots.T, pulse(learned.rows), atol=1e-13)
    assert learned.nearest(learned.rows[5])[0] == 5


def test_local_spaces_end_at_the_limit_on_snapshots():
    with pytest.warns(RbeimWarning, match="max_snapshots=10"):
        found = local_spaces(pulse, PLANE, rank=2, tol=1e-6, max_snapshots=10)
    assert (len(found.rows), found.stop_reason) == (10, "budget")
