"""The report page and its plots."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import skfem as fem
import typer
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, mass, unit_load
from typer.testing import CliRunner

import rbeim
from rbeim import view
from rbeim.cli.pages import report
from rbeim.compiled import kernels
from rbeim.errors import InputError
from rbeim.view.terms import term_name


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.texts = set(), {}, []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.pictures[dict(attributes).get("alt")] = dict(attributes)["src"]

    def handle_data(self, text):
        self.texts.append(text)


def axis():
    return Figure().add_subplot()


def test_the_page_holds_its_pictures_and_keeps_names_as_text(plate, tmp_path):
    view.write_report(plate, tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert list(page.pictures) == [
        "The field u",
        "The first basis functions",
        f"The output {plate.outputs[0]}",
        "Convergence",
        "True error and error figure",
        "Training and hp cells",
        "Interpolation points",
        "Timings",
    ]
    assert all(source.startswith("data:image/png;base64,") for source in page.pictures.values())
    assert not page.tags & {"script", "link", "a", "iframe"}
    assert page.texts.count(plate.outputs[0]) == 4  # a parameter that a term reads, and an output
    first = page.texts.index("Left side, term 2: mass")
    assert page.texts[first + 1 : first + 8] == [
        *(plate.outputs[0], "1", "none"),
        *("Right side, term 1: unit_load", "c", "0", "non-affine, by EIM"),
    ]
    assert page.texts.index("compile time") == page.texts.index("build time") + 2


def test_the_command_needs_no_external_function_and_tells_a_failure(tmp_path):
    bump = rbeim.external("bump", lambda x, c: np.exp(-20 * (x - c) ** 2))
    problem = rbeim.Problem(fem.Basis(fem.MeshTet().refined(2), fem.ElementTetP1()), {"c": (0, 1)})
    problem.lhs(laplace)
    problem.rhs(unit_load, lambda x, mu: bump(x[0], mu.c))
    problem.dirichlet()
    with pytest.warns(rbeim.RbeimWarning):
        rbeim.build(problem, 1e-3, max_size=1).save(tmp_path / "model.h5")
    app, model = typer.Typer(), str(tmp_path / "model.h5")
    app.command()(report)
    assert CliRunner().invoke(app, [model, "-o", str(tmp_path / "page.html")]).exit_code == 0
    page = Page(tmp_path / "page.html")
    assert "bump" in page.texts and "Interpolation points" in page.pictures
    assert "The first basis functions" in page.pictures and "The field u" not in page.pictures
    assert any(text.startswith("NOT converged") for text in page.texts)
    with pytest.raises(InputError, match="would replace it"):
        view.write_report(model, model)


def test_convergence_and_errors(plate):
    ax = view.plot_convergence(plate, axis())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), plate.report.history)
    ax = view.plot_errors(plate, axis())
    points = np.vstack([line.get_xydata() for line in ax.lines[:-1]])
    assert sorted(points[:, 1]) == sorted(plate.report.checked_figures)
    assert set(ax.lines[0].get_xdata()) <= set(plate.report.checked_errors)


def test_hp_cells_tile_the_box(plate):
    ax = view.plot_training(plate, axis())
    sides = [np.ptp(path.vertices, axis=0) for path in ax.collections[0].get_paths()]
    assert len(sides) == plate.cells > 1
    assert np.prod(sides, axis=1).sum() == pytest.approx(9.9 * 0.4)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    alone = view.plot_training(plate, axis(), columns=["c"])
    np.testing.assert_array_equal(alone.lines[1].get_xdata(), plate.report.snapshot_rows[:, 1])


def test_the_ranking_leads_with_what_matters(screened):
    ax = view.plot_sensitivity(screened, axis())
    assert ax.get_yticklabels()[0].get_text() == "q[70]"
    assert ax.patches[0].get_width() == pytest.approx(1, abs=0.05)
    ax = view.plot_training(screened, axis())
    assert "q[70]" in (ax.get_xlabel(), ax.get_ylabel())


def test_a_plot_with_nothing_to_show_says_why(rod):
    with pytest.raises(InputError, match="screen=True"):
        view.plot_sensitivity(rod, axis())
    with pytest.raises(InputError, match="interpolates nothing"):
        view.plot_interpolation_points(rod, axis())
    with pytest.raises(InputError, match="unknown column 'b'"):
        view.plot_training(rod, axis(), columns=["b"])


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("lhs term 1 (<lambda>)", "Left side, term 1"),
        ("rhs term 2 (<lambda> on 'a (b)')", "Right side, term 2 on 'a (b)'"),
        ("mass term 1 (matrix)", "Time derivative, term 1: matrix"),
        ("lhs term 3 (mass), imaginary part", "Left side, term 3: mass, imaginary part"),
        ("output 'q' term 1 (flux on [1, 2])", "Output 'q', term 1: flux on [1, 2]"),
        ("the Dirichlet value on 'inlet'", "Dirichlet value on 'inlet'"),
    ],
)
def test_terms_have_readable_names(label, name):
    assert term_name(label) == name


def test_the_only_mode_is_a_multiple_of_every_answer(strip):
    mode = np.asarray(view.plot_mode(strip, axis()).collections[0].get_array())
    field = strip.solve([1.5e11]).field()
    assert abs(mode @ field) == pytest.approx(np.linalg.norm(mode) * np.linalg.norm(field))
    with pytest.raises(InputError, match="from 0 to 0"):
        view.plot_mode(strip, axis(), index=1)


def test_a_file_of_the_first_format_has_a_report(tmp_path):
    view.write_report(Path(__file__).parents[1] / "format1" / "hp.h5", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "The field u" in page.pictures and "compile time" not in page.texts
    assert any("keeps no outputs of full solves" in text for text in page.texts)


def line():
    basis = fem.Basis(fem.MeshLine().refined(2), fem.ElementLineP2())
    return rbeim.Problem(basis, {"k": (1, 2)})


def test_a_certified_build_keeps_its_complex_outputs_at_its_snapshots():
    """The solution is 4 x (1 - x) / (k + i)."""
    problem = line()
    problem.lhs(laplace, lambda mu: mu.k + 1j)
    problem.rhs(unit_load, 8)
    problem.dirichlet()
    problem.probe("middle", 0.5)
    problem.output("power", fem.Functional(lambda w: abs(w.u) ** 2))
    model = rbeim.build(problem)
    ((k,),), ((full, reduced, figures),) = model.report.snapshot_rows, model.report.output_checks
    np.testing.assert_allclose([full, reduced], [[1 / (k + 1j), 8 / 15 / (k**2 + 1)]] * 2)
    np.testing.assert_allclose(figures, list(model.solve([k]).output_errors.values()), rtol=0.1)
    assert not model.report.output_checks_fresh
    assert view.plot_mode(model, axis()).get_title() == "1: u, real part"


def probed_line():
    problem = line()
    problem.lhs(laplace)
    problem.lhs(mass, lambda mu: 50 * mu.k)
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.probe("near", 0.1)
    return problem


def test_a_certified_report_says_that_snapshots_are_no_test_and_bounds_the_rest(tmp_path):
    problem = probed_line()
    model = rbeim.build(problem, 0.3)
    view.write_report(model, tmp_path / "page.html")
    texts = Page(tmp_path / "page.html").texts
    assert any("no test of the model's accuracy" in text for text in texts)
    first = texts.index("largest bound at 100 random parameter values") + 3
    at_snapshots, bound = map(float, texts[first : first + 2])
    rows = [[1.1], [1.5], [1.9]]
    error = max(abs(model.solve(k).outputs["near"] - problem.evaluate(k)["near"]) for k in rows)
    assert at_snapshots < 1e-6 * error and error < bound < 100 * error


def test_the_kept_outputs_include_their_dual_corrections():
    problem = probed_line()
    model = rbeim.build(problem, 1e-3, goal="outputs")
    rows = model.report.snapshot_rows[::-1]
    answers, exact = model.solve_many(rows), [problem.evaluate(row)["near"] for row in rows]
    expected = exact, answers.outputs["near"], answers.output_errors["near"]
    np.testing.assert_allclose(model.report.output_checks[:, :, 0].T, expected, rtol=1e-3)


def test_in_time_the_outputs_are_those_of_the_last_step():
    """The solution is k t."""
    problem = line()
    problem.lhs(laplace)
    problem.mass(mass)
    problem.rhs(unit_load, lambda mu: mu.k)
    problem.evolve(3.0, 4, initial=0)
    problem.output("mean", unit_load)
    found = rbeim.build(problem).report
    full, reduced, _ = found.output_checks[:, :, 0].T
    assert len(full) and (full >= 3 - 1e-9).all() and (full <= 6 + 1e-9).all()
    np.testing.assert_allclose(reduced, full)


def test_an_estimate_is_held_against_fresh_solves(plate):
    full, reduced, figures = plate.report.output_checks[:, :, 0].T
    assert plate.report.output_checks_fresh and len(full) > plate.cells
    assert 1e-6 < np.abs(reduced / full - 1).max() < 0.1 and (figures > 0).all()
    dots = view.plot_output(plate, axis()).lines[0].get_xydata()
    np.testing.assert_array_equal(dots, np.column_stack([full, reduced]))
    with pytest.raises(InputError, match="unknown output 'b'"):
        view.plot_output(plate, axis(), output="b")


SOURCE = """
import rbeim, skfem
from skfem.models.poisson import laplace, unit_load
basis = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2())
problem = rbeim.Problem(basis, {"k": (1, 2)})
problem.lhs(laplace, lambda mu: mu.k)
problem.rhs(unit_load, LOAD)
problem.dirichlet()
problem.probe("middle", 0.5)
"""


def test_the_command_compares_with_new_solves_of_a_problem(tmp_path):
    """The output is load / (8 k), and the problem's load has doubled since the build."""
    exec(SOURCE.replace("LOAD", "8"), names := {})
    rbeim.build(names["problem"]).save(tmp_path / "model.h5")
    (tmp_path / "rod.py").write_text(SOURCE.replace("LOAD", "16"))
    report(tmp_path / "model.h5", tmp_path / "page.html", str(tmp_path / "rod.py"), 4)
    texts = Page(tmp_path / "page.html").texts
    first = texts.index("within its figure") + 1
    assert texts[first : first + 5] == ["middle", "1 to 2", "1", "0.5", "0 of 4"]


def test_compile_time_is_counted_once_and_is_no_part_of_a_stage(harmonic, monkeypatch):
    """A clock that moves only while a kernel compiles, which makes another one compile."""
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr(kernels, "_COMPILING", kernels._Stopwatch())
    inner = kernels._interruptible(lambda _: now.append(now.pop() + 5))
    outer = kernels._interruptible(lambda _: [inner(()), inner(())])
    check = rbeim.offline.build.require_held
    monkeypatch.setattr("rbeim.offline.build.require_held", lambda s: [outer(()), check(s)])
    timings = harmonic(fem.MeshLine().refined(2), fem.ElementLineP1()).report.timings
    assert (timings["compilation"], timings["assembly"], timings["total"]) == (10, 0, 10)
