"""The time from a slider move to the drawn picture. Needs the `view` and `test` extras, and
Chromium with its driver on PATH.

python online/benchmark_viewer.py [MODEL.h5]
"""

import argparse
import os
import shutil
from contextlib import contextmanager

import numpy as np

import rbeim
from rbeim.view.server import running

TARGET_MILLISECONDS = 50

# The clock starts before the input event. It stops in the first task after the browser has
# rendered the frame with the new field, so it includes the request, the solve and the painting.
MOVES = """
const [count, done] = arguments;
const change = () => new Promise((resolve) => {
  const observer = new MutationObserver(() => resolve(observer.disconnect()));
  observer.observe(document.body, { attributeFilter: ["data-shown"] });
});
const frame = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
(async () => {
  while (!document.body.dataset.shown) await frame();
  const slider = document.querySelector(".parameter input[type=range]");
  const times = [];
  for (let move = 0; move < count; move++) {
    await new Promise((resolve) => setTimeout(resolve, 20 + 17 * Math.random()));
    const [start, shown] = [performance.now(), change()];
    slider.value = (37 * move) % 1000;
    slider.dispatchEvent(new Event("input"));
    await shown;
    await frame();
    times.push(performance.now() - start);
  }
  done(times);
})();
"""


@contextmanager
def chromium():
    """A headless browser that makes no request of its own."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "disable-dev-shm-usage",
        "window-size=1280,860",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")  # Chromium does not start as root without it
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def has_chromium():
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    return bool(browser and shutil.which("chromedriver"))


def plate():
    """A core of another conductivity under a moving source, on 129 x 129 nodes."""
    from skfem import Basis, ElementTriP1, MeshTri
    from skfem.models.poisson import laplace, unit_load

    mesh = MeshTri().refined(7).with_subdomains({"core": lambda x: x[0] < 0.5})
    parameters = {"c": (0.2, 0.8), "k": rbeim.Range(0.1, 10, scale="log")}
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), parameters)
    problem.lhs(laplace)
    problem.lhs(laplace, lambda mu: mu.k, subdomain="core")
    problem.rhs(unit_load, lambda x, mu: np.exp(-50 * ((x[0] - mu.c) ** 2 + (x[1] - 0.5) ** 2)))
    problem.dirichlet()
    problem.output("heat", unit_load)
    return rbeim.build(problem, tol=1e-4)


def main():
    parser = argparse.ArgumentParser(description=__doc__.split(".")[0])
    parser.add_argument("model", nargs="?", help="a saved model; by default a plate is built")
    parser.add_argument("--moves", type=int, default=200)
    arguments = parser.parse_args()
    if not has_chromium():
        parser.exit(1, "chromium and chromedriver must be on PATH\n")
    model = rbeim.load(arguments.model) if arguments.model else plate()
    with running(model, "benchmark") as (url, _), chromium() as driver:
        driver.set_script_timeout(30 + arguments.moves / 4)
        driver.get(url)
        times = np.array(driver.execute_async_script(MOVES, arguments.moves))
        size = driver.find_element("id", "picture").size
    print(f"{model.report.dofs} dofs, {model.size} basis functions, {len(times)} slider moves")
    print(f"picture of {size['width']} x {size['height']} pixels, without a graphics card")
    for name, share in (("median", 50), ("95th percentile", 95), ("worst", 100)):
        print(f"{name:16}{np.percentile(times, share):6.1f} ms")
    print(
        f"within {TARGET_MILLISECONDS} ms: {(times <= TARGET_MILLISECONDS).sum()} of {len(times)}"
    )


if __name__ == "__main__":
    main()
