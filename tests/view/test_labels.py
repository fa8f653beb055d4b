"""Names, units and derived fields show wherever a model does, and stay text."""

import json
from base64 import b64decode
from functools import cache
from html import escape
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from output_kit import bracket, plate
from skfem import Functional
from skfem.helpers import grad, prod
from skfem.models.poisson import unit_load

import rbeim
from rbeim import view
from rbeim.cli.inspecting import info
from rbeim.errors import ParameterError, ProblemError
from rbeim.view import api
from rbeim.view.scene import scene_of

NAME, UNIT = 'a/b <i>&"$\\no{$', "<µm>/$\\no{$"


@cache
def labelled(steps=0):
    problem = plate(3, steps=steps, fields="T", units={"T": "K"})
    problem.derived(NAME, lambda w: grad(w.u), unit=UNIT)
    problem.derived("square", lambda w: prod(grad(w.u), [1 + 0 * w.u, 2 + 0 * w.u]))
    problem.derived("five", lambda w: [w.u * index for index in range(5)])
    problem.output("heat", unit_load, unit="J")
    problem.output("heat", Functional(lambda w: w.u))
    problem.reaction("inflow", "left", unit=UNIT)
    problem.probe("middle", (0.5, 0.5))
    problem.probe("slope", (0.5, 0.4), field=NAME, component=0)
    problem.output("plain", unit_load)
    return rbeim.build(problem, 1e-2)


def test_summaries_and_the_file_keep_them(tmp_path, capsys):
    labelled().save(tmp_path / "model.h5")
    model = rbeim.load(tmp_path / "model.h5")
    assert model.units == {
        "outputs": {"heat": "J", "inflow": UNIT, "middle": "K", "slope": UNIT},
        "fields": {"T": "K", NAME: UNIT},
    }
    assert model.parameters["k"].unit == "W/(m K)" and model.derived == (NAME, "square", "five")
    info(tmp_path / "model.h5")
    view.write_report(model, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    printed = capsys.readouterr().out
    for text in ("T [K]", f"{NAME} [{UNIT}]", "heat [J], inflow", "W/(m K)"):
        assert text in repr(model) and text in printed
        assert escape(text) in page and escape(text) in model._repr_html_()
    assert "<i>" not in page and "<µm>" not in page
    answer = model.solve([1, 2])
    assert " J; inflow = " in repr(answer) and escape(UNIT) in answer._repr_html_()


@pytest.mark.parametrize(
    ("component", "label", "pick"),
    [
        (None, "T [K]", lambda answer: answer.field()),
        (NAME, f"|{NAME}| [{UNIT}]", lambda answer: np.hypot(*answer.derived(NAME).T)),
        ("square[0, 1]", "square[0,1]", lambda answer: 2 * answer.derived(NAME)[:, 0]),
    ],
)
def test_plots_and_the_viewer_show_them(component, label, pick):
    model, figure = labelled(), Figure()
    answer = model.solve([1, 2])
    ax = answer.plot(figure.add_subplot(), component=component)
    figure.draw_without_rendering()
    assert figure.axes[1].get_ylabel() == label
    np.testing.assert_allclose(ax.collections[0].get_array(), pick(answer), atol=1e-12)
    request = json.dumps({"parameters": [1, 2], "field": component or 0}).encode()
    reply = api.solve(model, scene_of(model), request)
    np.testing.assert_allclose(np.frombuffer(b64decode(reply["field"])), pick(answer), atol=1e-12)


def test_the_viewers_description_has_units_beside_the_names():
    model = labelled()
    found = api.describe_model(model, scene_of(model), "model")
    assert found["parameter_units"] == ["W/(m K)", None]
    assert found["output_units"] == ["J", UNIT, "K", UNIT, None]
    units = dict(zip(found["components"], found["component_units"], strict=True))
    assert (units["T"], units[f"{NAME}[1]"], units["square[1,0]"]) == ("K", UNIT, None)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_an_export_has_every_field_with_its_name_and_unit(suffix, tmp_path):
    answer, path = labelled().solve([1, 2]), tmp_path / f"plate.{suffix}"
    answer.export(path)
    data = meshio.read(path).point_data
    assert list(data) == ["T", NAME, "square", "five"]
    np.testing.assert_array_equal(data[NAME][:, :2], answer.derived(NAME))
    square = data["square"].reshape(-1, 3, 3)
    np.testing.assert_array_equal(square[:, :2, :2], answer.derived("square"))
    np.testing.assert_array_equal(data["five"].reshape(-1, 5), answer.derived("five"))
    (array,) = [each for each in ElementTree.parse(path).iter() if each.get("Name") == NAME]
    assert (array.get("Units") if suffix == "xdmf" else array.findtext("InformationKey")) == UNIT


def test_a_time_series_has_a_derived_field_at_each_step(tmp_path):
    answer = labelled(2).solve([1, 2])
    answer.export(tmp_path / "run.pvd")
    answer.export(tmp_path / "run.xdmf")
    step = meshio.read(tmp_path / "run_steps" / "0001.vtu").point_data[NAME]
    np.testing.assert_array_equal(step[:, :2], answer.derived(NAME)[1])
    names = [
        each.get("Name") for each in ElementTree.parse(tmp_path / "run.xdmf").iter("Attribute")
    ]
    assert names == ["T", NAME, "square", "five"] * 3


def test_an_observer_plots_a_field_by_its_name():
    observer = rbeim.build_observer(rbeim.build(bracket(2), 0.1), size=1)
    figure = Figure()
    observer.observe([1e-5, 1e-5]).plot(figure.add_subplot(), component="displacement[1]")
    assert figure.axes[1].get_ylabel() == "displacement[1]"


def test_a_unit_is_text_and_an_output_has_one():
    with pytest.raises(ParameterError, match="unit must be text"):
        rbeim.Range(0, 1, unit=5)
    problem = plate(2)
    problem.output("heat", unit_load, unit="J")
    with pytest.raises(ProblemError, match="'heat' has the unit 'J'"):
        problem.output("heat", unit_load, unit="kJ")
