"""`rbeim export`."""

import shutil
import subprocess
import sys
import zipfile

import pytest
from export_kit import stored
from kit import ROOT

from rbeim import cli


@pytest.fixture
def export(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def export(source, *words):
        monkeypatch.setattr(sys, "argv", ["rbeim", "export", str(ROOT / "tests" / source), *words])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code or capsys.readouterr().out

    return export


def test_the_command_writes_what_the_method_does(export, tmp_path):
    assert export("format1/hp.h5", "-o", "hp.c", "--field") == "wrote hp.c and hp.h\n"
    (tmp_path / "again").mkdir()
    stored("hp").export(tmp_path / "again" / "hp.c", field=True)
    for name in ("hp.c", "hp.h"):
        assert (tmp_path / name).read_bytes() == (tmp_path / "again" / name).read_bytes()


def test_it_takes_an_observer_and_needs_no_external_function(export, tmp_path):
    export("offline/sensing/format1/observer.h5", "-o", "seen.c")
    assert "int seen_observe(" in (tmp_path / "seen.h").read_text()
    export("format1/external.h5", "-o", "mine.c")
    assert "double mine_external_wave(double);" in (tmp_path / "mine.h").read_text()
    assert "external functions ['wave']" in export("format1/external.h5", "-o", "mine.fmu")


def test_it_writes_an_fmu_of_sources_alone(export, tmp_path):
    assert export("format1/hp.h5", "-o", "hp.fmu", "--platform", "none") == "wrote hp.fmu\n"
    with zipfile.ZipFile(tmp_path / "hp.fmu") as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {
            "modelDescription.xml",
            "sources",
        }


def test_it_says_what_is_wrong(export):
    assert "must end in .c or .fmu" in export("format1/hp.h5", "-o", "hp.txt")
    assert "unknown platform" in export("format1/hp.h5", "-o", "hp.fmu", "--platform", "dos")
    assert "not a model" in export("approx/format1/modes.h5", "-o", "modes.c")


def test_exporting_imports_no_heavy_package(tmp_path):
    shutil.copy(ROOT / "tests" / "format1" / "hp.h5", tmp_path)
    program = """import sys, rbeim
model = rbeim.load("hp.h5")
assert "rbeim.online.export" not in sys.modules
model.export("hp.c")
assert not {"skfem", "sympy", "matplotlib", "fmpy"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
