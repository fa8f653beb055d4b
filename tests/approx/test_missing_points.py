"""With points missing from every snapshot, a method gives what it gives with those cut out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rbeim import approx
from rbeim.errors import InputError

X, TIMES = np.linspace(0, 3, 40), np.linspace(0, 2, 70)
SEA = np.flatnonzero(np.arange(40) % 7 > 1)
LAND = np.delete(np.arange(40), SEA)
FIELD = np.where(np.isin(np.arange(40), SEA)[:, None], 1 / (1 + np.add.outer(X, TIMES)), np.nan)
MASS = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(40, 40)).toarray()
SENSORS = approx.gaussian_functionals(X, X[::3], 0.1).toarray()
GAPS = np.random.default_rng(0).random(FIELD.shape) < 0.1


def of_time(rows):
    return lambda t: FIELD[rows, 0] / (1 + t * FIELD[rows, 0])


def modes(rows):
    return approx.pod(FIELD[rows], rank=3).basis


# From the rows to use: a result, and the fields to compare.
METHODS = {
    "pod": lambda r: approx.pod(FIELD[r], rank=3, center=True, inner_product=MASS[r][:, r]),
    "stream": lambda r: approx.pod(iter(FIELD[r].T), rank=3),
    "eim": lambda r: approx.eim(FIELD[r], rank=4, p=2, weights=1 + X[r]),
    "geim": lambda r: approx.geim(FIELD[r], SENSORS[:, r], rank=4, inner_product=MASS[r][:, r]),
    "deim": lambda r: approx.deim(modes(r), method="qr"),
    "gappy": lambda r: approx.gappy(
        modes(r), approx.place_sensors(modes(r), 9, criterion="condition")
    ),
    "repair": lambda r: approx.repair(np.where(GAPS, np.nan, FIELD)[r], rank=2),
    "repair in a basis": lambda r: approx.repair(np.where(GAPS, np.nan, FIELD)[r], basis=modes(r)),
    "aca": lambda r: approx.aca(FIELD[r], rank=4, pivoting="global").recompress(rank=3),
    "functional aca": lambda r: approx.functional_aca(FIELD[r], SENSORS[:, r], np.eye(70), rank=3),
    "hp": lambda r: approx.hp_eim(of_time(r), {"t": (0, 2)}, rank=3, tol=1e-3).at([0.3]),
    "local": lambda r: approx.local_spaces(of_time(r), {"t": (0, 2)}, rank=3, tol=1e-2),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_result_has_the_whole_length_and_survives_a_file(name, tmp_path):
    METHODS[name](np.arange(40)).save(tmp_path / "result.h5")
    found, expected = approx.load(tmp_path / "result.h5"), METHODS[name](SEA)
    for field in {"basis", "mean", "snapshots", "u"} & set(vars(found)):
        assert np.isnan(getattr(found, field)[LAND]).all()
        assert_allclose(abs(getattr(found, field)[SEA]), abs(getattr(expected, field)), atol=1e-7)
    if hasattr(found, "points"):
        assert_array_equal(
            found.points, expected.points if name == "geim" else SEA[expected.points]
        )
    if hasattr(found, "lebesgue_constant"):
        assert found.lebesgue_constant(2) == pytest.approx(expected.lebesgue_constant(2))


def test_masks_memory_maps_and_partial_pivoting(tmp_path):
    masked = np.ma.masked_equal(np.nan_to_num(FIELD, nan=-999), -999)
    np.save(tmp_path / "a.npy", FIELD)
    for given in (masked, list(masked), np.load(tmp_path / "a.npy", mmap_mode="r")):
        values = approx.pod(given, rank=3).singular_values
        assert_allclose(values, np.linalg.svd(FIELD[SEA])[1][:3])
        found = approx.geim(given, SENSORS, tol=1e-8)
        assert_allclose(found.interpolate(found.functionals @ FIELD), FIELD, atol=1e-7)
    cross = approx.aca(masked, tol=1e-8, row_choice="random")
    assert_allclose(cross.u @ cross.v.T, FIELD, atol=1e-7)


def test_a_point_that_only_some_snapshots_lack_or_that_is_asked_for():
    later = np.nan_to_num(FIELD)
    for call, message in [
        (lambda: approx.pod(iter([FIELD, later])), "NaN at row 0, column 0"),
        (lambda: approx.pod(iter([later, FIELD])), "NaN at row 0, column 70"),
        (lambda: approx.eim(FIELD * np.nan), "NaN at row 0, column 0"),
        (lambda: approx.gappy(modes(slice(None)), [2, 3, 7]), "index 7, a point that is missing"),
        (lambda: approx.repair(later, basis=modes(slice(None))), "lacks row 0"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
