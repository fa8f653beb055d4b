"""No query may read memory that it has not written."""

import ctypes
import platform
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import rbeim

FILES = sorted(Path(__file__).parents[1].glob("format*/*.h5"))
M_PERTURB = -6  # with this option glibc fills new blocks with the complement of a number's low byte


@contextmanager
def new_memory_full_of(byte):
    set_option = ctypes.CDLL(None).mallopt
    set_option(M_PERTURB, 0x100 | byte ^ 0xFF)
    try:
        yield
    finally:
        set_option(M_PERTURB, 0)


def all_numbers(path):
    model = rbeim.load(path, functions={"wave": np.cos})
    rows = model.parameters.sample(9, seed=1)
    answers = [model.solve(rows[0]), model.solve(rows[1]), model.solve_many(rows)]
    if model.times is not None:
        stepper = model.stepper()
        answers += [stepper.step(row) for row in rows[:2]]
    found = list(model.gradient(rows[0]).values())
    for each in answers:
        found += [each.error, each.coefficients, *each.outputs.values()]
        found += each.output_errors.values()
    return np.concatenate([np.ravel(each) for each in found])


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's allocator")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_answers_are_the_same_whatever_new_memory_holds(path):
    with new_memory_full_of(0):
        expected = all_numbers(path)
    with new_memory_full_of(0xFF):  # which makes NaN
        assert np.isnan(np.empty(1000)).all()
        np.testing.assert_array_equal(all_numbers(path), expected)
