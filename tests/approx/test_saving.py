from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pytest
from approx.examples import EXAMPLES
from numpy.testing import assert_allclose

from rbeim import approx, storage
from rbeim.approx.common import results
from rbeim.errors import FileError

# Written by release 0.1.0. They must open for ever, so they are never written again.
FORMAT_1 = Path(__file__).parent / "format1"


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_result_is_frozen_and_survives_a_file(name, tmp_path):
    make, use, expected = EXAMPLES[name]
    result = make()
    result.save(tmp_path / "result.h5")
    loaded = approx.load(tmp_path / "result.h5")
    assert type(loaded) is type(result)
    for copy in (result, loaded):
        assert_allclose(use(copy), expected, atol=1e-12)
        with pytest.raises(FrozenInstanceError):
            copy.stop_reason = ""
    for field, value in vars(result).items():
        if isinstance(value, np.ndarray | str | float | int):
            assert np.array_equal(getattr(loaded, field), value)
        assert not (isinstance(value, np.ndarray) and value.flags.writeable)


@pytest.mark.parametrize("name", EXAMPLES)
def test_files_of_the_first_format_open(name):
    _, use, expected = EXAMPLES[name]
    assert_allclose(use(approx.load(FORMAT_1 / f"{name}.h5")), expected, atol=1e-12)


def test_every_kind_has_a_file_of_the_first_format():
    assert {storage.read(path)["kind"] for path in FORMAT_1.glob("*.h5")} == set(results._KINDS)


@pytest.mark.parametrize(
    "make",
    [
        approx.pod,
        approx.eim,
        approx.deim,
        approx.aca,
        approx.multivariate_aca,
        lambda a: approx.geim(a, np.eye(3), inner_product=np.ones(3)),
        lambda a: approx.gappy(a, [0]),
        lambda a: approx.repair(a, rank=1),
        lambda a: approx.functional_aca(a, np.eye(3), np.eye(2)),
        lambda a: approx.trivariate_aca(a[None]),
    ],
)
def test_the_result_for_zeros_survives_a_file(make, tmp_path):
    make(np.zeros((3, 2))).save(tmp_path / "result.h5")
    assert approx.load(tmp_path / "result.h5").stop_reason == "rank"


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_missing_or_misshapen_field_is_refused(name, tmp_path):
    tree = storage.read(FORMAT_1 / f"{name}.h5")
    kind = tree.pop("kind")
    for field in set(tree) - {"p", "inner_product", "functionals"}:
        rest = {key: value for key, value in tree.items() if key != field}
        for changed in (rest, rest | {field: np.zeros((1, 1, 1, 1))}):
            storage.write(tmp_path / "bad.h5", kind, changed)
            with pytest.raises(FileError, match="not a valid rbeim file"):
                approx.load(tmp_path / "bad.h5")


@pytest.mark.parametrize("points", [[0, 4], [1, 1], [0, -1], [0]])
def test_points_outside_the_basis_are_refused(points, tmp_path):
    tree = storage.read(FORMAT_1 / "interpolant.h5")
    storage.write(tmp_path / "bad.h5", tree.pop("kind"), tree | {"points": np.array(points)})
    with pytest.raises(FileError, match="not a valid rbeim file"):
        approx.load(tmp_path / "bad.h5")


def test_a_file_of_another_kind_is_named(tmp_path):
    storage.write(tmp_path / "model.h5", "model", {})
    with pytest.raises(FileError, match="holds a saved model"):
        approx.load(tmp_path / "model.h5")
