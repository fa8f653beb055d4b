"""What every method promises about its arguments."""

import subprocess
import sys

import numpy as np
import pytest
from approx.families import inverse_distance, square, symmetric_family
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rbeim import approx
from rbeim.errors import InputError

SENSORS = approx.gaussian_functionals(square(0, 1, 13), square(0, 1, 7), 0.05)
CHOICES = {
    "pod": lambda a: approx.pod(a, tol=1e-4).basis,
    "centred pod": lambda a: approx.pod(a, rank=3, center=True, method="randomized").basis,
    "eim": lambda a: approx.eim(a, tol=1e-9).points,
    "eim in L7": lambda a: approx.eim(a, tol=1e-9, p=7).samples,
    "eim in L2": lambda a: approx.eim(a, tol=1e-9, p=2).samples,
    "geim": lambda a: approx.geim(a, SENSORS, rank=20).points,
    "deim": lambda a: approx.deim(a[:, ::10]).points,
    "deim of modes": lambda a: approx.deim(approx.pod(a, rank=20).basis).points,
    "q-deim": lambda a: approx.deim(a[:, ::20], method="qr").points,
    "partial aca": lambda a: approx.aca(a, tol=1e-7).columns,
    "global aca": lambda a: approx.aca(a, tol=1e-7, pivoting="global").rows,
    "functional aca": lambda a: approx.functional_aca(a, SENSORS, np.eye(81), rank=15).rows,
    "multivariate": lambda a: approx.multivariate_aca(a.reshape(13, 13, 9, 9), tol=1e-2).owners[1],
    "trivariate": lambda a: approx.trivariate_aca(a.reshape(13, 13, 81), rank=1).pivots,
    "gappy": lambda a: approx.gappy(a[:, ::30], range(0, 169, 9)).reconstruct(np.ones(19)),
    "condition": lambda a: approx.place_sensors(a[:, ::20], 12, criterion="condition"),
    "error": lambda a: approx.place_sensors(a[:, ::20], 12, criterion="error", snapshots=a),
    "repair": lambda a: approx.repair(np.where(np.eye(169, 81), np.nan, a), rank=2).basis,
}


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e30, 1e200])
def test_scaling_changes_no_choice(name, scale):
    matrix = symmetric_family()
    assert_allclose(CHOICES[name](scale * matrix), CHOICES[name](matrix), atol=1e-8)


@pytest.mark.parametrize("name", CHOICES)
def test_any_layout_and_type_works_and_is_left_alone(name):
    matrix = np.round(1e5 * symmetric_family())
    expected, locked = CHOICES[name](matrix.copy()), matrix.copy()
    locked.flags.writeable = False
    strided = np.repeat(matrix, 2, axis=1)[:, ::2]
    types = [matrix.astype(dtype) for dtype in (np.uint32, np.float32, ">f8", float)]
    for given in (*types, np.asfortranarray(matrix), strided, locked):
        assert_allclose(CHOICES[name](given), expected, atol=1e-8)
        assert_array_equal(given, matrix)
        assert given.flags.writeable == (given is not locked)


@pytest.mark.parametrize("name", [name for name in CHOICES if name != "repair"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "-inf")])
def test_values_that_are_not_finite_are_located(name, value, word):
    matrix = symmetric_family()
    matrix[3, 0] = value
    with pytest.raises(InputError, match=f"{word} at (row 3, column 0|index 0, 3, 0)"):
        CHOICES[name](matrix)


