"""What Matplotlib really draws: labels that stay apart and are true, and the surface of a solid."""

from itertools import combinations

import numpy as np
import pytest
import skfem as fem
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator
from mpl_toolkits.mplot3d.proj3d import proj_transform
from skfem.models.poisson import mass, unit_load

import rbeim
from rbeim.online.pictures.bands import plot_band
from rbeim.online.pictures.drawing import frame
from rbeim.online.text import written
from rbeim.parameters import Box


def axis(inches=(3.2, 2.6), **options):
    figure = Figure(inches, layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot(**options)


def assert_legible(ax, axes, least):
    """No two labels meet, and each reads as the place of its tick."""
    ax.figure.canvas.draw()
    boxes = []
    for each in axes:
        low, high = each.get_view_interval()
        ticks = each.get_major_ticks() + each.get_minor_ticks()
        slack = 1e-9 * (high - low) * (each.get_scale() == "linear")
        ticks = [t for t in ticks if low - slack <= t.get_loc() <= high + slack]
        ticks = [t for t in ticks if t.label1.get_text()]
        assert len(ticks) >= least and not each.get_offset_text().get_text()
        for tick in ticks:
            value = float(tick.label1.get_text().replace("−", "-"))
            assert value == pytest.approx(tick.get_loc(), rel=0, abs=1e-6 * (high - low))
            boxes.append(tick.label1.get_window_extent())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("low", "high", "is_log"),
    [(3, 8, True), (1.5e9, 2.1e9, True), (0.2, 5, True), (1e-12, 1e6, True), (1.5e-4, 3e-4, False)],
)
def test_the_labels_of_a_curve(low, high, is_log):
    span = Box(np.array([low], float), np.array([high], float), np.array([is_log]))
    series = np.geomspace(low, high, 9), 283 + np.linspace(0, 2e-3, 9), np.zeros(9)
    ax = plot_band(axis(), span, series, ("k", "T"), (None, None), None, {})
    assert_legible(ax, [ax.xaxis, ax.yaxis], least=2)


@pytest.mark.parametrize(
    "corners",
    [
        [[0, 0], [1.75e-4, 4e-5]],
        [[0, 0], [3e-7, 1e-7]],
        [[0, -0.03], [0.4, 0.03]],
        [[512_000, 5_403_000], [512_900, 5_403_500]],
        [[0, 0, 0], [0.12, 0.04, 0.01]],
        [[0, -0.005, -0.005], [0.2, 0.005, 0.005]],
        [[0, 0, 0], [2e-5, 1e-4, 3e-4]],
    ],
)
def test_the_labels_of_a_domain(corners):
    is_solid = len(corners[0]) == 3
    ax = axis((5.2, 3.5), projection="3d") if is_solid else axis()
    frame(ax, np.array(corners, float))
    axes = [getattr(ax, f"{name}axis") for name in "xyz"[: 2 + is_solid]]
    assert_legible(ax, axes, least=1 if is_solid else 2)


def test_the_user_keeps_control_of_the_ticks():
    ax = axis()
    ax.yaxis.set_major_locator(FixedLocator([1e-5]))
    frame(ax, np.array([[0, 0], [4e-5, 4e-5]]))
    ax.locator_params(axis="x", nbins=1)
    ax.ticklabel_format(style="plain")
    assert list(ax.get_yticks()) == [1e-5] and len(ax.get_xticks()) <= 3
    assert "e" not in "".join(label.get_text() for label in ax.get_xticklabels())


def test_numbers():
    values = 2.1e11, 6.5e6, 10000.0, 0.00015, 0.1 + 0.2, 0, -0.25
    assert " ".join(map(written, values)) == "2.1e11 6.5e6 10000 1.5e-4 0.3 0 -0.25"
    assert [written(1.201e-5, 2, upwards=flag) for flag in (False, True)] == ["1.2e-5", "1.3e-5"]


@pytest.mark.parametrize(
    ("mesh", "element", "diagonal"),
    [(fem.MeshHex(), fem.ElementHex2(), False), (fem.MeshTet(), fem.ElementTetP2(), True)],
)
def test_a_solid_shows_its_near_side_and_only_real_edges(mesh, element, diagonal):
    """The solution is 3 x + 2 z. Each side of the cube is one face, or two triangles."""
    problem = rbeim.Problem(fem.Basis(mesh, element), {"a": (1, 3)})
    problem.lhs(mass)
    problem.rhs(unit_load, lambda x, mu: mu.a * x[0] + 2 * x[2])
    answer = rbeim.build(problem).solve([3])
    style = {"cmap": "gray", "edgecolor": "red", "linewidth": 2, "colorbar": False}
    ax = answer.plot(axis((4, 4), projection="3d"), **style)

    def colour(point):
        column, row = ax.transData.transform(proj_transform(*point, ax.M)[:2]).astype(int)
        return np.asarray(ax.figure.canvas.buffer_rgba())[-1 - row, column, :3] / 255

    for azimuth, y in (-60, 0), (120, 1):
        ax.view_init(30, azimuth)
        ax.figure.canvas.draw()
        for x, z in (0.5, 0.2), (0.2, 0.5), (0.8, 0.5), (0.9, 0.7), (0.25, 0.1):
            np.testing.assert_allclose(colour((x, y, z)), (3 * x + 2 * z) / 5, atol=0.04)
        is_red = [np.ptp(colour((0.3, y, z))) > 0.5 for z in (1, 0.3, 0.7)]
        assert is_red[0] and sum(is_red[1:]) == diagonal
