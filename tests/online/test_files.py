"""Model files: whole, or refused. RBEIM_CORRUPTIONS sets how many damaged copies are tried."""

import errno
import json
import os
import resource
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from kit import KINDS, ROOT, built

import rbeim
from rbeim import storage

FORMAT_1 = ROOT / "tests" / "format1"
STORED = json.loads((FORMAT_1 / "answers.json").read_text())


def numbers(model, row):
    answer = model.solve(row)
    return np.concatenate(
        [np.ravel(answer.outputs["mean"]), [answer.error], answer.field().ravel()]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_the_same_numbers_and_report(kind, tmp_path):
    model, path = built(kind)[1], tmp_path / "model.h5"
    model.save(path)
    rbeim.load(path).save(path)  # onto the file that its basis is still in
    loaded, row = rbeim.load(path), model.parameters.sample(1, seed=1)[0]
    np.testing.assert_array_equal(numbers(loaded, row), numbers(model, row))
    np.testing.assert_equal(vars(loaded.report), vars(model.report))
    assert repr(loaded) == repr(model) and loaded.parameters == model.parameters
    assert os.listdir(tmp_path) == ["model.h5"]
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2 and "mesh" in file


@pytest.mark.parametrize("kind", STORED)
def test_files_of_format_1_still_give_their_answers(kind, tmp_path):
    model, stored = rbeim.load(FORMAT_1 / f"{kind}.h5", functions={"wave": np.cos}), STORED[kind]
    answer = model.solve(stored["row"])
    np.testing.assert_allclose(answer.outputs["mean"], stored["mean"], rtol=1e-8)
    np.testing.assert_allclose(np.atleast_2d(answer.field())[-1], stored["field"], atol=1e-9)
    assert answer.error == pytest.approx(stored["error"], rel=1e-3)
    assert (answer.certified, model.size) == (stored["certified"], stored["size"])
    answer.export(tmp_path / "field.xdmf")


def test_the_basis_is_never_read_from_a_replaced_file(tmp_path):
    path = tmp_path / "model.h5"
    built("eim")[1].save(path)
    early, late = rbeim.load(path), rbeim.load(path)
    field = early.solve([1, 0.5]).field()
    built("geim")[1].save(path)
    np.testing.assert_array_equal(early.solve([1, 0.5]).field(), field)
    assert late.solve([1, 0.5]).outputs == early.solve([1, 0.5]).outputs
    with pytest.raises(rbeim.RbeimError, match="replaced"):
        late.solve([1, 0.5]).field()
    path.unlink()
    with pytest.raises(rbeim.RbeimError, match="no longer be read"):
        late.solve([1, 0.5]).field()


def damaged(whole, generator):
    data, at = bytearray(whole), int(generator.integers(len(whole)))
    way = generator.integers(5)
    if way == 0:
        return data[:at]
    if way == 1:
        data[at : at + 64] = generator.bytes(64)
    else:  # one bit, often in the seal
        data[at % 600 if way == 2 else at] ^= 1 << int(generator.integers(8))
    return data


def test_a_damaged_file_gives_an_error_or_the_right_answer(tmp_path):
    generator, path, refused = np.random.default_rng(0), tmp_path / "damaged.h5", 0
    count, names = int(os.environ.get("RBEIM_CORRUPTIONS", 300)), list(STORED)
    for trial in range(count):
        source, row = (
            FORMAT_1 / f"{names[trial % len(names)]}.h5",
            STORED[names[trial % len(names)]]["row"],
        )
        path.write_bytes(damaged(source.read_bytes(), generator))
        try:
            found = numbers(rbeim.load(path, functions={"wave": np.cos}), row)
        except rbeim.RbeimError:
            refused += 1
            continue
        np.testing.assert_array_equal(
            found, numbers(rbeim.load(source, functions={"wave": np.cos}), row)
        )
    assert refused > count / 2


def arrays_of(tree, path=()):
    for name, value in tree.items():
        if isinstance(value, dict) and name not in ("mesh", "report"):
            yield from arrays_of(value, (*path, name))
        elif isinstance(value, np.ndarray) and value.size:
            yield (*path, name), value


def resealed(tree, path, value, target):
    """A file with one member changed and a good checksum, as a faulty writer would leave it."""
    group = tree
    for name in path[:-1]:
        group = group[name]
    before, group[path[-1]] = group[path[-1]], value
    storage.write(target, "model", tree)
    group[path[-1]] = before
    return target


@pytest.mark.parametrize("kind", ["constraints", "transient_nonlinear"])
def test_every_shape_and_index_is_checked_behind_the_checksum(kind, tmp_path):
    tree = storage.read(FORMAT_1 / f"{kind}.h5")
    for path, array in arrays_of(tree):
        changes = [array[None], array.astype(np.float32)]
        if array.dtype.kind == "f":
            changes.append(array * np.nan)
        elif path[-1] != "compliant":  # flags, which index nothing
            changes += [array + 10**6, array - 10**6]
        for change in changes:
            with pytest.raises(rbeim.RbeimError, match="not a valid"):
                rbeim.load(resealed(tree, path, change, tmp_path / "model.h5"))


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        (("frame", "nodes"), lambda nodes: np.where(nodes == 2, 0, nodes), "not a tree"),
        (("frame", "code"), lambda code: code * [0, 1, 1, 1] + [15, 0, 0, 0], "unknown opcode"),
        (("frame", "code"), lambda code: code + np.array([0, 50, 0, 0]), "operand out of range"),
        (("frame", "steps"), lambda _: 2**40, "limit"),
        (("frame", "nonlinear"), lambda _: 1, "states are missing"),
        (("cells", "0", "load"), lambda load: load[:, 1:], "wrong shape"),
        (("cells", "0", "basis"), lambda basis: storage.Bulk.of(basis.read()[1:]), "does not fit"),
        (("format_version",), lambda _: 3, "format version 3.*newer"),
    ],
)
def test_faults_are_named(path, change, message, tmp_path):
    value = tree = storage.read(FORMAT_1 / "hp.h5") | {"format_version": 1}
    for name in path:
        value = value[name]
    with pytest.raises(rbeim.RbeimError, match=message):
        rbeim.load(resealed(tree, path, change(value), tmp_path / "model.h5"))


