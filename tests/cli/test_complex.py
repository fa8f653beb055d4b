"""The commands on a complex model, whose solution is exactly (a + 2i) x."""

import csv
import io
import sys

import meshio
import numpy as np
import pytest
from scipy import sparse

import rbeim
from rbeim import cli
from rbeim.cli.comparison import compare, verdict

PROBLEM = """
import rbeim
from skfem import Basis, ElementTriP1, Functional, MeshTri
from skfem.models.poisson import laplace, unit_load
problem = rbeim.Problem(Basis(MeshTri().refined(2), ElementTriP1()), {"a": (1, 3)})
problem.lhs(laplace, 1 + 0.5j)
problem.dirichlet(value=lambda x, mu: (mu.a + 2j) * x[0])
problem.output("p", unit_load, SCALE)
problem.output("p_re", Functional(lambda w: abs(w.u) ** 2))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("complex")
    (folder / "wave.py").write_text(PROBLEM.replace("SCALE", "1.0"))
    (folder / "turned.py").write_text(PROBLEM.replace("SCALE", "1 + 0.01j"))
    (folder / "real.py").write_text(PROBLEM.replace("SCALE", "1.0").replace("j", ""))
    with pytest.raises(SystemExit) as stop:
        cli.app(["build", str(folder / "wave.py"), "-o", str(folder / "wave.h5"), "--no-cache"])
    assert stop.value.code == 0
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["rbeim", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, capsys.readouterr().out

    return run


def test_one_query_prints_both_parts_and_writes_the_field(run):
    status, text = run("query wave.h5 a=3 --field u.vtu")
    found = dict(line.split() for line in text.splitlines())
    assert status == 0 and list(found)[:5] == ["p_re_", "p_im", "p_re", "p_error", "p_re_error"]
    assert [float(each) for each in list(found.values())[:3]] == pytest.approx([1.5, 1, 13 / 3])
    read = meshio.read("u.vtu")
    np.testing.assert_allclose(read.point_data["u_imag"], 2 * read.points[:, 0], atol=1e-9)


@pytest.mark.parametrize("rows", ["rows.csv", "rows.npy"])
def test_a_table_has_two_columns_for_a_complex_output(run, folder, rows):
    (folder / "rows.csv").write_text("a\n1\n2.5\n")
    np.save("rows.npy", [[1], [2.5]])
    header, *lines = csv.reader(io.StringIO(run(f"query wave.h5 --table {rows} --no-estimate")[1]))
    assert header == ["a", "p_re_", "p_im", "p_re"]
    expected = [[a, a / 2, 1, (a**2 + 4) / 3] for a in (1, 2.5)]
    np.testing.assert_allclose(np.array(lines, float), expected)


def test_an_empty_table_has_the_same_header(run, folder):
    (folder / "empty.csv").write_text("a,p_im\n")
    assert run("query wave.h5 --table empty.csv")[1] == (
        "a,p_re_,p_im,p_re,p_error,p_re_error,error,relative_error,certified,input_p_im\n"
    )


@pytest.mark.filterwarnings("error")
def test_validate_sees_an_imaginary_part(run):
    status, text = run("validate wave.h5 wave.py -n 4")
    assert status == 0 and text.count("within its figure at 4 of 4") == 2
    assert "output 'p' is off by 0.018 at a=3" in run("validate wave.h5 turned.py -n 4")[0]
    assert "only one is complex" in run("validate wave.h5 real.py -n 4")[0]


def test_info_and_the_report_count_complex_numbers(run, folder):
    size = f"{rbeim.load('wave.h5').size} basis functions for 25 dofs"
    text = run("info wave.h5")[1]
    assert "linear, complex" in text and size in text
    assert run("report wave.h5") == (0, "wave.html\n")
    assert size in (folder / "wave.html").read_text(encoding="utf-8")


def test_validate_leaves_out_a_corner_on_a_resonance():
    problem = rbeim.Problem(2, {"w": (0.5, 2)})
    problem.lhs(sparse.diags([4.0, 9.0]))
    problem.lhs(sparse.identity(2), lambda mu: -(mu.w**2))
    problem.rhs(np.ones(2))
    model = rbeim.build(problem)
    rows, fault = verdict(model, compare(model, problem, 6, 1, lambda text: None))
    assert fault is None and dict(rows)["fresh parameters"] == "5"
    assert dict(rows)["left out"] == "1 on a resonance without damping"
