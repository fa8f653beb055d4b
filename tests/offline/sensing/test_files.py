import json
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rbeim
from rbeim import storage
from rbeim.errors import FileError

FORMAT_1, FORMAT_2 = Path(__file__).parent / "format1", Path(__file__).parent / "format2"


def test_a_copy_gives_the_same_answers(block, tmp_path):
    block.observer.save(tmp_path / "observer.h5")
    readings = block.observer.measure(block.fields)
    readings[3, 4] = np.nan
    expected = block.observer.observe(readings)
    loaded = rbeim.load_observer(tmp_path / "observer.h5")
    again = rbeim.build_observer(block.model, size=8, count=20)
    for copy in (loaded, pickle.loads(pickle.dumps(loaded)), again):
        assert np.array_equal(copy.observe(readings).field(), expected.field())
        assert np.array_equal(copy.measure(block.fields[0]), readings[0])
        assert repr(copy) == repr(block.observer)


def test_outputs_need_nothing_of_the_size_of_the_mesh(block, tmp_path):
    block.observer.save(tmp_path / "observer.h5")
    observer = rbeim.load_observer(tmp_path / "observer.h5")
    (tmp_path / "observer.h5").unlink()
    readings = np.append(np.nan, block.observer.measure(block.fields[0])[1:])
    seen = observer.observe(readings)
    assert seen.outputs == block.observer.observe(readings).outputs
    with pytest.raises(FileError, match="can no longer be read"):
        seen.field()


def test_the_online_side_imports_no_offline_library():
    code = (
        "import sys, rbeim\n"
        f"observer = rbeim.load_observer({str(FORMAT_1 / 'observer.h5')!r})\n"
        "observer.measure(observer.observe([1.0] * len(observer.points)).field())\n"
        f"observer = rbeim.load_observer({str(FORMAT_2 / 'observer.h5')!r})\n"
        "observer.observe([300.0] * len(observer.points)).parameter_errors\n"
        "print({'skfem', 'sympy', 'matplotlib', 'numba', 'rbeim.fem'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_file_of_format_1_gives_its_recorded_answers():
    observer = rbeim.load_observer(FORMAT_1 / "observer.h5")
    recorded = json.loads((FORMAT_1 / "answers.json").read_text())
    seen = observer.observe(np.array(recorded["readings"], dtype=float))
    found = {
        "points": observer.points,
        "mean": seen.outputs["mean"],
        "field": seen.field(),
        "amplification": seen.amplification,
        "noise_free_error": seen.noise_free_error,
        "measured": observer.measure(seen.field()),
    }
    for name, values in found.items():
        assert np.allclose(values, recorded[name], rtol=1e-10, atol=1e-14), name


def test_a_file_of_format_2_and_its_copies_give_its_recorded_answers(tmp_path):
    answers = runpy.run_path(str(FORMAT_2 / "make.py"))["answers"]
    recorded = json.loads((FORMAT_2 / "answers.json").read_text())
    observer = rbeim.load_observer(FORMAT_2 / "observer.h5")
    observer.save(tmp_path / "again.h5")
    again = rbeim.load_observer(tmp_path / "again.h5")
    for copy in (observer, again, pickle.loads(pickle.dumps(observer))):
        found = answers(copy)
        assert found.keys() == recorded.keys() and "0.05 to 0.2" in repr(copy)
        for name, values in found.items():
            assert np.allclose(values, recorded[name], rtol=1e-8, atol=0), name


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("deviations", np.negative, "out of range"),
        ("probabilities", np.zeros_like, "out of range"),
        ("exponents", lambda array: array + 5, "exponents"),
        ("targets", lambda array: array[:, 1:], "shape"),
        ("reading_loadings", np.zeros_like, "no sensor sees"),
        ("parameters", lambda ranges: ranges[1:], "shape"),
        ("parameters", lambda ranges: [each | {"low": 1e9} for each in ranges], "reversed"),
    ],
)
def test_a_wrong_prior_is_refused(member, change, message, tmp_path):
    tree = storage.read(FORMAT_2 / "observer.h5")
    tree["prior"][member] = change(tree["prior"][member])
    storage.write(tmp_path / "bad.h5", tree["kind"], tree)
    with pytest.raises(FileError, match=message):
        rbeim.load_observer(tmp_path / "bad.h5")


FAULTS = {
    "outputs": (lambda names: ["mean", "mean"], "distinct"),
    "radius": (lambda radius: "wide", "not a valid"),
    "lebesgue_constant": (lambda value: np.nan, "out of range"),
    "points": (lambda array: array[1:], "shape"),
    "mode_readings": (lambda array: 0 * array, "do not determine"),
    "mode_outputs": (lambda array: array * np.nan, "not finite"),
    "sample_distances": (lambda array: array[:, None], "shape"),
    "components": (lambda array: array + 0.5, "wrong type"),
    "modes": (lambda bulk: storage.Bulk.of(bulk.read()[1:]), "shape"),
    "sensor_starts": (lambda array: array[::-1], "sensor_starts"),
    "sensor_dofs": (lambda bulk: storage.Bulk.of(bulk.read() + 10**6), "unknown dof"),
}


@pytest.mark.parametrize("member", FAULTS)
def test_a_sealed_file_with_wrong_contents_is_refused(member, block, tmp_path):
    block.observer.save(tmp_path / "good.h5")
    tree = storage.read(tmp_path / "good.h5")
    change, message = FAULTS[member]
    storage.write(tmp_path / "bad.h5", tree["kind"], tree | {member: change(tree[member])})
    with pytest.raises(FileError, match=message):
        rbeim.load_observer(tmp_path / "bad.h5").measure(block.fields[0])


def test_a_model_and_an_observer_are_told_apart(block, tmp_path):
    block.model.save(tmp_path / "model.h5")
    with pytest.raises(FileError, match="holds a saved model"):
        rbeim.load_observer(tmp_path / "model.h5")
    with pytest.raises(FileError, match="holds a saved sensor observer"):
        rbeim.load(FORMAT_1 / "observer.h5")
