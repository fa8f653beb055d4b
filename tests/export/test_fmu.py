"""FMPy validates and simulates the FMUs, without rbeim."""

import json
import os
import re
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from export_kit import HOSTILE, SANITISED, STRICT, renamed, run, stored
from kit import ROOT

import rbeim
from rbeim.errors import RbeimError
from rbeim.online.export import compilers

pytest.importorskip("fmpy")

FIRST, SECOND = [0.2, 0.4, 0.6, 0.8], [0.9, 0.1, 0.3, 0.5]
COLUMNS = [f"k[{i}]" for i in range(4)]
IMPORTER = Path(__file__).with_name("importer.c")
READINGS = [301.0, 302.1, 302.9]


def imported(folder, **jobs):
    command = [sys.executable, "-I", Path(__file__).with_name("importer.py"), "results.json"]
    given = json.dumps(jobs, default=str)
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return SimpleNamespace(**json.loads((folder / "results.json").read_text()))


def simulation(name, **options):
    return {"call": "simulate", "path": f"{name}.fmu", **options}


def unpacked(fmu, folder):
    """The GUID of an FMU, whose files are then in the folder."""
    with zipfile.ZipFile(fmu) as archive:
        archive.extractall(folder)
    return re.search('guid="(.*?)"', (folder / "modelDescription.xml").read_text("utf-8"))[1]


def assert_imported_in_c(printed):
    expected = stored("transient").solve(FIRST).outputs["mean"][1:]
    assert [*map(float, printed.split())] == pytest.approx(expected, rel=1e-9)


def observer():
    return rbeim.load_observer(ROOT / "tests/offline/sensing/format2/observer.h5")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    for kind in ("affine", "transient", "transient_nonlinear", "fields"):
        stored(kind).export(folder / f"{kind}.fmu")
    renamed(stored("eim"), ["time", "温度"], ["error"], "m²").export(folder / "имя <&>.fmu")
    observer().export(folder / "observer.fmu")
    for index, name in enumerate(HOSTILE):
        model = renamed(stored("eim"), ["k", "c"], [name], name)
        model.export(folder / f"hostile{index}.fmu", platforms=[])
    return folder


@pytest.fixture(scope="module")
def found(folder):
    first = dict(zip(COLUMNS, FIRST, strict=True))
    ramp = {"time": [0, 1]} | {k: [a, b] for k, a, b in zip(COLUMNS, FIRST, SECOND, strict=True)}
    readings = {f"reading_{i}": each for i, each in enumerate(READINGS)}
    files = {path.stem: {"call": "describe", "path": path} for path in folder.glob("*.fmu")}
    return imported(
        folder,
        **files,
        ramp=simulation(
            "affine",
            signal=ramp,
            stop_time=1,
            output_interval=0.25,
            output=[*COLUMNS, "mean", "mean_error", "error", "certified"],
        ),
        run=simulation("transient", start_values=first),
        off_grid=simulation("transient", start_values=first, stop_time=0.21, output_interval=0.03),
        too_long=simulation("transient_nonlinear", stop_time=1),
        outside=simulation("affine", start_values=first | {"k[2]": 1.5}),
        renamed=simulation("имя <&>", start_values={"time_": 2, "温度": 0.3}, stop_time=0.01),
        coupled=simulation("fields", stop_time=0.01),
        seen=simulation("observer", start_values=readings, stop_time=0.01),
        branch={
            "call": "branch",
            "path": "transient.fmu",
            "step": 0.05,
            "first": FIRST,
            "second": SECOND,
        },
    )


def test_every_fmu_is_valid(folder, found):
    problems = [getattr(found, path.stem)["problems"] for path in folder.glob("*.fmu")]
    assert problems == [[]] * (6 + len(HOSTILE))


def test_the_variables_have_ranges_and_units(found):
    k, c, *outputs = getattr(found, "имя <&>")["variables"]
    assert k | {"start": 1} == dict(
        name="time_", causality="input", unit="m²", min="0.1", max="10.0", start=1
    )
    assert (c["name"], float(c["start"])) == ("温度", 0.5)
    names = ["error", "error_error", "error_", "relative_error", "certified"]
    assert [each["name"] for each in outputs] == names
    assert found.renamed["error"][-1] == pytest.approx(
        stored("eim").solve([2, 0.3]).outputs["mean"], rel=1e-9
    )


