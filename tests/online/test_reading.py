"""The compiled reading of a parameter value, against `Space.row`."""

import sys
from collections import OrderedDict
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from kit import poisson, square

import rbeim


@cache
def model():
    ranges = {"a": (-2, 4), "k": rbeim.Range(1, 9, size=3), "b": (1, 2**70)}
    return rbeim.build(poisson(square(4), ranges, lambda x, mu: 3 + mu.a + x[0] * mu.k[1]), 1e-2)


def unaligned(values):
    return np.frombuffer(b"\0" + np.array(values, float).tobytes(), offset=1)


VECTORS = [
    [1.5, 2, np.float32(3.1)],
    (np.int32(1), np.int64(2), np.float64(3.5)),
    [True, Fraction(7, 3), np.array(4.0)],
    np.arange(9.0)[7:1:-2],
    np.broadcast_to(2.5, 3),
    np.array([1, 2, 3], np.uint8),
    np.array([1, 2, 3.3], ">f8"),
    np.array([1, 2, 3.3], np.float32),
    np.array([1, 2.5, 3], object),
    np.ma.array([1.0, 2.0, 3.0]),
    unaligned([1, 2, 3]),
    range(1, 4),
]


@pytest.mark.parametrize("k", VECTORS, ids=lambda k: type(k).__name__)
def test_every_spelling_gives_the_same_row_and_the_same_answer(k):
    for mu in (
        {"a": -1, "k": k, "b": 2**65 + 1},
        {"b": np.float16(3), "k": k, "a": -1.0},
        OrderedDict(a=0, k=k, b=[2]),
        [-1, *k, 5],
    ):
        row = model().parameters.row(mu)
        assert model()._runtime.buffer(mu, len(row)).tolist() == row.tolist()
        assert model().solve(mu).error == model().solve(row).error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": 10**400}, "real numbers"),
        ({"k": [1, 2, 10**400]}, "real numbers"),
        ({"k": [1, np.complex128(2), 3]}, "real numbers"),
        ({"k": np.ones(3, complex)}, "real numbers"),
        ({"k": np.array(list("123"))}, "real numbers"),
        ({"k": "123"}, "real numbers"),
        ({"k": np.ma.array([1.0, 2, 3], mask=[0, 1, 0])}, "NaN"),
        ({"k": np.ones((3, 1))}, "takes 3 value"),
        ({"k": np.array(2.0)}, "takes 3 value"),
        ({"k": [1, 2, 3, 4]}, "takes 3 value"),
        ({"a": np.ones(2)}, "takes 1 value"),
    ],
)
def test_what_is_no_such_value_is_refused_by_name(change, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        model().solve({"a": 1, "k": [1, 2, 3], "b": 2} | change)


def test_reading_keeps_no_reference():
    number, text = float("2.75"), "".join("23")
    good, bad = [number, 2, number], [number, text, number]
    model().solve({"a": number, "k": good, "b": 2})
    before = [sys.getrefcount(each) for each in (number, text, good, bad)]
    for _ in range(50):
        model().solve({"a": number, "k": good, "b": 2})
        with pytest.raises(rbeim.RbeimError):
            model().solve({"a": number, "k": bad, "b": 2})
    assert [sys.getrefcount(each) for each in (number, text, good, bad)] == before
