"""The report page and its plots."""

from html.parser import HTMLParser

import numpy as np
import pytest
import skfem as fem
import typer
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, unit_load
from typer.testing import CliRunner

import rbeim
from rbeim import view
from rbeim.cli.pages import report
from rbeim.errors import InputError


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
        "Convergence",
        "True error and error figure",
        "Training and hp cells",
        "Interpolation points",
        "Timings",
    ]
    assert all(source.startswith("data:image/png;base64,") for source in page.pictures.values())
    assert not page.tags & {"script", "link", "a", "iframe"}
    assert page.texts.count(plate.outputs[0]) == 2
    assert page.texts.count("non-affine, by EIM") == 1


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