def test_users_names_stay_text(found):
    escapes = str.maketrans({"\n": r"\n", "\t": r"\t", "\0": r"\x00", "\1": r"\x01"})
    for index, name in enumerate(HOSTILE):
        output = getattr(found, f"hostile{index}")["variables"][2]
        assert output["name"] == output["unit"] == name.translate(escapes)


def test_a_steady_fmu_follows_its_inputs(found):
    rows = np.transpose([found.ramp[name] for name in COLUMNS])
    answers = stored("affine").solve_many(rows)
    assert len(np.unique(rows, axis=0)) >= 4 and all(found.ramp["certified"])
    assert found.ramp["mean"] == pytest.approx(answers.outputs["mean"], rel=1e-9)
    assert found.ramp["error"] == pytest.approx(answers.error, rel=1e-6)
    assert found.ramp["mean_error"] == pytest.approx(answers.output_errors["mean"], rel=1e-6)


def test_an_input_outside_its_range_stops_the_simulation_and_is_named(found):
    assert "failure" in found.outside and "k[2] is outside its range" in found.outside["log"]


def test_a_time_dependent_fmu_steps_with_the_simulator(found):
    model = stored("transient")
    means = model.solve(FIRST).outputs["mean"]
    assert found.run["time"] == pytest.approx(model.times) and all(found.run["certified"])
    assert found.run["mean"] == pytest.approx(means, rel=1e-9) and not found.run["log"]
    # On another grid, the outputs are those of the model's last whole step, and say so.
    steps = [0, 0, 1, 1, 2, 3, 3, 4]
    assert found.off_grid["mean"] == pytest.approx(means[steps], rel=1e-9)
    assert found.off_grid["model_time"] == pytest.approx(model.times[steps])
    assert len(found.too_long["log"]) == 1 and "passes the end time" in found.too_long["log"][0]


def test_a_saved_state_is_restored(found):
    runs, stepper = found.branch, stored("transient").stepper()
    last = [stepper.step(row) for row in [FIRST] * 2 + [SECOND] * 3][-1]
    assert runs["onward"][4] == pytest.approx(last.outputs["mean"], rel=1e-9)
    assert runs["onward"] == runs["again"] == runs["elsewhere"] != runs["aside"]
    assert runs["saved"] == runs["restored"] == runs["later"]
    assert not runs["goes_back"] and not runs["takes_rubbish"]


def test_steps_need_initialisation_and_follow_a_clock_far_from_zero(found):
    assert not found.branch["steps_too_soon"] and not found.branch["steps_blindly"]
    assert found.branch["clock"] == pytest.approx(0.05 * np.arange(1, 41))


def test_only_a_steady_fmu_passes_its_inputs_straight_through(found):
    assert all(found.affine["direct"]) and not any(found.transient["direct"])
    assert not found.branch["follows_at_once"]


def test_each_of_several_fields_has_its_error(found):
    model = stored("fields")
    expected = model.solve(model.parameters.reference).field_errors
    errors = {name: found.coupled[f"field_errors[{name}]"][-1] for name in expected}
    assert len(errors) > 1 and errors == pytest.approx(expected, rel=1e-6)


