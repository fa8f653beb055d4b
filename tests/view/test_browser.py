"""The viewer in headless Chromium."""

import json
import runpy
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import skfem as fem
from flow_kit import two_fluids
from kit import poisson, square
from matplotlib import colormaps
from matplotlib.image import imread
from output_kit import plate as heated_plate
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.view.server import running

webdriver = pytest.importorskip("selenium.webdriver")
wait = pytest.importorskip("selenium.webdriver.support.wait")
pytest.importorskip("starlette")
pytest.importorskip("uvicorn")

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "online" / "benchmark_viewer.py"))
PIXELS = """
const canvas = document.getElementById("picture");
const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const digits = (byte) => byte.toString(16).padStart(2, "0");
return [width, Array.from(data, digits).join("")];
"""
SPY = """
const pens = CanvasRenderingContext2D.prototype, write = (window.write ??= pens.fillText);
window.texts = [];
pens.fillText = function (text, x, y, ...rest) {
  const place = this.getTransform().transformPoint({ x, y });
  window.texts.push([this.canvas.id, text, place.x, place.y]);
  write.call(this, text, x, y, ...rest);
};
"""


class Page:
    def __init__(self, driver):
        self.driver = driver

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def one(self, selector):
        return self.driver.find_element("css selector", selector)

    def until(self, condition):
        return wait.WebDriverWait(self.driver, 60, 0.02).until(lambda _: condition())

    def shown(self):
        return json.loads(self.one("body").get_attribute("data-shown") or "{}")

    def pixels(self):
        width, text = self.driver.execute_script(PIXELS)
        return np.frombuffer(bytes.fromhex(text), np.uint8).reshape(-1, width, 4)

    def drag(self, element, right):
        webdriver.ActionChains(self.driver, 0).drag_and_drop_by_offset(element, right, 0).perform()

    def enter(self, box, text):
        box.send_keys(webdriver.Keys.CONTROL, "a")
        box.send_keys(text)

    def settled(self):
        """The values in the boxes, once the page shows their answer."""
        values = [float(box.get_property("value")) for box in self.all(".parameter [type=number]")]
        self.until(lambda: self.shown()["parameters"] == values)
        return values

    def choose(self, selector, value):
        self.one(f"{selector} option[value='{value}']").click()

    def covered(self):
        """The pixels of the box around all that is drawn of the field."""
        pixels = self.pixels()
        rows, columns = np.nonzero(pixels[:, :, 3])
        return pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]

    def written(self, canvas):
        """Each text that a new drawing puts on a canvas, with its column and its row there."""
        self.driver.execute_script(SPY)
        self.one("#lines").click()
        self.one("#lines").click()
        texts = self.driver.execute_script("return window.texts")
        return [each[1:] for each in texts if each[0] == canvas]

    def output(self):
        return float(self.one(".value").get_attribute("title"))


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def opened(downloads):
    if not BENCHMARK["has_chromium"]():
        pytest.skip("chromium and chromedriver are not on PATH")
    with BENCHMARK["chromium"]() as driver:
        driver.set_window_size(1000, 600)
        saving = {"behavior": "allow", "downloadPath": str(downloads)}
        driver.execute_cdp_cmd("Browser.setDownloadBehavior", saving)

        @contextmanager
        def open_page(model):
            with running(model, "model") as (url, _):
                driver.get(url)
                page = Page(driver)
                page.until(page.shown)
                yield page
                faults = [entry["message"] for entry in driver.get_log("browser")]
                assert not [text for text in faults if "status of 400" not in text]
                names = "return performance.getEntriesByType('resource').map((each) => each.name)"
                assert all(name.startswith(url) for name in driver.execute_script(names))
                driver.get("about:blank")

        yield open_page


def test_a_slider_changes_the_picture_and_the_output_is_that_of_solve(opened, plate):
    with opened(plate) as page:
        before = page.pixels()
        page.drag(page.all(".parameter input[type=range]")[1], 80)
        values = page.settled()
        assert values[0] == 1 and values[1] > 0.6
        assert (page.pixels() != before).any(axis=2).mean() > 0.2
        answer, (name,) = plate.solve(values), plate.outputs
        assert page.output() == answer.outputs[name]
        shown, margin = float(page.one(".value").text), float(page.one(".margin").text[1:])
        assert 1 <= margin / (answer.output_errors[name] + abs(shown - page.output())) <= 1.1
        assert 1 <= float(page.one("#error").text) / answer.error <= 1.01
        assert page.one("#certified").text == "estimate"
        assert [each.text for each in page.all(".name")] == [name, "c", name]
        assert not page.all("img")


def test_a_log_slider_and_a_value_out_of_range(opened, plate):
    with opened(plate) as page:
        slider, box = page.one(".parameter input[type=range]"), page.one("input[type=number]")
        slider.send_keys(webdriver.Keys.PAGE_UP)
        assert page.settled()[0] == pytest.approx(10**0.2, rel=1e-3)
        slider.send_keys(webdriver.Keys.END)
        assert page.settled()[0] == 10
        page.enter(box, "11")
        page.until(lambda: "outside its range" in page.one("#message").text)
        assert not page.one(".value").is_displayed()
        page.one("#reset").click()
        assert page.settled() == [1, 0.5] and page.one(".value").is_displayed()


def test_every_pixel_has_the_colour_of_the_solution(opened, arrows):
    with opened(arrows) as page:
        page.one("#lines").click()
        page.all("#component option")[2].click()
        page.until(lambda: page.shown()["field"] == "u[1]")
        square = page.covered()
    # The component is -y: least along the top row, and largest along the bottom one.
    expected = colormaps["viridis"](np.linspace(0, 1, len(square)), bytes=True)
    assert abs(len(square) - square.shape[1]) <= 1
    assert np.abs(square.astype(int) - expected[:, None]).max() <= 20


def test_a_solid_turns(opened, cube):
    with opened(cube) as page:
        before = page.pixels()
        page.drag(page.one("#picture"), 120)
        page.until(lambda: (page.pixels() != before).any(axis=2).mean() > 0.1)
        assert page.one("#certified").text == "certified bound"


def test_a_curve(opened, rod):
    with opened(rod) as page:
        rows, columns = np.nonzero((page.pixels() == [0x2A, 0x6F, 0x97, 255]).all(axis=2))
    assert np.corrcoef(rows, columns)[0, 1] < -0.999


def test_the_time_slider(opened, warming):
    with opened(warming) as page:
        before = page.pixels()
        assert page.output() == pytest.approx(4.5, abs=1e-4)
        page.one("#step").send_keys(webdriver.Keys.LEFT)
        page.until(lambda: page.one("#time").text == "t = 1.5")
        assert page.output() == warming.solve([2]).outputs["mean"][3]
        assert (page.pixels() != before).any()
        page.one("#play").click()
        page.until(lambda: page.one("#time").text == "t = 2")


def test_a_hundred_parameters(opened, screened):
    with opened(screened) as page:
        assert page.one(".name").text == "q[70]"
        page.one("#filter").send_keys("[99]")
        (box,) = page.all(".parameter:not([hidden]) input[type=number]")
        page.enter(box, "1.25")
        page.until(lambda: page.shown()["parameters"] == [1.5] * 99 + [1.25])
        assert page.output() == screened.solve([1.5] * 99 + [1.25]).outputs["mean"]


def test_the_benchmark_times_each_move(opened, plate):
    with opened(plate) as page:
        assert len(page.driver.execute_async_script(BENCHMARK["MOVES"], 3)) == 3
        assert page.settled()[0] == pytest.approx(0.1 * 100**0.074, rel=1e-3)


def test_units_and_a_derived_field(opened):
    unit = "<img src=x>/m"
    problem = heated_plate(3, fields="T", units={"T": "K"})
    problem.derived("flux", lambda w: -w.mu.k * w.u.grad, unit=unit)
    problem.reaction("inflow", "left", unit=unit)
    with opened(rbeim.build(problem, 1e-2)) as page:
        assert [each.text for each in page.all(".name")] == ["k [W/(m K)]", "q", f"inflow [{unit}]"]
        options, before = page.all("#component option"), page.pixels()
        assert [each.text for each in options[:2]] == ["T [K]", f"|flux| [{unit}]"]
        options[1].click()
        page.until(lambda: page.shown()["field"] == "|flux|")
        assert (page.pixels() != before).any(axis=2).mean() > 0.2
        assert not page.all("img")


def test_a_shape_that_shrinks_is_drawn_smaller(opened):
    problem = poisson(square(4), {"width": (0.2, 1)})
    problem.deform(lambda x, mu: [mu.width * x[0], x[1]])
    with opened(rbeim.build(problem, 1e-2)) as page:
        areas = []
        for width in ("1", "0.25"):
            page.enter(page.one("input[type=number]"), width)
            assert page.settled() == [float(width)]
            pixels = page.pixels().astype(int)
            areas.append((np.ptp(pixels[..., :3], axis=2) > 30).sum())
        assert areas[1] / areas[0] == pytest.approx(0.25, abs=0.03)


def test_a_flow_starts_with_arrows_that_can_be_switched_off(opened):
    with opened(rbeim.build(two_fluids(), 1e-2)) as page:
        assert page.shown()["arrows"] == "velocity"
        with_arrows = page.pixels()
        page.all("#arrows option")[0].click()
        page.until(lambda: "arrows" not in page.shown())
        changed = (page.pixels() != with_arrows).any(axis=2)
        upper, lower = (half.mean() for half in np.array_split(changed, 2))
        assert upper > 1.5 * lower > 0  # the lid is at the top


def test_the_parts_of_a_complex_field_and_of_its_output(opened, wave):
    with opened(wave) as page:
        assert page.shown()["part"] == "modulus" and not page.all("img")
        numbers = [float(each.get_attribute("title")) for each in page.all(".value")]
        z = 1.5 * (-0.5 + 1j)
        assert numbers == pytest.approx([abs(z), np.angle(z), z.real, z.imag, 4 / 3], rel=1e-5)
        page.one("#lines").click()
        page.enter(page.one("input[type=number]"), "1")
        page.all("#part option")[1].click()
        page.until(lambda: page.shown()["part"] == "phase")
        assert page.shown()["field"] == "u[0]" and page.settled() == [1, 1.5]
        square = page.covered()
        page.all("#component option")[-1].click()
        page.until(lambda: "part" not in page.shown())
        assert not page.one("#part").is_displayed()
    x, y = np.linspace(0, 1, square.shape[1]), np.linspace(1, 0, len(square))[:, None]
    expected = colormaps["twilight"](
        np.angle(x + 1j * y - 1.5 - 0.5j) / 2 / np.pi + 0.5, bytes=True
    )
    assert np.abs(square.astype(int) - expected).max() <= 20


def test_the_curve_follows_the_other_sliders_and_a_click_sets_its_own(opened, wave):
    def asked():
        return json.loads(page.one("#curve-panel").get_attribute("data-shown") or "{}")

    with opened(wave) as page:
        page.one("#curve-shown").click()
        page.all("#curve-part option")[2].click()
        page.until(asked)
        assert page.one("#curve-note").text == "band: certified bound"
        # The real part is b (a - 3) / 2: a line from corner to corner, and the marker is on it.
        places = []
        for a in ("1", "3", "2.5"):
            page.enter(page.one("input[type=number]"), a)
            assert page.settled() == [float(a), 1.5] and asked()["parameters"] == [1, 1.5]
            places.append([page.one("#curve-dot").rect[key] for key in "xy"])
        first, last, between = np.array(places)
        assert last[0] > first[0] + 200 and last[1] < first[1] - 50
        np.testing.assert_allclose(between, first + 0.75 * (last - first), atol=1)
        page.enter(page.all("input[type=number]")[1], "2")
        page.until(lambda: asked()["parameters"] == [1, 2])
        page.one("#curve").click()
        assert page.settled()[0] == pytest.approx(2, abs=0.15)