A, UNIT = np.vander(np.arange(1.0, 5), 3), {"a": (0, 1)}
INDEFINITE = sparse.diags_array([0.9, 1.0, 0.9], offsets=[-1, 0, 1], shape=(4, 4))
FAULTS = [
    (lambda: approx.pod(A[0]), r"2-D array .* shape \(3,\)"),
    (lambda: approx.pod([[1, 2], [3]]), "array of numbers"),
    (lambda: approx.pod("snapshots.npy"), "array of numbers"),
    (lambda: approx.pod(np.ma.masked_equal(A, 4)), "NaN at row 1, column 0"),
    (lambda: approx.pod(iter([])), "empty stream"),
    (lambda: approx.pod(iter([A, A[:3]])), "block 1 .* 3 rows, not 4"),
    (lambda: approx.pod(iter([A, A * np.nan])), "row 0, column 3"),
    (lambda: approx.pod(A, rank=1.5), "rank must be a whole number"),
    (lambda: approx.pod(A, rank=-1), "rank must be a whole number"),
    (lambda: approx.pod(A, tol=np.nan), "tol must be a finite number"),
    (lambda: approx.pod(A, seed="a"), "seed must be a whole number"),
    (lambda: approx.pod(A, method="randomised"), "did you mean 'randomized'"),
    (lambda: approx.pod(A, inner_product=np.ones(3)), r"shape \(4,\) or \(4, 4\)"),
    (lambda: approx.pod(A, inner_product=[1, 1, -1, 1]), "not positive.* row 2"),
    (lambda: approx.pod(A, inner_product=np.tri(4)), "not symmetric.* row 0, column 1"),
    (lambda: approx.pod(A[:, 2:], inner_product=INDEFINITE), "not positive definite.* row"),
    (lambda: approx.pod(A[:, 2:], inner_product=INDEFINITE.toarray()), "fails at row 2"),
    (lambda: approx.pod(A, inner_product=np.ones((4, 4))), "not positive definite"),
    (lambda: approx.pod(A, inner_product=sparse.eye_array(4) * np.inf), "inf at row 0"),
    (lambda: approx.eim(A, p=0.5), "p must be a number from 1"),
    (lambda: approx.eim(A, weights=np.eye(4)), r"weights must have the shape \(4,\)"),
    (lambda: approx.eim(A).interpolate(np.ones(4)), r"one row for each point: the shape \(3,\)"),
    (lambda: approx.eim(A).basis_at(np.ones((2, 2))), "one column for each sample"),
    (lambda: approx.geim(A, np.eye(3)), r"shape \(n, 4\)"),
    (lambda: approx.geim(A, np.eye(4), p=1, inner_product=np.eye(4)), "needs p = 2"),
    (lambda: approx.geim(A[:2, 2:], np.eye(2), inner_product=[[1, -1], [-1, 1]]), "not positive"),
    (lambda: approx.gappy(A, [0, 1, 1]), "repeats the index 1"),
    (lambda: approx.gappy(A, [0, 1, -1]), "index -1, outside 0 to 3"),
    (lambda: approx.gappy(A, [0.5, 1, 2]), "whole numbers"),
    (lambda: approx.gappy(A, [True, True]), "mask of length 2"),
    (lambda: approx.gappy(A, [0, 1, 2]).reconstruct([1, np.nan, 1]), "NaN at index 1"),
    (lambda: approx.place_sensors(A, 1, criterion="error", start=[0, 1]), "already holds 2"),
    (lambda: approx.place_sensors(A, 3, criterion="condition", snapshots=A), "used only by"),
    (lambda: approx.repair(A), "either a basis, or a rank"),
    (lambda: approx.repair(A * np.inf, rank=1), "inf at row 0"),
    (lambda: approx.aca(np.add), "needs shape"),
    (lambda: approx.aca(A, shape=(3, 4)), r"has the shape \(4, 3\)"),
    (lambda: approx.aca(np.add, shape=(9, 9)), r"shape \(8, 8\), not \(8,\)"),
    (
        lambda: approx.aca(lambda i, j: np.where(A == 9, np.nan, A)[i][:, j], shape=(4, 3)),
        "row 2, column 0",
    ),
    (lambda: approx.aca(A, row_choice="leja"), "coordinates"),
    (lambda: approx.aca(A, row_choice="leja", coordinates=[1, 2]), "2 points for 4 rows"),
    (lambda: approx.functional_aca(A, np.eye(3), np.eye(3)), "length 3 and 3"),
    (
        lambda: approx.cluster_basis(A, [approx.cluster_basis(A, [0], [1])], [2], side="columns"),
        "side",
    ),
    (lambda: approx.multivariate_aca(A).at(4, 0), r"lie in \(4, 3\)"),
    (lambda: approx.trivariate_aca(A), "three axes"),
    (lambda: approx.function_eim(inverse_distance, (0, 1), [2.0]), r"\(low, high\)"),
    (lambda: approx.function_eim(lambda x, y: x, [(0, 1)], [2, 3]), "a column for each y"),
    (lambda: approx.average_functionals([0, 1], [0, 0.5], 0.1), "no point .* centre 1"),
    (lambda: approx.gaussian_functionals(A, A.T, 0.1), "one space"),
    (lambda: approx.anova(A, UNIT), "f must be a function"),
    (lambda: approx.anova(lambda x: x.T, UNIT), "for each row"),
    (lambda: approx.anova(lambda x: np.where(x > 0.9, np.nan, x), UNIT), "NaN at a=0.9"),
    (lambda: approx.anova(np.sin, UNIT, max_evaluations=5), "at least 60"),
    (lambda: approx.hp_eim(np.sin, UNIT, rank=3, tol=0), "above 0"),
]


@pytest.mark.parametrize(("call", "message"), FAULTS)
def test_a_fault_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_toolbox_loads_no_pde_or_plotting_library():
    program = "import sys, rbeim.approx; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "rbeim.approx" in loaded
    assert not {"skfem", "sympy", "matplotlib"} & set(loaded)