def test_an_observer_is_an_fmu_too(found):
    seen = observer().observe(READINGS)
    expected = seen.outputs | seen.parameters | {"k_error": seen.parameter_errors["k"]}
    expected |= {"weighted_error": seen.output_errors["weighted"], "plausible": True}
    assert {name: found.seen[name][-1] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_the_sources_of_several_fmus_link_into_one_program(folder, tmp_path):
    """FMPy's headers ignore a prefix. The standard's own put it before each function's name."""
    headers = shutil.copytree(compilers._headers(), tmp_path / "headers") / "fmi2Functions.h"
    pasting = "#define JOIN(a, b) a##b\n#define JOINED(a, b) JOIN(a, b)\n"
    pasting += "#define fmi2FullName(name) JOINED(FMI2_FUNCTION_PREFIX, name)"
    headers.write_bytes(re.sub(rb"#define fmi2FullName.*", pasting.encode(), headers.read_bytes()))
    names = "affine", "transient", "observer"
    guids = {name: unpacked(folder / f"{name}.fmu", tmp_path / name) for name in names}
    assert not list(tmp_path.glob("*/sources/fmi2*"))
    compiler = ["gcc", *STRICT, *SANITISED, "-Iheaders"]
    for words in (
        ["-DFMI2_FUNCTION_PREFIX=transient_", "-c", IMPORTER],
        ["importer.o", *tmp_path.glob("*/sources/*.c"), "-lm", "-o", "program"],
    ):
        subprocess.run([*compiler, *words], cwd=tmp_path, check=True)
    assert_imported_in_c(run(tmp_path / "program", guids["transient"]))


@pytest.mark.parametrize(
    ("missing", "options", "message"),
    [
        ("ziglang", {}, "no C compiler was found"),
        ("ziglang", {"platforms": ["win64", "darwin64"]}, "needs a cross-compiler"),
        ("fmpy", {}, "standard's headers"),
    ],
)
def test_what_is_missing_names_the_extra(missing, options, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(RbeimError, match=rf"{message}.*rbeim\[fmu\]"):
        stored("affine").export(tmp_path / "model.fmu", **options)
    assert not list(tmp_path.iterdir())


def test_a_compiler_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    (tmp_path / "model.fmu").write_text("earlier")
    (tmp_path / "broken").write_text("no program")
    (tmp_path / "broken").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    for compiler, message in {
        "gcc -ffast-math": "(?s)could not compile.*without -ffast-math",
        "false": "status 1",
        "./broken": "could not compile.*format",
        "absent": "CC names",
        '"gcc': "CC names",
    }.items():
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(RbeimError, match=message):
            stored("affine").export(tmp_path / "model.fmu")
    assert (tmp_path / "model.fmu").read_text() == "earlier"


@pytest.mark.slow
def test_zig_serves_without_a_compiler_and_for_other_platforms(tmp_path, monkeypatch):
    """The binary for Linux runs, and those for macOS are inspected."""
    pytest.importorskip("ziglang")
    monkeypatch.setattr(compilers, "_system_compiler", list)
    model = stored("transient")
    model.export(tmp_path / "model.fmu", platforms=["linux64", "darwin64"])
    start = dict(zip(COLUMNS, FIRST, strict=True))
    found = imported(tmp_path, run=simulation("model", start_values=start))
    assert found.run["mean"] == pytest.approx(model.solve(FIRST).outputs["mean"], rel=1e-9)
    with zipfile.ZipFile(tmp_path / "model.fmu") as archive:
        mac = archive.read("binaries/darwin64/model.dylib")
    assert struct.unpack_from(">II", mac) == (0xCAFEBABE, 2)
    for i, processor in enumerate((0x01000007, 0x0100000C)):  # x86-64 and arm64
        listed, _, start, length, _ = struct.unpack_from(">5I", mac, 8 + 20 * i)
        assert (
            struct.unpack_from("<II", mac, start) == (0xFEEDFACF, listed) == (0xFEEDFACF, processor)
        )
        library = mac[start : start + length]
        assert b"_fmi2DoStep\0" in library and b"model.dylib\0" in library
        assert struct.pack("<II", 1, 11 << 16) in library  # for macOS, from release 11.0


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("wine"), reason="needs Wine")
def test_the_binary_for_windows_runs(tmp_path):
    """Zig first builds its C runtime for Windows, which takes minutes once on a machine."""
    pytest.importorskip("ziglang")
    stored("transient").export(tmp_path / "model.fmu", platforms=["win64"])
    guid, binaries = unpacked(tmp_path / "model.fmu", tmp_path), tmp_path / "binaries/win64"
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-O2", "-s"]
    command = [*zig, f"-I{compilers._headers()}", IMPORTER, "model.dll", "-o", "importer.exe"]
    subprocess.run(command, cwd=binaries, check=True)
    apart = os.environ | {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all"}
    command = ["wine", "importer.exe", guid]
    assert_imported_in_c(subprocess.check_output(command, cwd=binaries, env=apart, timeout=600))
