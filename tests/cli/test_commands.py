import csv
import io
import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
from kit import ROOT

import rbeim
from rbeim import cli

PROBLEM = """
import numpy as np, rbeim
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load
print("a user's own print")
problem = rbeim.Problem(Basis(MeshTri().refined(3), ElementTriP1()), {"k": (1, 2)})
problem.lhs(laplace, lambda x, mu: mu.k + x[0])
problem.rhs(unit_load)
problem.dirichlet()
problem.output("error", unit_load)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with some models, and gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    for kind in ("affine", "eim", "transient", "external"):
        shutil.copy(ROOT / "tests" / "format1" / f"{kind}.h5", tmp_path)
    (tmp_path / "mine.py").write_text(PROBLEM)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["rbeim", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_demo_runs_outside_the_checkout(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "rbeim", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and not list(tmp_path.iterdir())
    assert "largest relative error" in done.stdout and "speed-up" in done.stdout


def test_build_info_query_and_validate(run, tmp_path):
    status, out, err = run("build mine.py -o mine.h5 --tol 1e-6")
    assert status == 0 and "own print" in err and "own print" not in out
    assert ": 0 full solves" in run("build mine.py -o mine.h5 --tol 1e-6")[1]  # from the cache
    assert "certified bound" in run("info mine.h5")[1]
    assert run("validate mine.h5 mine.py -n 3")[0] == 0
    assert "name the problem file" in run("validate mine.h5")[0]
    (tmp_path / "rows.csv").write_text("k\n1.5\n")
    row = next(csv.DictReader(io.StringIO(run("query mine.h5 --table rows.csv")[1])))
    answer = rbeim.load("mine.h5").solve([1.5])
    assert float(row["error"]) == pytest.approx(answer.outputs["error"], rel=1e-14)
    assert float(row["error_"]) == pytest.approx(answer.error)
    (tmp_path / "mine.py").write_text(PROBLEM.replace("mu.k + x[0]", "mu.k + 1.01 * x[0]"))
    assert "under the true error" in run("validate mine.h5 mine.py -n 3")[0]


def test_a_gallery_problem_by_name_and_as_a_template(run, tmp_path):
    assert run("build thermal_block --tol 0.1 --no-cache")[0] == 0
    assert (
        run("validate thermal_block.h5 -n 2")[0] == 0 and not (tmp_path / ".rbeim-cache").exists()
    )
    assert run("new fresh --from thermal_block")[0] == 0
    assert run("validate thermal_block.h5 fresh.py -n 2")[0] == 0
    assert "File exists" in run("new mine.py")[0] and (tmp_path / "mine.py").read_text() == PROBLEM


def test_a_build_that_falls_short_warns_and_saves(run):
    status, out, err = run("build mine.py --max-size 1 --tol 1e-9")
    assert status == 0 and "warning: the build did not reach" in err and "NOT converged" in out


@pytest.mark.parametrize("values", ["k=0.2,0.4,0.6,0.8", "k[3]=0.8 k[0]=0.2 k[1]=0.4 k[2]=0.6"])
def test_one_query_prints_full_precision_and_writes_the_field(run, values):
    lines = dict(
        line.split() for line in run(f"query affine.h5 {values} --field u.vtu")[1].splitlines()
    )
    answer = rbeim.load("affine.h5").solve([0.2, 0.4, 0.6, 0.8])
    assert (float(lines["mean"]), lines["certified"]) == (answer.outputs["mean"], "True")
    np.testing.assert_allclose(*meshio.read("u.vtu").point_data.values(), answer.field())


def test_time_columns(run, tmp_path):
    expected = rbeim.load("transient.h5").solve([0.5] * 4).outputs["mean"]
    rows = list(csv.DictReader(io.StringIO(run("query transient.h5 k=.5,.5,.5,.5")[1])))
    assert [float(row["mean"]) for row in rows] == expected.tolist() and rows[-1]["t"] == "0.2"
    (tmp_path / "rows.csv").write_text("k[0],k[1],k[2],k[3]\n0.5,0.5,0.5,0.5\n")
    row = next(csv.DictReader(io.StringIO(run("query transient.h5 --table rows.csv")[1])))
    assert float(row["mean(t=0.2)"]) == expected[-1]


def test_external_functions_come_from_a_file(run, tmp_path):
    assert "'wave'" in run("query external.h5 w=1.5")[0]
    assert "wave" in run("info external.h5")[1]
    (tmp_path / "functions.py").write_text("from numpy import cos as wave")
    assert run("query external.h5 w=1.5 --functions functions.py")[0] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("query eim.h5 k=1", "'c' is missing"),
        ("query eim.h5 k=1 c=x", "must be a number"),
        ("query eim.h5 k=1 c=nan", "NaN"),
        ("query eim.h5 k=1 c=0.5 k=2", "twice"),
        ("query eim.h5 k=1 c=2", "outside its range"),
        ("query eim.h5 1 0.5", "NAME=VALUE"),
        ("query absent.h5 k=1", "No such file"),
        ("query mine.py k=1", "not an rbeim file"),
        ("build absent.py", "thermal_block"),
        ("build mine.py -o absent/model.h5", "cannot write"),
        ("build mine.py -o mine.py", "overwrite"),
        ("build mine.py --method best", "unknown method"),
        ("validate eim.h5 mine.py", "not built from this problem"),
        ("new --from nothing", "unknown gallery problem"),
    ],
)
def test_faults_give_one_message(run, line, message):
    status, out, _ = run(line)
    assert status.startswith("error: ") and message in status and not out


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "must define `problem`"),
        ("x = 1\n1 / 0", "bad.py, line 2: ZeroDivisionError"),
        ("def", "SyntaxError"),
        (PROBLEM + "problem.dirichlet('lft')", "line 11: unknown boundary tag"),
    ],
)
def test_a_bad_problem_file_gives_no_traceback(source, message, tmp_path):
    (tmp_path / "bad.py").write_text(source)
    command = [sys.executable, "-m", "rbeim", "build", "bad.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr
