"""The viewer in headless Chromium."""

import json
import runpy
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from flow_kit import two_fluids
from kit import poisson, square
from matplotlib import colormaps
from output_kit import plate as heated_plate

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
        values = [float(box.get_property("value")) for box in self.all("input[type=number]")]
        self.until(lambda: self.shown()["parameters"] == values)
        return values

    def output(self):
        return float(self.one(".value").get_attribute("title"))


@pytest.fixture(scope="module")
def opened():
    if not BENCHMARK["has_chromium"]():
        pytest.skip("chromium and chromedriver are not on PATH")
    with BENCHMARK["chromium"]() as driver:
        driver.set_window_size(1000, 600)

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
        pixels = page.pixels()
    rows, columns = np.nonzero(pixels[:, :, 3])
    square = pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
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
        pixels = page.pixels()
        page.all("#component option")[-1].click()
        page.until(lambda: "part" not in page.shown())
        assert not page.one("#part").is_displayed()
    rows, columns = np.nonzero(pixels[:, :, 3])
    square = pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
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