def test_an_output_in_time_has_its_error_band(opened):
    """The model is so coarse that the band is wider than the line."""
    problem = rbeim.Problem(
        fem.Basis(fem.MeshLine().refined(3), fem.ElementLineP1()), {"k": (1, 9)}
    )
    problem.lhs(laplace, lambda mu: mu.k)
    problem.mass(mass)
    problem.rhs(unit_load, boundary=lambda x: x[0] == 0)
    problem.dirichlet(lambda x: x[0] == 1)
    problem.evolve(0.1, 8)
    problem.probe("middle", 0.5)
    script = PIXELS.replace('getElementById("picture")', 'querySelector(".output canvas")')
    with opened(rbeim.build(problem, 0.5)) as page:
        pixels = np.frombuffer(bytes.fromhex(page.driver.execute_script(script)[1]), np.uint8)
    assert (pixels[3::4] == 0x40).mean() > 0.05


def test_the_last_tick_of_a_wide_domain_has_its_label(opened, harmonic):
    mesh = fem.MeshTri.init_tensor(np.linspace(0, 0.004, 5), np.linspace(0, 0.001, 3))
    with opened(harmonic(mesh, fem.ElementTriP1())) as page:
        assert "0.004" in [text for text, _, _ in page.written("axes")]


def test_a_large_number_is_whole_in_its_box_and_the_error_names_its_norm(opened, strip):
    fits = "return arguments[0].scrollWidth <= arguments[0].clientWidth"
    with opened(strip) as page:
        box = page.one("input[type=number]")
        assert box.get_property("value") == "2e11"
        page.one("input[type=range]").send_keys(webdriver.Keys.RIGHT)
        assert box.get_property("value") == "2.002e11" and page.driver.execute_script(fits, box)
        page.enter(box, "212345678901.234567")
        assert page.settled() == [212345678901.234567] and page.driver.execute_script(fits, box)
        lines = page.one("#results").text.splitlines()
    assert lines.index("relative") < lines.index("absolute")
    assert any(line.startswith("In the energy norm") for line in lines)


def test_a_thin_domain_is_stretched_between_true_axes(opened, strip):
    with opened(strip) as page:
        picture, box = page.one("#picture"), page.covered()
        assert box.shape[0] > 0.9 * picture.size["height"]
        assert page.one("#caption").text.startswith("y stretched × ")
        rows, columns = np.nonzero(page.pixels()[:, :, 3])
        left = picture.get_property("offsetLeft") + columns.min()
        ticks = [each for each in page.written("axes") if each[0] not in "xy"]
        below = [(float(text), x) for text, x, y in ticks if y > rows.max() + 8]
        beside = [(float(text), y) for text, x, y in ticks if y <= rows.max() + 8]
        assert len(set(below)) >= 2 <= len(set(beside))
        for value, x in below:
            assert x == pytest.approx(left + (value - 100) / 50 * box.shape[1], abs=2)
        for value, y in beside:
            assert y == pytest.approx(rows.max() - value * box.shape[0], abs=2)
        page.one("#stretch").click()
        page.until(lambda: "stretched" not in page.shown())
        height, width, _ = page.covered().shape
        assert height == pytest.approx(width / 50, abs=1.5) and not page.one("#caption").text


def test_a_deformed_shape_keeps_its_scale(opened, arrows):
    """The square becomes 1 + s a wide and 1 - s high."""

    def shape():
        height, width, _ = page.covered().shape
        return width / height

    with opened(arrows) as page:
        page.choose("#displacement", "u")
        page.until(lambda: page.one("#caption").text == "deformed × 0.05")
        assert shape() == pytest.approx(1.1 / 0.95, rel=0.015)
        page.enter(page.one("#deformation"), "0.25")
        page.enter(page.one("input[type=number]"), "3")
        assert page.settled() == [3] and page.one("#caption").text == "deformed × 0.25"
        assert shape() == pytest.approx(1.75 / 0.75, rel=0.015)