def virtual(group):
    layout = h5py.VirtualLayout((3,), float)
    layout[:] = h5py.VirtualSource("other.h5", "data", (3,))
    group.create_virtual_dataset("extra", layout)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda group: group.__setitem__("extra", h5py.ExternalLink("other.h5", "/")), "link"),
        (virtual, "virtual"),
        (lambda group: group.create_dataset("extra", (3,), float, external="other"), "external"),
        (lambda group: group.create_dataset("extra", (2**40,), float), "limit on size"),
        (lambda group: group.create_dataset("extra", (2**30,), float), "more data than"),
        (lambda group: group.__setitem__("extra", group), "depth"),
    ],
)
def test_links_and_huge_arrays_are_refused(add, message, tmp_path, monkeypatch):
    write = storage._write_group

    def with_extra(group, tree, runs):
        write(group, tree, runs)
        if group.name == "/frame":
            add(group)

    monkeypatch.setattr(storage, "_write_group", with_extra)
    model, opener = rbeim.load(FORMAT_1 / "affine.h5"), h5py.File
    with monkeypatch.context() as patch:  # the old layout that we write has no virtual datasets
        patch.setattr(h5py, "File", lambda *a, libver, **k: opener(*a, libver="latest", **k))
        model.save(tmp_path / "model.h5")
    with pytest.raises(rbeim.RbeimError, match=message):
        rbeim.load(tmp_path / "model.h5")


def test_other_files_are_named_for_what_they_are(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "foreign.h5", "w") as file:
        file["data"] = [1.0]
    (tmp_path / "empty.h5").touch()
    rbeim.approx.pod(np.eye(2)).save(tmp_path / "modes.h5")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 3)
        storage.write(tmp_path / "newer.h5", "model", {})
    causes = {"foreign": "another program", "empty": "empty", "modes": "not a model"}
    for name, message in (causes | {"newer": "newer rbeim", "absent": "No such file"}).items():
        with pytest.raises(rbeim.RbeimError, match=message):
            rbeim.load(tmp_path / f"{name}.h5")


@pytest.mark.parametrize("room", [100, 5000, 30_000])
def test_a_full_disk_leaves_the_earlier_file(room, tmp_path):
    path = tmp_path / "model.h5"
    path.write_bytes(b"earlier")
    program = f"import rbeim; rbeim.load({str(FORMAT_1 / 'hp.h5')!r}).save({str(path)!r})"
    done = subprocess.run(
        [sys.executable, "-B", "-c", program],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert f"FileError: cannot write {path}: {os.strerror(errno.EFBIG)}" in done.stderr
    assert path.read_bytes() == b"earlier" and os.listdir(tmp_path) == ["model.h5"]


def test_a_kill_during_save_leaves_a_whole_file(tmp_path):
    path, source = tmp_path / "model.h5", FORMAT_1 / "hp.h5"
    program = (
        f"import rbeim\nm = rbeim.load({str(source)!r})\nfor _ in range(999): m.save({str(path)!r})"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as child:
        while child.poll() is None and len(os.listdir(tmp_path)) < 2:  # a file, and a partial one
            time.sleep(0.001)
        child.kill()
    row = STORED["hp"]["row"]
    np.testing.assert_array_equal(numbers(rbeim.load(path), row), numbers(rbeim.load(source), row))
