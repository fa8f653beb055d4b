"""Measure and draw the problems of docs/gallery.md, which states the method. Needs the bench extra.

    python offline/gallery.py [--again] [NAME ...]

Each problem is written into the page as soon as it is done, and one that is already there is passed
over. So a run that was stopped goes on where it was. `--again` first clears the named ones, or all.
"""

import argparse
import re
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import rbeim

sys.path.append(str(Path(__file__).resolve().parents[1] / "online"))
from measuring import ROOT, asker, gallery, hardware, named, seconds

PAGE, PICTURES = ROOT / "docs" / "gallery.md", ROOT / "docs" / "images" / "gallery"
NAMES = [path.stem for path in sorted((ROOT / "problems").glob("[!_]*.py"))]
QUERIES, FULL_SOLVES = 100, 5
LEAST_SECONDS = 0.3  # of each timing, since the processor's clock may tick only every 16 ms
OPTIONS = {"moving_source": {"hp": 30}, "many_blocks": {"screen": True}}
# What is drawn, where that is not the first field.
DRAWN = {"bracket": "von_mises", "holed_plate": "von_mises"}


def section(name):
    return re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)


def read(name):
    return section(name).search(PAGE.read_text(encoding="utf-8"))[0].strip()


def write(name, text):
    body = f"\n{text}\n\n" if text else ""
    page = section(name).sub(lambda _: body, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")


def processor_time(call, inputs):
    """The mean seconds of a call, after a round to warm up; and the results."""
    results = [call(each) for each in inputs]
    start, calls = time.process_time(), 0
    while (spent := time.process_time() - start) < LEAST_SECONDS:
        results = [call(each) for each in inputs]
        calls += len(inputs)
    return spent / calls, results


def draw(name, answer):
    extent = np.ptp(answer.points(), axis=0)
    is_solid = len(extent) == 3
    height = 3.6 if is_solid else min(3.2, 0.9 + 3.8 * extent[1] / extent[0])
    width = 5.4 if is_solid else min(5.4, 1.8 + 2.6 * extent[0] / extent[1])
    figure = Figure(figsize=(width, height), layout="constrained")
    ax = figure.add_subplot(projection="3d" if is_solid else None)
    answer.plot(ax, component=DRAWN.get(name)).ticklabel_format(scilimits=(-3, 4))
    PICTURES.mkdir(exist_ok=True)
    figure.savefig(PICTURES / f"{name}.webp", dpi=90, bbox_inches="tight")


def measure(name):
    """Build one problem and draw it. Gives its part of the page."""
    problem, options = gallery(name)["problem"], OPTIONS.get(name, {})
    model = rbeim.build(problem, **options)
    if not model.report.converged:
        raise SystemExit(f"{name} did not reach its tolerance: {model.report.stop_reason}")
    values, ask = named(model, QUERIES), asker(model, model.outputs[0])
    query, _ = processor_time(ask, values)
    full, solutions = processor_time(problem.solve, values[:FULL_SOLVES])
    errors = [
        problem.norm(model.solve(mu).field() - u, field) / problem.norm(u, field)
        for mu, u in zip(values, solutions, strict=False)
        for field in model.fields
    ]
    answer = model.solve(values[0])
    draw(name, answer)
    size = f"{model.size} for {model.report.dofs:,} dofs"
    figures = {
        "Size": size + "".join(f", with `{key}={value}`" for key, value in options.items()),
        "Query": seconds(query),
        "Full solve": seconds(full),
        "Speed-up": f"{float(f'{full / query:.2g}'):,.0f} ×",
        "True error": f"{max(errors):.1e}",
        "Error figure": "Proven bound" if answer.certified else "Estimate",
    }
    rows = [figures, ["---"] * len(figures), figures.values()]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"![A solution of {name}](images/gallery/{name}.webp)\n\n{table}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", default=NAMES)
    parser.add_argument("--again", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown {sorted(unknown)}; choose from {', '.join(NAMES)}")
    cleared = arguments.names if arguments.again else []
    machine = f"The machine is {hardware().rsplit(', pymor', 1)[0]}."
    if read("machine") != machine and any(read(name) for name in NAMES if name not in cleared):
        parser.error("the page has figures from another machine: measure them all with --again")
    for name in cleared:
        write(name, "")
    write("machine", machine)
    with threadpool_limits(1):
        for name in arguments.names:
            if not read(name):
                write(name, measure(name))
                print(name, read(name).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