def test_only_the_edges_of_real_cells_are_lines(opened, arrows):
    """A row of the picture meets 13 upright edges and 12 diagonals, though the element is P2."""
    with opened(arrows) as page:
        lined = page.covered().astype(int)
        page.one("#lines").click()
        row = round(len(lined) * 6.3 / 12)
        on_line = (lined != page.covered())[row, 2:-2].any(axis=1)
    assert (np.diff(on_line.astype(int)) == 1).sum() == 11 + 12


def test_a_cut_takes_away_the_near_side(opened, cube):
    with opened(cube) as page:
        whole = (page.pixels()[:, :, 3] > 0).sum()
        page.choose("#cut", "x")
        page.until(lambda: page.shown().get("cut") == {"axis": "x", "at": 0.5, "keep": "below"})
        assert 0.5 * whole < (page.pixels()[:, :, 3] > 0).sum() < 0.8 * whole
        assert {"0", "3"} <= {text for text, *_ in page.written("scale")}  # of 2 x + 2 z
        page.one("#flip").click()
        page.enter(page.one("#cut-at"), "0.3")
        page.until(lambda: page.one("#caption").text == "cut at x = 0.3")
        assert {"0.6", "4"} <= {text for text, *_ in page.written("scale")}


def test_the_saved_picture_holds_the_field_and_says_what_it_shows(opened, strip, downloads):
    with opened(strip) as page:
        before = page.pixels()
        page.driver.execute_script(SPY)
        page.one("#save").click()
        page.until((downloads / "model.png").exists)
        said = " ".join(
            each[1] for each in page.driver.execute_script("return texts") if not each[0]
        )
        assert (page.pixels() == before).all()
    assert all(text in said for text in ("E = 2e11 Pa", "y stretched", "in the energy norm"))
    saved = 255 * imread(downloads / "model.png")
    coloured = [(np.ptp(each[..., :3], axis=2) > 30).sum() for each in (saved, before)]
    assert coloured[0] == pytest.approx(4 * coloured[1], rel=0.15)


def test_a_replaced_file_is_told_and_can_be_loaded(opened, rod, strip, tmp_path):
    rod.save(tmp_path / "model.h5")
    with opened(rbeim.load(tmp_path / "model.h5")) as page:
        assert not page.one("#file-note").is_displayed()
        strip.save(tmp_path / "model.h5")
        page.until(lambda: "has been replaced" in page.one("#file-note").text)
        page.one("#reload").click()
        shown = "return document.body?.dataset.shown ?? ''"
        page.until(lambda: "200000000000" in page.driver.execute_script(shown))
        assert page.one(".name").text == "E [Pa]" and not page.one("#file-note").is_displayed()


@pytest.mark.parametrize("name", ["hp", "transient"])
def test_a_file_of_the_first_format_shows(opened, name):
    model = rbeim.load(Path(__file__).parents[1] / "format1" / f"{name}.h5")
    with opened(model) as page:
        assert page.pixels()[:, :, 3].any() and page.one("#norm").text.startswith("In the ")


def test_a_probe_is_marked_at_its_point_with_its_name(opened):
    problem, name = poisson(square(4), {"k": (1, 2)}), "<img src=x>"
    problem.probe(name, (0.3, 0.8))
    with opened(rbeim.build(problem, 1e-2)) as page:
        assert name in [text for text, *_ in page.written("picture")] and not page.all("img")
        box = page.covered()
        rows, columns = np.nonzero((box == [0xD1, 0x49, 0x5B, 255]).all(axis=2))
        assert [columns.mean(), rows.mean()] == pytest.approx(
            len(box) * np.array([0.3, 0.2]), abs=2
        )
        page.one("#probes").click()
        assert not page.written("picture")
